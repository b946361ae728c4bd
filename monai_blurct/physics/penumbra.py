"""The focal spot's blur in the projections."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monai_blurct.physics.focal_spot import FocalSpot

_GAIN_RANGE = (8.0, 1000.0)


@dataclass(frozen=True)
class Penumbra:
    """How a spot blurs planes: sinograms as (column, view), or radiographs as (column, row).

    A source point that is shifted across the axis lies, to first order, on the orbit. So a sinogram's blur, though it
    depends on depth, is one convolution along a slanted line. A radiograph's is taken as that at the axis.

    Args:
        px_per_mm: how far the shadow of the axis moves as the source does; one value for sinograms, else two.
        slant: the views that the line climbs per column; 0 where that is not known.
        sweep_px: the most that a point in the field of view moves from one view to the next.
        depth_share: the field's radius over the source's distance from the axis.
    """

    spot: FocalSpot
    px_per_mm: tuple[float, ...]
    slant: float = 0.0
    sweep_px: float = 1.0
    depth_share: float = 0.0

    @property
    def is_radiograph(self) -> bool:
        return len(self.px_per_mm) == 2

    @property
    def fwhm_px(self) -> tuple[float, ...]:
        return tuple(mm * px for mm, px in zip(self.spot.fwhm_mm, self.px_per_mm, strict=False))

    @cached_property
    def sigma_px(self) -> tuple[float, ...]:
        moments = zip(self.spot.positions_mm, self.spot.profiles, self.px_per_mm, strict=False)
        return tuple(math.sqrt(x**2 @ profile) * px for x, profile, px in moments)

    @property
    def largest_gain(self) -> float:
        """Past this, the blur at the field's near and far sides differs too much for one filter to undo."""
        exponent = 0.4 / max(self.depth_share, 1e-3)
        if self.slant:
            # The slant accounts for depth up to the frequency at which the views alias.
            exponent = max(exponent, 2 * (math.pi * self.sigma_px[0] * 0.5 / self.sweep_px) ** 2)
        return float(np.clip(math.exp(min(exponent, 20)), *_GAIN_RANGE))

    def scaled(self, factor: float) -> Penumbra:
        return replace(self, px_per_mm=tuple(px * factor for px in self.px_per_mm))

    def profile_transfer(self, axis: int, frequency_per_px: np.ndarray) -> np.ndarray:
        """The map's pixels are evenly spaced, so their sum is a polynomial, which is quicker than the waves."""
        per_mm, pixel_mm = frequency_per_px * self.px_per_mm[axis], self.spot.pixel_mm[axis]
        total = np.polyval(self.spot.profiles[axis][::-1], np.exp(2j * math.pi * per_mm * pixel_mm))
        start = np.exp(2j * math.pi * per_mm * self.spot.positions_mm[axis][0])
        transfer: np.ndarray = total * start * (np.abs(per_mm) * pixel_mm <= 0.5)
        return transfer

    def transfer(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """On a grid of frequencies in cycles per pixel. That of sinograms is along the slanted line: one column."""
        if not self.is_radiograph:
            return self.profile_transfer(0, first)[:, None]
        transfer: np.ndarray = self._waves(0, first) @ self.spot.intensity @ self._waves(1, second).T
        return transfer

    def _waves(self, axis: int, frequency_per_px: np.ndarray) -> np.ndarray:
        # The shadow is the spot's mirror image.
        return self.spot.waves(axis, -frequency_per_px * self.px_per_mm[axis])
