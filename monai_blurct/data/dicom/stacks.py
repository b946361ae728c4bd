"""Sorting a series' slices into stacks: one per phase, each in order of position."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from monai_blurct.data.dicom.frames import PHASE_KEYWORDS, Frame

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Stack:
    """Parallel slices of one size, kernel and phase, in rising order along their normal."""

    frames: tuple[Frame, ...]

    @property
    def kernel(self) -> str:
        return self.frames[0].kernel

    def shared_with(self, other: Stack) -> list[tuple[Frame, Frame]]:
        """The slices of the two stacks that lie in one plane."""
        theirs = np.array([frame.position_mm for frame in other.frames]) @ _normal(self.frames[0])
        gaps = (
            (frame, np.abs(theirs - height)) for frame, height in zip(self.frames, _heights(self.frames), strict=True)
        )
        return [(frame, other.frames[int(gap.argmin())]) for frame, gap in gaps if gap.min() < 0.25]

    @property
    def is_axial(self) -> bool:
        return bool(abs(_normal(self.frames[0])[2]) > 0.7)

    @property
    def affine(self) -> np.ndarray:
        """(column, row, slice) to RAS millimetres; sheared where the gantry was tilted."""
        first, last = self.frames[0], self.frames[-1]
        affine = np.eye(4)
        affine[:3, :2] = np.reshape(first.orientation, (2, 3)).T * first.spacing_mm
        if len(self.frames) > 1:
            affine[:3, 2] = np.subtract(last.position_mm, first.position_mm) / (len(self.frames) - 1)
        else:
            affine[:3, 2] = _normal(first) * abs(first.thickness_mm or 1.0)
        affine[:3, 3] = first.position_mm
        return LPS_TO_RAS @ affine

    @property
    def unevenness(self) -> str:
        """Why one affine cannot place these slices, or "" if it can."""
        if len(self.frames) < 3:
            return ""
        positions = np.array([frame.position_mm for frame in self.frames])
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        misplacement = np.linalg.norm(positions - np.linspace(positions[0], positions[-1], len(positions)), axis=1)
        # Some scanners round positions to a tenth of a millimetre.
        if misplacement.max() <= min(0.2 * gaps.mean(), max(0.1, 0.02 * gaps.mean())):
            return ""
        return f"its slices are uneven or some are missing (steps of {gaps.min():.4g} to {gaps.max():.4g} mm)"


def sort_into_stacks(frames: Sequence[Frame]) -> list[Stack]:
    alike: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda f: (f.number, f.index, f.path)):
        group = next((group for group in alike if _same_kind(group[0], frame)), None)
        if group is None:
            alike.append([frame])
        else:
            group.append(frame)
    return [Stack(tuple(phase[i] for i in np.argsort(_heights(phase)))) for group in alike for phase in _phases(group)]


def _same_kind(a: Frame, b: Frame) -> bool:
    return (
        (a.size, a.kernel, a.frame_of_reference) == (b.size, b.kernel, b.frame_of_reference)
        and all(abs(x / y - 1) < 1e-4 for x, y in zip(a.spacing_mm, b.spacing_mm, strict=True))
        and all(abs(x - y) < 1e-3 for x, y in zip(a.orientation, b.orientation, strict=True))
    )


def _normal(frame: Frame) -> np.ndarray:
    normal: np.ndarray = np.cross(frame.orientation[:3], frame.orientation[3:])
    return normal / np.linalg.norm(normal)


def _heights(frames: Sequence[Frame]) -> np.ndarray:
    heights: np.ndarray = np.array([frame.position_mm for frame in frames]) @ _normal(frames[0])
    return heights


def _places(frames: Sequence[Frame]) -> list[int]:
    """One number per slice, equal where slices lie in the same place."""
    heights = _heights(frames)
    order = np.argsort(heights)
    places = np.empty(len(frames), dtype=int)
    places[order] = np.r_[0, np.cumsum(np.diff(heights[order]) > 0.02 * min(frames[0].spacing_mm))]
    return list(places)


def _repeats(frames: Sequence[Frame]) -> bool:
    return len(set(_places(frames))) < len(frames)


def _interleaved(groups: Sequence[Sequence[Frame]]) -> bool:
    """Whether groups cover the same stretch, unlike the steps of an axial scan, which follow one another."""
    spans = sorted((heights.min(), heights.max()) for heights in map(_heights, groups))
    return any(min(a[1], b[1]) - b[0] > 0.3 * min(a[1] - a[0], b[1] - b[0]) > 0 for a, b in pairwise(spans))


def _grouped(frames: Sequence[Frame], label: Callable[[int], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for index, frame in enumerate(frames):
        groups[label(index)].append(frame)
    return list(groups.values())


def _phases(frames: list[Frame]) -> list[list[Frame]]:
    """Split by the tag that separates repeated positions into the fewest groups, else by order of acquisition."""

    def split_by(tag: int) -> list[list[Frame]]:
        groups = _grouped(frames, lambda index: frames[index].phase_tags[tag])
        return sorted(groups, key=lambda group: (len(label := group[0].phase_tags[tag].split(".")[0]), label))

    splits = [split_by(tag) for tag in range(len(PHASE_KEYWORDS))]
    if not _repeats(frames):
        numbered = splits[: PHASE_KEYWORDS.index("TriggerTime")]
        return next((groups for groups in numbered if _interleaved(groups)), [frames])
    places = _places(frames)
    visits: dict[int, int] = defaultdict(int)
    ranks = []
    for place in places:
        ranks.append(visits[place])
        visits[place] += 1
    clean = [groups for groups in splits if not any(map(_repeats, groups))]
    fewest = min(clean, key=len, default=None)
    # A tag that changes with every table step would shatter the phases.
    if fewest is not None and len(fewest) <= 2 * max(visits.values()) - 1:
        return fewest
    return _grouped(frames, ranks.__getitem__)
