"""The X-ray tube's focal spot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from monai_blurct.errors import InputError

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
MAX_SPOT_PX = 4096
_SIZE_RANGE_MM = (1e-5, 50.0)


@dataclass(frozen=True, eq=False)
class FocalSpot:
    """The source's intensity, indexed (across the rotation axis, along it), in the detector's directions.

    It is scaled to sum to 1, and positions count from its centroid, so it blurs without shifting.

    >>> [round(mm, 3) for mm in FocalSpot.gaussian(0.55, 0.75).fwhm_mm]
    [0.55, 0.75]
    """

    intensity: np.ndarray
    pixel_mm: Sequence[float]
    origin: str = "a measured map"

    def __post_init__(self) -> None:
        values, pixel = np.array(self.intensity, dtype=float), np.ravel(self.pixel_mm).astype(float)
        if values.ndim != 2 or not 0 < min(values.shape) <= max(values.shape) <= MAX_SPOT_PX:
            raise InputError(f"a spot's map has two axes of up to {MAX_SPOT_PX} pixels, not the shape {values.shape}")
        if not np.isfinite(values).all() or values.min() < 0 or values.max() == 0:
            raise InputError("a spot's map must be finite, not negative, and not all zero")
        if len(pixel) not in (1, 2) or not (pixel > 0).all() or not np.isfinite(pixel).all():
            raise InputError(f"a spot's pixel size must be one positive value or two, not {pixel.tolist()}")
        values /= values.sum()
        values.flags.writeable = False
        object.__setattr__(self, "intensity", values)
        object.__setattr__(self, "pixel_mm", tuple(np.resize(pixel, 2).tolist()))
        _check_size(*self.fwhm_mm)

    @classmethod
    def gaussian(cls, across_mm: float, along_mm: float | None = None) -> FocalSpot:
        """By its full widths at half maximum."""
        along_mm = across_mm if along_mm is None else along_mm
        _check_size(across_mm, along_mm)
        profile = _bell(np.arange(-64, 65) / 32)
        return cls(np.outer(profile, profile), (across_mm / 32, along_mm / 32), "a Gaussian")

    @classmethod
    def two_lobed(cls, across_mm: float, along_mm: float, lobe_share: float = 0.4, balance: float = 1.0) -> FocalSpot:
        """Two Gaussian lobes side by side across the axis, as a filament's edges make.

        Args:
            across_mm, along_mm: the full widths at half maximum of the whole spot.
            lobe_share: one lobe's width, as a share of ``across_mm``.
            balance: the second lobe's height over the first's.
        """
        _check_size(across_mm, along_mm)
        if not (0.1 <= lobe_share <= 0.9 and 0.55 <= balance <= 1 / 0.55):
            raise InputError("lobe_share must be from 0.1 to 0.9, and balance from 0.55 to 1.8")
        positions = np.arange(-128, 129) / 64

        def profile(half_gap: float) -> np.ndarray:
            return _bell((positions + half_gap) / lobe_share) + balance * _bell((positions - half_gap) / lobe_share)

        half_gap = optimize.brentq(lambda gap: _width(profile(gap)) - 64, 0, 0.6)
        return cls(
            np.outer(profile(half_gap), _bell(np.arange(-64, 65) / 32)), (across_mm / 64, along_mm / 32), "two lobes"
        )

    @cached_property
    def profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Its sums across the axis and along it."""
        return self.intensity.sum(1), self.intensity.sum(0)

    @cached_property
    def positions_mm(self) -> tuple[np.ndarray, ...]:
        indices = (np.arange(n) for n in self.intensity.shape)
        return tuple((i - i @ p) * mm for i, p, mm in zip(indices, self.profiles, self.pixel_mm, strict=True))

    @cached_property
    def fwhm_mm(self) -> tuple[float, ...]:
        """Between the outermost half-maximum points of each profile."""
        return tuple(_width(profile) * mm for profile, mm in zip(self.profiles, self.pixel_mm, strict=True))

    @cached_property
    def reach_mm(self) -> tuple[float, ...]:
        """How far from the centroid all but 0.02% of it lies, on each axis."""
        ends = (np.searchsorted(np.cumsum(profile), (1e-4, 1 - 1e-4)) for profile in self.profiles)
        return tuple(
            float(np.abs(x[i]).max() + mm) for x, i, mm in zip(self.positions_mm, ends, self.pixel_mm, strict=True)
        )

    def __str__(self) -> str:
        return f"{self.fwhm_mm[0]:.3g} mm across the axis by {self.fwhm_mm[1]:.3g} mm along it, {self.origin}"

    def waves(self, axis: int, frequency_per_mm: np.ndarray) -> np.ndarray:
        """(frequency, position): the Fourier transform along one axis, as a matrix; nothing past its Nyquist
        frequency.
        """
        is_resolved = np.abs(frequency_per_mm) * self.pixel_mm[axis] <= 0.5
        waves: np.ndarray = (
            np.exp(-2j * math.pi * np.outer(frequency_per_mm, self.positions_mm[axis])) * is_resolved[:, None]
        )
        return waves

    def source_points(self, across: int, along: int) -> tuple[np.ndarray, np.ndarray]:
        """At most that many (across, along) offsets in mm, and their weights.

        They keep the centroid and the variance.
        """
        if min(across, along) < 1:
            raise InputError("a spot needs at least one source point on each axis")
        cells = []
        for x, profile, count in zip(self.positions_mm, self.profiles, (across, along), strict=True):
            low, high = x[np.searchsorted(np.cumsum(profile), (0.002, 0.998))]
            cells.append(np.eye(count)[((x - low) / max(high - low, 1e-12) * count).astype(int).clip(0, count - 1)])
        x, y = self.positions_mm
        weights, *moments = (
            (cells[0].T @ (self.intensity * factor) @ cells[1]).ravel() for factor in (1, x[:, None], y)
        )
        kept = weights > 1e-4 * weights.max()
        points, weights = np.stack(moments, 1)[kept] / weights[kept, None], weights[kept] / weights[kept].sum()
        points -= weights @ points
        wanted, found = np.array([x**2 @ self.profiles[0], y**2 @ self.profiles[1]]), weights @ points**2
        return points * np.sqrt(wanted / np.maximum(found, 1e-30)) * (found > 0.3 * wanted), weights


def _bell(widths: np.ndarray) -> np.ndarray:
    bell: np.ndarray = np.exp(-0.5 * (FWHM_PER_SIGMA * widths) ** 2)
    return bell


def _width(profile: np.ndarray) -> float:
    values = np.pad(profile, 1) - profile.max() / 2
    first, last = np.flatnonzero(values >= 0)[[0, -1]]
    return float(
        last
        - first
        + values[first] / (values[first] - values[first - 1])
        + values[last] / (values[last] - values[last + 1])
    )


def _check_size(*widths_mm: float) -> None:
    if not all(_SIZE_RANGE_MM[0] <= mm <= _SIZE_RANGE_MM[1] for mm in widths_mm):
        raise InputError(
            f"a focal spot of {widths_mm[0]:g} by {widths_mm[1]:g} mm is outside {_SIZE_RANGE_MM[0]:g} to "
            f"{_SIZE_RANGE_MM[1]:g} mm; give its size in millimetres"
        )
