"""A scan's views along the source's orbit, and the penumbra that a spot casts on them."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.penumbra import Penumbra
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry

END_VIEWS = 32
_FEWEST_ROWS = 16


class Orbit:
    """The views in the order of their angles, with more at both ends: from the other end where the circle closes."""

    def __init__(self, geometry: ScanGeometry) -> None:
        angles = geometry.per_view("angles_deg")
        steps = np.diff(np.unwrap(angles, period=360))
        self.order = np.arange(len(angles))
        if not ((steps > 0).all() or (steps < 0).all()):
            self.order = np.argsort(angles % 360, kind="stable")
            gaps = np.diff(angles[self.order] % 360, append=angles[self.order[0]] % 360 + 360)
            self.order = np.roll(self.order, -1 - int(gaps.argmax()))
            steps = np.diff(angles[self.order]) % 360
        self.step_deg = float(steps.mean()) if len(steps) and steps.mean() else 90.0
        self.is_even = len(steps) >= 8 and bool(np.abs(steps / self.step_deg - 1).max() < 0.25)
        turn = 360 / abs(self.step_deg)
        self.period = (
            round(turn) if self.is_even and abs(turn - round(turn)) < 0.1 and round(turn) <= len(angles) else 0
        )

    def ordered(self, sinogram: Tensor) -> Tensor:
        count = len(self.order)
        wanted = np.arange(-END_VIEWS, count + END_VIEWS)
        nearest = wanted.clip(0, count - 1)
        if self.period:
            turned = np.where(
                wanted < count, wanted % self.period, (wanted - count) % self.period + count - self.period
            )
            return sinogram[:, self.order[np.where(wanted == nearest, wanted, turned)]]
        # Mirrored through the end view, each trace goes on in its direction.
        return 2 * sinogram[:, self.order[nearest]] - sinogram[:, self.order[(2 * nearest - wanted).clip(0, count - 1)]]

    def as_stored(self, sinogram: Tensor) -> Tensor:
        return sinogram[:, END_VIEWS + np.argsort(self.order)]


def penumbra_of(geometry: ScanGeometry, spot: FocalSpot, orbit: Orbit) -> Penumbra:
    pixel_mm, sad_mm = geometry.per_view("pixel_mm")[0], float(geometry.per_view("sad_mm").mean())
    px_per_mm = ((geometry.magnification - 1) / pixel_mm).tolist()
    radius_mm = max(map(abs, Frames.of(geometry).reach_mm()))
    if geometry.beam == "cone" and geometry.detector_px[1] >= _FEWEST_ROWS:
        return Penumbra(spot, tuple(px_per_mm), depth_share=radius_mm / sad_mm)
    step = math.radians(orbit.step_deg)
    slant = 1 / (px_per_mm[0] * sad_mm * step) if orbit.is_even and px_per_mm[0] > 0 else 0.0
    sweep_px = radius_mm * geometry.magnification / pixel_mm[0] * abs(step)
    return Penumbra(spot, (px_per_mm[0],), slant, sweep_px, radius_mm / sad_mm)
