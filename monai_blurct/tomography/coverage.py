"""Which lines a scan measures, how often, and the weights that count each of them once."""

from __future__ import annotations

import logging
import math

import numpy as np

from monai_blurct.errors import InputError
from monai_blurct.tomography.frames import Frames

logger = logging.getLogger(__name__)
_TURN = 2 * math.pi
# These two are RTK's, so that the same scans count as short and as displaced.
_SHORT_SCAN_GAP = math.radians(20)
_DISPLACED_SHARE = 0.1


class Arc:
    """The source angles of a scan, in radians: whether they close a circle, and each view's share.

    Views may come in any order, at uneven steps, and more than once, as with both 0° and 360°.
    """

    def __init__(self, angles: np.ndarray) -> None:
        wrapped = np.round(angles % _TURN, 9) % round(_TURN, 9)
        distinct, which, repeats = np.unique(wrapped, return_inverse=True, return_counts=True)
        if len(distinct) < 2:
            raise InputError("all views have one angle, so there is nothing to reconstruct from; check the angles")
        gaps = np.diff(distinct, append=distinct[0] + _TURN)
        widest = int(np.argmax(gaps))
        others = np.sort(np.delete(gaps, widest))
        # The step in which the middle of the arc lies, which near-duplicates do not pull down as they would a median.
        self.step = float(others[np.searchsorted(np.cumsum(others), others.sum() / 2)])
        self.is_closed = bool(gaps[widest] < max(_SHORT_SCAN_GAP, min(2.5 * self.step, math.pi - 1e-6)))
        self.start = float(distinct[(widest + 1) % len(distinct)]) - self.step / 2
        if not self.is_closed:
            gaps[widest] = self.step
        self.length = float(gaps.sum())
        """The open ends reach half a step past the outer views."""
        self.widest_gap = float(gaps.max())
        self.shares = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]
        self.positions = (wrapped - self.start) % _TURN


def check_degrees(angles_deg: np.ndarray) -> None:
    """No scan that can be reconstructed spans as few degrees as two turns have radians."""
    if len(angles_deg) > 2 and 0 < (span := float(np.ptp(angles_deg))) <= 2 * _TURN + 0.01:
        raise InputError(f"the angles span only {span:.3g}°, so they are probably radians; give them in degrees")


class Coverage:
    """Redundancy weights: Parker's for a short scan, Wang's for a displaced detector, and else one half."""

    def __init__(self, frames: Frames) -> None:
        self.frames, self.arc = frames, Arc(frames.source_angles)
        low, high = frames.reach_mm()
        self.pixel_mm = (high - low) / frames.columns
        self.near_mm, self.far_mm, self.far_side = min(-low, high), max(-low, high), 1 if high > -low else -1
        if self.near_mm < min(2 * self.pixel_mm, self.far_mm / 2):
            raise InputError(
                f"the detector sees from {low:.4g} to {high:.4g} mm beside the rotation axis, so it misses the axis; "
                "check that its offset is in the unit named, and that a MetaImage's origin centres the detector"
            )
        self.excess_mm = self.far_mm - self.near_mm
        self.is_displaced = self.excess_mm > _DISPLACED_SHARE * (high - low)
        radii = np.hypot(frames.sources[:, 0], frames.sources[:, 2])
        self.radii_mm = np.full(len(frames), math.inf) if frames.beam == "parallel" else radii

    def __str__(self) -> str:
        arc = "full turn" if self.arc.is_closed else f"{math.degrees(self.arc.length):.1f}° arc"
        return f"{len(self.frames)} views, {arc}" + ", displaced detector" * self.is_displaced

    def weights(self, views: slice) -> np.ndarray:
        """Times each view's share of the turn, to broadcast against (view, row, column)."""
        frames, weights = self.frames[views], np.array(0.5)
        if not self.arc.is_closed or self.excess_mm > self.pixel_mm:
            distances = frames.axis_distances_mm(rows=None if frames.is_upright else np.arange(frames.rows))
            weights = self._displaced(distances) if self.arc.is_closed else self._short(distances, views)
        result: np.ndarray = weights * self.arc.shares[views, None, None]
        return result

    def missing_columns(self) -> tuple[int, int]:
        """Those before and after the detector that would centre it on the axis. The ramp filter reaches into them."""
        if not self.arc.is_closed or self.excess_mm <= self.pixel_mm:
            return 0, 0
        ends = self.frames.axis_distances_mm(np.array([0, self.frames.columns - 1]))[:, 0]
        count = min(math.ceil(1.1 * np.abs(ends.sum(1)).max() / self.pixel_mm), 2 * self.frames.columns)
        return (count, 0) if abs(ends[0, 1]) > abs(ends[0, 0]) else (0, count)

    def note_gaps(self) -> None:
        arc, degrees = self.arc, math.degrees
        needed = math.pi + 2 * math.asin(min(1.0, self.near_mm / float(self.radii_mm.min())))
        if not arc.is_closed and arc.length < needed - max(arc.step, math.radians(3)):
            logger.warning(
                "The views cover %.0f°, and this beam needs %.0f°. Expect shading and values that are too low; "
                "the iterative methods do better.",
                *(degrees(arc.length), degrees(needed)),
            )
        if arc.widest_gap > max(_SHORT_SCAN_GAP, 3 * arc.step):
            logger.warning("The views leave a gap of %.0f° within their arc. Expect streaks.", degrees(arc.widest_gap))
        if self.is_displaced and not arc.is_closed:
            logger.warning(
                "A displaced detector needs a full turn. With this arc, only an object within %.4g mm of the axis "
                "comes out right.",
                self.near_mm,
            )

    def _displaced(self, distances_mm: np.ndarray) -> np.ndarray:
        share = self.far_side * distances_mm / self.near_mm
        if self.is_displaced:
            rise = np.sin(math.pi / 2 * share.clip(-1, 1))
        else:
            # Equal weights have the least noise, so a slight offset is feathered at the edges alone.
            width = min(1.0, max(2 * self.excess_mm, 8 * self.pixel_mm) / self.near_mm)
            rise = np.sign(share) * _ease((np.abs(share) - 1) / width + 1)
        weights: np.ndarray = (1 + rise) / 2
        return weights

    def _short(self, distances_mm: np.ndarray, views: slice) -> np.ndarray:
        """A ray is measured again, the other way, half a turn less twice its fan angle later."""
        fan = np.arcsin((distances_mm / self.radii_mm[views, None, None]).clip(-1, 1))
        position, spare = self.arc.positions[views, None, None], self.arc.length - math.pi
        opening, closing = np.maximum(spare + 2 * fan, 1e-9), np.maximum(spare - 2 * fan, 1e-9)
        weights: np.ndarray = _ease(position / opening) * _ease((self.arc.length - position) / closing)
        return weights


def _ease(share: np.ndarray) -> np.ndarray:
    eased: np.ndarray = np.sin(math.pi / 2 * share.clip(0, 1)) ** 2
    return eased
