"""NIfTI, through nibabel: ITK's reader turns NaN and missing bytes into zeros, which are water."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.openers import ImageOpener

from monai_blurct.data.limits import check_size, is_spacing
from monai_blurct.errors import InputError

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_KERNEL_PREFIX = "kernel="
_BEST_DEFLATE_RATIO = 1032


def read_nifti(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Float32 values indexed (slice, row, column), the RAS affine in mm, and the kernel if we wrote the file."""
    with ImageOpener(str(path)) as file:
        start = file.read(540)
    kind: Any = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(start) else nibabel.Nifti1Header
    if not kind.may_contain_header(start):
        raise InputError(f"{path}: it has no NIfTI header; check its format and ending")
    # Unchecked, because nibabel's checks replace a missing spacing with 1 mm.
    header = kind(start[: kind.sizeof_hdr], check=False)
    shape = (*(int(n) for n in header.get_data_shape()), 1, 1)
    if math.prod(shape[3:]) != 1 or header.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: it is not one 3D volume of numbers (its size is {shape[:-2]}); split it first")
    check_size(shape[:3], path)
    needed = math.prod(shape) * header.get_data_dtype().itemsize
    if needed > path.stat().st_size * (_BEST_DEFLATE_RATIO if path.suffix.lower() == ".gz" else 1):
        raise InputError(f"{path}: it is truncated, or its header claims too large a size; copy it again")
    if not header["sform_code"] and not is_spacing(np.abs(header["pixdim"][1:3]) * _scale(header)):
        raise InputError(f"{path}: its header has no pixel spacing; set pixdim")

    with ImageOpener(str(path)) as file:
        image_kind: Any = nibabel.Nifti2Image if kind is nibabel.Nifti2Header else nibabel.Nifti1Image
        image = image_kind.from_stream(file.fobj)
        stored = image.dataobj.reshape(shape[:3])
        volume = np.empty(shape[2::-1], dtype=np.float32)
        for index in range(len(volume)):
            volume[index] = stored[:, :, index].T
        # Reading to the end makes gzip verify its checksum.
        file.read(1024)
    affine = np.diag([*[_scale(header)] * 3, 1]) @ image.affine
    note = header["descrip"].item().decode("utf-8", "replace")
    return volume, affine, note.removeprefix(_KERNEL_PREFIX) if note.startswith(_KERNEL_PREFIX) else ""


def write_nifti(path: Path, volume: np.ndarray, affine: np.ndarray, kernel: str) -> None:
    image = nibabel.Nifti1Image(volume.T, affine)
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # A qform cannot hold the shear of a tilted gantry, and must not contradict the sform.
    image.set_qform(affine, code=int(np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)))
    image.set_sform(affine, code=1)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = (_KERNEL_PREFIX + kernel).encode()[:79] if kernel else b""
    with ImageOpener(str(path), "wb") as file:
        image.to_stream(file.fobj)


def _scale(header: Any) -> float:
    return _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
