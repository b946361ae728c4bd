"""Focal-spot maps and kernels in files."""

from __future__ import annotations

import logging
import os
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import tifffile
import torch

from monai_blurct import keys
from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.data.itk_formats import write_itk
from monai_blurct.data.nifti import write_nifti
from monai_blurct.data.projections.formats import ITK_ENDINGS
from monai_blurct.data.projections.raw import reading
from monai_blurct.data.radiographs import open_image
from monai_blurct.data.scans import PathLike, read_scan, volume_ending
from monai_blurct.data.staging import write_file
from monai_blurct.errors import InputError, about
from monai_blurct.physics.focal_spot import MAX_SPOT_PX, FocalSpot
from monai_blurct.physics.psf import PSF

logger = logging.getLogger(__name__)
SpotLike = FocalSpot | PathLike | float | Sequence[float]
PSFLike = PSF | PathLike
_PSF_MARK = "blurct scanner PSF, format "
_PSF_FORMAT_VERSION = 1


def as_spot(spot: SpotLike) -> FocalSpot:
    """A spot, its file, or a Gaussian's FWHM in mm: one value, or (across the axis, along it)."""
    if isinstance(spot, FocalSpot):
        return spot
    return read_spot(spot) if isinstance(spot, str | os.PathLike) else FocalSpot.gaussian(*np.ravel(spot).tolist())


def choose_spot(path: PathLike | None, fwhm_mm: Sequence[float] | None, pixel_mm: float | None = None) -> FocalSpot:
    """From the options --spot, --spot-mm and --spot-pixel-mm."""
    if (path is None) == (fwhm_mm is None):
        raise InputError("give the focal spot either as a file (--spot) or by its size (--spot-mm ACROSS ALONG)")
    if fwhm_mm is not None and np.size(fwhm_mm) not in (1, 2):
        raise InputError("--spot-mm is the FWHM across the rotation axis, and along it")
    return read_spot(Path(str(path)), pixel_mm) if fwhm_mm is None else as_spot(fwhm_mm)


def read_spot(path: PathLike, pixel_mm: float | None = None) -> FocalSpot:
    """A TIFF, PNG, NRRD, MetaImage or .npy picture whose columns run across the axis, or XCIST's .npz."""
    path = Path(path)
    if path.suffix.lower() == ".npz":
        values, stated_mm = _read_xcist(path)
    else:
        with ExitStack() as closing:
            image = open_image(path, closing)
            values, stated_mm = image.mean().T.astype(float), image.pixel_mm
    if not (size_mm := pixel_mm or stated_mm):
        raise InputError(f"{path}: it does not state its pixel size; give it with --spot-pixel-mm")
    if not np.isfinite(values).all() or values.ndim != 2:
        raise InputError(f"{path}: a spot's map is one picture of finite numbers; replace its NaN with 0")
    border = np.concatenate([values[[0, -1]].ravel(), values[:, [0, -1]].ravel()])
    level, peak = float(np.median(border)), float(values.max())
    if min(values.shape) >= 8 and level > 0.02 * peak and values.min() < peak:
        if level > 0.6 * peak:
            raise InputError(
                f"{path}: it is bright at its border, like a radiograph; make the map with 'blurct calibrate spot'"
            )
        if np.quantile(border, 0.9) - level < 0.5 * level:
            logger.warning(
                "The spot's map has a background of %.0f%% of its peak, which was subtracted.", 100 * level / peak
            )
            values = np.where(values > level + 3 * border.std(), values - level, 0)
    with about(path):
        return FocalSpot(values.clip(min=0), np.ravel(size_mm).tolist())


def check_spot_ending(path: Path) -> None:
    if path.suffix.lower() not in (*ITK_ENDINGS, ".tif", ".tiff"):
        raise InputError(f"{path}: a spot's map is written as .nrrd, .mha or .tif; change the ending")


def save_spot(spot: FocalSpot, path: PathLike, overwrite: bool = False) -> None:
    """As a picture with its pixel size."""
    check_spot_ending(Path(path))
    picture, (across, along) = spot.intensity.T.astype(np.float32), spot.pixel_mm

    def write(file: Path) -> None:
        if file.suffix.lower() in ITK_ENDINGS:
            affine = np.diag([across, along, 1.0, 1.0])
            affine[:2, 3] = [positions[0] for positions in spot.positions_mm]
            write_itk(file, picture[None], LPS_TO_RAS @ affine, "")
        else:
            tifffile.imwrite(file, picture, imagej=True, resolution=(1 / across, 1 / along), metadata={"unit": "mm"})

    write_file(Path(path), write, overwrite)


def as_psf(psf: PSFLike) -> PSF:
    return psf if isinstance(psf, PSF) else read_psf(psf)


def read_psf(path: PathLike) -> PSF:
    """From NIfTI, NRRD or MetaImage. One that ``save_psf`` did not write is taken to lie as the volume does."""
    check_psf_ending(Path(path))
    scan = read_scan(path)
    mark = scan.meta[keys.KERNEL]
    if mark.startswith(_PSF_MARK) and mark != f"{_PSF_MARK}{_PSF_FORMAT_VERSION}":
        raise InputError(f"{path}: it is a {mark}, and this release reads format {_PSF_FORMAT_VERSION}; upgrade")
    with about(path):
        return PSF(
            scan.as_tensor()[0], scan.pixdim.tolist(), 2 if mark.startswith(_PSF_MARK) else None, "a kernel file"
        )


def check_psf_ending(path: Path) -> None:
    if not volume_ending(path):
        raise InputError(f"{path}: a kernel is a .nrrd, .mha, .nii or .nii.gz file; change the ending")


def save_psf(psf: PSF, path: PathLike, overwrite: bool = False) -> None:
    """As a small volume, marked with its format."""
    check_psf_ending(Path(path))
    if psf.rotation_axis not in (None, 2):
        raise InputError("a scanner's kernel is saved with the rotation axis last")
    affine = np.diag([*psf.voxel_mm, 1.0])
    affine[:3, 3] = -(torch.tensor(psf.values.shape) // 2).numpy() * psf.voxel_mm
    mark = "" if psf.rotation_axis is None else f"{_PSF_MARK}{_PSF_FORMAT_VERSION}"
    write = write_nifti if volume_ending(Path(path)).startswith(".nii") else write_itk
    write_file(Path(path), lambda file: write(file, psf.values.numpy().T, LPS_TO_RAS @ affine, mark), overwrite)


def _read_xcist(path: Path) -> tuple[np.ndarray, tuple[float, float] | None]:
    """Its first axis is x, across the rotation axis."""
    with reading(path), zipfile.ZipFile(path) as archive:
        if "data.npy" not in archive.namelist() or max(f.file_size for f in archive.infolist()) > 9 * MAX_SPOT_PX**2:
            raise InputError(f"{path}: it needs an array 'data' of up to {MAX_SPOT_PX} pixels a side, as XCIST writes")
        with np.load(path, allow_pickle=False) as arrays:
            has_size = "pixsize_x" in arrays and "pixsize_z" in arrays
            return arrays["data"].astype(float), (
                arrays["pixsize_x"].item(),
                arrays["pixsize_z"].item(),
            ) if has_size else None
