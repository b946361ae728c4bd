"""Finding the series in a folder, and choosing among them."""

from __future__ import annotations

import filecmp
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import Dataset, uid

from monai_blurct.data.dicom.files import damaged, looks_like_dicom, open_dicom, reading
from monai_blurct.data.dicom.frames import CT_CLASSES, Frame, is_localizer, read_frames, text
from monai_blurct.data.dicom.stacks import Stack, sort_into_stacks
from monai_blurct.data.limits import check_size
from monai_blurct.data.staging import INCOMPLETE_MARKER
from monai_blurct.errors import InputError
from monai_blurct.progress import with_progress

logger = logging.getLogger(__name__)
MAX_FILES = 200_000
_SCREEN_CAPTURES = "1.2.840.10008.5.1.4.1.1.7"


class NoImagesError(InputError):
    """Nothing under a path is a DICOM image."""


@dataclass
class Series:
    """The images that share a SeriesInstanceUID. One that is not usable CT can still be listed."""

    uid: str
    number: str
    description: str
    modality: str
    kernel: str
    first_file: Path
    patient: str
    images: int = 0
    localizers: int = 0
    frames: list[Frame] = field(default_factory=list)
    not_ct: str = ""
    fault: InputError | None = None

    def __str__(self) -> str:
        kind = "localizer" if self.localizers == self.images else f"kernel {self.kernel or 'unknown'}"
        label = f"series {self.number or '?'}: {self.modality or '?'}, {kind}, {self.images} images"
        return "".join(c if c.isprintable() else "?" for c in f'{label}, "{self.description}", UID {self.uid}')

    @property
    def unsuitable(self) -> str:
        """Why this is not a series of CT slices, or "" if it is."""
        if self.frames or self.fault:
            return ""
        return self.not_ct or "it is a localizer (scout view), not a stack of CT slices"

    def stacks(self) -> list[Stack]:
        if self.fault:
            raise self.fault
        if self.unsuitable:
            raise InputError(f"{self.first_file}: {self.unsuitable}; give a reconstructed CT series")
        if self.not_ct:
            raise InputError(f"{self.first_file}: the series mixes CT with other images ({self.not_ct}); separate them")
        if self.localizers:
            logger.warning("Left out %d localizer image(s) of series %s.", self.localizers, self.number)
        stacks = sort_into_stacks(_without_copies(self.frames))
        for stack in stacks:
            check_size((*stack.frames[0].size, len(stack.frames)), self.first_file)
        return stacks


def find_series(path: Path) -> list[Series]:
    """Every image series in a file or under a folder, from headers alone."""
    return series_in_files(list(_files(path)), path)


def series_in_files(files: list[Path], path: Path) -> list[Series]:
    """``path`` stands for them in errors."""
    found: dict[str, Series] = {}
    others: set[str] = set()
    for file in with_progress(files, "Reading headers"):
        with reading(file):
            if not looks_like_dicom(file):
                if file.suffix.lower() in (".dcm", ".ima"):
                    raise damaged(file, "it has a DICOM name and no DICOM header")
                continue
            dataset = open_dicom(file)
            if other := _add_image(found, file, dataset):
                others.add(other)
    if not found:
        seen = f" (only {', '.join(sorted(others))})" if others else ""
        raise NoImagesError(
            f"{path}: no DICOM CT images were found{seen}; give a DICOM folder or file, or a NIfTI, NRRD or "
            "MetaImage file"
        )
    return sorted(found.values(), key=lambda series: (len(series.number), series.number, series.uid))


def choose_series(found: list[Series], wanted: str | None, path: Path, remedy: str = "--series") -> Series:
    """The only series, or the one whose UID, number or description is ``wanted``."""
    matches = found
    if wanted is not None:
        labels = ("uid", "number", "description")
        by_label = ([series for series in found if getattr(series, label) == wanted.strip()] for label in labels)
        matches = next(filter(None, by_label), [])
    if len(matches) == 1:
        return matches[0]
    problem = f"it holds {len(found)} series" if wanted is None else f"{len(matches) or 'no'} series match {wanted!r}"
    listing = "".join(f"\n  {series}" for series in matches or found)
    raise InputError(f"{path}: {problem}; choose by number or UID with {remedy}:{listing}")


def _files(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: it cannot be listed ({error.strerror}); check its permissions")

    visited, count = set(), 0
    for folder, folders, names in os.walk(path, onerror=refuse, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        if INCOMPLETE_MARKER in names:
            raise InputError(f"{folder}: writing it was interrupted; run that command again with --overwrite")
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        count += len(names)
        if count > MAX_FILES:
            raise InputError(f"{path}: it holds more than {MAX_FILES} files; give the folder of one study")
        for file in (Path(folder, name) for name in sorted(names) if not name.startswith("._")):
            if file.is_symlink() and not file.exists():
                raise InputError(f"{file}: the link leads nowhere, so a slice may be missing; repair or remove it")
            if file.is_file():
                yield file


def _add_image(found: dict[str, Series], file: Path, dataset: Dataset) -> str | None:
    """File the image under its series. Anything that is not an image is named instead."""
    sop_class = uid.UID(text(dataset.get("SOPClassUID")) or text(dataset.file_meta.get("MediaStorageSOPClassUID")))
    series_uid = text(dataset.get("SeriesInstanceUID"))
    if not series_uid and sop_class != uid.MediaStorageDirectoryStorage:
        # Without a preamble or any known tag, this only happened to start like DICOM.
        if getattr(dataset, "preamble", None) is None and not sop_class and file.stat().st_size >= 132:
            return None
        if sop_class in CT_CLASSES or not sop_class.type or not len(dataset) or _is_cut_short(dataset, sop_class):
            raise damaged(file, "its header has no SeriesInstanceUID")
    modality = text(dataset.get("Modality")).upper()
    is_ct = sop_class in CT_CLASSES or (not sop_class and modality == "CT")
    is_scan = "Rows" in dataset and "Image" in sop_class.name and not sop_class.startswith(_SCREEN_CAPTURES)
    if not (is_ct or is_scan):
        return sop_class.name
    if series_uid not in found:
        number, description = (text(dataset.get(key)) for key in ("SeriesNumber", "SeriesDescription"))
        patient = next(filter(None, (text(dataset.get(k)) for k in ("PatientID", "StudyInstanceUID"))), series_uid)
        found[series_uid] = Series(series_uid, number, description, modality, "", file, patient)
    series = found[series_uid]
    series.images += 1
    if not is_ct or modality not in ("CT", ""):
        series.not_ct = f"its modality is {modality}, not CT" if modality != "CT" else f"it is {sop_class.name}"
    elif is_localizer(dataset):
        series.localizers += 1
    else:
        try:
            with reading(file):
                frames = read_frames(file, dataset)
        except InputError as fault:
            series.fault = series.fault or fault
            series.kernel = series.kernel or text(dataset.get("ConvolutionKernel"))
        else:
            series.frames += frames
            series.images += max(0, len(frames) - 1)
            series.kernel = series.kernel or next((frame.kernel for frame in frames), "")
    return None


def _is_cut_short(dataset: Dataset, sop_class: uid.UID) -> bool:
    """Whether the file ends inside its SOP class UID, which then names some other class."""
    return sop_class != dataset.file_meta.get("MediaStorageSOPClassUID", sop_class)


def _without_copies(frames: list[Frame]) -> list[Frame]:
    """A file saved twice counts once. Two different files for one image are not for us to choose between."""
    kept: dict[tuple[object, ...], Frame] = {}
    for frame in frames:
        first = kept.setdefault((frame.instance_uid or frame.path, frame.index, frame.position_mm), frame)
        if first is not frame and not filecmp.cmp(first.path, frame.path, shallow=False):
            with reading(frame.path):
                a, b = (open_dicom(f.path, pixels=True).pixel_array * f.slope + f.intercept for f in (first, frame))
            if a.shape != b.shape or (a != b).any():
                raise InputError(f"{frame.path}: it has the UID of {first.path} and other pixels; remove the wrong one")
    return list(kept.values())
