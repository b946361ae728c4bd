"""Deconvolving a volume by any of the methods, at the strength that its noise allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.inverse_filters import (
    FULL_EPSILON,
    PaperInverse,
    Wiener,
    noise_factor,
    sharpest_paper_inverse,
    sharpest_wiener,
)
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.tv_deconvolution import deconvolve_tv, lightest_weight
from monai_blurct.physics.volume_filter import filter_volume
from monai_blurct.physics.volume_noise import measure_noise

METHODS = ("wiener", "paper", "tv")


@dataclass(frozen=True)
class Deconvolved:
    """The result; the filter, if it was linear; and the noise before and its factor, NaN where they are not known."""

    volume: Tensor
    description: str
    response: Wiener | PaperInverse | None
    noise: float
    noise_factor: float
    likely_axis: int | None
    """The rotation axis that the noise's texture points to."""


@dataclass(frozen=True)
class Deconvolution:
    """``epsilon`` fixes a linear method's strength and ``tv_weight`` that of "tv"; else ``noise_increase`` sets it."""

    method: str = "wiener"
    noise_increase: float = 0.05
    epsilon: float | None = None
    tv_weight: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"the method {self.method!r} is unknown; choose from {', '.join(METHODS)}")
        if not 0 <= self.noise_increase < math.inf or any(
            x is not None and not 0 < x < math.inf for x in (self.epsilon, self.tv_weight)
        ):
            raise InputError("the noise increase must be 0 or more, and epsilon and the TV weight positive")
        if (self.epsilon if self.method == "tv" else self.tv_weight) is not None:
            raise InputError("epsilon belongs to the methods wiener and paper, and the TV weight to tv; drop it")

    def __call__(
        self,
        volume: Tensor,
        voxel_mm: Sequence[float],
        psf: PSF,
        in_place: bool = False,
        device: torch.device | str | None = None,
    ) -> Deconvolved:
        noise = None if volume.is_meta else measure_noise(volume)
        std = 0.0 if noise is None or noise.is_negligible else noise.std
        axis = None if noise is None else noise.rotation_axis
        if self.method == "tv":
            weight, factor = self.tv_weight or 1.0, math.nan
            if self.tv_weight is None and noise is not None:
                weight, factor = lightest_weight(volume, voxel_mm, psf, noise, self.noise_increase)
            result = deconvolve_tv(volume, voxel_mm, psf, weight, device)
            return Deconvolved(result, f"total variation, weight {weight:.3g}", None, std, factor, axis)
        response: Wiener | PaperInverse
        if self.epsilon or noise is None:
            response = (PaperInverse if self.method == "paper" else Wiener)(self.epsilon or FULL_EPSILON)
        else:
            sharpest = sharpest_paper_inverse if self.method == "paper" else sharpest_wiener
            response = sharpest(psf, voxel_mm, noise, self.noise_increase)
        factor = noise_factor(response, psf, voxel_mm, noise) if noise is not None and std else math.nan
        return Deconvolved(
            filter_volume(volume, voxel_mm, psf, response, in_place, device), str(response), response, std, factor, axis
        )
