"""Scores of whole scans, as MONAI metrics. Each takes batches in HU, ``(B, 1, H, W[, D])``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from monai.metrics import CumulativeIterationMetric, do_metric_reduction
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.metrics.dct_sharpness import dct_sharpness
from monai_blurct.metrics.entropy import entropy_ratio
from monai_blurct.metrics.fsim import fsim
from monai_blurct.metrics.mtf import measure_mtf
from monai_blurct.metrics.niqe import niqe
from monai_blurct.metrics.nps import measure_nps
from monai_blurct.metrics.piqe import piqe

WINDOW_HU = (-1000.0, 1000.0)


def grey_slices(scan: Tensor, window_hu: Sequence[float] = WINDOW_HU) -> Tensor:
    """A ``(C, column, row[, slice])`` scan as ``(N, 1, row, column)`` images, with the window from 0 to 255."""
    if len(window_hu) != 2 or not -np.inf < window_hu[0] < window_hu[1] < np.inf:
        raise InputError(f"the window must be (low, high) in HU, not {window_hu}")
    if scan.ndim not in (3, 4) or min(scan.shape[1:3]) < 11:
        raise InputError(f"expected slices of at least 11 pixels a side, channel first, not {tuple(scan.shape)}")
    values = scan.detach().as_subclass(Tensor).float()
    slices = (values if scan.ndim == 4 else values[..., None]).permute(0, 3, 2, 1).flatten(0, 1)[:, None]
    return ((slices - window_hu[0]) / (window_hu[1] - window_hu[0])).clamp(0, 1) * 255


class _ScanMetric(CumulativeIterationMetric):
    def __init__(self, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = reduction

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        raise NotImplementedError

    def _compute_tensor(self, y_pred: Tensor, y: Tensor | None = None, **kwargs: Any) -> Tensor:
        scores = [self._score(y_pred[index], None if y is None else y[index]) for index in range(len(y_pred))]
        return torch.tensor(scores, device=y_pred.device)

    def aggregate(self, reduction: str | None = None) -> Tensor:
        reduced: Tensor = do_metric_reduction(self.get_buffer(), reduction or self.reduction)[0]
        return reduced


class _SliceMetric(_ScanMetric):
    """The mean over a scan's slices, taken in ``window_hu``."""

    def __init__(self, window_hu: Sequence[float] = WINDOW_HU, reduction: str = "mean") -> None:
        super().__init__(reduction)
        self.window_hu = window_hu

    def _compared(
        self, score: Callable[[Tensor, Tensor], Tensor], scan: Tensor, reference: Tensor | None
    ) -> list[float]:
        if reference is None or reference.shape != scan.shape:
            raise InputError(f"{type(self).__name__} needs a reference of the same shape")
        pairs = zip(*(grey_slices(x, self.window_hu).split(1) for x in (scan, reference)), strict=True)
        return [float(torch.cat([score(*pair) for pair in pairs]).mean())]

    def _alone(self, score: Callable[[np.ndarray], float], scan: Tensor) -> list[float]:
        images = grey_slices(scan, self.window_hu)[:, 0].cpu().numpy()
        return [float(torch.tensor([score(image) for image in images]).nanmean())]


class FSIMMetric(_SliceMetric):
    """Feature similarity to a reference; 1 if equal."""

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return self._compared(fsim, scan, reference)


class EntropyRatioMetric(_SliceMetric):
    """The histogram's Shannon entropy over the reference's."""

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return self._compared(entropy_ratio, scan, reference)


class PIQEMetric(_SliceMetric):
    """PIQE, from 0 (best) to 100. It needs no reference."""

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return self._alone(piqe, scan)


class NIQEMetric(_SliceMetric):
    """NIQE against a model fitted on sharp CT in the default window; lower is better. It needs no reference."""

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return self._alone(niqe, scan)


class DCTSharpnessMetric(_SliceMetric):
    """DCT sharpness, from 0 to 1 (sharpest). It needs no reference."""

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return self._alone(dct_sharpness, scan)


class MTFMetric(_ScanMetric):
    """The frequency, in cycles/mm, at which a phantom scan's MTF falls to ``level``. See ``measure_mtf``."""

    def __init__(
        self,
        target: str = "wire",
        level: float = 0.5,
        at: Sequence[float] | None = None,
        across_planes: bool = False,
        spacing_mm: Sequence[float] | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        self.target, self.level, self.at, self.across_planes, self.spacing_mm = (
            target,
            level,
            at,
            across_planes,
            spacing_mm,
        )

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        mtf = measure_mtf(scan, self.target, self.at, self.across_planes, spacing_mm=self.spacing_mm).mtf
        return [mtf.frequency_at(self.level) if mtf.values[-1] < self.level else float("nan")]


class NPSMetric(_ScanMetric):
    """One figure of the noise power spectrum: "std_hu", "peak_frequency_per_mm" or "mean_frequency_per_mm"."""

    def __init__(
        self,
        figure: str = "std_hu",
        region_px: int = 64,
        spacing_mm: Sequence[float] | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        if figure not in ("std_hu", "peak_frequency_per_mm", "mean_frequency_per_mm"):
            raise InputError(f"{figure!r} is not a figure of the noise power spectrum")
        self.figure, self.region_px, self.spacing_mm = figure, region_px, spacing_mm

    def _score(self, scan: Tensor, reference: Tensor | None) -> Sequence[float]:
        return [measure_nps(scan, self.region_px, spacing_mm=self.spacing_mm).to_dict()[self.figure]]
