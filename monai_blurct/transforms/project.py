"""A volume's projections."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct import keys
from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.data.projections.geometry_files import PathLike, geometry_settings, read_geometry
from monai_blurct.errors import InputError
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid
from monai_blurct.tomography.kernels.linear import as_float
from monai_blurct.tomography.orientation import to_scanner
from monai_blurct.transforms.keyed import KeyedTransform

GeometryLike = ScanGeometry | Mapping[str, Any] | PathLike


def as_geometry(geometry: GeometryLike) -> ScanGeometry:
    """A geometry, its arguments, or its file."""
    if isinstance(geometry, Mapping):
        try:
            return ScanGeometry(**{key: value for key, value in geometry.items() if key != "format_version"})
        except TypeError as error:
            raise InputError(f"the geometry's keys are those of ScanGeometry ({error})") from error
    return geometry if isinstance(geometry, ScanGeometry) else read_geometry(geometry)


def as_projections(values: Tensor, geometry: ScanGeometry, meta: Mapping[str, Any] | None = None) -> Tensor:
    """(C, column, row, view) with the detector's spacing and, as text, the geometry."""
    if not get_track_meta():
        return values
    projections = MetaTensor(values, meta={**(meta or {}), keys.GEOMETRY: json.dumps(geometry_settings(geometry))})
    projections.affine = torch.from_numpy(LPS_TO_RAS @ np.diag([*geometry.per_view("pixel_mm")[0], 1.0, 1.0]))
    return projections


def attenuation_from_hu(hu: Tensor, water_per_mm: float) -> Tensor:
    """Padding and anything else below air attenuates nothing."""
    return ((hu + 1000) * (water_per_mm / 1000)).clamp(min=0)


def volume_and_spacing(img: NdarrayOrTensor, voxel_mm: float | Sequence[float] | None) -> tuple[Tensor, list[float]]:
    """Channel-first 2D or 3D values as (C, H, W, D), and the three spacings."""
    if img.ndim not in (3, 4) or 0 in img.shape:
        raise InputError(f"expected a channel-first 2D or 3D image, (C, H, W[, D]), not shape {tuple(img.shape)}")
    if voxel_mm is not None:
        given = np.ravel(voxel_mm)
    elif isinstance(img, MetaTensor):
        given = img.affine[:-1, :-1].norm(dim=0).cpu().numpy()
    else:
        raise InputError("the image has no voxel size; pass a MetaTensor with an affine, or set voxel_mm")
    if len(given) not in (1, img.ndim - 1, 3):
        raise InputError(f"voxel_mm must be one value, or one per axis, not {given.tolist()}")
    values = as_float(torch.from_numpy(np.array(img)) if isinstance(img, np.ndarray) else img)
    return values if img.ndim == 4 else values[..., None], np.resize(given, 3).astype(float).tolist()


class Project(Transform):
    """The line integrals of a ``(C, H, W[, D])`` image that is centred on the isocentre, as ``(C, column, row, view)``.

    The result remembers the geometry and the voxels, so ``Reconstruct()`` needs no arguments to undo it.

    Args:
        geometry: a ``ScanGeometry``, a dictionary of its arguments, or a geometry file.
        water_per_mm: given, the image is in HU; else it is attenuation in 1/mm.
        rotation_axis: the image's axis that the scan turns about. By default 2, the slices, for HU and for a 2D
            image; and 1 for attenuation, as reconstructions have it.
        voxel_mm: for images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        geometry: GeometryLike,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: float | Sequence[float] | None = None,
    ) -> None:
        self.geometry, self.water_per_mm = as_geometry(geometry), water_per_mm
        self.rotation_axis, self.voxel_mm = rotation_axis, voxel_mm

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        values, voxel_mm = volume_and_spacing(img, self.voxel_mm)
        axis = self.rotation_axis
        if axis is None:
            axis = 2 if self.water_per_mm or img.ndim == 3 else 1
        if self.water_per_mm:
            values = attenuation_from_hu(values, self.water_per_mm)
        elif not values.is_meta and values.min() < -100:
            raise InputError("the image has values below -100, so it is in HU; set water_per_mm, near 0.02")
        volume, grid = to_scanner(values, voxel_mm, axis)
        origin = {
            "shape": grid.shape,
            "voxel_mm": grid.voxel_mm,
            "rotation_axis": axis,
            "water_per_mm": self.water_per_mm,
        }
        origin |= {"is_2d": img.ndim == 3, "affine": img.affine.tolist() if isinstance(img, MetaTensor) else None}
        meta = {**(img.meta if isinstance(img, MetaTensor) else {}), keys.PROJECTED_FROM: json.dumps(origin)}
        return as_projections(self._project(volume, grid), self.geometry, meta)

    def _project(self, volume: Tensor, grid: VoxelGrid) -> Tensor:
        return Projector(self.geometry, grid)(volume)


class Projectd(KeyedTransform):
    """Dictionary form of :class:`Project`."""

    def __init__(
        self,
        keys: KeysCollection,
        geometry: GeometryLike,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: float | Sequence[float] | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, Project(geometry, water_per_mm, rotation_axis, voxel_mm), allow_missing_keys)


ProjectD = ProjectDict = Projectd
