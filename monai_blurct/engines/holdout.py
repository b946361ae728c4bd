"""Which slices validate: whole patients where there are several, else slabs of the one."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from monai_blurct.errors import InputError

Item = TypeVar("Item")
# Slices closer than this show nearly the same anatomy, and often share raw data.
_GUARD_MM = 3.0


class Holdout:
    """A repeatable split of scans, each given as its patient and its slices' heights in mm."""

    def __init__(self, scans: Sequence[tuple[str, Sequence[float]]], share: float) -> None:
        if not 0 <= share <= 1:
            raise InputError(f"validation_share must be from 0 to 1, not {share}")
        patients = sorted({patient for patient, _ in scans}, key=lambda name: hashlib.sha256(name.encode()).digest())
        heights = [np.round(np.asarray(scan, dtype=float), 2) for _, scan in scans]
        if len(patients) > 1 or share in (0, 1):
            count = round(share * len(patients))
            count = min(len(patients) - 1, max(1, count)) if 0 < share < 1 else count
            self._held = [np.full(len(scan), patient in patients[:count]) for patient, scan in scans]
            self._trained = [~held for held in self._held]
            self.description, self.is_usable = f"{count} of {len(patients)} patients", True
            return
        # By height, so that a slice's twin in another series or phase goes the same way.
        levels = np.unique(np.concatenate(heights))
        count = max(1, round(share * len(levels)))
        slabs = min(count, 4)
        starts = [int((n + 0.5) * len(levels) / slabs - count / slabs / 2) for n in range(slabs)]
        held = np.concatenate([levels[start : start + count // slabs] for start in starts])
        gaps = [np.abs(scan[:, None] - held).min(1) for scan in heights]
        leaves_enough = (np.concatenate(gaps) >= _GUARD_MM).mean() >= 1 / 3
        self._held = [gap == 0 for gap in gaps]
        self._trained = [gap >= _GUARD_MM if leaves_enough else gap > 0 for gap in gaps]
        self.description = f"{len(held)} of one patient's {len(levels)} slice positions"
        self.is_usable = len(held) < len(levels)

    def split(self, scan: int, slices: Sequence[Item]) -> tuple[list[Item], list[Item]]:
        """That scan's slices for training, and for validation."""
        return list(compress(slices, self._trained[scan])), list(compress(slices, self._held[scan]))
