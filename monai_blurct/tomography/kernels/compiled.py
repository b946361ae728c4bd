"""Compiling and threading the numba kernels, and the line operations that they share.

Kernels release the GIL and run on Python threads. Numba's own thread pools would compete with torch's, and abort
in a forked DataLoader worker. Inner loops take indices and not slices, since each slice counts a reference
atomically, on a counter that all threads share.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from monai_blurct.tomography.kernels.vector import LANES, add_lanes

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
_STEPS_WORTH_A_THREAD = 200_000


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder can be written, as in a read-only container.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always", **_OPTIONS)(function)


def run_in_parts(function: Any, count: int, steps: int, *arguments: object, parts_per_thread: int = 8) -> None:
    """Call ``function(*arguments, first, stop)`` on ranges that share out ``count``, on torch's number of threads."""
    threads = min(torch.get_num_threads(), count, steps // _STEPS_WORTH_A_THREAD)
    if threads <= 1:
        function(*arguments, 0, count)
        return
    bounds = np.linspace(0, count, min(count, threads * parts_per_thread) + 1).astype(int).tolist()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda first, stop: function(*arguments, first, stop), bounds[:-1], bounds[1:]))


@inlined
def span(start: float, step: float, low: float, high: float, count: int) -> tuple[int, int]:
    """The range of ``i`` below ``count`` where ``start + i * step`` lies between ``low`` and ``high``."""
    if abs(step) < 1e-12:
        return 0, count if low <= start <= high else 0
    one, other = (low - start) / step, (high - start) / step
    first = math.ceil(min(max(min(one, other), 0.0), count))
    return first, max(first, math.floor(min(max(max(one, other), -1.0), count - 1.0)) + 1)


@inlined
def split(start: np.float32, step: np.float32, count: int) -> tuple[Any, Any]:
    """``start + count * step`` as a cell and a fraction. Unsigned indices spare numba its test for negative ones."""
    position = start + np.float32(np.int32(count)) * step
    cell = np.int32(position)
    return np.uint32(cell), position - np.float32(cell)


@inlined
def blend(out: np.ndarray, lines: np.ndarray, one: int, other: int, one_weight: float, other_weight: float) -> None:
    for i in range(len(out)):
        out[i] = np.float32(one_weight) * lines[one, i] + np.float32(other_weight) * lines[other, i]


@inlined
def add_samples(out: np.ndarray, first: int, count: int, line: np.ndarray, start: float, step: float) -> None:
    """Add ``line``, read linearly at ``start + i * step``, to ``out[first + i]`` for each ``i`` below ``count``."""
    origin, stride, whole = np.float32(start), np.float32(step), count // LANES * LANES
    for i in range(0, whole, LANES):
        add_lanes(out, line, first + i, i, origin, stride)
    for i in range(whole, count):
        cell, fraction = split(origin, stride, i)
        out[np.uint64(first + i)] += line[cell] + fraction * (line[cell + np.uint32(1)] - line[cell])


@inlined
def spread_samples(values: np.ndarray, first: int, count: int, line: np.ndarray, start: float, step: float) -> None:
    """The adjoint of ``add_samples``."""
    origin, stride = np.float32(start), np.float32(step)
    for i in range(count):
        (cell, fraction), value = split(origin, stride, i), values[np.uint64(first + i)]
        line[cell] += value - fraction * value
        line[cell + np.uint32(1)] += fraction * value
