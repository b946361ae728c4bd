"""The slices that kernel synthesis trains and validates on."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
from torch import Tensor

from monai_blurct import keys
from monai_blurct.calibration.matching import MatchedSlices, match_slices
from monai_blurct.calibration.pair import MOST_SLICES, profile_of_matched
from monai_blurct.data.discovery import FoundScan, find_scans
from monai_blurct.data.scans import PathLike, read_scan
from monai_blurct.engines.scenes import Scene
from monai_blurct.errors import InputError
from monai_blurct.physics.padding import fill_padding, find_padding
from monai_blurct.physics.slices import slice_axis

Item = TypeVar("Item")


@dataclass
class KernelMaterial:
    """Slices with their pixel size, from which pairs are simulated, and groups of real pairs."""

    anatomy: list[tuple[Tensor, float]] = field(default_factory=list)
    pairs: list[list[Scene]] = field(default_factory=list)


class KernelTrainingData:
    """Reads scans on first use, so that a config can be checked without them.

    Args:
        dataset_dir: CT scans in any kernel.
        pairs: [source, target] paths, each of one scan in two kernels. Both directions are trained.
        exclude: names of files or folders under ``dataset_dir`` to leave out.
        most_slices: bounds the memory; slices are taken evenly from every scan.
    """

    def __init__(
        self,
        dataset_dir: PathLike,
        pairs: Sequence[Sequence[PathLike]] = (),
        exclude: Sequence[str] = (),
        most_slices: int = 2000,
    ) -> None:
        self.dataset_dir, self.pairs, self.exclude, self.most_slices = dataset_dir, pairs, exclude, most_slices

    @cached_property
    def training(self) -> KernelMaterial:
        scans = find_scans(Path(str(self.dataset_dir)), self.exclude)
        per_scan = max(1, self.most_slices // len(scans))
        material = KernelMaterial([item for scan in scans for item in read_anatomy(scan, per_scan)])
        for paths in self.pairs:
            if len(paths) != 2:
                raise InputError(f"pairs holds [source, target] paths, not {paths}")
            a, b = (read_scan(path, allow_uneven=True) for path in paths)
            for source, target in ((a, b), (b, a)):
                material.pairs.append(real_scenes(match_slices(source, target, 4 * MOST_SLICES)))
        return material


def spread(items: Sequence[Item], most: int) -> list[Item]:
    count = min(most, len(items))
    return [items[int((n + 0.5) * len(items) / count)] for n in range(count)]


def read_anatomy(found: FoundScan, most_slices: int) -> list[tuple[Tensor, float]]:
    scan = read_scan(found.thinned(most_slices), allow_uneven=True)
    affine = scan.affine.numpy()
    axis = slice_axis(affine, scan.shape[1:])
    pixel_mm = float(np.delete(np.linalg.norm(affine[:3, :3], axis=0), axis).mean())
    declared = json.loads(scan.meta[keys.PADDING_HU])
    images = spread(scan.as_tensor()[0].movedim(axis, 0).unbind(), most_slices)
    return [(filled(image, find_padding(image, declared)), pixel_mm) for image in images]


def real_scenes(matched: MatchedSlices) -> list[Scene]:
    profile = profile_of_matched(matched, "source", "target")
    return [
        Scene(filled(source, source.isnan()), target.masked_fill(source.isnan(), math.nan), matched.spacing_mm, profile)
        for source, target in matched.pairs
    ]


def filled(image: Tensor, padding: Tensor) -> Tensor:
    return fill_padding(image.nan_to_num()[None, None], padding[None, None])[0, 0].contiguous()
