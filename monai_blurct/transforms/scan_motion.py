"""Rigid motion during the gantry's rotation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.padding import find_padding
from monai_blurct.tomography import Projector, ScanGeometry, VoxelGrid, fdk
from monai_blurct.transforms.drawn import DrawnTransform
from monai_blurct.transforms.keyed import KeyedTransform, RandKeyedTransform
from monai_blurct.transforms.ranges import checked_range
from monai_blurct.transforms.slicewise import Slices, Spacing

_SOURCE_TO_AXIS_MM = 570.0


class ScanMotion(Transform):
    """Scans each slice of an image in HU with a fan beam while it moves, which gives streaks and doubled edges.

    Only the difference from a still scan is added, so without motion nothing changes. The image keeps its mean place.

    Args:
        shift_mm: the whole movement, along the slice's two axes.
        turn_deg: the whole turn about the slice's centre.
        start_deg: where the gantry starts.
        moment: the middle of the movement, as a share of the rotation.
        duration: its length, likewise; 1 is a steady drift, and near 0 a jerk.
        spacing_mm: the pixel size, for images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        shift_mm: Sequence[float] = (0.0, 0.0),
        turn_deg: float = 0.0,
        start_deg: float = 0.0,
        moment: float = 0.5,
        duration: float = 1.0,
        spacing_mm: Spacing = None,
    ) -> None:
        if len(shift_mm) != 2 or not (
            math.hypot(*shift_mm) <= 100 and abs(turn_deg) <= 45 and 0 <= moment <= 1 and 0 < duration <= 1
        ):
            raise InputError(
                "shift_mm is a pair of up to 100 mm, turn_deg up to 45, and moment and duration are from 0 to 1"
            )
        self.shift_mm, self.turn_deg, self.start_deg = shift_mm, turn_deg, start_deg
        self.moment, self.duration, self.spacing_mm = moment, duration, spacing_mm

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        slices = Slices(img, self.spacing_mm)
        (columns, rows), (across, down) = slices.shape, slices.spacing_mm
        grid = VoxelGrid((columns, 1, rows), (across, 1, down))
        still, moved = self._geometries(
            math.hypot(columns * across, rows * down) / 2, min(across, down), max(columns, rows)
        )
        projectors = Projector(moved, grid), Projector(still, grid)

        def scanned(chunk: Tensor) -> Tensor:
            padding = find_padding(chunk, slices.declared_padding_hu)
            density = ((chunk + 1000).clamp(min=0) * ~padding).transpose(1, 2)
            change = torch.stack([fdk(views, still, grid) for views in projectors[0](density) - projectors[1](density)])
            return chunk + change.transpose(1, 2) * ~padding

        return slices.map(scanned)

    def _geometries(self, radius_mm: float, pixel_mm: float, side_px: int) -> tuple[ScanGeometry, ScanGeometry]:
        radius_mm += math.hypot(*self.shift_mm)
        sad_mm, views = max(_SOURCE_TO_AXIS_MM, 2 * radius_mm), max(90, round(1.4 * side_px))
        columns = math.ceil(2 * radius_mm / math.sqrt(1 - (radius_mm / sad_mm) ** 2) / pixel_mm)
        time = (np.arange(views) + 0.5) / views
        still = ScanGeometry(
            (self.start_deg + 360 * time).tolist(), (columns, 1), 2 * pixel_mm, sad_mm, 2 * sad_mm, "fan"
        )
        progress = ((time - self.moment) / self.duration).clip(-0.5, 0.5)
        progress -= progress.mean()
        # The patient's movement is the scanner's, the other way.
        radians, (x, z) = np.radians(still.angles_deg), self.shift_mm
        sideways, nearer = (
            progress * (x * np.cos(radians) - z * np.sin(radians)),
            progress * (x * np.sin(radians) + z * np.cos(radians)),
        )
        angles = np.array(still.angles_deg) - self.turn_deg * progress
        return still, replace(
            still, angles_deg=angles.tolist(), axis_offset_mm=sideways.tolist(), sad_mm=(sad_mm - nearer).tolist()
        )


class RandScanMotion(DrawnTransform):
    """:class:`ScanMotion` in a random direction, at a random time; its size, turn and duration are drawn evenly."""

    def __init__(
        self,
        prob: float = 0.1,
        shift_range_mm: Sequence[float] = (1.0, 10.0),
        turn_range_deg: Sequence[float] = (-2.0, 2.0),
        duration_range: Sequence[float] = (0.1, 1.0),
        spacing_mm: Spacing = None,
    ) -> None:
        super().__init__(prob)
        self.shift_range_mm = checked_range("shift_range_mm", shift_range_mm, 0)
        self.turn_range_deg = checked_range("turn_range_deg", turn_range_deg, -45)
        self.duration_range, self.spacing_mm = checked_range("duration_range", duration_range, 1e-3), spacing_mm

    def draw(self) -> Transform:
        shift, turn, duration = (
            self.R.uniform(*ends) for ends in (self.shift_range_mm, self.turn_range_deg, self.duration_range)
        )
        heading, start = self.R.uniform(0, 2 * math.pi), self.R.uniform(0, 360)
        moment = 0.5 + (1 - max(duration, 0.3)) * self.R.uniform(-0.5, 0.5)
        return ScanMotion(
            (shift * math.cos(heading), shift * math.sin(heading)), turn, start, moment, duration, self.spacing_mm
        )


class ScanMotiond(KeyedTransform):
    """Dictionary form of :class:`ScanMotion`."""

    def __init__(
        self,
        keys: KeysCollection,
        shift_mm: Sequence[float] = (0.0, 0.0),
        turn_deg: float = 0.0,
        start_deg: float = 0.0,
        moment: float = 0.5,
        duration: float = 1.0,
        spacing_mm: Spacing = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = ScanMotion(shift_mm, turn_deg, start_deg, moment, duration, spacing_mm)
        super().__init__(keys, transform, allow_missing_keys)


ScanMotionD = ScanMotionDict = ScanMotiond


class RandScanMotiond(RandKeyedTransform):
    """Dictionary form of :class:`RandScanMotion`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        shift_range_mm: Sequence[float] = (1.0, 10.0),
        turn_range_deg: Sequence[float] = (-2.0, 2.0),
        duration_range: Sequence[float] = (0.1, 1.0),
        spacing_mm: Spacing = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandScanMotion(prob, shift_range_mm, turn_range_deg, duration_range, spacing_mm)
        super().__init__(keys, transform, allow_missing_keys)


RandScanMotionD = RandScanMotionDict = RandScanMotiond
