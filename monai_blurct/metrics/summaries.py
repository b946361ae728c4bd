"""All scores of a scan at once."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence

import numpy as np
import torch
from monai.data import MetaTensor
from monai.metrics import PSNRMetric, RMSEMetric, SSIMMetric
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.metrics.dct_sharpness import dct_sharpness
from monai_blurct.metrics.entropy import entropy_ratio
from monai_blurct.metrics.fsim import fsim
from monai_blurct.metrics.niqe import PATCH_PX, niqe
from monai_blurct.metrics.piqe import piqe
from monai_blurct.metrics.scores import WINDOW_HU, grey_slices
from monai_blurct.physics.padding import find_padding
from monai_blurct.progress import with_progress


def compare_scans(scan: MetaTensor, reference: MetaTensor, window_hu: Sequence[float] = WINDOW_HU) -> dict[str, float]:
    """Scores of two ``(1, column, row, slice)`` scans on one grid.

    RMSE and the mean difference are in plain HU, without padding. The others are taken in the window: PSNR over
    the whole scan, the rest as means over slices.
    """
    if scan.shape != reference.shape:
        raise InputError(f"their sizes differ, {tuple(scan.shape[1:])} and {tuple(reference.shape[1:])}; resample one")
    if _misplacement_mm(scan, reference) > 0.25 * float(min(scan.pixdim[:2])):
        raise InputError("their voxels lie in different places or directions; resample one onto the other")
    sums, count = torch.zeros(6, dtype=torch.float64), 0
    for index in with_progress(range(scan.shape[-1]), "Comparing"):
        a, b = (x.as_tensor()[..., index] for x in (scan, reference))
        grey = grey_slices(a, window_hu), grey_slices(b, window_hu)
        inside = ~(find_padding(a, _declared(scan)) | find_padding(b, _declared(reference)))
        a, b = a[inside].double()[None], b[inside].double()[None]
        count += a.numel()
        rmse = _value(RMSEMetric()(a, b)) if a.numel() else 0.0
        relative_error = 10 ** (-_value(PSNRMetric(255)(*grey)) / 10)
        similarities = SSIMMetric(2, data_range=255)(*grey), fsim(*grey), entropy_ratio(*grey)
        sums += torch.tensor([rmse**2 * a.numel(), float((a - b).sum()), relative_error, *map(_value, similarities)])
    squares, differences = (sums[:2] / max(count, 1)).tolist()
    relative_error, ssim, features, entropy = (sums[2:] / scan.shape[-1]).tolist()
    psnr = -10 * math.log10(relative_error) if relative_error else math.inf
    errors = {"rmse": math.sqrt(squares), "mean_difference_hu": differences, "psnr": psnr}
    return {**errors, "ssim": ssim, "fsim": features, "entropy_ratio": entropy}


def scan_quality(scan: Tensor, window_hu: Sequence[float] = WINDOW_HU) -> dict[str, float]:
    """The scores that need no reference, as means over slices. NIQE is NaN for small or blank slices."""
    scores = []
    for index in with_progress(range(scan.shape[-1]), "Scoring"):
        image = grey_slices(scan.as_subclass(Tensor)[..., index], window_hu)[0, 0].cpu().numpy()
        scores.append(
            [piqe(image), niqe(image) if min(image.shape) >= 2 * PATCH_PX else math.nan, dct_sharpness(image)]
        )
    return dict(zip(("piqe", "niqe", "dct_sharpness"), torch.tensor(scores).nanmean(0).tolist(), strict=True))


def _value(score: object) -> float:
    return float(torch.as_tensor(score).item())


def _declared(scan: MetaTensor) -> list[list[float]]:
    return list(json.loads(scan.meta.get(keys.PADDING_HU) or "[]"))


def _misplacement_mm(first: MetaTensor, second: MetaTensor) -> float:
    corners = np.c_[np.r_[np.zeros((1, 3)), np.diag(np.array(first.shape[1:]) - 1)], np.ones(4)]
    worst = np.abs((first.affine - second.affine).numpy() @ corners.T).max()
    listed = [json.loads(scan.meta.get(keys.SLICES) or "[]") for scan in (first, second)]
    if all(listed):
        worst = max(worst, *(math.dist(a[0], b[0]) for a, b in zip(*listed, strict=True)))
    return float(worst)
