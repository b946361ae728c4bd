"""Scans under a folder: all of them for training, in pairs, or a phantom's scattered slices."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from monai.data import MetaTensor

from monai_blurct import keys
from monai_blurct.data.dicom.series import NoImagesError, find_series
from monai_blurct.data.dicom.stacks import Stack
from monai_blurct.data.scans import ScanSource, is_volume_file, read_scan, volume_ending
from monai_blurct.errors import InputError
from monai_blurct.sampling import spread

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FoundScan:
    """``patient`` is the DICOM patient ID or, for a volume file, its path under the folder without the ending."""

    source: ScanSource
    patient: str

    def thinned(self, most_slices: int) -> ScanSource:
        """The source with evenly spread slices only, where the format lets us skip the others."""
        stack = self.source.stack
        return (
            self.source
            if stack is None
            else ScanSource(self.source.path, Stack(tuple(spread(stack.frames, most_slices))))
        )

    def thinned_with(self, other: FoundScan, most_slices: int) -> tuple[ScanSource, ScanSource]:
        """Both sources, with only evenly spread slices that they share."""
        a, b = self.source, other.source
        if a.stack is None or b.stack is None or not (shared := spread(a.stack.shared_with(b.stack), most_slices)):
            return a, b
        first, second = (Stack(frames) for frames in zip(*shared, strict=True))
        return ScanSource(a.path, first), ScanSource(b.path, second)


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


def paired_scans(
    sources: list[FoundScan], targets: list[FoundScan], target_dir: Path
) -> list[tuple[FoundScan, FoundScan]]:
    """Each source with its other reconstruction: DICOM by frame of reference, position and time, volumes by name."""
    if len(sources) == len(targets) == 1:
        return [(sources[0], targets[0])]

    def likeness(source: FoundScan, target: FoundScan) -> tuple[int, ...]:
        a, b = source.source.stack, target.source.stack
        if a is None or b is None:
            return (1,) if a is b and source.patient == target.patient else ()
        if a.frames[0].frame_of_reference != b.frames[0].frame_of_reference or not (shared := a.shared_with(b)):
            return ()
        first, second = shared[len(shared) // 2]
        same_tags = sum(x == y for x, y in zip(first.phase_tags, second.phase_tags, strict=True))
        return (first.thickness_mm == second.thickness_mm, same_tags, len(shared))

    best = [(source, max(targets, key=partial(likeness, source))) for source in sources]
    pairs = [(source, target) for source, target in best if likeness(source, target)]
    if not pairs:
        raise InputError(
            f"{target_dir}: none of its scans is a second reconstruction of a training scan; DICOM pairs share their "
            "frame of reference and slice positions, and volume files their name"
        )
    if len(pairs) < len(sources):
        logger.warning("%d of %d scans have no target and were left out.", len(sources) - len(pairs), len(sources))
    return pairs


def read_phantom(path: Path, series: str | None = None, phase: int | None = None) -> MetaTensor:
    """Like ``read_scan``, but slices may be uneven, and alike single slices may each have a series of their own."""
    if series is None and not is_volume_file(path):
        found = find_series(path)
        if len(found) > 1 and all(len(one.frames) == one.images == 1 for one in found):
            frames = [one.frames[0] for one in found]
            if len({(frame.size, frame.spacing_mm, frame.kernel, frame.orientation) for frame in frames}) == 1:
                # They need not be one volume, so the geometry is that of unit steps, and marked as not to be trusted.
                scan = read_scan(ScanSource(path, Stack(tuple(frames))), allow_uneven=True)
                scan.affine = torch.from_numpy(Stack((frames[0],)).affine)
                scan.meta[keys.UNEVEN] = "its slices are series of their own"
                return scan
    return read_scan(path, series, phase, allow_uneven=True)
