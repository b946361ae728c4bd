"""Sharp slices, from which training pairs are simulated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from monai_blurct.data.discovery import FoundScan, find_scans
from monai_blurct.data.scans import PathLike, read_scan
from monai_blurct.engines.holdout import Holdout
from monai_blurct.errors import InputError
from monai_blurct.metrics.volumes import Volume
from monai_blurct.physics.padding import fill_padding
from monai_blurct.progress import with_progress
from monai_blurct.sampling import spread

Anatomy = list[tuple[Tensor, float]]
"""Slices with their padding filled, each with its pixel size."""


class SliceData:
    """Reads scans on first use, so that a config can be checked without them.

    Args:
        exclude: names of files or folders under ``dataset_dir`` to leave out.
        validation_share: the share of patients held out, or of slices where there is one patient.
        most_slices: bounds the memory; slices are taken evenly from every scan.
    """

    def __init__(
        self, dataset_dir: PathLike, exclude: Sequence[str] = (), validation_share: float = 0.0, most_slices: int = 600
    ) -> None:
        self.dataset_dir, self.exclude = dataset_dir, exclude
        self.validation_share, self.most_slices = validation_share, most_slices

    @property
    def training(self) -> Anatomy:
        return self._split[0]

    @property
    def validation(self) -> Anatomy:
        return self._split[1]

    @property
    def holdout(self) -> Holdout:
        return self._split[2]

    @cached_property
    def _split(self) -> tuple[Anatomy, Anatomy, Holdout]:
        split = split_anatomy(
            find_scans(Path(str(self.dataset_dir)), self.exclude), self.validation_share, self.most_slices
        )
        if self.validation_share and not split[2].is_usable:
            raise InputError(f"{self.dataset_dir}: it has too few slices to hold some out for validation; give more")
        return split


def split_anatomy(
    scans: list[FoundScan], validation_share: float, most_slices: int
) -> tuple[Anatomy, Anatomy, Holdout]:
    scans = spread(scans, most_slices)
    most = max(1, 2 * most_slices // len(scans)) if len(scans) > 1 else most_slices
    slices = [(scan.patient, *_anatomy(scan, most)) for scan in with_progress(scans, "Reading scans")]
    holdout = Holdout([(patient, heights) for patient, heights, _ in slices], validation_share)
    parts = [holdout.split(index, images) for index, (_, _, images) in enumerate(slices)]
    training, validation = ([item for part in parts for item in part[side]] for side in (0, 1))
    return training, validation, holdout


def _anatomy(found: FoundScan, most_slices: int) -> tuple[list[float], list[tuple[Tensor, float]]]:
    """Heights in the patient, and slices with their padding filled."""
    scan = read_scan(found.thinned(most_slices), allow_uneven=True)
    volume = Volume.of(scan)
    indices, pixel_mm = volume.spread_slices(most_slices), sum(volume.spacing_mm) / 2
    heights = [float(scan.affine[2, 3] + index * scan.affine[2, volume.axis]) for index in indices]
    return heights, [(filled(torch.from_numpy(volume.image(index))), pixel_mm) for index in indices]


def filled(image: Tensor) -> Tensor:
    """With its padding, which is NaN, continued from the rest."""
    return fill_padding(image.nan_to_num()[None, None], image.isnan()[None, None])[0, 0].contiguous()
