"""A kernel profile from the cross-spectrum of aligned slices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from monai_blurct.calibration.local_fit import fit_local_gain
from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.padding import find_padding
from monai_blurct.physics.profile import KernelProfile

_RING_WIDTH_PER_MM = 0.0125
# Below this frequency a kernel cannot differ from 1 - a·f², and anything else would shift CT numbers.
_LOWEST_MEASURED_PER_MM = 0.045
_ROUNDING_POWER_HU2 = 1 / 12
_BODY_HU = -950.0


def fit_profile(
    pairs: Sequence[tuple[Tensor, Tensor]],
    spacing_mm: tuple[float, ...],
    source_kernel: str = "source",
    target_kernel: str = "target",
    periodic: bool = False,
) -> KernelProfile:
    """The least-squares radial model between (source, target) slices in HU that share one pixel grid.

    Pixels that are NaN in either slice are left out, like padding. ``periodic`` is for simulated slices
    that wrap around.
    """
    totals, area, floors, weighted = torch.zeros(()), 0.0, [], []
    for source, target in pairs:
        window = comparison_window(source, target, spacing_mm)
        weighted.append((source, target, window))
        before, after = (torch.fft.rfft2(_laplacian(x.nan_to_num(), spacing_mm) * window) for x in (source, target))
        products = [a.real * b.real + a.imag * b.imag for a, b in ((before, before), (after, after), (before, after))]
        totals = totals + torch.stack(products).double()
        area += float(window.square().sum())
        floors.append(_clipping_floor(target[_usable_pixels(source, target)]))
        grid = FourierGrid(tuple(source.shape), spacing_mm, margin_px=0)
    if area < 64 or not float(totals[:2].sum((1, 2)).min()) > 0:
        raise InputError("the slices are blank or too small to compare; calibrate on slices that show an object")
    frequency, spectra = _radial_means(totals / area, grid)
    # A later input is rounded to whole HU even where this one was not.
    spectra += np.maximum(1e-6, _ROUNDING_POWER_HU2 - spectra[0])
    profile = KernelProfile.from_spectra(source_kernel, target_kernel, frequency, *spectra * math.prod(spacing_mm))
    clipped = [floor for floor in floors if floor is not None]
    profile = replace(_anchored(profile), floor_hu=min(clipped) if clipped else None)
    return replace(profile, local_gain=fit_local_gain(profile, weighted, spacing_mm, periodic))


def _usable_pixels(source: Tensor, target: Tensor) -> Tensor:
    return ~(find_padding(source) | find_padding(target) | source.isnan() | target.isnan())


def _laplacian(image: Tensor, spacing_mm: tuple[float, ...]) -> Tensor:
    """Flattens the spectrum, whose ten decades would otherwise leak through any window."""
    curvature = [(2 * image - image.roll(1, d) - image.roll(-1, d)) / spacing_mm[d] ** 2 for d in (0, 1)]
    return curvature[0] + curvature[1]


def comparison_window(source: Tensor, target: Tensor, spacing_mm: tuple[float, ...]) -> Tensor:
    """Zero on padding and borders, low on the surrounding air (often clipped), and smooth throughout."""
    source, usable = source.nan_to_num(-1000.0), _usable_pixels(source, target)
    width = [min(round(5.0 / mm), n // 12) | 1 for mm, n in zip(spacing_mm, source.shape, strict=True)]
    inside = ndimage.minimum_filter(usable.numpy(), [3 * w + 2 for w in width], mode="constant")
    body = ndimage.maximum_filter(ndimage.uniform_filter(source.numpy(), width) > _BODY_HU, width)
    window = (inside * (0.2 + 0.8 * body)).astype(np.float32)
    for _ in range(3):
        window = ndimage.uniform_filter(window, width, mode="constant")
    return torch.from_numpy(window)


def _radial_means(spectra: Tensor, grid: FourierGrid) -> tuple[np.ndarray, np.ndarray]:
    """Average over rings, undo the Laplacian, and put frequency 0 in front."""
    axes = list(zip(grid.frequencies_per_mm(), grid.spacing_mm, grid.shape, strict=True))
    first, second = ((2 * torch.sin(math.pi * f * mm) / mm) ** 2 for f, mm, _ in axes)
    weight = ((first + second) ** 2).flatten().numpy()
    radial = grid.radial_frequency_per_mm().flatten().numpy()
    ring_width = max(_RING_WIDTH_PER_MM, 1.5 / min(mm * n for _, mm, n in axes))
    # The far corners of the spectrum hold too few samples for rings of their own.
    ring = np.round(np.minimum(radial, 0.93 * radial.max()) / ring_width).astype(int)
    count, total_weight = np.bincount(ring), np.bincount(ring, weight)
    filled = np.flatnonzero(count[1:]) + 1
    frequency = np.bincount(ring, radial)[filled] / count[filled]
    means = np.stack([np.bincount(ring, s.flatten().numpy())[filled] / total_weight[filled] for s in spectra])
    return np.r_[0, frequency], np.c_[means[:, :1], means]


def _anchored(profile: KernelProfile) -> KernelProfile:
    """Lead the curves smoothly to 1 at frequency 0."""
    frequency, ratio, coherence = map(np.array, (profile.frequency_per_mm, profile.ratio, profile.coherence))
    first = min(int(np.searchsorted(frequency, _LOWEST_MEASURED_PER_MM)), len(frequency) - 1)
    share = (frequency[:first] / frequency[first]) ** 2
    ratio[:first], coherence[:first] = ratio[first] ** share, coherence[first] ** (share**2)
    return replace(profile, ratio=tuple(ratio), coherence=tuple(coherence))


def _clipping_floor(values: Tensor) -> float | None:
    """The lowest value, if pixels pile up there as they do where a scanner clips."""
    lowest = float(values.min()) if values.numel() else 0.0
    if not -1100 <= lowest <= -990:
        return None
    at_floor, just_above = int((values == lowest).sum()), int(((values > lowest) & (values <= lowest + 3)).sum())
    # With nothing just above it, the value is a noise-free phantom's air.
    return lowest if at_floor >= 20 and 0 < just_above < 1.5 * at_floor else None
