"""The hash encoding's loops for the CPU.

Each table row belongs to one thread and each point to one, so the sums have one order, whatever the threads.
``width`` is a tuple as long as a level's features, which makes their number a constant for the compiler.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from monai_blurct.tomography.kernels.compiled import inlined, kernel

_ONE = np.float32(1)
_BLOCK = 2048


@inlined
def _split(coordinate: np.float32, scale: np.float32) -> tuple[Any, Any]:
    # In float64 the product is exact, so the one rounding is that of tiny-cuda-nn's fused multiply-add.
    position = np.float32(np.float64(coordinate) * np.float64(scale) + 0.5)
    cell = np.floor(position)
    return np.uint32(np.int32(cell)), position - cell


@inlined
def _row(x: Any, y: Any, z: Any, is_dense: bool, rows: Any) -> Any:
    if is_dense:
        index = np.uint32(x + y + z)
        return index if index < rows else np.uint32(index % rows)
    return np.uint32((x ^ y ^ z) & np.uint32(rows - np.uint32(1)))


@inlined
def _corners(points: np.ndarray, point: Any, scale: np.float32, level: tuple[Any, ...]) -> tuple[Any, Any, Any, Any]:
    """The rows of a point's eight corners, with x changing fastest, and the point's place between them."""
    is_dense, rows, y_step, z_step = level
    x0, u = _split(points[point, 0], scale)
    y, v = _split(points[point, 1], scale)
    z, w = _split(points[point, 2], scale)
    x1, y0, z0 = np.uint32(x0 + np.uint32(1)), np.uint32(y * y_step), np.uint32(z * z_step)
    y1, z1 = np.uint32(y0 + y_step), np.uint32(z0 + z_step)
    corners = (
        _row(x0, y0, z0, is_dense, rows),
        _row(x1, y0, z0, is_dense, rows),
        _row(x0, y1, z0, is_dense, rows),
        _row(x1, y1, z0, is_dense, rows),
        _row(x0, y0, z1, is_dense, rows),
        _row(x1, y0, z1, is_dense, rows),
        _row(x0, y1, z1, is_dense, rows),
        _row(x1, y1, z1, is_dense, rows),
    )
    return corners, u, v, w


@inlined
def _level(levels: np.ndarray, index: int) -> tuple[Any, ...]:
    return levels[index, 0] > 0, np.uint32(levels[index, 1]), np.uint32(levels[index, 2]), np.uint32(levels[index, 3])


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

    ``slopes``, unless empty, gets its derivatives as (level · feature, point, 3).
    """
    count, has_slopes = np.uint64(len(width)), slopes.size > 0
    for block in range(first, stop, _BLOCK):
        for index in range(len(levels)):
            level, scale, start = _level(levels, index), scales[index], np.uint64(levels[index, 4]) * count
            for point in range(np.uint64(block), np.uint64(min(block + _BLOCK, stop))):
                rows, u, v, w = _corners(points, point, scale, level)
                for feature in range(count):
                    at, column = start + feature, np.uint64(index) * count + feature
                    a, b = table[at + rows[0] * count], table[at + rows[2] * count]
                    c, d = table[at + rows[4] * count], table[at + rows[6] * count]
                    da, db = table[at + rows[1] * count] - a, table[at + rows[3] * count] - b
                    dc, dd = table[at + rows[5] * count] - c, table[at + rows[7] * count] - d
                    a, b, c, d = a + u * da, b + u * db, c + u * dc, d + u * dd
                    near, far = a + v * (b - a), c + v * (d - c)
                    out[point, column] = near + w * (far - near)
                    if has_slopes:
                        da, dc = da + v * (db - da), dc + v * (dd - dc)
                        slopes[column, point, 0] = scale * (da + w * (dc - da))
                        slopes[column, point, 1] = scale * (b - a + w * (d - c - b + a))
                        slopes[column, point, 2] = scale * (far - near)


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
    """Adds ``gradient``, as (level · feature, point), to the levels from ``first`` to ``stop``."""
    count = np.uint64(len(width))
    for index in range(first, stop):
        level, scale, start = _level(levels, index), scales[index], np.uint64(levels[index, 4]) * count
        for point in range(np.uint64(len(points))):
            rows, u, v, w = _corners(points, point, scale, level)
            a, b, c, d = (_ONE - v) * (_ONE - w), v * (_ONE - w), (_ONE - v) * w, v * w
            for feature in range(count):
                at, value = start + feature, gradient[np.uint64(index) * count + feature, point]
                high = value * u
                low = value - high
                table[at + rows[0] * count] += low * a
                table[at + rows[1] * count] += high * a
                table[at + rows[2] * count] += low * b
                table[at + rows[3] * count] += high * b
                table[at + rows[4] * count] += low * c
                table[at + rows[5] * count] += high * c
                table[at + rows[6] * count] += low * d
                table[at + rows[7] * count] += high * d


@kernel
def transpose_and_pull(
    gradient: np.ndarray, slopes: np.ndarray, transposed: np.ndarray, pulls: np.ndarray, first: int, stop: int
) -> None:
    """Transposes ``gradient`` and, unless ``slopes`` is empty, adds the gradient for the points to ``pulls``."""
    has_slopes = slopes.size > 0
    for block in range(first, stop, 256):
        for column in range(np.uint64(gradient.shape[1])):
            for point in range(np.uint64(block), np.uint64(min(block + 256, stop))):
                value = transposed[column, point] = gradient[point, column]
                if has_slopes:
                    for axis in range(3):
                        pulls[point, axis] += value * slopes[column, point, axis]
