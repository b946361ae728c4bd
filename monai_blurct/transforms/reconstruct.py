"""A volume from its projections."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct import keys
from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.errors import InputError
from monai_blurct.tomography import VoxelGrid, asd_pocs, fdk, sart_tv
from monai_blurct.tomography.blind import blind
from monai_blurct.tomography.orientation import from_scanner
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.project import GeometryLike, as_geometry

METHODS: dict[str, Callable[..., Tensor]] = {"fdk": fdk, "sart-tv": sart_tv, "asd-pocs": asd_pocs, "blind": blind}


def as_image(volume: Tensor, grid: VoxelGrid, rotation_axis: int, water_per_mm: float | None) -> MetaTensor:
    """(C, x, y, z) attenuation, turned so that y becomes ``rotation_axis``; in HU if ``water_per_mm`` is given."""
    values, affine = from_scanner(volume, grid, rotation_axis)
    if water_per_mm:
        # Turning about the slices made a copy already.
        values = (values if rotation_axis == 2 else values.clone()).mul_(1000 / water_per_mm).sub_(1000)
    return MetaTensor(values, affine=torch.from_numpy(LPS_TO_RAS @ affine))


class Reconstruct(Transform):
    """A volume from ``(C, column, row, view)`` line integrals. With "fdk" it is differentiable.

    What is not given comes from the projections' metadata: after ``Project`` the result has the voxels, the axes
    and the unit of the image that was projected. Otherwise it is attenuation as (x, y, z), on a covering grid.

    Args:
        geometry: a ``ScanGeometry``, a dictionary of its arguments, or a geometry file.
        method: "fdk", "sart-tv", "asd-pocs" or "blind".
        size: the voxels across the axis, or along each of (x, y, z).
        voxel_mm: their size.
        water_per_mm: given, the result is in HU, with its slices across the rotation axis.
        options: further arguments of ``fdk``, ``sart_tv``, ``asd_pocs`` or ``fit_blind``, such as ``{"window":
            "hann"}``.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        geometry: GeometryLike | None = None,
        method: str = "fdk",
        size: int | Sequence[int] | None = None,
        voxel_mm: float | None = None,
        water_per_mm: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
        self.geometry, self.method = None if geometry is None else as_geometry(geometry), method
        self.size, self.voxel_mm, self.water_per_mm, self.options = size, voxel_mm, water_per_mm, dict(options or {})

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        meta = dict(img.meta) if isinstance(img, MetaTensor) else {}
        stored, origin = (json.loads(meta.pop(key, "") or "{}") for key in (keys.GEOMETRY, keys.PROJECTED_FROM))
        if img.ndim != 4 or not (self.geometry or stored):
            raise InputError(
                "expected projections as (C, column, row, view), with a geometry given or in their metadata"
            )
        geometry, is_as_projected = self.geometry or as_geometry(stored), origin and not (self.size or self.voxel_mm)
        if is_as_projected:
            grid = VoxelGrid(origin["shape"], origin["voxel_mm"])
        elif isinstance(self.size, Sequence):
            grid = VoxelGrid(self.size, VoxelGrid.covering(geometry, max(self.size[::2]), self.voxel_mm).voxel_mm)
        else:
            grid = VoxelGrid.covering(geometry, self.size, self.voxel_mm)
        channels = torch.as_tensor(img).as_subclass(Tensor)
        volume = torch.stack([METHODS[self.method](channel, geometry, grid, **self.options) for channel in channels])
        water_per_mm = self.water_per_mm or origin.get("water_per_mm")
        image = as_image(volume, grid, origin.get("rotation_axis", 2 if water_per_mm else 1), water_per_mm)
        values = image.as_tensor()[..., 0] if origin.get("is_2d") and image.shape[-1] == 1 else image.as_tensor()
        if not get_track_meta():
            return values
        result = MetaTensor(values, meta=meta)
        result.affine = (
            torch.tensor(origin["affine"], dtype=torch.float64)
            if is_as_projected and origin["affine"]
            else image.affine
        )
        return result


class Reconstructd(KeyedTransform):
    """Dictionary form of :class:`Reconstruct`."""

    def __init__(
        self,
        keys: KeysCollection,
        geometry: GeometryLike | None = None,
        method: str = "fdk",
        size: int | Sequence[int] | None = None,
        voxel_mm: float | None = None,
        water_per_mm: float | None = None,
        options: Mapping[str, Any] | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, Reconstruct(geometry, method, size, voxel_mm, water_per_mm, options), allow_missing_keys)


ReconstructD = ReconstructDict = Reconstructd
