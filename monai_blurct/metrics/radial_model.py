"""The exact image of a wire or disc under a radial MTF."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import j0, j1

from monai_blurct.physics.mtf import MTF

HIGHEST_OVER_MTF50 = 4.5


@dataclass(frozen=True, eq=False)
class Sighting:
    """The object in one slice: its pixels' offsets from the centre, and their values less the background's slope."""

    centre_mm: np.ndarray
    offsets_mm: np.ndarray
    values: np.ndarray
    amplitude: float
    residual_hu: float


class RadialImager:
    """``2πR ∫ MTF(f) J₁(2πfR) J₀(2πfr) df`` as a matrix, for r within ``reach`` / MTF50 of the rim.

    A wire is a disc scaled so that its image is about 1 high, whatever its radius.
    """

    def __init__(self, radius_mm: float, is_wire: bool, mtf50: float, pixel_mm: float, reach: float) -> None:
        self.is_wire = is_wire
        reach_mm = max(reach / mtf50, 5 * pixel_mm)
        self.span_mm = (max(0.0, radius_mm - reach_mm), radius_mm + reach_mm)
        self.distance = np.linspace(max(0, self.span_mm[0] - reach_mm / 2), self.span_mm[1] + reach_mm / 2, 600)
        count = max(200, math.ceil(HIGHEST_OVER_MTF50 * mtf50 * 3 * (radius_mm + self.distance[-1])))
        step = HIGHEST_OVER_MTF50 * mtf50 / count
        self.frequency = (np.arange(count) + 0.5) * step
        phase = 2 * np.pi * self.frequency * max(radius_mm, 1e-6)
        self.matrix = j0(2 * np.pi * self.distance[:, None] * self.frequency) * self.frequency * 2 * j1(phase) / phase
        # The integrand has a slope at 0, which the midpoint rule would turn into an offset.
        self.matrix[:, 0] -= step / 24
        self.matrix *= step / mtf50**2 if is_wire else 2 * np.pi**2 * radius_mm**2 * step

    def profile(self, mtf: MTF) -> np.ndarray:
        """The image at ``self.distance``."""
        profile: np.ndarray = self.matrix @ mtf(torch.from_numpy(self.frequency)).numpy()
        return profile
