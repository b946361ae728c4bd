"""The series and volume files of an archive, found so that a damaged file spoils only its own."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from monai_blurct.data.dicom.files import looks_like_dicom, open_dicom, reading
from monai_blurct.data.dicom.frames import text
from monai_blurct.data.scans import volume_ending
from monai_blurct.deploy.recipe import key_of
from monai_blurct.errors import InputError


@dataclass
class Item:
    """``name`` is where its result goes, under the output folder. With a ``fault`` it cannot be converted."""

    key: str
    name: Path
    files: list[Path] = field(default_factory=list)
    fault: str = ""


def archive_folders(root: Path) -> list[Path]:
    """In an order that every rank agrees on. One that cannot be listed is among them."""
    found: list[Path] = []
    visited = set()
    for folder, folders, _ in os.walk(root, onerror=lambda error: found.append(Path(error.filename)), followlinks=True):
        is_new = (real := os.path.realpath(folder)) not in visited
        visited.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found.extend([Path(folder)] * is_new)
    return found


def items_in(folder: Path, root: Path) -> list[Item]:
    """What lies directly in one folder."""
    place, items, series, unknown = folder.relative_to(root), [], dict[str, Item](), []
    try:
        files = sorted(file for file in folder.iterdir() if not file.name.startswith(".") and not file.is_dir())
    except OSError as error:
        return [Item(key_of(str(place)), place, [], f"{folder}: it cannot be listed ({error.strerror})")]
    for file in files:
        if volume_ending(file):
            items.append(Item(key_of(str(place / file.name)), place / file.name, [file]))
            continue
        try:
            series_uid, number = _series_of(file)
        except InputError as error:
            unknown.append(Item(key_of(str(place / file.name)), place / file.name, [file], str(error)))
            continue
        if series_uid:
            key = key_of(series_uid)
            series.setdefault(key, Item(key, place / f"series{number}-{key[:8]}")).files.append(file)
    if unknown and len(series) == 1:
        # It is most likely one of that series' slices, without which the result would have a gap.
        next(iter(series.values())).fault, unknown = unknown[0].fault, []
    return [*items, *series.values(), *unknown]


def merged(items: Iterable[Item]) -> list[Item]:
    """A series that spans folders becomes one item, named after the first."""
    found: dict[str, Item] = {}
    for item in sorted(items, key=lambda item: item.name):
        if (first := found.setdefault(item.key, item)) is not item:
            first.files += item.files
            first.fault = first.fault or item.fault
    return list(found.values())


def _series_of(file: Path) -> tuple[str, str]:
    """Its series' UID and number; no UID for what is not part of a series."""
    with reading(file):
        if file.exists() and not (
            file.is_file() and (looks_like_dicom(file) or file.suffix.lower() in (".dcm", ".ima"))
        ):
            return "", ""
        header = open_dicom(file)
        if "DirectoryRecordSequence" in header:
            return "", ""
        if not (series_uid := text(header.get("SeriesInstanceUID"))):
            raise ValueError("its header has no SeriesInstanceUID")
        return series_uid, re.sub(r"[^0-9]", "", text(header.get("SeriesNumber")))[:12]
