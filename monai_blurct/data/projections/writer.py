"""Saving projections, with their geometry beside them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.data.itk_formats import write_itk
from monai_blurct.data.projections.formats import ITK_ENDINGS
from monai_blurct.data.projections.geometry_files import PathLike, geometry_settings, write_settings
from monai_blurct.data.projections.reader import geometry_beside
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.errors import InputError
from monai_blurct.tomography.geometry import ScanGeometry

ARRAY_ENDINGS = (".tif", ".tiff", ".npy")


def check_projection_destination(path: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    if path.suffix.lower() not in (*ITK_ENDINGS, *ARRAY_ENDINGS):
        raise InputError(f"{path}: projections are written as .mha, .mhd, .nrrd, .tif or .npy; change the ending")
    for file in (path, geometry_beside(path)):
        check_destination(file, False, overwrite, inputs)


def write_projections(projections: Tensor, geometry: ScanGeometry, path: PathLike, overwrite: bool = False) -> None:
    """Write (column, row, view) line integrals, and NAME.geometry.yaml, both or neither."""
    check_projection_destination(Path(path), overwrite)
    with staged(Path(path)) as stand_in:
        write_projections_unstaged(projections, geometry, stand_in)


def write_projections_unstaged(
    projections: Tensor, geometry: ScanGeometry, path: Path, air_level: float | None = None
) -> None:
    """With ``air_level`` the values are intensities."""
    if tuple(projections.shape) != geometry.shape:
        raise InputError(f"the projections must have the shape {geometry.shape}, not {tuple(projections.shape)}")
    views, pixel_mm = projections.detach().to("cpu", torch.float32).numpy().T, geometry.per_view("pixel_mm")[0]
    if path.suffix.lower() in ITK_ENDINGS:
        # Centred, as RTK expects of a stack whose offsets are in its geometry.
        affine = np.diag([*pixel_mm, 1.0, 1.0])
        affine[:2, 3] = -(np.array(geometry.detector_px) - 1) / 2 * pixel_mm
        write_itk(path, views, LPS_TO_RAS @ affine, "")
    else:
        write_array(path, views)
    kind = {"values": "line-integral"} if air_level is None else {"values": "intensity", "air_level": air_level}
    write_settings({"format_version": None, **kind, **geometry_settings(geometry)}, geometry_beside(path))


def write_array(path: Path, images: np.ndarray, voxel_mm: Sequence[float] | None = None) -> None:
    """(page, row, column) as .npy, or as a TIFF that ImageJ opens with its scale. ``voxel_mm`` is in that order."""
    with path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, images)
        elif voxel_mm is None:
            tifffile.imwrite(file, images, photometric="minisblack")
        else:
            metadata = {"axes": "ZYX", "spacing": voxel_mm[0], "unit": "mm"}
            tifffile.imwrite(
                file, images, imagej=True, resolution=(1 / voxel_mm[2], 1 / voxel_mm[1]), metadata=metadata
            )
