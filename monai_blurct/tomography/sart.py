"""Ordered-subset SART, the data step of the iterative methods."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.sampling import spread
from monai_blurct.tomography.analytic import SMALLER_GRID
from monai_blurct.tomography.coverage import Arc, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.projector import Projector
from monai_blurct.tomography.views import ViewStream, check_views, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

# The volume, its padded copies, and the total variation's vector fields.
_VOLUMES_IN_USE = 14
_CACHE_BYTES = 2**29
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
_TRUNCATED_REACH = 1.35


class Sart:
    """Holds a scan in subsets, each spread over the arc and far from the one before it."""

    def __init__(
        self,
        projections: Tensor | ViewStream,
        geometry: ScanGeometry,
        grid: VoxelGrid | None,
        subsets: int,
        enlarge: bool,
        device: torch.device | str | None,
        backend: str,
    ) -> None:
        check_views(projections, geometry)
        check_degrees(geometry.per_view("angles_deg"))
        if subsets < 1:
            raise InputError("subsets must be at least 1")
        frames, self.wanted = Frames.of(geometry), grid or VoxelGrid.covering(geometry)
        self.wanted.check_in_front_of(frames)
        by_angle = np.argsort(Arc(frames.source_angles).positions, kind="stable")
        sampled = spread(by_angle.tolist(), min(24, max(4, 2**24 // (frames.rows * frames.columns))))
        samples = read_views(projections, sampled).detach().cpu()
        self.noise = _noise(samples)
        shadow = functional.avg_pool2d(samples, 3, 1, 1, count_include_pad=False) > max(
            0.01 * float(samples.max()), 2 * self.noise
        )
        radius_mm, height_mm = _extent_mm(shadow.numpy(), frames[np.array(sampled)])
        self.typical_per_mm = float(samples[shadow].median()) / max(radius_mm, 1e-9) if shadow.any() else 0.0
        """About the object's attenuation, which sets the scale of the priors."""
        self.grid = _enlarged(self.wanted, radius_mm, height_mm, frames) if enlarge else self.wanted
        volume_bytes = 4 * math.prod(self.grid.shape)
        check_memory(
            _VOLUMES_IN_USE * volume_bytes + 10 * math.prod(geometry.shape) + _CACHE_BYTES,
            f"iterating on {self.grid}, which hold the whole object, with all views",
            f"{SMALLER_GRID}, or use FDK",
        )

        count = min(subsets, geometry.views)
        groups = [by_angle[first::count] for first in np.argsort(np.argsort(np.arange(count) * _GOLDEN_SHARE % 1))]
        self._projectors = [Projector(geometry.subset(views), self.grid, backend) for views in groups]
        self._measured = [_views_first(read_views(projections, views.tolist()).to(device)) for views in groups]
        ones, shortest_mm = self.zeros() + 1, min(self.grid.voxel_mm)
        self._ray_weights = [1 / projector(ones).clamp_(min=shortest_mm) for projector in self._projectors]
        self._voxel_weights: dict[int, Tensor] = {}
        self._cached_subsets = _CACHE_BYTES // volume_bytes

    def zeros(self) -> Tensor:
        """A volume that lies in memory as the projector's do."""
        x, y, z = self.grid.shape
        return self._measured[0].new_zeros(z, x, y).permute(1, 2, 0)

    def update(self, volume: Tensor, relaxation: float = 1.0) -> float:
        """One pass over the subsets, in place and clipped at zero. Returns the RMS misfit that it met."""
        squares = volume.new_zeros(())
        for number, projector in enumerate(self._projectors):
            residual = self._measured[number] - projector(volume)
            squares += residual.square().mean()
            correction = projector.adjoint(residual.mul_(self._ray_weights[number]))
            volume.addcmul_(correction, self._voxel_weight(number), value=relaxation).clamp_(min=0)
        return math.sqrt(float(squares) / len(self._projectors))

    def crop(self, volume: Tensor) -> Tensor:
        margins = [(large - small) // 2 for large, small in zip(self.grid.shape, self.wanted.shape, strict=True)]
        return volume[tuple(slice(m, m + n) for m, n in zip(margins, self.wanted.shape, strict=True))].clone()

    def _voxel_weight(self, number: int) -> Tensor:
        if number in self._voxel_weights:
            return self._voxel_weights[number]
        sums = self._projectors[number].adjoint(torch.ones_like(self._measured[number]))
        # A voxel that this subset barely touches must not take a whole step from it.
        weight = 1 / sums.clamp_(min=0.25 * float(sums.mean()) + 1e-12)
        if number < self._cached_subsets:
            self._voxel_weights[number] = weight
        return weight


def _views_first(views: Tensor) -> Tensor:
    return views.transpose(1, 2).contiguous().permute(1, 2, 0)


def _noise(views: Tensor) -> float:
    """From the median second difference along the rows, which edges hardly move."""
    return float(views.diff(2).abs().median()) / 0.6745 / math.sqrt(6) if views.shape[-1] > 2 else 0.0


def _extent_mm(shadow: np.ndarray, frames: Frames) -> tuple[float, float]:
    """The radius and half height of a cylinder about the isocentre that holds whatever casts the shadows."""
    if not shadow.any():
        return 0.0, 0.0
    rows = np.arange(frames.rows)
    radius = max(
        float(np.abs(frames[n : n + 1].axis_distances_mm(rows=rows)[0][seen]).max(initial=0))
        for n, seen in enumerate(shadow)
    )
    low, high = frames.reach_mm()
    if radius > max(-low, high) - 2 * (high - low) / frames.columns:
        radius *= _TRUNCATED_REACH
    height = 0.0
    for number, seen in enumerate(shadow):
        points, directions = (vectors[0][seen] for vectors in frames[number : number + 1].rays())
        directions = directions / np.hypot(directions[:, 0], directions[:, 2])[:, None]
        at_axis = points[:, 1] - (points * directions)[:, ::2].sum(1) * directions[:, 1]
        height = max(height, float((np.abs(at_axis) + radius * np.abs(directions[:, 1])).max(initial=0)))
    return radius, height


def _enlarged(grid: VoxelGrid, radius_mm: float, height_mm: float, frames: Frames) -> VoxelGrid:
    if frames.beam != "parallel":
        radius_mm = min(radius_mm, 0.6 * float(np.hypot(frames.sources[:, 0], frames.sources[:, 2]).min()))
    reaches = (radius_mm, height_mm if frames.rows > 1 else 0.0, radius_mm)
    shape = [
        n + 2 * max(0, math.ceil((reach + abs(centre)) / mm - (n - 1) / 2 - 1e-6))
        for n, mm, centre, reach in zip(grid.shape, grid.voxel_mm, grid.centre_mm, reaches, strict=True)
    ]
    return VoxelGrid(shape, grid.voxel_mm, grid.centre_mm)
