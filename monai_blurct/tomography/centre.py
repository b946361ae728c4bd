"""Finding the rotation axis and direction from rays that were measured twice, once each way."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.sampling import spread
from monai_blurct.tomography.coverage import Arc, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.opposite_rays import OppositeRays
from monai_blurct.tomography.views import ViewStream, check_views, read_views

_BANDS = 5
_ROLL_BANDS = 27
_LARGEST_ROLL = math.radians(3)
_COARSE_COLUMNS = 96
_PIXELS_AT_ONCE = 2**21
_LEAST_OVERLAP = 0.08
# A mismatch of 0 is perfect agreement and 1 is none.
_WORST_MISMATCH = 0.7


@dataclass(frozen=True)
class CentreFit:
    """The geometry that the data agree with, and how it differs from the one given."""

    geometry: ScanGeometry
    shift_px: float
    """How far the axis lies from where the given geometry has it, towards higher columns."""
    roll_deg: float
    """What was added to the detector's roll."""
    is_reversed: bool
    mismatch: float
    """Between opposite rays: 0 is perfect agreement and 1 is none."""
    given_mismatch: float


def find_centre(
    projections: Tensor | ViewStream, geometry: ScanGeometry, most_views: int = 720, roll: bool = True
) -> CentreFit:
    """Fit the detector's offset across the axis, and reverse the angles if the data clearly turn the other way.

    It needs half a turn or more, and an axis at least 4% of the detector's width from its edge. With ``roll``,
    a full turn or a parallel beam also gives the detector's roll, up to 3°, where the rows agree on one.
    """
    check_views(projections, geometry)
    check_degrees(geometry.per_view("angles_deg"))
    frames = Frames.of(geometry)
    arc = Arc(frames.source_angles)
    if not arc.is_closed and arc.length < math.pi - 0.6 * arc.step:
        raise InputError(
            f"finding the centre takes half a turn, and the views cover {math.degrees(arc.length):.0f}°; "
            "give the offset"
        )
    distinct = np.unique(arc.positions.round(6), return_index=True)[1].tolist()
    if frames.squared_up() is not frames or frames.columns < 16 or len(distinct) < 8:
        raise InputError(
            "finding the centre takes 8 views, 16 columns and a detector turned by under 5°; give the offset"
        )
    views = sorted({*spread(distinct, most_views), *distinct[:2], *distinct[-2:]}, key=lambda n: arc.positions[n])
    rays = OppositeRays(frames[np.array(views)], arc.positions[views], arc.is_closed)
    central, all_rows = _central_bands(frames), []
    if roll and frames.rows >= _ROLL_BANDS and (frames.beam == "parallel" or (arc.is_closed and frames.beam == "cone")):
        all_rows = _bands(np.arange(frames.rows), _ROLL_BANDS)
    sinograms = _sinograms(projections, views, central + all_rows)
    search = _Search(rays, sinograms[: len(central)])

    (mismatch, shift), direction = search.anywhere(1), 1
    if frames.beam != "parallel" and (other := search.anywhere(-1))[0] < 0.85 * mismatch - 1e-4:
        (mismatch, shift), direction = other, -1
    if not mismatch < _WORST_MISMATCH:
        raise InputError(
            "opposite views agree at no centre of rotation; check the angles, and whether the axis is horizontal"
        )
    roll_deg, aspect = 0.0, float(np.divide(*geometry.per_view("pixel_mm")[0]))
    if all_rows and (line := _axis_line(rays, sinograms[len(central) :], all_rows, shift, direction, aspect)):
        given = frames[:1].axis_distances_mm(np.array([rays.axis_column]), (frames.rows - 1) / 2 + np.arange(2))
        slope = line[1] + float(np.diff(given.ravel())[0]) / rays.pixel_mm
        shift, roll_deg = line[0], math.degrees(math.atan(slope * aspect))
    fitted = replace(
        geometry,
        angles_deg=(direction * geometry.per_view("angles_deg") + 0.0).tolist(),
        detector_offset_mm=(geometry.per_view("detector_offset_mm") - [shift * rays.pixel_mm, 0]).round(9).tolist(),
        detector_roll_deg=(geometry.per_view("detector_roll_deg") + roll_deg).round(6).tolist(),
    )
    return CentreFit(fitted, shift, roll_deg, direction < 0, mismatch, search.mismatch(0.0, 1))


class _Search:
    """The shift of the axis at which opposite rays agree best, as (mismatch, shift)."""

    def __init__(self, rays: OppositeRays, sinograms: np.ndarray) -> None:
        self.rays, self.sinograms, self.fine_px = rays, sinograms, max(1, round(rays.columns / 500))
        self.fine = rays.prepare(ndimage.gaussian_filter1d(sinograms, self.fine_px, mode="nearest"))

    def mismatch(self, shift_px: float, direction: int, most_views: int = 10**6) -> float:
        # Differences along the row ignore an uneven air level.
        return self.rays.mismatch(self.fine, shift_px, direction, self.fine_px, most_views, lag=4)

    def anywhere(self, direction: int) -> tuple[float, float]:
        columns = self.rays.columns
        step, reach = max(1, columns // _COARSE_COLUMNS), (1 - _LEAST_OVERLAP) * columns / 2
        coarse = self.rays.prepare(ndimage.gaussian_filter1d(self.sinograms, step, mode="nearest"))
        shifts = np.arange(-reach, reach, step) + (columns - 1) / 2 - self.rays.axis_column
        scores = np.array([self.rays.mismatch(coarse, shift, direction, step, 90) for shift in shifts])
        # A symmetric part of the object may fit almost as well at this scale.
        dips = sorted(np.flatnonzero(scores == ndimage.minimum_filter1d(scores, 5)), key=lambda n: scores[n])[:3]
        return min(self.near(shifts[n], 2 * step, direction) for n in dips if scores[n] < 3 * scores.min() + 0.02)

    def near(self, shift_px: float, reach_px: float, direction: int) -> tuple[float, float]:
        step = 1.5 * self.fine_px
        shifts = shift_px + step * np.arange(-math.ceil(reach_px / step), math.ceil(reach_px / step) + 1)
        start = min(shifts, key=lambda shift: self.mismatch(shift, direction, 120))
        found = optimize.minimize_scalar(
            self.mismatch, bounds=(start - step, start + step), args=(direction,), options={"xatol": 0.02}
        )
        return float(found.fun), float(found.x)


def _axis_line(
    rays: OppositeRays, sinograms: np.ndarray, bands: list[slice], shift_px: float, direction: int, aspect: float
) -> tuple[float, float] | None:
    """The axis's shift at the middle row and per row, if opposite rays agree clearly better when it leans."""
    heights = np.array([(band.start + band.stop - bands[-1].stop) / 2 for band in bands])
    fine_px = max(1, round(rays.columns / 500))
    smooth = ndimage.gaussian_filter(sinograms, (1, 0, fine_px), mode="nearest")
    # Mirrored about a leaning axis, a ray moves along the rows and also across them.
    across = (rays.axis_column + shift_px - np.arange(rays.columns, dtype=np.float32)) * aspect**2
    values, changes = (
        rays.prepare(x[1::3].astype(np.float32)) for x in (smooth, np.gradient(smooth, heights, axis=0) * across)
    )

    def mismatch(shift: float, drift_px: float) -> float:
        slope = drift_px / np.ptp(heights)
        scores = [
            rays.mismatch((value + slope * change)[None], shift + slope * height, direction, fine_px, 120, lag=4)
            for value, change, height in zip(values, changes, heights[1::3], strict=True)
        ]
        return float(np.log(np.clip(scores, 1e-3, 1)).mean())

    reach = _LARGEST_ROLL * np.ptp(heights)
    drift = min(
        np.linspace(-reach, reach, 2 * math.ceil(reach / 3 / fine_px) + 1), key=lambda px: mismatch(shift_px, px)
    )
    simplex = [[shift_px, drift], [shift_px + 0.5, drift], [shift_px, drift + 1.5]]
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 1.0, "maxfev": 60}
    found = optimize.minimize(lambda x: mismatch(*x), simplex[0], method="Nelder-Mead", options=options)
    is_clear = 0.7 < abs(found.x[1]) < 1.3 * reach and found.fun < mismatch(shift_px, 0) - 0.1
    return (float(found.x[0]), float(found.x[1] / np.ptp(heights))) if is_clear else None


def _bands(rows: np.ndarray, most: int) -> list[slice]:
    return [slice(int(band[0]), int(band[-1]) + 1) for band in np.array_split(rows, min(most, len(rows)))]


def _central_bands(frames: Frames) -> list[slice]:
    """A cone's rays have true opposites only near the plane of the source."""
    directions = frames[:1].rays(np.array([(frames.columns - 1) / 2]))[1][0, :, 0]
    slopes = np.abs(directions[:, 1]) / np.linalg.norm(directions, axis=1)
    return _bands(np.flatnonzero(slopes <= slopes.min() + math.radians(3)), _BANDS)


def _sinograms(projections: Tensor | ViewStream, views: list[int], bands: list[slice]) -> np.ndarray:
    """(band, view, column): means over bands of rows."""
    count, parts = max(1, _PIXELS_AT_ONCE // math.prod(projections.shape[:2])), []
    for first in range(0, len(views), count):
        values = read_views(projections, views[first : first + count]).detach()
        parts.append(torch.stack([values[:, band].mean(1) for band in bands]).cpu().float())
    return torch.cat(parts, 1).numpy()
