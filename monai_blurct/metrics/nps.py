"""The noise power spectrum of a scan's uniform regions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.metrics.volumes import Volume

_MOST_SLICES = 32


@dataclass(frozen=True, eq=False)
class NoisePower:
    """``power_hu2_mm2`` is the 2D spectrum in FFT order. Its integral over frequency is the variance."""

    power_hu2_mm2: np.ndarray
    spacing_mm: tuple[float, float]
    std_hu: float
    mean_hu: float
    regions: int

    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in cycles/mm, out to the spectrum's corners, and the mean power at each."""
        frequency = self._frequency().ravel()
        ring = np.round(frequency * len(self.power_hu2_mm2) * min(self.spacing_mm)).astype(int)
        count = np.bincount(ring)
        sums = (np.bincount(ring, weights) for weights in (frequency, self.power_hu2_mm2.ravel()))
        first, second = (total[count > 0] / count[count > 0] for total in sums)
        return first, second

    def to_dict(self) -> dict[str, Any]:
        frequency, power = self.radial()
        cell_per_mm2 = 1 / (self.power_hu2_mm2.size * math.prod(self.spacing_mm))
        return {
            "std_hu": self.std_hu,
            "variance_hu2": self.std_hu**2,
            "integral_hu2": float(self.power_hu2_mm2.sum() * cell_per_mm2),
            "mean_hu": self.mean_hu,
            "peak_frequency_per_mm": float(frequency[ndimage.gaussian_filter1d(power, 1.0).argmax()]),
            "mean_frequency_per_mm": float(frequency @ power / max(power.sum(), 1e-30)),
            "regions": self.regions,
            "frequency_per_mm": frequency.tolist(),
            "nps_hu2_mm2": power.tolist(),
        }

    def _frequency(self) -> np.ndarray:
        first, second = (np.fft.fftfreq(len(self.power_hu2_mm2), mm) for mm in self.spacing_mm)
        frequency: np.ndarray = np.hypot(first[:, None], second)
        return frequency


def measure_nps(
    scan: Tensor, region_px: int = 64, at: Sequence[float] | None = None, spacing_mm: Sequence[float] | None = None
) -> NoisePower:
    """Average the spectra of half-overlapping uniform squares of a scan in HU, each less a quadratic trend.

    ``at`` is the voxel index of the one square's centre to use instead. ``region_px`` shrinks to fit a small image.
    """
    volume = Volume.of(scan, spacing_mm)
    size = min(region_px, *volume.values.shape[1:])
    if size < 8:
        raise InputError("a noise spectrum needs regions of at least 8 pixels a side")
    if at is None:
        regions = np.stack([volume.values[i, x : x + size, y : y + size] for i, x, y in uniform_regions(volume, size)])
    else:
        index, *centre = volume.inner_index(at)
        x, y = (round(c) - size // 2 for c in centre)
        regions = volume.image(index)[None, max(x, 0) : x + size, max(y, 0) : y + size]
        if regions.shape != (1, size, size) or np.isnan(regions).any():
            raise InputError(f"a square of {size} pixels at {tuple(at)} leaves the image; move it, or set --region-px")
    noise = detrended(regions)
    power = (np.abs(np.fft.fft2(noise)) ** 2).mean(0) * math.prod(volume.spacing_mm) / size**2
    return NoisePower(power, volume.spacing_mm, float(noise.std()), float(regions.mean()), len(regions))


def detrended(regions: np.ndarray) -> np.ndarray:
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, regions.shape[-1])] * 2))
    basis = np.linalg.qr(np.c_[np.ones_like(x), x, y, x * x, x * y, y * y])[0]
    flat = regions.reshape(len(regions), -1).astype(float)
    noise: np.ndarray = (flat - flat @ basis @ basis.T).reshape(regions.shape)
    return noise


def uniform_regions(volume: Volume, size: int) -> list[tuple[int, int, int]]:
    """(slice, first column, first row) of the squares that hold noise and little else, inside the object if any do."""
    corners, rows = [], []
    for index in volume.spread_slices(_MOST_SLICES):
        tiles = np.lib.stride_tricks.sliding_window_view(volume.image(index), (size, size))[:: size // 2, :: size // 2]
        whole = np.isfinite(tiles).all((2, 3))
        if whole.any():
            noise = detrended(tiles[whole])
            coarse = ndimage.gaussian_filter(noise, (0, size / 24, size / 24))
            corners += [(index, int(x) * (size // 2), int(y) * (size // 2)) for x, y in np.argwhere(whole)]
            rows.append(
                np.c_[tiles[whole].mean((1, 2)), noise.std((1, 2)), coarse.std((1, 2)), np.abs(noise).max((1, 2))]
            )
    if not corners:
        raise InputError(f"no square of {size} pixels is free of padding; set a smaller --region-px")
    mean, spread, structure, extreme = np.concatenate(rows).T
    inside = mean > -500 if (mean > -500).any() else mean > -np.inf
    # Generous limits, since picking the quietest squares of plain noise would bias the result.
    quiet = inside & (spread <= 1.6 * np.quantile(spread[inside], 0.1)) & (extreme <= 6 * spread + 1)
    if not quiet.any():
        raise InputError(f"no square of {size} pixels is uniform; set a smaller --region-px, or point to one with --at")
    chosen = quiet & (structure <= 1.8 * np.quantile(structure[quiet], 0.2))
    return [corner for corner, keep in zip(corners, chosen, strict=True) if keep]
