"""Joseph's projector and its adjoint, in numba.

A ray is sampled where it crosses the voxel planes of its main axis, the one along which it passes most voxels.
``rays[view]`` is a point and a direction in voxel indices, each at pixel (0, 0), per column and per row.
Volumes are laid out (z, x, y), with one zero before each axis and two after; projections (view, column, row).
Each forward kernel shares out detector columns, and each adjoint the planes of one main axis, so no two threads
write to one place and the result does not depend on their number.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from monai_blurct.tomography.kernels.compiled import add_samples, blend, inlined, kernel, span, split, spread_samples
from monai_blurct.tomography.kernels.joseph_torch import TIE_BREAK

PADDING = (1, 2)


@inlined
def _at(vectors: np.ndarray, column: int, row: int, axis: int) -> Any:
    return vectors[0, axis] + column * vectors[1, axis] + row * vectors[2, axis]


@inlined
def _main_axis(rays: np.ndarray, view: int, column: int, row: int) -> int:
    directions = rays[view, 1]
    x, y, z = (
        abs(_at(directions, column, row, 0)),
        abs(_at(directions, column, row, 1)),
        abs(_at(directions, column, row, 2)),
    )
    if y > TIE_BREAK * max(x, z):
        return 1
    return 0 if x > TIE_BREAK * z else 2


@inlined
def _track(rays: np.ndarray, view: int, column: int, row: int, main: int, axis: int) -> tuple[float, float]:
    """The ray's padded index along ``axis`` at the first plane, and its change per plane."""
    points, directions = rays[view, 0], rays[view, 1]
    slope = _at(directions, column, row, axis) / _at(directions, column, row, main)
    return 1 + _at(points, column, row, axis) - _at(points, column, row, main) * slope, slope


@inlined
def _step_mm(rays: np.ndarray, view: int, column: int, row: int, main: int, voxel_mm: np.ndarray) -> Any:
    directions, square = rays[view, 1], 0.0
    for axis in range(3):
        square += (_at(directions, column, row, axis) * voxel_mm[axis]) ** 2
    return math.sqrt(square) / abs(_at(directions, column, row, main))


@inlined
def _plane_walk(rays: np.ndarray, view: int, column: int, main: int, height: int, width: int) -> Any:
    """A column's walk through a padded (z, x) plane: the planes crossed, its track, and the strides of both."""
    planes, cells = (width - 3, height - 3) if main == 0 else (height - 3, width - 3)
    start, slope = _track(rays, view, column, 0, main, 2 - main)
    first, stop = span(start, slope, 0.0, cells + 1.0, planes)
    forward, sideways = (1, width) if main == 0 else (width, 1)
    return first, stop, np.float32(start + first * slope), np.float32(slope), np.uint64(forward), np.uint64(sideways)


@kernel
def project_planar(
    slices: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    """Each row sees one of the padded (z, x) ``slices``."""
    _, columns, rows = out.shape
    for row in range(rows):
        image = slices[row].ravel()
        for index in range(begin, end):
            view, column = divmod(index, columns)
            main = _main_axis(rays, view, column, 0)
            first, stop, start, slope, forward, sideways = _plane_walk(
                rays, view, column, main, slices.shape[1], slices.shape[2]
            )
            near = image[(first + 1) * np.int64(forward) :]
            far, total = near[np.int64(sideways) :], image[0]
            for k in range(stop - first):
                cell, fraction = split(start, slope, k)
                at = np.uint64(k) * forward + cell * sideways
                total += near[at] + fraction * (far[at] - near[at])
            out[view, column, row] = total * _step_mm(rays, view, column, 0, main, voxel_mm)


@kernel
def spread_planar(
    slices: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, values: np.ndarray, main: int, begin: int, end: int
) -> None:
    views, columns, rows = values.shape
    for row in range(rows):
        image = slices[row].ravel()
        for view in range(views):
            for column in range(columns):
                if _main_axis(rays, view, column, 0) != main:
                    continue
                first, stop, start, slope, forward, sideways = _plane_walk(
                    rays, view, column, main, slices.shape[1], slices.shape[2]
                )
                value = values[view, column, row] * np.float32(_step_mm(rays, view, column, 0, main, voxel_mm))
                near = image[(first + 1) * np.int64(forward) :]
                far = near[np.int64(sideways) :]
                for k in range(max(first, begin) - first, min(stop, end) - first):
                    cell, fraction = split(start, slope, k)
                    at, share = np.uint64(k) * forward + cell * sideways, fraction * value
                    near[at] += value - share
                    far[at] += share


@inlined
def _row_tracks(rays: np.ndarray, view: int, column: int, main: int) -> tuple[float, float, float, float]:
    """Row 0's track along y, and how its start and slope change per row."""
    start, slope = _track(rays, view, column, 0, main, 1)
    next_start, next_slope = _track(rays, view, column, 1, main, 1)
    return start, slope, next_start - start, next_slope - slope


@kernel
def project_upright(
    volume: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    """All rays of a column cross a plane between the same two lines of voxels, which are blended once for them all."""
    (_, columns, rows), (height, width, length) = out.shape, volume.shape
    lines, line = volume.reshape(-1, length), np.empty(length, volume.dtype)
    for index in range(begin, end):
        view, column = divmod(index, columns)
        main, sums = _main_axis(rays, view, column, 0), out[view, column]
        first, stop, start, slope, forward, sideways = _plane_walk(rays, view, column, main, height, width)
        base, climb, pitch, widening = _row_tracks(rays, view, column, main)
        sums[:] = 0
        for k in range(first, stop):
            cell, fraction = split(start, slope, k - first)
            at = np.uint64(k + 1) * forward + cell * sideways
            blend(line, lines, at, at + sideways, 1 - fraction, fraction)
            y, step = base + k * climb, pitch + k * widening
            low, high = span(y, step, 0.0, length - 2.0, rows)
            add_samples(sums, low, high - low, line, y + low * step, step)
        for row in range(rows):
            sums[row] *= _step_mm(rays, view, column, row, main, voxel_mm)


@kernel
def spread_upright(
    volume: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, values: np.ndarray, main: int, begin: int, end: int
) -> None:
    (views, columns, rows), (height, width, length) = values.shape, volume.shape
    lines, line, scaled = volume.reshape(-1, length), np.empty(length, volume.dtype), np.empty(rows, volume.dtype)
    for view in range(views):
        for column in range(columns):
            if _main_axis(rays, view, column, 0) != main:
                continue
            first, stop, start, slope, forward, sideways = _plane_walk(rays, view, column, main, height, width)
            base, climb, pitch, widening = _row_tracks(rays, view, column, main)
            for row in range(rows):
                scaled[row] = values[view, column, row] * _step_mm(rays, view, column, row, main, voxel_mm)
            for k in range(max(first, begin), min(stop, end)):
                y, step = base + k * climb, pitch + k * widening
                low, high = span(y, step, 0.0, length - 2.0, rows)
                line[:] = 0
                spread_samples(scaled, low, high - low, line, y + low * step, step)
                cell, fraction = split(start, slope, k - first)
                at = np.uint64(k + 1) * forward + cell * sideways
                rest = np.float32(1) - fraction
                for i in range(length):
                    lines[at, i] += rest * line[i]
                for i in range(length):
                    lines[at + sideways, i] += fraction * line[i]


@inlined
def _space_walk(rays: np.ndarray, view: int, column: int, row: int, main: int, shape: tuple[int, int, int]) -> Any:
    """One ray's walk through the padded volume: the planes crossed, its two tracks, and the strides of all three."""
    sizes, strides = (shape[1] - 3, shape[2] - 3, shape[0] - 3), (shape[2], 1, shape[1] * shape[2])
    one, other = (main + 1) % 3, (main + 2) % 3
    a, a_slope = _track(rays, view, column, row, main, one)
    b, b_slope = _track(rays, view, column, row, main, other)
    a_first, a_stop = span(a, a_slope, 0.0, sizes[one] + 1.0, sizes[main])
    b_first, b_stop = span(b, b_slope, 0.0, sizes[other] + 1.0, sizes[main])
    first = max(a_first, b_first)
    tracks = np.float32(a + first * a_slope), np.float32(a_slope), np.float32(b + first * b_slope), np.float32(b_slope)
    return (
        first,
        min(a_stop, b_stop),
        tracks,
        (np.uint64(strides[main]), np.uint64(strides[one]), np.uint64(strides[other])),
    )


@kernel
def project_tilted(
    volume: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, out: np.ndarray, begin: int, end: int
) -> None:
    (_, columns, rows), flat = out.shape, volume.ravel()
    for index in range(begin, end):
        view, column = divmod(index, columns)
        for row in range(rows):
            main, total = _main_axis(rays, view, column, row), flat[0]
            first, stop, (a, a_slope, b, b_slope), (forward, across, up) = _space_walk(
                rays, view, column, row, main, volume.shape
            )
            for k in range(first, stop):
                (i, s), (j, t) = split(a, a_slope, k - first), split(b, b_slope, k - first)
                at = np.uint64(k + 1) * forward + i * across + j * up
                lower = flat[at] + s * (flat[at + across] - flat[at])
                upper = flat[at + up] + s * (flat[at + up + across] - flat[at + up])
                total += lower + t * (upper - lower)
            out[view, column, row] = total * _step_mm(rays, view, column, row, main, voxel_mm)


@kernel
def spread_tilted(
    volume: np.ndarray, rays: np.ndarray, voxel_mm: np.ndarray, values: np.ndarray, main: int, begin: int, end: int
) -> None:
    (views, columns, rows), flat = values.shape, volume.ravel()
    for index in range(views * columns):
        view, column = divmod(index, columns)
        for row in range(rows):
            if _main_axis(rays, view, column, row) != main:
                continue
            first, stop, (a, a_slope, b, b_slope), (forward, across, up) = _space_walk(
                rays, view, column, row, main, volume.shape
            )
            value = values[view, column, row] * np.float32(_step_mm(rays, view, column, row, main, voxel_mm))
            for k in range(max(first, begin), min(stop, end)):
                (i, s), (j, t) = split(a, a_slope, k - first), split(b, b_slope, k - first)
                at, upper = np.uint64(k + 1) * forward + i * across + j * up, t * value
                lower = value - upper
                flat[at] += lower - s * lower
                flat[at + across] += s * lower
                flat[at + up] += upper - s * upper
                flat[at + up + across] += s * upper
