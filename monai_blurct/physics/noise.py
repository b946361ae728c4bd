"""CT noise with the texture of a kernel."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.mtf import MTF


def ct_noise_power(grid: FourierGrid, mtf: MTF) -> Tensor:
    """The spectrum ``f · MTF(f)²`` of filtered back-projection on a 2D grid, scaled to give a variance of 1.

    What the kernel passes above the Nyquist frequency is folded back, as coarse pixels do.
    """
    first, second = grid.frequencies_per_mm()
    highest = mtf.frequency_at(0.01)
    folds = [min(3, math.floor(highest * spacing + 0.5)) for spacing in grid.spacing_mm]
    power = torch.zeros_like(first * second)
    for i, j in itertools.product(*(range(-n, n + 1) for n in folds)):
        frequency = torch.hypot(first + i / grid.spacing_mm[0], second + j / grid.spacing_mm[1])
        power += frequency * mtf(frequency) ** 2
    power[0, 0] = 0
    variance = torch.fft.irfft2(power, s=grid.extended_shape)[0, 0]
    return power / variance.clamp(min=1e-30)


def ct_noise(
    shape: tuple[int, ...],
    spacing_mm: tuple[float, ...],
    mtf: MTF,
    std_hu: float,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Zero-mean noise on the CPU, textured in the last two axes and independent along the others."""
    if not 0 <= std_hu < math.inf:
        raise InputError(f"std_hu must be 0 or more, not {std_hu}")
    grid = FourierGrid(shape[-2:], spacing_mm, margin_px=8)
    white = torch.randn(*shape[:-2], *grid.extended_shape, generator=generator)
    return grid.crop(grid.filter(white, std_hu * ct_noise_power(grid, mtf).sqrt()))


def photon_counts(line_integrals: Tensor, photons: float, generator: torch.Generator | None = None) -> Tensor:
    """Poisson counts behind the object, where ``photons`` reach a pixel through air."""
    if not 1 <= photons <= 1e12:
        raise InputError(f"the photons per pixel must be from 1 to 1e12, not {photons:g}")
    return torch.poisson(photons * torch.exp(-line_integrals), generator)


def with_photon_noise(line_integrals: Tensor, photons: float, generator: torch.Generator | None = None) -> Tensor:
    """The line integrals as they are measured. A pixel that no photon reached counts half of one."""
    return -(photon_counts(line_integrals, photons, generator).clamp(min=0.5) / photons).log()
