"""A fitted attenuation field, and its file."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from monai_blurct.data.scans import PathLike
from monai_blurct.data.staging import check_destination
from monai_blurct.data.weights import read_checkpoint, write_checkpoint
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.networks.attenuation_field import AttenuationField
from monai_blurct.progress import with_progress
from monai_blurct.tomography.analytic import SMALLER_GRID
from monai_blurct.tomography.voxel_grid import VoxelGrid

FORMAT_VERSION = 1
_KIND = "blurct attenuation field"
_POINTS_AT_ONCE = 2**15


@dataclass(frozen=True)
class FittedField:
    """A network, with the box that it fills and the attenuation that its unit stands for.

    ``grid`` is the one that the reconstruction asked for; ``box`` may be larger, to hold the whole object.
    """

    network: AttenuationField
    box: VoxelGrid
    grid: VoxelGrid
    unit_per_mm: float

    @torch.no_grad()
    def sample(self, grid: VoxelGrid | None = None) -> Tensor:
        """Attenuation in 1/mm at the centres of any grid's voxels, as (x, y, z); zero outside the box."""
        grid, device = grid or self.grid, self.network.head.weight.device
        count, half_mm = math.prod(grid.shape), np.multiply(self.box.shape, self.box.voxel_mm) / 2
        check_memory(8 * count, f"a grid of {grid}", SMALLER_GRID)
        first, step, half = (
            torch.from_numpy(np.array(mm) / (2 * half_mm.max())).float().to(device)
            for mm in (grid.origin_mm - self.box.centre_mm, grid.voxel_mm, half_mm)
        )
        volume = torch.empty(count)
        for start in with_progress(range(0, count, _POINTS_AT_ONCE), "Sampling"):
            index = torch.arange(start, min(start + _POINTS_AT_ONCE, count), device=device)
            points = first + step * torch.stack(torch.unravel_index(index, grid.shape), 1)
            values = self.network((points + 0.5).clamp(0, 1))[:, 0] * (points.abs() <= half).all(1)
            volume[start : start + len(index)] = self.unit_per_mm * values
        return volume.view(grid.shape)

    def regridded(self, size: int | None = None, voxel_mm: float | None = None) -> VoxelGrid:
        """The reconstruction's extent with ``size`` voxels across the axis, or with voxels of another size."""
        if any(value is not None and not 0 < value < math.inf for value in (size, voxel_mm)):
            raise InputError("the grid's size and voxel must be positive")
        if not (size or voxel_mm):
            return self.grid
        extent_mm = np.multiply(self.grid.shape, self.grid.voxel_mm)
        voxel_mm = voxel_mm or float(extent_mm[0] / (size or 1))
        shape = np.round(extent_mm * (size / extent_mm[0] if size else 1 / voxel_mm)).clip(1)
        return VoxelGrid(np.where(np.greater(self.grid.shape, 1), shape, 1).tolist(), voxel_mm, self.grid.centre_mm)

    def stored(self) -> dict[str, Any]:
        return {
            "kind": _KIND,
            "format_version": FORMAT_VERSION,
            "settings": {name: value for name, value in self.network.settings().items() if name != "backend"},
            "weights": {name: value.detach().cpu().clone() for name, value in self.network.state_dict().items()},
            "box": asdict(self.box),
            "grid": asdict(self.grid),
            "unit_per_mm": self.unit_per_mm,
        }


def save_field(field: FittedField, path: PathLike, overwrite: bool = False) -> None:
    """For ``read_field`` and ``blurct sample-field``."""
    check_destination(Path(path), False, overwrite)
    write_checkpoint(field.stored(), Path(path))


def read_field(path: PathLike, device: torch.device | str = "cpu") -> FittedField:
    """A saved field, or the checkpoint of a fit."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file; check the path")
    wanted = "give the file that --save-field wrote"
    try:
        content = read_checkpoint(path)
    except InputError as error:
        raise InputError(f"{path}: it is damaged, or no saved field; {wanted}") from error
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise InputError(f"{path}: it is no saved field; {wanted}")
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path}: its format is version {content.get('format_version')}; upgrade monai-blurct")
    try:
        network = AttenuationField(**content["settings"])
        # The numba loops trust the level table, so a file must not bring one of its own.
        layout = network.state_dict().get("encoding.layout")
        if layout is not None and not torch.equal(layout, content["weights"]["encoding.layout"]):
            raise ValueError("its levels do not fit its settings")
        network.load_state_dict(content["weights"])
        if not all(value.isfinite().all() for value in network.state_dict().values()):
            raise ValueError("it holds NaN or infinity")
        grids = (VoxelGrid(**content[name]) for name in ("box", "grid"))
        return FittedField(network.to(device).eval(), next(grids), next(grids), float(content["unit_per_mm"]))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: the field is damaged ({str(error).splitlines()[0]}); {wanted}") from error
