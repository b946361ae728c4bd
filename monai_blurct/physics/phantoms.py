"""Phantoms whose image in any kernel is known exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.special import j1
from torch import Tensor

from monai_blurct.physics.grid import FourierGrid, fast_length
from monai_blurct.physics.mtf import MTF


class Disc(NamedTuple):
    """A disc that adds ``contrast_hu`` to what lies under it. Its centre is measured from the image's."""

    centre_mm: tuple[float, float]
    radius_mm: float
    contrast_hu: float


def disc_image(discs: Sequence[Disc], size: int, pixel_mm: float, mtf: MTF, background_hu: float = -1000.0) -> Tensor:
    """The discs as a scanner with this MTF samples them, from their analytic spectrum; aliasing is included."""
    oversampling = min(8, max(1, math.ceil(2 * mtf.frequency_at(0.002) * pixel_mm)))
    fine_mm = pixel_mm / oversampling
    # The period is long enough that a disc which overhangs the image does not come back in on the other side.
    reach_mm = max(max(map(abs, disc.centre_mm)) + disc.radius_mm for disc in discs) + 5 / mtf.frequency_at(0.5)
    period = fast_length(max(size, size // 2 + math.ceil(reach_mm / pixel_mm)))
    grid = FourierGrid((period * oversampling,) * 2, (fine_mm, fine_mm), margin_px=0)
    first, second = grid.frequencies_per_mm()
    frequency, middle_mm = grid.radial_frequency_per_mm().clamp(min=1e-9), (size - 1) / 2 * pixel_mm
    spectrum = torch.zeros_like(frequency, dtype=torch.complex128)
    for radius in {disc.radius_mm for disc in discs}:
        airy = radius * torch.from_numpy(j1(2 * math.pi * radius * frequency.numpy())) / frequency
        for (x, y), _, contrast in (disc for disc in discs if disc.radius_mm == radius):
            shifts = [torch.exp(-2j * math.pi * f * (middle_mm + mm)) for f, mm in ((first, x), (second, y))]
            spectrum += (contrast * shifts[0]) * shifts[1] * airy
    image: Tensor = torch.fft.irfft2(spectrum * mtf(frequency), s=grid.shape) / fine_mm**2
    return (image[::oversampling, ::oversampling][:size, :size] + background_hu).float()


def resolution_phantom(turn_degrees: float = 0.0) -> list[Disc]:
    """A 160 mm water cylinder with four inserts and three rows of ever finer rods."""
    inserts = [((-40.0, -35.0), 11.0, 900.0), ((-13.0, -50.0), 11.0, -1000.0), ((15.0, -50.0), 11.0, 120.0)]
    inserts.append(((42.0, -35.0), 11.0, -90.0))
    rows = ((2.0, 18.0), (1.2, 34.0), (0.8, 48.0))
    rods = [((4 * radius * (n - 3), y), radius, 900.0) for radius, y in rows for n in range(7)]
    cos, sin = math.cos(math.radians(turn_degrees)), math.sin(math.radians(turn_degrees))
    turned = [Disc((x * cos - y * sin, x * sin + y * cos), radius, hu) for (x, y), radius, hu in inserts + rods]
    return [Disc((0.0, 0.0), 80.0, 1000.0), *turned]
