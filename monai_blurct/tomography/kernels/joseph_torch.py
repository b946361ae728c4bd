"""Joseph's projector and its adjoint in plain torch, for any device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.kernels.bilinear import sample, samples_at_once, spread
from monai_blurct.tomography.voxel_grid import VoxelGrid

# At exactly 45° rounding must not decide a ray's main axis, or two implementations would choose differently.
TIE_BREAK = 1 + 1e-6
_RAYS_AT_ONCE = 2**18


class TorchJoseph:
    """Maps (N, x, y, z) to (N, column, row, view), and back. The voxel planes are ``grid_sample``'s batch."""

    def __init__(self, frames: Frames, grid: VoxelGrid) -> None:
        self.frames, self.grid = frames, grid

    def forward(self, volumes: Tensor) -> Tensor:
        frames = self.frames
        out = volumes.new_zeros(len(volumes), len(frames) * frames.rows * frames.columns)
        for main, rays, positions, step_mm in self._samples(volumes):
            out[:, rays] = sample(volumes.movedim(main + 1, 0), positions).sum(0) * step_mm
        return out.reshape(-1, len(frames), frames.rows, frames.columns).permute(0, 3, 2, 1)

    def adjoint(self, projections: Tensor) -> Tensor:
        values = projections.permute(0, 3, 2, 1).flatten(1)
        out = values.new_zeros(len(values), *self.grid.shape)
        for main, rays, positions, step_mm in self._samples(values):
            planes = out.movedim(main + 1, 0)
            planes += spread((values[:, rays] * step_mm).expand(len(planes), -1, -1), planes, positions)
        return out

    def _samples(self, like: Tensor) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """Batches of rays with one main axis: their numbers, their (plane, ray, 2) indices, and their step lengths."""
        per_view, voxel_mm = self.frames.rows * self.frames.columns, np.array(self.grid.voxel_mm)
        views_at_once = max(1, _RAYS_AT_ONCE // per_view)
        for view in range(0, len(self.frames), views_at_once):
            points, directions = (rays.reshape(-1, 3) for rays in self.frames[view : view + views_at_once].rays())
            points, directions = (points - self.grid.origin_mm) / voxel_mm, directions / voxel_mm
            x, y, z = np.abs(directions).T
            main_axes = np.where(y > TIE_BREAK * np.maximum(x, z), 1, np.where(x > TIE_BREAK * z, 0, 2))
            for main in np.unique(main_axes).tolist():
                rays, others = np.flatnonzero(main_axes == main), [axis for axis in range(3) if axis != main]
                slopes = directions[rays] / directions[rays, main, None]
                starts = points[rays] - points[rays, main, None] * slopes
                parts = starts[:, others], slopes[:, others], np.linalg.norm(slopes * voxel_mm, axis=1)
                start, slope, step_mm = (torch.from_numpy(part).to(like.dtype).to(like.device) for part in parts)
                numbers = torch.from_numpy(rays + view * per_view).to(like.device)
                planes = torch.arange(self.grid.shape[main], dtype=like.dtype, device=like.device)[:, None, None]
                count = max(1, samples_at_once(like) // (len(planes) * max(1, len(like))))
                for part in (slice(first, first + count) for first in range(0, len(rays), count)):
                    yield main, numbers[part], torch.addcmul(start[part], planes, slope[part]), step_mm[part]
