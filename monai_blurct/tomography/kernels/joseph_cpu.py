"""Tensors to and from the numba projector, by the fastest kernel that the geometry allows."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.kernels import joseph_numba as kernels
from monai_blurct.tomography.kernels.compiled import run_in_parts
from monai_blurct.tomography.voxel_grid import VoxelGrid

_INSIDE = slice(kernels.PADDING[0], -kernels.PADDING[1])


class NumbaJoseph:
    """Maps (N, x, y, z) to (N, column, row, view), and back."""

    def __init__(self, frames: Frames, grid: VoxelGrid) -> None:
        self.frames, self.grid, self.voxel_mm = frames, grid, np.array(grid.voxel_mm)
        points = frames.pixels.copy()
        points[:, 0] -= grid.origin_mm
        self.rays = np.stack([points, frames.directions], 1) / self.voxel_mm
        self.is_upright = frames.is_upright and _steepest(frames, self.voxel_mm) <= 1
        self.row_weights: Tensor | None = None
        if frames.is_planar:
            heights = self.rays[0, 0, 0, 1] + np.arange(frames.rows) * self.rays[0, 0, 2, 1]
            self.row_weights = torch.from_numpy(1 - np.abs(heights[:, None] - np.arange(grid.shape[1]))).clamp(min=0)
        self.steps = len(frames) * frames.columns * frames.rows * max(grid.shape)

    def forward(self, volumes: Tensor) -> Tensor:
        out = volumes.new_empty(len(volumes), len(self.frames), self.frames.columns, self.frames.rows)
        for volume, result in zip(volumes, out, strict=True):
            if self.row_weights is not None:
                slices = torch.einsum("ry,xyz->rzx", self.row_weights.to(volume.dtype), volume)
                function, padded = kernels.project_planar, functional.pad(slices, kernels.PADDING * 2).contiguous()
            else:
                function = kernels.project_upright if self.is_upright else kernels.project_tilted
                padded = functional.pad(volume.permute(2, 0, 1), kernels.PADDING * 3).contiguous()
            arguments = padded.numpy(), self.rays, self.voxel_mm, result.numpy()
            run_in_parts(function, math.prod(result.shape[:2]), self.steps, *arguments)
        return out.permute(0, 2, 3, 1)

    def adjoint(self, projections: Tensor) -> Tensor:
        x, y, z = self.grid.shape
        out = projections.new_empty(len(projections), z, x, y)
        for values, result in zip(projections, out, strict=True):
            if self.row_weights is not None:
                function, padded = kernels.spread_planar, values.new_zeros(self.frames.rows, z + 3, x + 3)
            else:
                function = kernels.spread_upright if self.is_upright else kernels.spread_tilted
                padded = values.new_zeros(z + 3, x + 3, y + 3)
            arguments = padded.numpy(), self.rays, self.voxel_mm, values.permute(2, 0, 1).contiguous().numpy()
            for main in (0, 2) if self.is_upright else (0, 1, 2):
                run_in_parts(function, self.grid.shape[main], self.steps, *arguments, main, parts_per_thread=1)
            if self.row_weights is not None:
                result.copy_(torch.einsum("ry,rzx->zxy", self.row_weights.to(out.dtype), padded[:, _INSIDE, _INSIDE]))
            else:
                result.copy_(padded[_INSIDE, _INSIDE, _INSIDE])
        return out.permute(0, 2, 3, 1)


def _steepest(frames: Frames, voxel_mm: np.ndarray) -> float:
    """A bound on the voxels that an upright detector's rays pass along y, per plane of x or z."""
    first, across, along = frames.directions.transpose(1, 0, 2) / voxel_mm
    climb = np.maximum(np.abs(first[:, 1]), np.abs(first[:, 1] + (frames.rows - 1) * along[:, 1]))
    # In the plane, no direction is shorter than the one square to the detector.
    nearest = -(first * across)[:, ::2].sum(1) / ((across**2)[:, ::2].sum(1) + 1e-30)
    shortest = np.linalg.norm((first + nearest[:, None] * across)[:, ::2], axis=1)
    return float((climb * math.sqrt(2) / shortest).max())
