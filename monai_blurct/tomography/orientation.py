"""Between a volume's own axes and the scanner's (x, y, z), by a rotation and never a mirror."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.tomography.voxel_grid import VoxelGrid

# For each rotation axis of the volume, its axes that become x, y and z.
_ORDERS = {0: (2, 0, 1), 1: (0, 1, 2), 2: (0, 2, 1)}


def scanner_order(rotation_axis: int) -> tuple[int, int, int]:
    if rotation_axis not in _ORDERS:
        raise InputError(f"the rotation axis is the volume's axis 0, 1 or 2, not {rotation_axis!r}")
    return _ORDERS[rotation_axis]


def to_scanner(volume: Tensor, voxel_mm: Sequence[float], rotation_axis: int) -> tuple[Tensor, VoxelGrid]:
    """Of the last three axes, centred on the isocentre. With axis 2, a supine patient faces the source at 0°."""
    order = scanner_order(rotation_axis)
    turned = volume.movedim([axis - 3 for axis in order], [-3, -2, -1])
    grid = VoxelGrid(turned.shape[-3:], [voxel_mm[axis] for axis in order])
    return turned.flip(-1) if rotation_axis == 2 else turned, grid


def from_scanner(volume: Tensor, grid: VoxelGrid, rotation_axis: int) -> tuple[Tensor, np.ndarray]:
    """The inverse, with the affine from its indices to millimetres along its own axes."""
    order = scanner_order(rotation_axis)
    own_axes, centre = np.argsort(order), np.array(grid.centre_mm) * (1, 1, -1 if rotation_axis == 2 else 1)
    own = VoxelGrid(*(np.array(values)[own_axes].tolist() for values in (grid.shape, grid.voxel_mm, centre)))
    volume = volume.flip(-1) if rotation_axis == 2 else volume
    return volume.movedim([-3, -2, -1], [axis - 3 for axis in order]), own.affine
