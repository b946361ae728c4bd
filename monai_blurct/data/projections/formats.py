"""Opening a stack of projections by its path."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from monai_blurct.data.projections.binary import open_itk, open_npy
from monai_blurct.data.projections.containers import open_data_exchange, open_helsinki
from monai_blurct.data.projections.pictures import PICTURE_ENDINGS, open_folder, open_picture
from monai_blurct.data.projections.raw import RawStack, reading
from monai_blurct.errors import InputError

ITK_ENDINGS = (".mha", ".mhd", ".nrrd", ".nhdr")


def open_stack(
    path: Path, closing: ExitStack, axes: Sequence[str] | None = None, with_references: bool = True
) -> RawStack:
    """Files stay open until ``closing`` closes."""
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: there is no such file or folder; check the path")
    ending = path.suffix.lower()
    with reading(path):
        if path.is_dir():
            if axes:
                raise InputError(f"{path}: each picture of a folder is one view; remove array_axes")
            return open_folder(path, with_references)
        if ending in PICTURE_ENDINGS:
            return open_picture(path, closing, axes)
        if ending in ITK_ENDINGS:
            return open_itk(path, closing, axes)
        if ending == ".npy":
            return open_npy(path, closing, axes)
        if ending in (".h5", ".hdf5", ".hdf"):
            return open_data_exchange(path, closing, axes)
        if ending == ".mat":
            return open_helsinki(path)
    raise InputError(
        f"{path}: projections are read from a folder of TIFF or PNG files, or from .tif, .mha, .mhd, .nrrd, .npy, "
        ".h5 or .mat; save them as one of those"
    )
