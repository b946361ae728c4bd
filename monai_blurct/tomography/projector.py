"""The X-ray transform of a voxel volume, and of analytic solids."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.solids import Solid
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.kernels.joseph_cpu import NumbaJoseph
from monai_blurct.tomography.kernels.joseph_torch import TorchJoseph
from monai_blurct.tomography.kernels.linear import apply_linear, as_float, uses_numba
from monai_blurct.tomography.voxel_grid import VoxelGrid

_RAYS_AT_ONCE = 2**16


class Projector:
    """Line integrals by Joseph's method, with the exact adjoint. Both are differentiable.

    Volumes are ``(..., x, y, z)`` in 1/mm, and projections ``(..., column, row, view)``.

    Args:
        backend: "numba" (CPU only), "torch" (any device), or "auto", which goes by the data's device.

    >>> geometry = ScanGeometry([0, 90], (1, 1), pixel_mm=1, beam="parallel")
    >>> Projector(geometry, VoxelGrid((5, 1, 3), voxel_mm=2))(torch.ones(5, 1, 3)).flatten()
    tensor([ 6., 10.])
    """

    def __init__(self, geometry: ScanGeometry, grid: VoxelGrid, backend: str = "auto") -> None:
        self.geometry, self.grid, self.backend, self._frames = geometry, grid, backend, Frames.of(geometry)
        uses_numba(backend, torch.device("cpu"))
        grid.check_in_front_of(self._frames)

    def forward(self, volume: Tensor) -> Tensor:
        values, kernels = self._prepare(volume, self.grid.shape, "the volume", "x, y, z")
        result = apply_linear(values, kernels.forward, kernels.adjoint)
        return result.reshape(*volume.shape[:-3], *self.geometry.shape)

    __call__ = forward

    def adjoint(self, projections: Tensor) -> Tensor:
        values, kernels = self._prepare(projections, self.geometry.shape, "the projections", "column, row, view")
        return apply_linear(values, kernels.adjoint, kernels.forward).reshape(*projections.shape[:-3], *self.grid.shape)

    @cached_property
    def _numba(self) -> NumbaJoseph:
        return NumbaJoseph(self._frames, self.grid)

    def _prepare(
        self, values: Tensor, shape: tuple[int, ...], name: str, axes: str
    ) -> tuple[Tensor, NumbaJoseph | TorchJoseph]:
        if tuple(values.shape[-3:]) != shape:
            raise InputError(f"{name} must end in the shape {shape}, as ({axes}), not {tuple(values.shape)}")
        values = as_float(values).reshape(-1, *shape)
        return values, self._numba if uses_numba(self.backend, values.device) else TorchJoseph(self._frames, self.grid)


def project_solids(solids: Sequence[Solid], geometry: ScanGeometry, rays_per_side: int = 1) -> Tensor:
    """Exact line integrals, as (column, row, view). Each pixel is the mean of ``rays_per_side`` squared rays."""
    if rays_per_side < 1:
        raise InputError("rays_per_side must be at least 1")
    frames = Frames.of(geometry)
    out = torch.zeros(len(frames), frames.rows, frames.columns)
    offsets = (np.arange(rays_per_side) + 0.5) / rays_per_side - 0.5
    shifts = [(across, along) for across in offsets for along in (offsets if frames.rows > 1 else [0.0])]
    count = max(1, _RAYS_AT_ONCE // (frames.rows * frames.columns))
    for views in (slice(first, first + count) for first in range(0, len(frames), count)):
        for across, along in shifts:
            rays = frames[views].rays(np.arange(frames.columns) + across, np.arange(frames.rows) + along)
            points, directions = (torch.from_numpy(vectors).movedim(-1, 0).contiguous() for vectors in rays)
            directions /= directions.square().sum(0).sqrt()
            for solid in solids:
                out[views] += solid.chords_mm(points, directions) * (solid.attenuation_per_mm / len(shifts))
    return out.permute(2, 1, 0)


def voxelize(solids: Sequence[Solid], grid: VoxelGrid, samples_per_side: int = 3) -> Tensor:
    """The solids as (x, y, z) in 1/mm. Each voxel is the mean of ``samples_per_side`` cubed points."""
    if samples_per_side < 1:
        raise InputError("samples_per_side must be at least 1")
    samples = [samples_per_side if n > 1 else 1 for n in grid.shape]
    x, y, z = (
        (torch.arange(n * count) + 0.5) * (mm / count) + (origin - mm / 2)
        for n, count, mm, origin in zip(grid.shape, samples, grid.voxel_mm, grid.origin_mm.tolist(), strict=True)
    )
    volume = torch.zeros(grid.shape)
    for plane, depths in zip(volume, x.split(samples[0]), strict=True):
        for solid in solids:
            if (depths - solid.centre_mm[0]).abs().min() <= solid.reach_mm:
                inside = solid.contains(depths[:, None, None], y[:, None], z).float()
                plane += solid.attenuation_per_mm * torch.nn.functional.avg_pool3d(inside[None], samples)[0, 0]
    return volume
