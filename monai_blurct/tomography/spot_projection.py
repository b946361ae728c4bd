"""Projections through a focal spot of finite size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.solids import Solid
from monai_blurct.progress import with_progress
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.projector import project_solids

_MOST_POINTS_ON_A_LINE = 64
_MOST_POINTS_PER_SIDE = 11


def project_through_spot(
    project: Callable[[ScanGeometry], Tensor],
    geometry: ScanGeometry,
    spot: FocalSpot,
    exact: bool = True,
    points_per_side: int | None = None,
) -> Tensor:
    """The sum of ``project`` over source points, so the blur grows with an object's distance from the detector.

    Args:
        exact: add intensities and take the log, as a detector does. Else add the line integrals, which is linear.
        points_per_side: by default neighbours' shadows lie a pixel apart, with at most 11 x 11 points, or 64 for a fan.
    """
    if geometry.beam == "parallel":
        raise InputError("a parallel beam has no focal spot; give the source's distances")
    is_flat = geometry.beam == "fan" or geometry.detector_px[1] == 1
    most = _MOST_POINTS_ON_A_LINE if is_flat else _MOST_POINTS_PER_SIDE
    penumbras_px = (geometry.magnification - 1) * (spot.reach_mm / geometry.per_view("pixel_mm")[0])
    across, along = (points_per_side or min(max(3, math.ceil(1.5 * px)), most) for px in penumbras_px)
    points, weights = spot.source_points(across, 1 if is_flat else along)
    total = None
    for point, weight in with_progress(zip(points, weights.tolist(), strict=True), "Projecting", len(weights)):
        lines = project(replace(geometry, source_offset_mm=(geometry.per_view("source_offset_mm") + point).tolist()))
        term = math.log(weight) - lines if exact else weight * lines
        total = term if total is None else torch.logaddexp(total, term) if exact else total + term
    assert total is not None
    return -total if exact else total


def ball_radiograph(
    spot: FocalSpot,
    ball_mm: float,
    ball_per_mm: float,
    sod_mm: float,
    sdd_mm: float,
    pixel_mm: float,
    size_px: int,
    points_per_side: int = 40,
) -> Tensor:
    """The (column, row) transmission behind a ball, by tracing rays from each source point to each pixel."""
    points, weights = spot.source_points(points_per_side, points_per_side)
    # Each source point aims at another place within the pixels, so that together they fill them.
    places = (np.arange(len(points))[:, None] * np.array([0.7548776662, 0.5698402910]) % 1 - 0.5) * pixel_mm
    views = ScanGeometry(
        [0.0] * len(points),
        (size_px, size_px),
        pixel_mm,
        sod_mm,
        sdd_mm,
        detector_offset_mm=places.tolist(),
        source_offset_mm=points.tolist(),
    )
    ball, total = [Solid.ball((0, 0, 0), ball_mm / 2, ball_per_mm)], torch.zeros(size_px, size_px)
    for some in (slice(first, first + 32) for first in range(0, len(points), 32)):
        total += torch.exp(-project_solids(ball, views.subset(some))) @ torch.from_numpy(weights[some]).float()
    return total
