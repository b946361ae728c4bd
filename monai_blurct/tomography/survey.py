"""What a few views tell of a scan before an iterative method starts."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.sampling import spread
from monai_blurct.tomography.coverage import Arc, check_degrees
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.projector import Projector
from monai_blurct.tomography.views import ViewStream, check_views, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

_TRUNCATED_REACH = 1.35
_BLUR_REACH_PX = 6


class Survey:
    """The noise, the object's extent, and about its attenuation, which sets the scale of the priors."""

    def __init__(self, projections: Tensor | ViewStream, geometry: ScanGeometry, grid: VoxelGrid | None) -> None:
        check_views(projections, geometry)
        check_degrees(geometry.per_view("angles_deg"))
        self._frames = frames = Frames.of(geometry)
        self.wanted = grid or VoxelGrid.covering(geometry)
        self.wanted.check_in_front_of(frames)
        self.by_angle = np.argsort(Arc(frames.source_angles).positions, kind="stable")
        sampled = spread(self.by_angle.tolist(), min(24, max(4, 2**24 // (frames.rows * frames.columns))))
        self._sampled, self.samples = geometry.subset(sampled), read_views(projections, sampled).detach().cpu()
        self.noise = _noise(self.samples)
        threshold = max(0.01 * float(self.samples.max()), 2 * self.noise)
        shadow = functional.avg_pool2d(self.samples, 3, 1, 1, count_include_pad=False) > threshold
        self._extent_mm = _extent_mm(shadow.numpy(), frames[np.array(sampled)])
        self.typical_per_mm = (
            float(self.samples[shadow].median()) / max(self._extent_mm[0], 1e-9) if shadow.any() else 0.0
        )

    def enlarged(self) -> VoxelGrid:
        """The wanted grid, grown to hold a cylinder about whatever casts a shadow."""
        return _enlarged(self.wanted, *self._extent_mm, self._frames)

    def holding_object(self) -> VoxelGrid:
        """The wanted grid where the views show all of the object to lie within it; else the enlarged one."""
        is_hit = Projector(self._sampled, self.wanted)(torch.ones(self.wanted.shape)).permute(2, 1, 0) > 0
        is_near = functional.max_pool2d(is_hit.float(), 2 * _BLUR_REACH_PX + 1, 1, _BLUR_REACH_PX) > 0
        edges = [self.samples[..., 0], self.samples[..., -1]]
        edges += [self.samples[:, 0], self.samples[:, -1]] if self._frames.rows > 1 else []
        is_cut = max(float(edge.mean()) for edge in edges) > 0.1 * float(self.samples.mean())
        is_outside = float(self.samples[~is_near].sum()) > 0.003 * float(self.samples.sum())
        return self.enlarged() if is_cut or is_outside else self.wanted

    def crop(self, volume: Tensor) -> Tensor:
        """The wanted grid's part of a volume."""
        margins = [(large - small) // 2 for large, small in zip(volume.shape, self.wanted.shape, strict=True)]
        return volume[tuple(slice(m, m + n) for m, n in zip(margins, self.wanted.shape, strict=True))].clone()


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
