"""What the header says about each slice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, uid
from pydicom.multival import MultiValue

from monai_blurct.data.dicom.enhanced import ENHANCED_CLASSES, frame_groups, is_enhanced, single_frame_header
from monai_blurct.data.limits import check_size, is_spacing
from monai_blurct.errors import InputError

CT_CLASSES = (uid.CTImageStorage, *ENHANCED_CLASSES)
PHASE_KEYWORDS = (
    "TemporalPositionIdentifier",
    "TemporalPositionIndex",
    "NominalPercentageOfCardiacPhase",
    "NominalPercentageOfRespiratoryPhase",
    "AcquisitionNumber",
    "StackID",
    "TriggerTime",
    "AcquisitionTime",
    "AcquisitionDateTime",
)


@dataclass(frozen=True, slots=True)
class Frame:
    """One CT slice, without its pixels. Geometry is DICOM's: LPS millimetres."""

    path: Path
    index: int
    instance_uid: str
    number: float
    size: tuple[int, int]
    spacing_mm: tuple[float, float]
    """Like ``size``: along a row, then along a column."""
    orientation: tuple[float, ...]
    position_mm: tuple[float, ...]
    thickness_mm: float | None
    slope: float
    intercept: float
    padding_hu: tuple[float, float] | None
    kernel: str
    frame_of_reference: str
    phase_tags: tuple[str, ...]
    seconds: float | None


def text(value: Any) -> str:
    """An element's value as DICOM writes it, with backslashes between multiple values."""
    values = value if isinstance(value, MultiValue | list) else [value]
    return "\\".join("" if part is None else str(part).strip() for part in values)


def is_localizer(header: Dataset) -> bool:
    return "LOCALIZER" in text(header.get("ImageType")).upper().split("\\")


def read_frames(path: Path, dataset: Dataset) -> list[Frame]:
    count = int(dataset.get("NumberOfFrames") or 1)
    columns, rows = (int(_numbers(path, dataset, keyword, 1)[0]) for keyword in ("Columns", "Rows"))
    check_size((columns, rows, count), path)
    if dataset.get("SamplesPerPixel", 1) != 1 or not text(dataset.get("PhotometricInterpretation")).startswith("MONO"):
        raise InputError(f"{path}: it is not a grey image of CT numbers; give the original CT series")
    described = len(dataset.get("PerFrameFunctionalGroupsSequence") or []) if is_enhanced(dataset) else 1
    if described != count:
        raise InputError(f"{path}: the header claims {count} frames and places {described}; export the scan again")
    if not is_enhanced(dataset):
        return [_frame(path, 0, dataset, [dataset])]
    headers = [single_frame_header(dataset, index) for index in range(count)]
    return [
        _frame(path, index, header, [*frame_groups(dataset, index).values(), header])
        for index, header in enumerate(headers)
        if not is_localizer(header)
    ]


def stored_padding(header: Dataset) -> tuple[int, int] | None:
    """The declared padding range in stored values. Many files give it the wrong signedness."""
    values = []
    for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        value = header.get(keyword)
        if isinstance(value, bytes) and len(value) == 2:
            value = int.from_bytes(value, "little")
        if isinstance(value, int):
            value %= 2**16
            values.append(value - 2**16 if header.PixelRepresentation and value >= 2**15 else value)
    return (min(values), max(values)) if values else None


def _frame(path: Path, index: int, header: Dataset, phase_holders: list[Dataset]) -> Frame:
    between_rows, between_columns = _numbers(path, header, "PixelSpacing", 2)
    if not is_spacing((between_rows, between_columns)):
        raise InputError(f"{path}: PixelSpacing is {text(header.PixelSpacing)}, which is no spacing in mm; correct it")
    orientation = _numbers(path, header, "ImageOrientationPatient", 6)
    directions = np.reshape(orientation, (2, 3))
    if not np.allclose(directions @ directions.T, np.eye(2), atol=0.02):
        raise InputError(f"{path}: ImageOrientationPatient is not two perpendicular unit vectors; correct it")
    (slope,), (intercept,) = (_numbers(path, header, keyword, 1) for keyword in ("RescaleSlope", "RescaleIntercept"))
    unit = text(header.get("RescaleType")).upper()
    if slope == 0:
        raise InputError(f"{path}: RescaleSlope is 0, so it holds no CT numbers; correct it")
    if unit not in ("", "US") and not unit.startswith(("HU", "HOUNSFIELD")):
        raise InputError(f"{path}: its values are in {unit!r}, not HU; give the ordinary CT series")
    padding = stored_padding(header)
    ends = sorted(value * slope + intercept for value in padding or ())
    return Frame(
        path=path,
        index=index,
        instance_uid=text(header.get("SOPInstanceUID")),
        number=_optional_number(header, "InstanceNumber") or 0.0,
        size=(header.Columns, header.Rows),
        spacing_mm=(between_columns, between_rows),
        orientation=orientation,
        position_mm=_numbers(path, header, "ImagePositionPatient", 3),
        thickness_mm=_optional_number(header, "SliceThickness"),
        slope=slope,
        intercept=intercept,
        padding_hu=(ends[0], ends[1]) if ends else None,
        kernel=text(header.get("ConvolutionKernel")),
        frame_of_reference=text(header.get("FrameOfReferenceUID")),
        phase_tags=tuple(next((text(h.get(k)) for h in phase_holders if k in h), "") for k in PHASE_KEYWORDS),
        seconds=_seconds(text(header.get("AcquisitionTime")) or text(header.get("AcquisitionDateTime"))[8:]),
    )


def _numbers(path: Path, header: Dataset, keyword: str, count: int) -> tuple[float, ...]:
    try:
        values = tuple(float(part) for part in text(header.get(keyword)).split("\\"))
    except ValueError:
        values = ()
    if len(values) != count or not all(map(math.isfinite, values)):
        raise InputError(
            f"{path}: {keyword} is missing or is not {count} number{'s' * (count > 1)}; the file is truncated or "
            "its header was stripped, so export it again"
        )
    return values


def _optional_number(header: Dataset, keyword: str) -> float | None:
    try:
        value = float(text(header.get(keyword)))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _seconds(time: str) -> float | None:
    digits = time.replace(":", "")[:6]
    if len(digits) < 6 or not digits.isdecimal():
        return None
    return 3600.0 * int(digits[:2]) + 60 * int(digits[2:4]) + int(digits[4:])
