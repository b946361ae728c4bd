"""Decoding a stack's pixels into HU."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.pixels.utils import get_expected_length, iter_pixels

from monai_blurct import keys
from monai_blurct.data.dicom.codestreams import check_codestreams
from monai_blurct.data.dicom.files import damaged, open_dicom, reading
from monai_blurct.data.dicom.stacks import LPS_TO_RAS, Stack
from monai_blurct.data.limits import check_values
from monai_blurct.data.native_output import captured_stderr
from monai_blurct.errors import InputError
from monai_blurct.progress import with_progress

_SPARE_BYTES = re.compile(r"\b[1-8] extraneous bytes before marker 0xd9")


def read_stack(stack: Stack) -> np.ndarray:
    """Float32 HU, indexed (slice, row, column)."""
    volume = np.empty((len(stack.frames), *stack.frames[0].size[::-1]), dtype=np.float32)
    slots: dict[Path, dict[int, int]] = defaultdict(dict)
    for slot, frame in enumerate(stack.frames):
        slots[frame.path][frame.index] = slot
    for path, by_index in with_progress(slots.items(), "Reading slices"):
        with reading(path):
            dataset = open_dicom(path, pixels=True)
            _check_pixel_data(path, dataset)
            is_jpeg_2000 = dataset.file_meta.TransferSyntaxUID in uid.JPEG2000TransferSyntaxes
            indices = sorted(by_index)
            decoded = iter_pixels(dataset, indices=indices, decoding_plugin="pylibjpeg" if is_jpeg_2000 else "")
            for index in indices:
                stored = (
                    _next_frame(path, decoded) if dataset.file_meta.TransferSyntaxUID.is_compressed else next(decoded)
                )
                frame = stack.frames[by_index[index]]
                hu = stored * frame.slope + frame.intercept
                check_values(hu, path)
                volume[by_index[index]] = hu
    return volume


def describe_stack(stack: Stack) -> dict[str, str]:
    frames = stack.frames
    slices = [[(LPS_TO_RAS[:3, :3] @ f.position_mm).tolist(), f.thickness_mm, f.seconds] for f in frames]
    return {
        keys.KERNEL: stack.kernel,
        keys.PADDING_HU: json.dumps(sorted({frame.padding_hu for frame in frames if frame.padding_hu})),
        keys.DICOM_SOURCE: json.dumps([[str(f.path.absolute()), f.index, f.instance_uid] for f in frames]),
        keys.SLICES: json.dumps(slices),
        keys.ACQUISITION: frames[0].frame_of_reference,
        keys.UNEVEN: stack.unevenness,
    }


def _next_frame(path: Path, decoded: Iterator[np.ndarray]) -> np.ndarray:
    with captured_stderr() as complaints:
        stored = next(decoded)
    # Spare bytes before the end marker are padding, which some scanners add.
    if corrupt := [line for line in complaints if "Corrupt" in line and not _SPARE_BYTES.search(line)]:
        raise damaged(path, corrupt[0])
    return stored


def _check_pixel_data(path: Path, dataset: Dataset) -> None:
    if not dataset.get("PixelData"):
        raise damaged(path, "its pixel data is missing or cut off")
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_transfer_syntax:
        raise InputError(f"{path}: its transfer syntax {syntax} is private; export it uncompressed")
    if syntax.is_compressed:
        check_codestreams(path, dataset)
        return
    held, claimed = len(dataset.PixelData), get_expected_length(dataset)
    # Surplus rows or columns would shear the image; a few bytes are only padding.
    if not claimed <= held < claimed + min(dataset.Rows, dataset.Columns) * dataset.BitsAllocated // 8:
        raise damaged(path, f"the header's size needs {claimed} bytes of pixels and it holds {held}")
