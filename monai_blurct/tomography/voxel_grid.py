"""Where a volume's voxels lie."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_blurct.errors import InputError
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry, numbers


@dataclass(frozen=True, init=False)
class VoxelGrid:
    """Voxels along (x, y, z), where y is the rotation axis. One value stands for all three axes."""

    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float]

    def __init__(
        self, shape: int | Sequence[int], voxel_mm: float | Sequence[float], centre_mm: Sequence[float] = (0, 0, 0)
    ) -> None:
        size, voxel = _triple("shape", shape), _triple("voxel_mm", voxel_mm)
        if size.min() < 1 or (size % 1).any() or voxel.min() < 1e-7:
            raise InputError(f"a grid needs a positive size and voxel, not {size.tolist()} and {voxel.tolist()} mm")
        object.__setattr__(self, "shape", tuple(size.astype(int).tolist()))
        object.__setattr__(self, "voxel_mm", tuple(voxel.tolist()))
        object.__setattr__(self, "centre_mm", tuple(_triple("centre_mm", centre_mm).tolist()))

    @classmethod
    def covering(
        cls, geometry: ScanGeometry, size: int | None = None, voxel_mm: float | None = None, slices: int | None = None
    ) -> VoxelGrid:
        """Cubic voxels about the isocentre, by default as large as a pixel there and spanning what the scan sees.

        ``size`` counts voxels across the axis and, for a cone beam, along it too unless ``slices`` does.
        The independent rows of a fan or parallel beam get the slices that they reach.
        """
        if any(value is not None and not 0 < value < math.inf for value in (size, voxel_mm, slices)):
            raise InputError("the grid's size, slices and voxel must be positive")
        frames = Frames.of(geometry).squared_up()
        radius_mm = max(map(abs, frames.reach_mm()))
        source_mm = math.inf if frames.beam == "parallel" else float(np.hypot(*frames.sources[:, ::2].T).min())
        # The detector's width at the isocentre, but never so wide that the corners come near the source.
        width_mm = 2 * min(radius_mm / math.sqrt(max(0.1, 1 - (radius_mm / source_mm) ** 2)), 0.65 * source_mm)
        if voxel_mm is None:
            voxel_mm = width_mm / size if size else float(geometry.per_view("pixel_mm")[0, 0]) / geometry.magnification
        if geometry.detector_px[1] == 1:
            if slices not in (None, 1):
                raise InputError("a single detector row gives one slice; drop the number of slices")
            slices = 1
        elif slices is None and (size is None or frames.beam != "cone"):
            reached = max(1, round(2 * _height_mm(frames) / voxel_mm))
            slices = min(size or reached, reached)
        size = size or max(1, 2 * round((width_mm / voxel_mm + frames.columns % 2) / 2) - frames.columns % 2)
        return cls((size, slices or size, size), voxel_mm)

    @property
    def origin_mm(self) -> np.ndarray:
        """The centre of voxel (0, 0, 0)."""
        origin: np.ndarray = self.centre_mm - (np.array(self.shape) - 1) / 2 * self.voxel_mm
        return origin

    @property
    def affine(self) -> np.ndarray:
        """From a voxel's index to (x, y, z) in mm."""
        affine = np.diag([*self.voxel_mm, 1.0])
        affine[:3, 3] = self.origin_mm
        return affine

    def __str__(self) -> str:
        voxel = " x ".join(f"{mm:.4g}" for mm in (self.voxel_mm[:1] if len(set(self.voxel_mm)) == 1 else self.voxel_mm))
        return f"{' x '.join(map(str, self.shape))} voxels of {voxel} mm"

    def check_in_front_of(self, frames: Frames) -> None:
        corners = np.array([(*index, 1) for index in itertools.product(*((-1, n) for n in self.shape))])
        if (frames.matrices()[:, 2] @ self.affine @ corners.T).min() <= 1e-6:
            raise InputError(f"a grid of {self} reaches the X-ray source; make it smaller, or check the units")


def _triple(name: str, values: object) -> np.ndarray:
    array = numbers(name, values)
    if array.shape not in ((), (3,)):
        raise InputError(f"{name} must be one value or three, not {array.tolist()}")
    return np.broadcast_to(array, 3)


def _height_mm(frames: Frames) -> float:
    """How far from the isocentre the rays through the axis reach along it."""
    matrices = frames.matrices()
    column = np.median(matrices[:, 0, 3] / matrices[:, 2, 3]).clip(0, frames.columns - 1)
    points, directions = frames.rays(np.array([column]), np.array([-0.5, frames.rows - 0.5]))
    nearest = -(points * directions)[..., ::2].sum(-1) / (directions**2)[..., ::2].sum(-1)
    return float(np.abs(points[..., 1] + nearest * directions[..., 1]).max())
