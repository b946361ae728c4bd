"""The hash encoding's loops for the CPU.

Each table row belongs to one thread and each point to one, so the sums have one order, whatever the threads.
``points`` are (axis, point). ``width`` is a tuple as long as a level's features, which makes their number
a constant for the compiler.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from monai_blurct.tomography.kernels.compiled import inlined, kernel

_ONE = np.float32(1)
_BLOCK, _RUN = 16384, 256


@inlined
def _split(coordinate: np.float32, scale: np.float32) -> tuple[Any, Any]:
    # In float64 the product is exact, so the one rounding is that of tiny-cuda-nn's fused multiply-add.
    position = np.float32(np.float64(coordinate) * np.float64(scale) + 0.5)
    cell = np.floor(position)
    return np.uint32(np.int32(cell)), position - cell


@inlined
def _locate(
    points: np.ndarray,
    first: int,
    count: int,
    scale: np.float32,
    level: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
) -> None:
    """The rows of the eight corners, with x changing fastest, and the place between them, for a run of points.

    Apart from the table's loop this is vectorised, and that loop gets short enough for its cache misses to overlap.
    """
    size, y_step, z_step = np.uint32(level[1]), np.uint32(level[2]), np.uint32(level[3])
    for axis in range(3):
        for i in range(np.uint64(count)):
            rows[8 + axis, i], places[axis, i] = _split(points[axis, np.uint64(first) + i], scale)
    for corner in range(8):
        dx, dy, dz = np.uint32(corner & 1), np.uint32(corner >> 1 & 1), np.uint32(corner >> 2)
        largest = np.uint32(0)
        for i in range(np.uint64(count)):
            x = np.uint32(rows[8, i] + dx)
            y, z = np.uint32(np.uint32(rows[9, i] + dy) * y_step), np.uint32(np.uint32(rows[10, i] + dz) * z_step)
            row = np.uint32(x + y + z) if level[0] else np.uint32((x ^ y ^ z) & np.uint32(size - np.uint32(1)))
            rows[corner, i], largest = row, max(largest, row)
        if largest >= size:
            for i in range(np.uint64(count)):
                if rows[corner, i] >= size:
                    rows[corner, i] %= size


@inlined
def _interpolate(
    corners: np.ndarray, at: int, places: np.ndarray, count: int, scale: np.float32, found: np.ndarray
) -> None:
    """``found`` gets the three slopes and the value, from the eight lines of ``corners`` that start at ``at``."""
    for i in range(np.uint64(count)):
        u, v, w = places[0, i], places[1, i], places[2, i]
        a, b, c, d = corners[at, i], corners[at + 2, i], corners[at + 4, i], corners[at + 6, i]
        da, db = corners[at + 1, i] - a, corners[at + 3, i] - b
        dc, dd = corners[at + 5, i] - c, corners[at + 7, i] - d
        a, b, c, d = a + u * da, b + u * db, c + u * dc, d + u * dd
        near, far = a + v * (b - a), c + v * (d - c)
        da, dc = da + v * (db - da), dc + v * (dd - dc)
        found[0, i] = scale * (da + w * (dc - da))
        found[1, i] = scale * (b - a + w * (d - c - b + a))
        found[2, i] = scale * (far - near)
        found[3, i] = near + w * (far - near)


@kernel
def look_up(
    points: np.ndarray,
    table: np.ndarray,
    levels: np.ndarray,
    scales: np.ndarray,
    width: tuple[int, ...],
    out: np.ndarray,
    slopes: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """``out`` is (point, level · feature).

    ``slopes``, unless empty, gets its derivatives as (level · feature, axis, point).
    """
    count, has_slopes = np.uint64(len(width)), slopes.size > 0
    rows, places = np.empty((11, _RUN), np.uint32), np.empty((3, _RUN), np.float32)
    corners, found = np.empty((8 * len(width), _RUN), np.float32), np.empty((4, _RUN), np.float32)
    # Lines a power of two apart would compete for one set of the cache.
    values = np.empty((out.shape[1], min(_BLOCK, stop - first) + 16), np.float32)
    for block in range(first, stop, _BLOCK):
        for index in range(len(levels)):
            scale, start = scales[index], np.uint64(levels[index, 4]) * count
            for run in range(block, min(block + _BLOCK, stop), _RUN):
                length = np.uint64(min(_RUN, stop - run))
                _locate(points, run, length, scale, levels[index], rows, places)
                for corner in range(0, 8, 2):
                    for i in range(length):
                        low, high = start + rows[corner, i] * count, start + rows[corner + 1, i] * count
                        for feature in range(len(width)):
                            corners[8 * feature + corner, i] = table[low + np.uint64(feature)]
                            corners[8 * feature + corner + 1, i] = table[high + np.uint64(feature)]
                for feature in range(len(width)):
                    column = index * len(width) + feature
                    _interpolate(corners, 8 * feature, places, length, scale, found)
                    for i in range(length):
                        values[column, np.uint64(run - block) + i] = found[3, i]
                    for axis in range(3 * has_slopes):
                        for i in range(length):
                            slopes[column, axis, np.uint64(run) + i] = found[axis, i]
        for i in range(np.uint64(min(_BLOCK, stop - block))):
            for column in range(np.uint64(len(values))):
                out[np.uint64(block) + i, column] = values[column, i]


@kernel
def spread_to_table(
    points: np.ndarray,
    gradient: np.ndarray,
    levels: np.ndarray,
    scales: np.ndarray,
    width: tuple[int, ...],
    table: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Sums ``gradient``, as (level · feature, point), into the levels from ``first`` to ``stop``."""
    count = np.uint64(len(width))
    rows, places = np.empty((11, _RUN), np.uint32), np.empty((3, _RUN), np.float32)
    for index in range(first, stop):
        start = np.uint64(levels[index, 4]) * count
        # Clearing a level just now also brings it into the cache.
        table[start : start + np.uint64(levels[index, 1]) * count] = 0
        for run in range(0, points.shape[1], _RUN):
            length = np.uint64(min(_RUN, points.shape[1] - run))
            _locate(points, run, length, scales[index], levels[index], rows, places)
            for corner in range(0, 8, 2):
                for i in range(length):
                    u, v, w = places[0, i], places[1, i], places[2, i]
                    weight = (v if corner & 2 else _ONE - v) * (w if corner & 4 else _ONE - w)
                    low, high = start + rows[corner, i] * count, start + rows[corner + 1, i] * count
                    for feature in range(count):
                        value = weight * gradient[np.uint64(index) * count + feature, np.uint64(run) + i]
                        table[low + feature] += value - value * u
                        table[high + feature] += value * u


@kernel
def transpose_and_pull(
    gradient: np.ndarray, slopes: np.ndarray, transposed: np.ndarray, pulls: np.ndarray, first: int, stop: int
) -> None:
    """Transposes ``gradient`` and, unless ``slopes`` is empty, adds the gradient for the points to ``pulls``."""
    has_slopes = slopes.size > 0
    for block in range(first, stop, _RUN):
        low, high = np.uint64(block), np.uint64(min(block + _RUN, stop))
        for column in range(np.uint64(gradient.shape[1])):
            for point in range(low, high):
                transposed[column, point] = gradient[point, column]
            for axis in range(3 * has_slopes):
                for point in range(low, high):
                    pulls[axis, point] += transposed[column, point] * slopes[column, axis, point]
