"""Solids whose line integrals are known exactly, and phantoms made of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from monai_blurct.errors import InputError

WATER_PER_MM = 0.02
"""The attenuation of water near 60 keV."""

LARGEST_ATTENUATION_PER_MM = 10.0
"""A volume that stays below this is taken as attenuation, since none in HU does."""

# The axes over which each shape's surface is a sum of squares; it is the intersection of these groups.
_SHAPES = {"ellipsoid": ((0, 1, 2),), "cylinder": ((0, 2), (1,)), "box": ((0,), (1,), (2,))}


@dataclass(frozen=True)
class Solid:
    """An ellipsoid, a cylinder along y, or a box, that adds its attenuation to what it overlaps.

    ``radii_mm`` are half its extents along (x, y, z), before it is turned right-handed about y.
    """

    shape: str
    centre_mm: Sequence[float]
    radii_mm: Sequence[float]
    attenuation_per_mm: float
    turn_deg: float = 0.0

    def __post_init__(self) -> None:
        if self.shape not in _SHAPES:
            raise InputError(f"a solid's shape is one of {', '.join(_SHAPES)}, not {self.shape!r}")
        values = (*self.centre_mm, *self.radii_mm, self.attenuation_per_mm, self.turn_deg)
        if (
            len(self.centre_mm) != 3
            or len(self.radii_mm) != 3
            or min(self.radii_mm) <= 0
            or not all(map(math.isfinite, values))
        ):
            raise InputError("a solid needs three finite coordinates and three positive radii")

    @classmethod
    def ball(cls, centre_mm: Sequence[float], radius_mm: float, attenuation_per_mm: float) -> Solid:
        return cls("ellipsoid", centre_mm, (radius_mm,) * 3, attenuation_per_mm)

    @property
    def reach_mm(self) -> float:
        """A bound on its extent from its centre, across the y axis."""
        return math.hypot(self.radii_mm[0], self.radii_mm[2])

    def contains(self, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        point = self._scaled(x - self.centre_mm[0], y - self.centre_mm[1], z - self.centre_mm[2])
        inside = torch.tensor(True)
        for axes in _SHAPES[self.shape]:
            inside = inside & (_dot(point, point, axes) <= 1)
        return inside

    def chords_mm(self, points: Tensor, directions: Tensor) -> Tensor:
        """The lengths inside it of whole lines, given as (3, ...) points and unit directions."""
        point = self._scaled(*(points[axis] - self.centre_mm[axis] for axis in range(3)))
        direction = self._scaled(*directions)
        entry, leave = points.new_tensor(-math.inf), points.new_tensor(math.inf)
        for axes in _SHAPES[self.shape]:
            # The floor makes a line that runs along a surface's own axis stay inside it, or outside, for ever.
            speed = _dot(direction, direction, axes).clamp(min=1e-30)
            middle = -_dot(point, direction, axes) / speed
            half = (middle**2 + (1 - _dot(point, point, axes)) / speed).clamp(min=0).sqrt()
            entry, leave = torch.maximum(entry, middle - half), torch.minimum(leave, middle + half)
        return (leave - entry).clamp(min=0)

    def _scaled(self, x: Tensor, y: Tensor, z: Tensor) -> list[Tensor]:
        if self.turn_deg:
            cos, sin = math.cos(math.radians(self.turn_deg)), math.sin(math.radians(self.turn_deg))
            x, z = x * cos - z * sin, x * sin + z * cos
        return [value / radius for value, radius in zip((x, y, z), self.radii_mm, strict=True)]


def _dot(one: list[Tensor], other: list[Tensor], axes: tuple[int, ...]) -> Tensor:
    return sum((one[axis] * other[axis] for axis in axes[1:]), one[axes[0]] * other[axes[0]])


# For a phantom of radius one, in units of water: shape, centre, radii, attenuation and turn.
_BALLS = (
    ("ellipsoid", (0, 0, 0), (1, 1, 1), 1),
    ("ellipsoid", (0.5, 0, 0.1), (0.22,) * 3, 1),
    ("ellipsoid", (-0.2, 0.1, -0.5), (0.18,) * 3, -1),
    ("ellipsoid", (-0.3, -0.08, 0.4), (0.25,) * 3, 0.1),
    ("ellipsoid", (0, 0.55, 0), (0.15,) * 3, 0.5),
)
_CYLINDER = (
    ("cylinder", (0, 0, 0), (1, 0.6, 1), 1),
    ("cylinder", (0.55, 0, 0), (0.15, 0.4, 0.15), 0.9),
    ("cylinder", (0, 0, 0.55), (0.15, 0.4, 0.15), -1),
    ("cylinder", (-0.55, 0, 0), (0.15, 0.4, 0.15), 0.03),
    *(("box", (0.12 * n, 0, -0.5), (0.03, 0.3, 0.15), 0.9) for n in range(-2, 3)),
)
# Shepp and Logan's head in three dimensions, with raised contrasts; the brain is water.
_HEAD = (
    ("ellipsoid", (0, 0, 0), (0.69, 0.81, 0.92), 2),
    ("ellipsoid", (0, 0, -0.0184), (0.6624, 0.78, 0.874), -1),
    ("ellipsoid", (0.22, 0, 0), (0.11, 0.22, 0.31), -0.2, 18),
    ("ellipsoid", (-0.22, 0, 0), (0.16, 0.28, 0.41), -0.2, -18),
    ("ellipsoid", (0, -0.15, 0.35), (0.21, 0.41, 0.25), 0.1),
    ("ellipsoid", (0, 0.25, 0.1), (0.046, 0.05, 0.046), 0.1),
    ("ellipsoid", (0, 0.25, -0.1), (0.046, 0.05, 0.046), 0.1),
    ("ellipsoid", (-0.08, 0, -0.605), (0.046, 0.05, 0.023), 0.1),
    ("ellipsoid", (0, 0, -0.606), (0.023, 0.02, 0.023), 0.1),
    ("ellipsoid", (0.06, 0, -0.605), (0.023, 0.02, 0.046), 0.1),
)
PHANTOMS: dict[str, tuple[tuple, ...]] = {"balls": _BALLS, "cylinder": _CYLINDER, "shepp-logan": _HEAD}


def solid_phantom(name: str, radius_mm: float, water_per_mm: float = WATER_PER_MM) -> list[Solid]:
    """ "balls", "cylinder" or "shepp-logan", within ``radius_mm`` of the y axis."""
    if name not in PHANTOMS:
        raise InputError(f"the phantoms are {', '.join(PHANTOMS)}, not {name!r}")
    return [
        Solid(shape, [radius_mm * c for c in centre], [radius_mm * r for r in radii], water_per_mm * value, *turn)
        for shape, centre, radii, value, *turn in PHANTOMS[name]
    ]
