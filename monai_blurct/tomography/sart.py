"""Ordered-subset SART, the data step of the iterative methods."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.tomography.analytic import SMALLER_GRID
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.projector import Projector
from monai_blurct.tomography.survey import Survey
from monai_blurct.tomography.views import ViewStream, read_views
from monai_blurct.tomography.voxel_grid import VoxelGrid

# The volume, its padded copies, and the total variation's vector fields.
_VOLUMES_IN_USE = 14
_CACHE_BYTES = 2**29
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2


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
        if subsets < 1:
            raise InputError("subsets must be at least 1")
        survey = Survey(projections, geometry, grid)
        self.noise, self.typical_per_mm, self.crop = survey.noise, survey.typical_per_mm, survey.crop
        self.grid, by_angle = survey.enlarged() if enlarge else survey.wanted, survey.by_angle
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
