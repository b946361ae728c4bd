"""CT scans in any supported format, to MetaTensors and back."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from monai.data import MetaTensor

from monai_blurct import keys
from monai_blurct.data.dicom.headers import new_uid
from monai_blurct.data.dicom.reader import describe_stack, read_stack
from monai_blurct.data.dicom.series import choose_series, find_series
from monai_blurct.data.dicom.stacks import Stack
from monai_blurct.data.dicom.writer import write_stack
from monai_blurct.data.itk_formats import read_itk, write_itk
from monai_blurct.data.limits import check_size, check_values, is_spacing
from monai_blurct.data.nifti import read_nifti, write_nifti
from monai_blurct.data.staging import check_destination, staged
from monai_blurct.errors import InputError

PathLike = str | os.PathLike[str]
VOLUME_ENDINGS = (".nii.gz", ".nii", ".nrrd", ".nhdr", ".mha", ".mhd")
_OTHER_FILE_ENDINGS = ".dcm .png .jpg .jpeg .tif .tiff .npy .npz .gz .zip .json .h5 .raw .img .hdr .txt .pt".split()


@dataclass(frozen=True)
class ScanSource:
    """One volume to be read: a volume file, or one phase of a DICOM series under ``path``."""

    path: Path
    stack: Stack | None = None


class Destination(str):
    """A path in staged output: a volume file or, with ``series_uid``, the folder of that DICOM series.

    It is text because MONAI's engines take batches apart only if they hold tensors, numbers and text.
    """

    series_uid: str

    def __new__(cls, path: PathLike, series_uid: str = "") -> Destination:
        destination = super().__new__(cls, path)
        destination.series_uid = series_uid
        return destination


def volume_ending(path: Path) -> str:
    """The ending of a NIfTI, NRRD or MetaImage name, or ""."""
    return next((ending for ending in VOLUME_ENDINGS if path.name.lower().endswith(ending)), "")


def is_volume_file(path: Path) -> bool:
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder; check the path")
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: it is not an ordinary file or folder; save the scan to one")
    return path.is_file() and bool(volume_ending(path))


def is_dicom_destination(path: Path) -> bool:
    """Names with dots (a UID, ``lung_1.5mm``) are folders too, unless they end like some file."""
    if path.suffix.lower() in _OTHER_FILE_ENDINGS and not volume_ending(path):
        raise InputError(
            f"{path}: the ending {path.suffix} cannot be written; use {', '.join(VOLUME_ENDINGS)}, or no ending for "
            "a DICOM folder"
        )
    return not volume_ending(path)


def choose_phase(stacks: list[Stack], phase: int | None, path: Path) -> Stack:
    if phase is None and len(stacks) == 1:
        return stacks[0]
    if phase is None or not 1 <= phase <= len(stacks):
        raise InputError(f"{path}: the series has {len(stacks)} phase(s); choose from 1 to {len(stacks)} with --phase")
    return stacks[phase - 1]


def choose_source(path: Path, series: str | None, phase: int | None, series_option: str = "--series") -> ScanSource:
    if is_volume_file(path):
        return ScanSource(path)
    chosen = choose_series(find_series(path), None if series is None else str(series), path, series_option)
    return ScanSource(path, choose_phase(chosen.stacks(), phase, path))


def read_scan(
    source: PathLike | ScanSource, series: str | None = None, phase: int | None = None, allow_uneven: bool = False
) -> MetaTensor:
    """Read float32 HU as ``(1, column, row, slice)`` with a RAS affine.

    Args:
        source: a DICOM folder or file, or a NIfTI, NRRD or MetaImage file.
        series: the number, UID or description of the series, where there are several.
        phase: which phase, from 1, where the series has several.
        allow_uneven: accept uneven or missing slices, which the affine cannot place. For slice-wise work only.
    """
    if not isinstance(source, ScanSource):
        source = choose_source(Path(source), series, phase)
    if source.stack is None:
        volume, affine, kernel = _read_volume(source.path)
        empty = dict.fromkeys((keys.DICOM_SOURCE, keys.SLICES, keys.ACQUISITION, keys.UNEVEN), "")
        meta = {keys.KERNEL: kernel, keys.PADDING_HU: "[]", **empty}
    else:
        meta = describe_stack(source.stack)
        if meta[keys.UNEVEN] and not allow_uneven:
            raise InputError(f"{source.path}: {meta[keys.UNEVEN]}, so it is no 3D volume; export the whole series")
        volume, affine = read_stack(source.stack), source.stack.affine
    geometry = {"original_affine": affine.copy(), "spatial_shape": np.array(volume.shape[::-1]), "space": "RAS"}
    scan = MetaTensor(torch.from_numpy(volume.T[None]), meta={"filename_or_obj": str(source.path), **geometry, **meta})
    scan.affine = torch.from_numpy(affine)
    return scan


def write_scan(scan: MetaTensor, destination: PathLike, overwrite: bool = False) -> None:
    """Write ``(1, column, row, slice)`` HU, whole or not at all, in the format that the name's ending implies.

    With no ending it is a DICOM folder: a derived series if the scan was read from DICOM, else a new study.
    """
    path = Path(destination)
    is_folder = is_dicom_destination(path)
    origin = scan.meta.get("filename_or_obj") if isinstance(scan, MetaTensor) else None
    check_destination(path, is_folder, overwrite, [Path(origin)] if isinstance(origin, str) else [])
    with staged(path, is_folder) as stand_in:
        write_unstaged(scan, Destination(stand_in, new_uid() if is_folder else ""))


def write_unstaged(scan: MetaTensor, destination: Destination) -> None:
    path = Path(destination)
    if not isinstance(scan, MetaTensor) or scan.ndim not in (3, 4) or scan.shape[0] != 1:
        raise InputError(f"a scan to be saved is a MetaTensor of shape (1, column, row[, slice]), not {scan.shape}")
    is_mask = scan.dtype == torch.uint8 and not destination.series_uid
    pixels = scan.as_tensor().detach()[0].to("cpu", torch.uint8 if is_mask else torch.float32)
    volume, affine = torch.atleast_3d(pixels).numpy().T, scan.affine.cpu().numpy().astype(np.float64)
    if affine.shape == (3, 3):
        affine = np.insert(np.insert(affine, 2, 0, axis=0), 2, [0, 0, 1, 0], axis=1)
    check_values(volume, "the result")
    if destination.series_uid:
        write_stack(volume, affine, scan.meta, path, destination.series_uid)
        return
    refuse_uneven_volume(scan.meta.get(keys.UNEVEN, ""), scan.meta.get("filename_or_obj"))
    write = write_nifti if volume_ending(path).startswith(".nii") else write_itk
    write(path, volume, affine, scan.meta.get(keys.KERNEL, ""))


def refuse_uneven_volume(unevenness: str, source: object) -> None:
    if unevenness:
        raise InputError(f"{source}: {unevenness}, and a volume file would misplace them; write a DICOM folder instead")


def _read_volume(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    try:
        volume, affine, kernel = (read_nifti if volume_ending(path).startswith(".nii") else read_itk)(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:200]
        raise InputError(f"{path}: the file is truncated, damaged or unreadable ({cause}); copy it again") from error
    check_size(volume.shape[::-1], path)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    if not (np.isfinite(affine).all() and is_spacing(spacing)) or abs(np.linalg.det(affine[:3, :3] / spacing)) < 0.1:
        raise InputError(f"{path}: its header has no usable spacing or orientation ({spacing} mm); correct it")
    check_values(volume, path)
    return volume, affine, kernel
