"""Writing a stack as CT images."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, dcmwrite

from monai_blurct import keys
from monai_blurct.data.dicom.encoding import Encoding, choose_encodings, set_pixels
from monai_blurct.data.dicom.enhanced import is_enhanced, single_frame_header
from monai_blurct.data.dicom.files import open_dicom, reading
from monai_blurct.data.dicom.frames import text
from monai_blurct.data.dicom.headers import blank_headers, join_series, mark_as_derived
from monai_blurct.errors import InputError
from monai_blurct.progress import with_progress


def write_stack(volume: np.ndarray, affine: np.ndarray, meta: Mapping[str, Any], folder: Path, series_uid: str) -> None:
    """Add (slice, row, column) HU to the series in ``folder``, derived from the images that they were read from."""
    kernel, derivation = meta.get(keys.KERNEL, ""), meta.get(keys.DERIVATION, "Saved by monai-blurct.")
    sources = json.loads(meta.get(keys.DICOM_SOURCE) or "[]")
    if sources:
        _check_geometry(volume.shape[::-1], affine, meta)

    def headers() -> Iterator[tuple[Dataset, int | None]]:
        if sources:
            return _source_headers(sources)
        return ((header, None) for header in blank_headers(volume.shape[::-1], affine, kernel, derivation))

    # Headers are read twice rather than kept: thousands of them outweigh a good part of the volume.
    encodings, numbers = zip(*((Encoding.of(h), text(h.get("InstanceNumber"))) for h, _ in headers()), strict=True)
    chosen = choose_encodings(encodings, [(float(image.min()), float(image.max())) for image in volume])
    descending = numbers[0].isdecimal() and numbers[-1].isdecimal() and int(numbers[0]) > int(numbers[-1])
    folder.mkdir(parents=True, exist_ok=True)
    earlier = len(list(folder.iterdir()))
    for index, (header, frame_number) in enumerate(with_progress(headers(), "Writing slices", len(volume))):
        number = earlier + (len(volume) - index if descending else index + 1)
        encoded = BytesIO()
        with reading(sources[index][0] if sources else "the volume"):
            if sources:
                mark_as_derived(header, frame_number, kernel, derivation)
            join_series(header, series_uid, number)
            set_pixels(header, volume[index], chosen[index])
            dcmwrite(encoded, _little_endian(header), enforce_file_format=True)
        (folder / f"CT{number:06d}.dcm").write_bytes(encoded.getbuffer())


def _check_geometry(shape: tuple[int, ...], affine: np.ndarray, meta: Mapping[str, Any]) -> None:
    same_shape = tuple(int(n) for n in meta["spatial_shape"]) == shape
    if not (same_shape and np.allclose(affine, np.asarray(meta["original_affine"]), atol=1e-3)):
        raise InputError(
            "the image was cropped, flipped or resampled after it was read, so its DICOM headers no longer "
            "describe it; invert those transforms, or save it as NIfTI"
        )


def _source_headers(sources: list[list[Any]]) -> Iterator[tuple[Dataset, int | None]]:
    """Each slice's header, with its frame number if it comes from a multi-frame file."""
    latest = lru_cache(maxsize=1)(open_dicom)
    for path, frame, instance_uid in sources:
        with reading(path):
            dataset = latest(Path(path))
            if text(dataset.get("SOPInstanceUID")) != instance_uid:
                raise InputError(f"{path}: it was replaced after it was read; run the command again")
            enhanced = is_enhanced(dataset)
            header = single_frame_header(dataset, frame) if enhanced else dataset
        yield header, frame + 1 if enhanced else None


def _little_endian(header: Dataset) -> Dataset:
    """pydicom refuses to change a dataset's byte order, since it cannot swap words that it holds as bytes."""
    if header.original_encoding[1] is not False:
        return header
    swapped = Dataset()
    for element in header:
        swapped.add(element)
    for element in swapped.iterall():
        if element.VR == "OW" and element.keyword != "PixelData" and element.value:
            element.value = np.frombuffer(element.value, ">u2").astype("<u2").tobytes()
    swapped.file_meta = header.file_meta
    return swapped
