"""What every measurement needs to know about a scan."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from monai.data import MetaTensor
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.physics.padding import find_padding
from monai_blurct.physics.slices import slice_axis
from monai_blurct.sampling import spread


@dataclass(frozen=True, eq=False)
class Volume:
    """A scan's values, indexed (slice, column, row); ``axis`` is where the scan itself has its slices."""

    values: np.ndarray
    spacing_mm: tuple[float, float]
    step_mm: float
    axis: int
    declared_padding_hu: list[list[float]]

    @classmethod
    def of(cls, scan: Tensor, spacing_mm: Sequence[float] | None = None) -> Volume:
        """From ``(1, column, row[, slice])``. The spacing is the MetaTensor's unless it is given."""
        if scan.ndim not in (3, 4) or scan.shape[0] != 1:
            raise InputError(f"expected one channel-first scan, (1, H, W[, D]), not shape {tuple(scan.shape)}")
        values = torch.atleast_3d(scan.detach().as_subclass(Tensor)[0]).cpu().float().numpy()
        axis, declared = 2, []
        if spacing_mm is not None:
            spacing = np.array([*spacing_mm, 1.0][:3], dtype=float)
        elif isinstance(scan, MetaTensor):
            affine = scan.affine.cpu().numpy().reshape(scan.affine.shape[-2:])
            spacing = np.r_[np.linalg.norm(affine[:-1, :-1], axis=0), 1][:3]
            axis = slice_axis(affine, values.shape) if scan.ndim == 4 else 2
        else:
            raise InputError("the image has no pixel spacing; pass a MetaTensor with an affine, or set spacing_mm")
        if isinstance(scan, MetaTensor):
            declared = json.loads(scan.meta.get(keys.PADDING_HU) or "[]")
        first, second = np.delete(spacing, axis).tolist()
        return cls(np.moveaxis(values, axis, 0), (first, second), float(spacing[axis]), axis, declared)

    def image(self, index: int) -> np.ndarray:
        """One slice, with NaN for its padding."""
        image = self.values[index]
        return np.where(find_padding(torch.from_numpy(image), self.declared_padding_hu).numpy(), np.nan, image)

    def spread_slices(self, most: int) -> list[int]:
        return spread(range(len(self.values)), most)

    def inner_index(self, voxel: Sequence[float]) -> tuple[int, float, float]:
        """The scan's own voxel index as (slice, column, row), checked."""
        index = [*voxel, 0][:3]
        index.insert(0, index.pop(self.axis))
        if not all(0 <= i < n for i, n in zip(index, self.values.shape, strict=True)):
            size = " x ".join(map(str, np.moveaxis(self.values, 0, self.axis).shape))
            raise InputError(f"the position {tuple(voxel)} is outside the {size} voxels; count from 0")
        return int(index[0]), index[1], index[2]

    def scan_index(self, index: int, first: float, second: float) -> tuple[float, ...]:
        voxel = [round(first, 2), round(second, 2)]
        voxel.insert(self.axis, index)
        return tuple(voxel)
