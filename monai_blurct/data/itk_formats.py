"""NRRD and MetaImage, through SimpleITK."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.data.limits import check_size
from monai_blurct.data.native_output import captured_stderr
from monai_blurct.errors import InputError

_KERNEL_KEY = "ConvolutionKernel"
_STATES_SPACING = re.compile(rb"^(space directions|spacings) *:(?!.*nan.*nan)|^Element(Spacing|Size) *=", re.M | re.I)
_NRRD_UNIT = re.compile(rb'^(?:space )?units *: *"([^"]*)"', re.M)
_MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3}


def read_itk(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Float32 values indexed (slice, row, column), the RAS affine in mm, and the kernel if the header names one."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(image_io(path))
    with captured_stderr():
        reader.ReadImageInformation()
    shape = (*reader.GetSize(), 1)
    if math.prod(shape[3:]) != 1 or reader.GetNumberOfComponents() != 1:
        raise InputError(f"{path}: it is not one 3D volume of numbers; split it first")
    check_size(shape[:3], path)
    with path.open("rb") as file:
        header = file.read(2**20)
    if (scale := millimetres_per_unit(header, path)) is None:
        raise InputError(f"{path}: its header has no pixel spacing; add it")
    with captured_stderr() as complaints:
        image = reader.Execute()
    if failure := re.search(r".*(failed|not read completely).*", "\n".join(complaints), re.I):
        raise RuntimeError(failure[0])
    volume = sitk.GetArrayViewFromImage(image).astype(np.float32).reshape(shape[2::-1])
    dimension, used = image.GetDimension(), min(3, image.GetDimension())
    affine = np.eye(4)
    affine[:used, :used] = (np.reshape(image.GetDirection(), (dimension,) * 2) * image.GetSpacing())[:used, :used]
    affine[:used, 3] = image.GetOrigin()[:used]
    affine[:3] *= scale
    return volume, LPS_TO_RAS @ affine, reader.GetMetaData(_KERNEL_KEY) if reader.HasMetaDataKey(_KERNEL_KEY) else ""


def write_itk(path: Path, volume: np.ndarray, affine: np.ndarray, kernel: str) -> None:
    lps = LPS_TO_RAS @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    image = sitk.GetImageFromArray(volume)
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(lps[:3, 3].tolist())
    image.SetDirection((lps[:3, :3] / spacing).ravel().tolist())
    if kernel:
        image.SetMetaData(_KERNEL_KEY, kernel)
    # ITK knows its endings in lower case only.
    lower = path.with_suffix(path.suffix.lower())
    try:
        with captured_stderr():
            sitk.WriteImage(image, str(lower), imageIO=image_io(path))
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from error
    if sum(file.stat().st_size for file in path.parent.glob("*") if file.stem == path.stem) < volume.nbytes:
        raise OSError("the file came out short, so the disk is probably full")
    lower.rename(path)


def millimetres_per_unit(header: bytes, path: Path) -> float | None:
    """None if the header states no spacing, which ITK would take as 1 mm."""
    if not _STATES_SPACING.search(header):
        return None
    unit = match[1].decode("utf-8", "replace") if (match := _NRRD_UNIT.search(header)) else ""
    if unit not in _MILLIMETRES:
        raise InputError(f"{path}: its spacing is in {unit!r}; state it in mm")
    return _MILLIMETRES[unit]


def image_io(path: Path) -> str:
    return "NrrdImageIO" if path.suffix.lower() in (".nrrd", ".nhdr") else "MetaImageIO"
