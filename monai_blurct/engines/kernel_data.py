"""The slices that kernel synthesis trains and validates on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from monai.data import MetaTensor
from torch import Tensor

from monai_blurct import keys
from monai_blurct.calibration.matching import MatchedSlices, match_slices
from monai_blurct.calibration.pair import MOST_SLICES, profile_of_matched
from monai_blurct.calibration.spectra import fit_profile
from monai_blurct.data.discovery import FoundScan, find_scans, paired_scans
from monai_blurct.data.scans import PathLike, read_scan
from monai_blurct.engines.holdout import Holdout
from monai_blurct.engines.scenes import Scene
from monai_blurct.engines.slice_data import filled, split_anatomy
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.progress import with_progress
from monai_blurct.sampling import spread


@dataclass
class KernelMaterial:
    """Slices with their pixel size, from which pairs are simulated, and real pairs grouped by their profile."""

    anatomy: list[tuple[Tensor, float]] = field(default_factory=list)
    pairs: list[list[Scene]] = field(default_factory=list)


class KernelTrainingData:
    """Reads scans on first use, so that a config can be checked without them.

    Args:
        dataset_dir: CT scans in any kernel; the sharper the better.
        target_dir: the same scans in the wanted kernel. With it, real pairs are trained and validated on.
        pairs: further [source, target] paths, each of one scan in two kernels. Both directions are trained.
        exclude: names of files or folders under ``dataset_dir`` to leave out.
        validation_share: the share of patients held out, or of slices where there is one patient.
        most_slices: bounds the memory; slices are taken evenly from every scan.
    """

    def __init__(
        self,
        dataset_dir: PathLike,
        target_dir: PathLike | None = None,
        pairs: Sequence[Sequence[PathLike]] = (),
        exclude: Sequence[str] = (),
        validation_share: float = 0.0,
        most_slices: int = 600,
    ) -> None:
        self.dataset_dir, self.target_dir, self.pairs, self.exclude = dataset_dir, target_dir, pairs, exclude
        self.validation_share, self.most_slices = validation_share, most_slices

    @property
    def training(self) -> KernelMaterial:
        return self._split[0]

    @property
    def validation(self) -> KernelMaterial:
        return self._split[1]

    @property
    def holdout(self) -> Holdout:
        return self._split[2]

    def bundle_files(self) -> dict[str, Any]:
        """With pairs of one kind, a fine-tuned bundle carries the profile that it was trained with."""
        groups = self.training.pairs if self.target_dir is not None else []
        return {"configs/profile.json": groups[0][0].profile.to_dict()} if len(groups) == 1 else {}

    @cached_property
    def _split(self) -> tuple[KernelMaterial, KernelMaterial, Holdout]:
        scans = find_scans(Path(str(self.dataset_dir)), self.exclude)
        if self.target_dir is None:
            trained, held, holdout = split_anatomy(scans, self.validation_share, self.most_slices)
            training, validation = KernelMaterial(trained), KernelMaterial(held)
        else:
            pairs = paired_scans(scans, find_scans(Path(str(self.target_dir))), Path(str(self.target_dir)))
            training, validation, holdout = self._split_pairs(spread(pairs, self.most_slices // 4))
        if self.validation_share and not holdout.is_usable:
            raise InputError(f"{self.dataset_dir}: it has too few slices to hold some out for validation; give more")
        for paths in self.pairs:
            if isinstance(paths, str) or len(paths) != 2:
                raise InputError(f"pairs holds [source, target] paths, not {paths}")
            a, b = (read_scan(path, allow_uneven=True) for path in paths)
            for matched in (match_slices(a, b, 4 * MOST_SLICES), match_slices(b, a, 4 * MOST_SLICES)):
                training.pairs.append(_scenes_with_several_profiles(matched))
        return training, validation, holdout

    def _split_pairs(self, pairs: list[tuple[FoundScan, FoundScan]]) -> tuple[KernelMaterial, KernelMaterial, Holdout]:
        most = max(4, self.most_slices // len(pairs))
        matches = [_matched(source, target, most) for source, target in with_progress(pairs, "Reading pairs")]
        heights = [
            (source.patient, matched.heights_mm) for (source, _), (matched, _) in zip(pairs, matches, strict=True)
        ]
        holdout, training, validation = Holdout(heights, self.validation_share), KernelMaterial(), KernelMaterial()
        for names in dict.fromkeys(names for _, names in matches):
            alike = [
                (matched, *holdout.split(i, matched.pairs)) for i, (matched, n) in enumerate(matches) if n == names
            ]
            # Like the weights, the profile never sees the validation slices, unless its kernels have no others.
            fullest, trained, held = max(alike, key=lambda item: len(item[1]))
            profile = profile_of_matched(replace(fullest, pairs=spread(trained or held, MOST_SLICES)), *names)
            for side, material in enumerate((training, validation), start=1):
                scenes = [s for item in alike for s in _scenes(replace(item[0], pairs=item[side]), profile)]  # type: ignore[arg-type]
                material.pairs += [scenes] if scenes else []
        return training, validation, holdout


def _matched(source: FoundScan, target: FoundScan, most: int) -> tuple[MatchedSlices, tuple[str, str]]:
    """The pair's slices, checked to be one acquisition, and its kernels."""
    scans: list[MetaTensor] = [read_scan(s, allow_uneven=True) for s in source.thinned_with(target, most)]
    try:
        matched = match_slices(scans[0], scans[1], most)
        profile_of_matched(replace(matched, pairs=spread(matched.pairs, 2)), "source", "target")
    except InputError as error:
        raise InputError(f"{source.source.path} and {target.source.path}: {error}") from error
    return matched, (scans[0].meta[keys.KERNEL] or "source", scans[1].meta[keys.KERNEL] or "target")


def _scenes(matched: MatchedSlices, profile: KernelProfile) -> list[Scene]:
    return [
        Scene(filled(source), target.masked_fill(source.isnan(), math.nan), matched.spacing_mm, profile)
        for source, target in matched.pairs
    ]


def _scenes_with_several_profiles(matched: MatchedSlices) -> list[Scene]:
    """Half with the whole scan's profile, half with that of some other single slice, as users may bring."""
    singles = spread(matched.pairs, 9)
    profiles = [fit_profile([pair], matched.spacing_mm) for pair in singles]
    scenes = _scenes(matched, profile_of_matched(matched, "source", "target"))
    others = [
        replace(s, profile=profiles[(n + step) % len(profiles)]) for step in (2, 4, 7) for n, s in enumerate(scenes)
    ]
    return 3 * scenes + others
