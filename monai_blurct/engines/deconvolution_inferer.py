"""Focal-spot deconvolution of whole scans."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from torch import Tensor

from monai_blurct.data.scans import PathLike
from monai_blurct.data.spot_files import choose_spot
from monai_blurct.engines.batches import as_batch, unbatched
from monai_blurct.engines.findings import Finding
from monai_blurct.errors import InputError, about
from monai_blurct.memory import check_memory
from monai_blurct.physics.deconvolution import Deconvolution, Deconvolved
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.volume_filter import filter_volume
from monai_blurct.physics.volume_noise import measure_noise
from monai_blurct.sampling import spread
from monai_blurct.transforms.focal_spot import deconvolved
from monai_blurct.transforms.volumewise import KernelSource, Volumes

logger = logging.getLogger(__name__)
_REPORTED_SLICES = 5
_AXIS_NAMES = ("columns", "rows", "slices")


class FocalSpotInferer(Inferer):
    """Deconvolves a batch of MetaTensor scans. It needs no network, and reads its files when it is first called.

    The arguments are those of ``FocalSpotDeconvolution`` and ``KernelSynthesisInferer``, with the spot as either a
    file (``spot``, and ``spot_pixel_mm`` if that states none) or a Gaussian's FWHM (``spot_mm``).
    """

    def __init__(
        self,
        psf: PathLike | None = None,
        spot: PathLike | None = None,
        spot_mm: Sequence[float] | None = None,
        spot_pixel_mm: float | None = None,
        sad_mm: float | None = None,
        sdd_mm: float | None = None,
        method: str = "wiener",
        noise_increase: float = 0.05,
        epsilon: float | None = None,
        tv_weight: float | None = None,
        rotation_axis: int | None = None,
        device: str | torch.device | None = None,
        in_place: bool = False,
        on_finding: Callable[[Finding], None] | None = None,
    ) -> None:
        self.psf, self.spot, self.distances = psf, (spot, spot_mm, spot_pixel_mm), (sad_mm, sdd_mm)
        self.deconvolve, self.rotation_axis = Deconvolution(method, noise_increase, epsilon, tv_weight), rotation_axis
        self.device, self.in_place, self.on_finding = device, in_place, on_finding

    def __call__(self, inputs: Tensor, network: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        return as_batch([self._restore(scan) for scan in unbatched(inputs)])

    def check(self) -> None:
        """Read the kernel's files now, and not with the first scan."""
        _ = self._kernel

    @cached_property
    def _kernel(self) -> KernelSource:
        has_spot = any(value is not None for value in (*self.spot, *self.distances))
        if (self.psf is None) != has_spot or (has_spot and None in self.distances):
            raise InputError("give either --psf, or a spot (--spot or --spot-mm) with --sad-mm and --sdd-mm")
        return KernelSource(
            choose_spot(*self.spot) if has_spot else None, *self.distances, None if has_spot else Path(str(self.psf))
        )

    @torch.no_grad()
    def _restore(self, scan: MetaTensor) -> Tensor:
        kernel, name = self._kernel, scan.meta.get("filename_or_obj", "the scan")
        check_memory((20 if self.on_finding else 11) * scan.numel(), f"{name}: deconvolving it", "split the scan")
        with about(name):
            volumes = Volumes(scan, None, self.rotation_axis)
            psf = kernel.psf_for(volumes)
        reported = spread(range(volumes.values.shape[1 + volumes.rotation_axis]), _REPORTED_SLICES)
        before = volumes.values[0].movedim(volumes.rotation_axis, 0)[reported].cpu()
        image, outcome = deconvolved(volumes, psf, self.deconvolve, self.in_place, self.device)
        facts = {"Method": outcome.description, "Kernel": psf.origin, "Noise": _noise_text(outcome, volumes.is_hu)}
        if psf.rotation_axis is not None:
            facts["Rotation axis"] = f"{volumes.rotation_axis}, through the {_AXIS_NAMES[volumes.rotation_axis]}"
        logger.warning(
            "%s.",
            "; ".join(f"{key.lower()}: {facts[key]}" for key in facts if key != "Kernel").replace("method: ", "Used: "),
        )
        if psf.rotation_axis is not None and outcome.likely_axis not in (None, volumes.rotation_axis):
            logger.warning(
                "The noise looks as if the scan turned about axis %d. If so, set --rotation-axis.", outcome.likely_axis
            )
        if outcome.noise_factor > 2 * (1 + self.deconvolve.noise_increase):
            logger.warning("That is much more noise. Raise --epsilon, or leave it and --method at their defaults.")
        if self.on_finding:
            self.on_finding(
                _finding(Volumes(image, None, volumes.rotation_axis), psf, outcome, reported, before, facts)
            )
        return image


def _noise_text(outcome: Deconvolved, is_hu: bool) -> str:
    if not outcome.noise:
        return "none found"
    after = (
        "" if math.isnan(outcome.noise_factor) else f", expected to become {outcome.noise * outcome.noise_factor:.3g}"
    )
    return f"{outcome.noise:.3g} {'HU' if is_hu else 'per mm'}{after}"


def _finding(
    result: Volumes, psf: PSF, outcome: Deconvolved, reported: list[int], before: Tensor, facts: dict[str, str]
) -> Finding:
    axis, padding = result.rotation_axis, result.padding(before)
    blurred = result.map(lambda volume: filter_volume(volume, result.voxel_mm, psf)).as_subclass(Tensor)
    after, again = (
        values.reshape(result.values.shape)[0].movedim(axis, 0)[reported].cpu() for values in (result.values, blurred)
    )
    if not result.is_hu:
        level = max(measure_noise(result.values[0]).contrast, 1e-12)
        before, after, again = (1000 * (values / level - 1) for values in (before, after, again))
        facts = facts | {
            "Scale": f"HU are shown as if the object's typical attenuation, {level:.3g} per mm, were water's"
        }
    frequency = torch.linspace(0, 0.5 / min(result.voxel_mm), 200)
    curves: dict[str, np.ndarray] = {}
    for direction, along in (("in the plane", 1 if axis == 0 else 0), ("along the axis", axis)):
        transfer = psf.transfer(*(frequency if other == along else torch.zeros(1) for other in range(3))).flatten()
        shown = {"Blur": transfer} | ({"Filter's gain": outcome.response(transfer)} if outcome.response else {})
        is_held = frequency <= 0.5 / result.voxel_mm[along]
        curves |= {
            f"{name}, {direction}": torch.where(is_held, values.abs().clamp(min=1e-3), torch.nan).numpy()
            for name, values in shown.items()
        }
    return Finding(
        [index + 1 for index in reported],
        result.values.shape[1 + axis],
        tuple(mm for other, mm in enumerate(result.voxel_mm) if other != axis),
        before=before.masked_fill(padding, torch.nan),
        after=after.masked_fill(padding, torch.nan),
        residual=(again - before).masked_fill(padding, torch.nan),
        frequency_per_mm=frequency.numpy(),
        curves=curves,
        facts=facts,
    )
