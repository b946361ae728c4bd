"""Every CT scan under a folder, for training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from monai_blurct.data.dicom.series import NoImagesError, find_series
from monai_blurct.data.dicom.stacks import Stack
from monai_blurct.data.scans import ScanSource, is_volume_file, volume_ending
from monai_blurct.errors import InputError


@dataclass(frozen=True)
class FoundScan:
    """``patient`` is the DICOM patient ID or, for a volume file, its path under the folder without the ending."""

    source: ScanSource
    patient: str

    def thinned(self, most_slices: int) -> ScanSource:
        """The source with evenly spread slices only, where the format lets us skip the others."""
        stack = self.source.stack
        if stack is None or len(stack.frames) <= most_slices:
            return self.source
        kept = (stack.frames[int((n + 0.5) * len(stack.frames) / most_slices)] for n in range(most_slices))
        return ScanSource(self.source.path, Stack(tuple(kept)))


def find_scans(path: Path, exclude: Sequence[str] = ()) -> list[FoundScan]:
    """DICOM CT stacks and volume files. ``exclude`` names files or folders to leave out."""
    if is_volume_file(path):
        return [FoundScan(ScanSource(path), "")]

    def wanted(file: Path) -> bool:
        parts = file.relative_to(path).parts
        return not any(part in exclude or part.startswith(".") for part in parts)

    scans = [
        FoundScan(ScanSource(file), str(file.relative_to(path))[: -len(volume_ending(file))])
        for file in sorted(path.rglob("*"))
        if volume_ending(file) and file.is_file() and wanted(file)
    ]
    try:
        found = find_series(path)
    except NoImagesError:
        found = []
    for series in found:
        if not series.unsuitable and (path.is_file() or wanted(series.first_file)):
            scans += [
                FoundScan(ScanSource(series.first_file.parent, stack), series.patient) for stack in series.stacks()
            ]
    if not scans:
        raise InputError(f"{path}: no CT scans were found; give a folder of DICOM, NIfTI, NRRD or MetaImage scans")
    return scans
