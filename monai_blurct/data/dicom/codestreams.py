"""Checks on compressed frames. Decoders return a wrong image for some damage, and abort the process for other."""

from __future__ import annotations

import struct
from pathlib import Path

from pydicom import Dataset, uid
from pydicom.encaps import generate_frames

from monai_blurct.data.dicom.files import damaged
from monai_blurct.errors import InputError

_END_OF_IMAGE = b"\xff\xd9"
_JPEG_FRAME_MARKERS = (0xC0, 0xC1, 0xC3, 0xF7)
_JPEG_SCAN_MARKER, _JPEG_TABLES_MARKER = 0xDA, 0xC4
_JPEG_OTHER_MARKERS = (0xDB, 0xDD, 0xF8, 0xFE, *range(0xE0, 0xF0))
_JPEG_SYNTAXES = (uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes)


def check_codestreams(path: Path, dataset: Dataset) -> None:
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax == uid.RLELossless:
        return
    if syntax not in (*_JPEG_SYNTAXES, *uid.JPEG2000TransferSyntaxes):
        raise InputError(f"{path}: its compression ({syntax.name}) is not supported; export it uncompressed")
    for stream in generate_frames(dataset.PixelData, number_of_frames=int(dataset.get("NumberOfFrames") or 1)):
        if _END_OF_IMAGE not in stream[-16:] and not stream.rstrip(b"\0").endswith(_END_OF_IMAGE):
            raise damaged(path, "a compressed frame is cut off")
        size = _jpeg_size(stream) if syntax in _JPEG_SYNTAXES else _jpeg_2000_size(stream)
        if size is None:
            raise damaged(path, "a compressed frame has no valid header")
        if size != (dataset.Rows, dataset.Columns):
            raise damaged(path, f"the header's size is {dataset.Rows} x {dataset.Columns}, the pixels' {size}")


def _jpeg_size(stream: bytes) -> tuple[int, int] | None:
    """Rows and columns, if well-formed segments lead up to the scan."""
    size, at = None, 2
    while stream[:2] == b"\xff\xd8" and stream[at : at + 1] == b"\xff":
        marker, length = struct.unpack_from(">BH", stream, at + 1)
        if marker == 0xFF:
            at += 1
            continue
        if marker == _JPEG_SCAN_MARKER:
            return size if (length, stream[at + 4]) == (8, 1) else None
        if marker in _JPEG_FRAME_MARKERS:
            bits, rows, columns, components = struct.unpack_from(">BHHB", stream, at + 4)
            size = (rows, columns) if 2 <= bits <= 16 and components == 1 and length == 11 else None
        elif marker == _JPEG_TABLES_MARKER:
            if not _are_huffman_tables(stream[at + 4 : at + 2 + length]):
                break
        elif marker not in _JPEG_OTHER_MARKERS:
            break
        at += 2 + length
    return None


def _are_huffman_tables(segment: bytes) -> bool:
    while len(segment) > 17:
        counts, symbols = segment[1:17], segment[17 : 17 + sum(segment[1:17])]
        overfull = sum(count / 2**bits for bits, count in enumerate(counts, start=1)) > 1
        if segment[0] & 0xEC or len(symbols) != sum(counts) or overfull:
            return False
        segment = segment[17 + len(symbols) :]
    return not segment


def _jpeg_2000_size(stream: bytes) -> tuple[int, int] | None:
    at = stream.find(b"\xff\x4f\xff\x51")
    if at < 0:
        return None
    right, bottom, left, top = struct.unpack_from(">4I", stream, at + 8)
    return bottom - top, right - left
