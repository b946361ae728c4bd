"""Random objects like those of micro-CT, in two or three dimensions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft, ndimage

from monai_blurct.errors import InputError

Random = np.random.RandomState
Shape = tuple[int, ...]
_MOST_PARTS = 1500


def microstructure(kind: str, shape: Sequence[int], seed: int = 0, feature_px: float | None = None) -> np.ndarray:
    """A specimen in air, with values from 0 to 1 and edges one voxel wide.

    Args:
        kind: "grains", "pores", "foam", "fibres" or "cracks".
        shape: the first two axes hold the specimen's outline; a third may be thinner, and cuts it.
        feature_px: the size of a typical grain, pore or cell; by default drawn from the seed.

    >>> float(microstructure("foam", (64, 64))[0, 0])
    0.0
    """
    if kind not in KINDS or len(shape) not in (2, 3) or min(shape) < 8:
        raise InputError(f"a microstructure is one of {', '.join(KINDS)}, with two or three axes of at least 8 voxels")
    random, size = np.random.RandomState([seed, list(KINDS).index(kind)]), tuple(shape)
    drawn_px = min(size[:2]) * _log_uniform(random, 0.025, 0.2)
    values = KINDS[kind](size, max(3.0, feature_px or drawn_px), random)
    values = values * (1 + random.uniform(0, 0.06) * _field(size, _log_uniform(random, 1.5, 30), random))
    depth = _outline_depth(size, random)
    values = values * _step(depth)
    if random.rand() < 0.3:
        wall_px = random.uniform(0.01, 0.04) * size[0]
        values += (random.uniform(0.2, 0.8) - values) * _step(np.minimum(depth, wall_px - depth))
    specimen: np.ndarray = (values / max(values.max(), 1e-6)).clip(0, 1).astype(np.float32)
    return specimen


def _grains(shape: Shape, size_px: float, random: Random) -> np.ndarray:
    values = np.full(shape, random.choice([0, random.uniform(0.1, 0.5)]), np.float32)
    minerals, faces = random.uniform(0.3, 1, random.randint(1, 5)), random.choice([0, 6, 12])
    for _ in range(_count(shape, size_px, random.uniform(0.15, 0.9))):
        radii = size_px / 2 * _log_uniform(random, 0.4, 1.5) * np.exp(random.normal(0, 0.25, len(shape)))
        _stamp(values, radii, random.choice(minerals), random, faces)
    return values


def _pores(shape: Shape, size_px: float, random: Random) -> np.ndarray:
    if random.rand() < 0.5:
        return _step(_signed_distance(_field(shape, size_px / 3, random) + random.uniform(-0.4, 1.5)))
    values = np.ones(shape, np.float32)
    for _ in range(_count(shape, size_px, random.uniform(0.04, 0.4))):
        radii = size_px / 2 * _log_uniform(random, 0.15, 1.5) * np.exp(random.normal(0, 0.12, len(shape)))
        _stamp(values, radii, 0.0 if random.rand() < 0.9 else 2.0, random)
    return values


def _foam(shape: Shape, size_px: float, random: Random) -> np.ndarray:
    """Walls lie where the two nearest seeds are equally far."""
    size_px = max(1.5 * size_px, (math.prod(shape) / _MOST_PARTS) ** (1 / len(shape)))
    nearest, second = np.full((2, *shape), 1.4 * size_px, np.float32)
    for cell in itertools.product(*(range(-1, math.ceil(n / size_px) + 1) for n in shape)):
        for window, offsets in _around((cell + random.rand(len(shape))) * size_px, [1.4 * size_px] * len(shape), shape):
            distance = np.sqrt(sum(offset**2 for offset in offsets))
            np.minimum(second[window], np.maximum(nearest[window], distance), out=second[window])
            np.minimum(nearest[window], distance, out=nearest[window])
    half_wall = max(0.7, size_px * _log_uniform(random, 0.02, 0.1))
    return _step(np.maximum(half_wall - (second - nearest) / 2, nearest - size_px * random.uniform(0.55, 1.0)))


def _fibres(shape: Shape, size_px: float, random: Random) -> np.ndarray:
    values, radius = np.full(shape, random.choice([0, random.uniform(0.2, 0.6)]), np.float32), max(1.5, size_px / 6)
    # A slice shows most fibres as their cross-sections.
    longest = random.choice([1.2, 6, 25]) if len(shape) == 2 else 15
    for _ in range(_count(shape, 2 * radius * longest ** (0.7 / len(shape)), random.uniform(0.1, 0.5)) // len(shape)):
        radii = np.full(len(shape), radius * random.uniform(0.85, 1.15))
        radii[0] *= _log_uniform(random, 1, longest)
        _stamp(values, radii, 1.0, random)
    return values


def _cracks(shape: Shape, size_px: float, random: Random) -> np.ndarray:
    values = np.full(shape, 0.6, np.float32)
    for _ in range(_count(shape, size_px, random.uniform(0, 0.15))):
        _stamp(values, size_px / 2 * np.exp(random.normal(-0.4, 0.4, len(shape))), random.uniform(0.4, 1), random, 8)
    path = _field(shape, 2 * size_px, random) + random.uniform(0, 0.08) * _field(shape, size_px / 4, random)
    opening = _log_uniform(random, 1, 5) * (_field(shape, 3 * size_px, random) + 0.3).clip(0, 2)
    distance = np.abs(_signed_distance(path))
    cracked: np.ndarray = values * (1 - _step(opening - distance) + _step(-opening - distance))
    return cracked


KINDS: dict[str, Callable[[Shape, float, Random], np.ndarray]] = {
    "grains": _grains,
    "pores": _pores,
    "foam": _foam,
    "fibres": _fibres,
    "cracks": _cracks,
}


def _log_uniform(random: Random, low: float, high: float) -> float:
    return low * math.exp(random.rand() * math.log(high / low))


def _count(shape: Shape, size_px: float, filled_share: float) -> int:
    parts = filled_share * math.prod(max(n, size_px) for n in shape) / (0.7 * size_px ** len(shape))
    return min(_MOST_PARTS, math.ceil(parts))


def _step(depth_px: np.ndarray) -> np.ndarray:
    covered: np.ndarray = (depth_px + 0.5).clip(0, 1)
    return covered


def _field(shape: Shape, length_px: float, random: Random) -> np.ndarray:
    """Smooth noise of unit variance. It is drawn on a coarse grid, which is much faster."""
    coarse = [min(n, math.ceil(1.5 * n / length_px) + 2) for n in shape]
    sigmas = [length_px * few / n for few, n in zip(coarse, shape, strict=True)]
    field = fft.dctn(ndimage.gaussian_filter(random.standard_normal(coarse), sigmas).astype(np.float32), norm="ortho")
    field[(0,) * len(shape)] = 0
    for axis, n in enumerate(shape):
        field = fft.idct(field, n=n, axis=axis, norm="ortho")
    smooth: np.ndarray = field / field.std()
    return smooth


def _signed_distance(field: np.ndarray) -> np.ndarray:
    distance: np.ndarray = field / np.sqrt(sum(slope**2 for slope in np.gradient(field)) + 1e-12)
    return distance


def _around(
    centre: np.ndarray, reach: Sequence[float], shape: Shape
) -> Iterator[tuple[tuple[slice, ...], list[np.ndarray]]]:
    """The window about a point and its offsets from it, unless it misses the volume."""
    window = tuple(
        slice(max(0, int(c - r)), min(n, int(c + r) + 2)) for c, r, n in zip(centre, reach, shape, strict=True)
    )
    if all(part.stop > part.start for part in window):
        yield window, [(index - c).astype(np.float32) for index, c in zip(np.ogrid[window], centre, strict=True)]


def _stamp(values: np.ndarray, radii: np.ndarray, value: float, random: Random, faces: int = 0) -> None:
    """An ellipsoid at a random place and angle, chipped by that many planes."""
    axes = np.linalg.qr(random.standard_normal((values.ndim, values.ndim)))[0]
    reach = np.linalg.norm(axes * radii[:, None], axis=0) + 1
    for window, offsets in _around(random.rand(values.ndim) * values.shape, reach, values.shape):
        scaled = [_along(axis / radius, offsets) for axis, radius in zip(axes, radii, strict=True)]
        level = np.sqrt(sum(x**2 for x in scaled)) + 1e-6
        slope = np.sqrt(sum((x / float(radius)) ** 2 for x, radius in zip(scaled, radii, strict=True))) + 1e-9
        depth = (1 - level) * level / slope
        for normal in random.standard_normal((faces, values.ndim)):
            normal /= np.linalg.norm(normal)
            extent = float(np.linalg.norm(radii * (axes @ normal)))
            depth = np.minimum(depth, extent * random.uniform(0.55, 0.9) - _along(normal, offsets))
        values[window] += (value - values[window]) * _step(depth)


def _along(direction: np.ndarray, offsets: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(float(share) * offset for share, offset in zip(direction, offsets, strict=True)))


def _outline_depth(shape: Shape, random: Random) -> np.ndarray:
    """How far inside a core, a lump or a cut block each voxel lies."""
    half = min(shape[:2]) / 2
    radius = half * random.uniform(0.6, 0.93)
    shifts = random.uniform(-0.7, 0.7, len(shape)) * (0.95 * half - radius)
    indices = np.ogrid[tuple(slice(n) for n in shape)]
    offsets = [(i - (n - 1) / 2 - s).astype(np.float32) for i, n, s in zip(indices, shape, shifts, strict=True)]
    depth, form = radius - np.sqrt(sum(offset**2 for offset in offsets)), random.randint(3)
    if form == 1:
        depth = _signed_distance(depth - 0.04 * radius * (_field(shape, radius / 4, random) + 2).clip(0))
    for angle in random.uniform(0, 2 * math.pi, 5 * (form == 2)):
        cut = radius * random.uniform(0.6, 0.9) - _along(np.array([math.cos(angle), math.sin(angle)]), offsets[:2])
        depth = np.minimum(depth, cut)
    return np.asarray(depth)
