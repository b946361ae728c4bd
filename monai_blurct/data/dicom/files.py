"""Opening one DICOM file, with one kind of error for whatever is wrong with it."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pydicom
from pydicom import Dataset, uid

from monai_blurct.errors import InputError

# Derived from a UUID (ISO/IEC 9834-8), so it needs no registration.
IMPLEMENTATION_UID = uid.UID("2.25.183459027741106358292150684417739021845")
_MAGIC_AT = slice(128, 132)


def looks_like_dicom(path: Path) -> bool:
    """Whether the file has the DICM mark or, as old exports do, starts straight with group 2 or 8."""
    with path.open("rb") as file:
        start = file.read(_MAGIC_AT.stop)
    bare = len(start) >= 8 and start[:2] in (b"\x02\x00", b"\x08\x00") and start[3] == 0 and start[2] <= 0x20
    # A file that ends inside the blank preamble was cut off there.
    cut_preamble = 0 < len(start) < _MAGIC_AT.stop and start[:128] == bytes(len(start[:128]))
    return start[_MAGIC_AT] == b"DICM" or bare or cut_preamble


@contextmanager
def reading(path: object) -> Iterator[None]:
    """pydicom parses lazily and fails in many ways, so every use of a file's elements goes in here."""
    logger = logging.getLogger("pydicom")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: it cannot be read ({error.strerror}); check that it is accessible") from error
        raise damaged(path, " ".join(str(error).split())[:240] or type(error).__name__) from error
    finally:
        logger.disabled = was_disabled


def damaged(path: object, cause: str) -> InputError:
    return InputError(f"{path}: the file is truncated or damaged ({cause}); copy or export it again")


def open_dicom(path: Path, pixels: bool = False) -> Dataset:
    dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    return dataset


def was_written_by_us(path: Path) -> bool:
    try:
        with reading(path):
            return bool(open_dicom(path).file_meta.get("ImplementationClassUID") == IMPLEMENTATION_UID)
    except InputError:
        return False
