"""Arrays that lie in a file as plain or deflated bytes: .npy, MetaImage and NRRD.

Their libraries read the whole array or map it, and either way memory would grow with the number of views.
"""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from monai_blurct.data.itk_formats import image_io, millimetres_per_unit
from monai_blurct.data.native_output import captured_stderr
from monai_blurct.data.projections.raw import RawStack, check_stack_size, from_array
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory

_CHUNK_BYTES = 2**20
_ZLIB_OR_GZIP = 47


class StoredArray:
    """A C-ordered array in a file. Slices along its first axis are read alone; any other loads it all."""

    def __init__(
        self, path: Path, offset: int, shape: Sequence[int], dtype: np.dtype, closing: ExitStack, deflated: bool = False
    ) -> None:
        self.shape, self.dtype, self._path, self._offset, self._deflated = tuple(shape), dtype, path, offset, deflated
        self._bytes = math.prod(shape) * dtype.itemsize
        if not deflated and offset + self._bytes > path.stat().st_size:
            raise InputError(f"{path}: it is truncated, or its header claims too large a size; copy it again")
        self._file = closing.enter_context(path.open("rb"))
        self._inflater: Any = None
        self._position, self._whole = 0, np.empty(0)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if len(index) == 1:
            size = self._bytes // self.shape[0]
            return np.frombuffer(self._read(index[0] * size, size), self.dtype).reshape(self.shape[1:])
        if not self._whole.size:
            check_memory(
                2 * self._bytes, f"{self._path}: an array whose first axis is not the view", "save it views first"
            )
            self._whole = np.frombuffer(self._read(0, self._bytes), self.dtype).reshape(self.shape)
        return self._whole[index]

    def _read(self, start: int, size: int) -> bytes:
        if not self._deflated:
            self._file.seek(self._offset + start)
            return self._file.read(size)
        if self._inflater is None or start < self._position:
            self._file.seek(self._offset)
            self._inflater, self._position = zlib.decompressobj(_ZLIB_OR_GZIP), 0
        while self._position < start:
            self._inflate(min(_CHUNK_BYTES, start - self._position))
        content = self._inflate(size)
        while self._position == self._bytes and not self._inflater.eof:
            # The checksum comes after the last byte.
            self._inflater.decompress(self._next_input(), 1)
        return content

    def _inflate(self, size: int) -> bytes:
        parts, end = [], self._position + size
        while self._position < end:
            parts.append(self._inflater.decompress(self._next_input(), end - self._position))
            self._position += len(parts[-1])
        return b"".join(parts)

    def _next_input(self) -> bytes:
        content: bytes = b"" if self._inflater.eof else self._inflater.unconsumed_tail or self._file.read(2**16)
        if not content:
            raise EOFError("the compressed data end early")
        return content


def open_npy(path: Path, closing: ExitStack, axes: Sequence[str] | None) -> RawStack:
    with path.open("rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        (shape, is_fortran, dtype), offset = read_header(file), file.tell()
    if dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {dtype} values, not plain numbers; save a float or integer array")
    if is_fortran:
        axes = (axes or (("view", "row", "column") if len(shape) == 3 else ("view", "column")))[::-1]
    return from_array(path, StoredArray(path, offset, shape[::-1] if is_fortran else shape, dtype, closing), axes)


def open_itk(path: Path, closing: ExitStack, axes: Sequence[str] | None) -> RawStack:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO(image_io(path))
    with captured_stderr():
        reader.ReadImageInformation()
    size, dimension = reader.GetSize(), reader.GetDimension()
    if dimension > 3 or reader.GetNumberOfComponents() != 1:
        raise InputError(f"{path}: it is not one stack of grey images; split it first")
    check_stack_size((size[-1], size[0], size[dimension - 2]), path)
    dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    with path.open("rb") as file:
        header = file.read(_CHUNK_BYTES)
    array: Any = _stored_pixels(path, header, size[::-1], dtype, closing)
    if array is None:
        check_memory(2 * math.prod(size) * dtype.itemsize, f"{path}: its encoding", "save it raw")
        with captured_stderr():
            array = sitk.GetArrayFromImage(reader.Execute())
    stack = from_array(path, array, axes)
    if (scale := millimetres_per_unit(header, path)) is None or axes:
        return stack
    spacing, origin = scale * np.array(reader.GetSpacing()[:2]), scale * np.array(reader.GetOrigin()[:2])
    if dimension == 2:
        origin[1] = 0.0
    stack.pixel_mm = float(spacing[0]), float(spacing[1])
    direction = np.reshape(reader.GetDirection(), (dimension, dimension))[:2, :2]
    if np.allclose(np.abs(direction), np.eye(2), atol=1e-6):
        centre = origin + np.diag(direction) * spacing * (np.array(stack.shape[:0:-1]) - 1) / 2
        stack.centre_mm, stack.flips = (centre[0], centre[1]), (direction[0, 0] < 0, direction[1, 1] < 0)
    return stack


def _stored_pixels(
    path: Path, header: bytes, shape: Sequence[int], dtype: np.dtype, closing: ExitStack
) -> StoredArray | None:
    """None for the rare layouts: text, bzip2, skipped bytes, or a file per view."""
    is_nrrd = header.startswith(b"NRRD")
    end = re.search(rb"\r?\n\r?\n|\Z" if is_nrrd else rb"ElementDataFile *=.*\n|\Z", header)
    assert end is not None
    lines = re.findall(r"^([\w ]+?) *[:=](?!=) *(.*?)\s*$", header[: end.end()].decode("utf-8", "replace"), re.M)
    fields = {key.lower().replace(" ", ""): value for key, value in lines}
    flags = {key for key, value in fields.items() if value[:1] in ("T", "t", "1")}
    name, encoding = (
        fields.get("elementdatafile") or fields.get("datafile", "LOCAL"),
        fields.get("encoding", "raw").lower(),
    )
    is_text = encoding not in ("raw", "gz", "gzip") or ("binarydata" in fields and "binarydata" not in flags)
    if (
        is_text
        or "%" in name
        or name.startswith("LIST")
        or any(fields.get(key, "0") != "0" for key in ("headersize", "byteskip", "lineskip"))
    ):
        return None
    is_big = fields.get("endian", "").lower() == "big" or bool(
        flags & {"binarydatabyteordermsb", "elementbyteordermsb"}
    )
    file, offset = (path, end.end()) if name.upper() == "LOCAL" else (path.parent / name, 0)
    if not file.is_file():
        raise InputError(f"{path}: its pixel file {name} is missing; copy both files")
    deflated = encoding != "raw" or "compresseddata" in flags
    return StoredArray(file, offset, shape, dtype.newbyteorder(">" if is_big else "<"), closing, deflated)
