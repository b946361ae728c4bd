"""The liver from one seed: region growing between thresholds from the histogram, with leaks cut off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from monai.data import MetaTensor
from scipy import ndimage
from skimage.segmentation import watershed
from torch.nn import functional

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory

_WORKING_MM = 2.25
_SEED_RADIUS_MM = 14.0
_TISSUE_HU = (-20.0, 300.0)
_NECK_MM = 9.0
_REGROWTH_MM = 7.0
_CLOSING_MM = 7.0
_SPREADS = 2.8
_LEAST_SPREAD_HU = 6.5


@dataclass(frozen=True)
class Segmentation:
    """A mask like the scan, with the thresholds that were used."""

    mask: MetaTensor
    volume_ml: float
    thresholds_hu: tuple[float, float]


def segment_liver(
    scan: MetaTensor, seed: Sequence[int], thresholds_hu: Sequence[float] | None = None, neck_mm: float = _NECK_MM
) -> Segmentation:
    """Grow a ``(1, column, row, slice)`` scan in HU from the voxel ``seed``. Vessels and enclosed lesions are included.

    Args:
        thresholds_hu: (low, high). By default they come from the grown region's own histogram, so the result
            hardly depends on the seed.
        neck_mm: connections thinner than twice this are cut.
    """
    if not isinstance(scan, MetaTensor) or scan.ndim != 4 or len(scan) != 1:
        raise InputError("segmenting takes one channel-first 3D MetaTensor")
    if uneven := scan.meta.get(keys.UNEVEN):
        raise InputError(f"{uneven}, so the scan is no 3D volume; export the whole series")
    shape, spacing = np.array(scan.shape[1:]), scan.affine[:3, :3].norm(dim=0).numpy()
    if len(seed) != 3 or not all(0 <= index < n for index, n in zip(seed, shape, strict=True)):
        raise InputError(
            f"the seed {tuple(seed)} is outside the {' x '.join(map(str, shape))} voxels; the order is column, "
            "row, slice, from 0"
        )
    if not 0 < neck_mm < 100 or (thresholds_hu is not None and not thresholds_hu[0] < thresholds_hu[1]):
        raise InputError("the neck must be from 0 to 100 mm, and the thresholds (low, high)")
    # Distances are only true between cubic voxels, so thick slices are interpolated.
    step_mm = min(_WORKING_MM, float(np.prod(shape * spacing)) ** (1 / 3) / 48)
    size = np.maximum(1, np.round(shape * spacing / step_mm)).astype(int)
    check_memory(100 * size.prod(), "segmenting it", "crop the scan")
    values = functional.adaptive_avg_pool3d(
        scan.as_tensor().detach().cpu().float().clamp(-200, 400), np.minimum(size, shape).tolist()
    )
    coarse, steps = (
        functional.interpolate(values[None], size.tolist(), mode="trilinear")[0, 0].numpy(),
        spacing * shape / size,
    )
    grower = _Grower(coarse, steps, (np.array(seed) + 0.5) * size / shape - 0.5, neck_mm)

    nearby = grower.smooth[grower.from_seed_mm <= max(4.0, steps.max())]
    if thresholds_hu is None and not _TISSUE_HU[0] < (level := float(np.median(nearby))) < _TISSUE_HU[1]:
        found = "air" if level < -180 else "fat" if level < 0 else "bone or a vessel"
        raise InputError(
            f"the seed {tuple(seed)} lies in {found}, not in the liver; the order is column, row, slice, from 0"
        )
    around = grower.smooth[(grower.from_seed_mm <= _SEED_RADIUS_MM) & (grower.smooth > _TISSUE_HU[0])]
    low, high = _thresholds(around) if thresholds_hu is None else thresholds_hu
    for _ in range(4 * (thresholds_hu is None)):
        last, (low, high) = (low, high), _thresholds(grower.smooth[grower.core(low, high)[0]])
        if np.allclose(last, (low, high), atol=0.5):
            break
    region = ndimage.gaussian_filter(grower.region(low, high).astype(np.float32), 1.5 / steps)
    share = functional.interpolate(torch.from_numpy(region)[None, None], shape.tolist(), mode="trilinear")[0]
    mask = MetaTensor((share > 0.5).to(torch.uint8), affine=scan.affine.clone())
    voxel_ml = abs(float(scan.affine[:3, :3].det())) / 1000
    return Segmentation(mask, int(mask.count_nonzero()) * voxel_ml, (float(low), float(high)))


def _thresholds(values: np.ndarray) -> tuple[float, float]:
    """About the histogram's peak, by its width at half height on each side."""
    counts = ndimage.gaussian_filter1d(np.histogram(values, np.arange(-200.5, 401))[0].astype(float), 2)
    peak, thin = int(counts.argmax()), np.flatnonzero(np.r_[0, counts, 0] < counts.max() / 2) - 1
    below, above = (
        max(_LEAST_SPREAD_HU, width / 1.177) for width in (peak - thin[thin < peak][-1], thin[thin > peak][0] - peak)
    )
    return peak - 200 - _SPREADS * below, peak - 200 + _SPREADS * above


class _Grower:
    def __init__(self, image: np.ndarray, steps_mm: np.ndarray, seed: np.ndarray, neck_mm: float) -> None:
        self.image, self.steps, self.neck_mm = image, steps_mm, neck_mm
        self.smooth = ndimage.gaussian_filter(image, 1.6 / steps_mm)
        offsets = np.meshgrid(
            *((np.arange(n) - s) * mm for n, s, mm in zip(image.shape, seed, steps_mm, strict=True)),
            indexing="ij",
            sparse=True,
        )
        self.from_seed_mm = np.sqrt(sum(offset.astype(np.float32) ** 2 for offset in offsets))

    def depth_mm(self, mask: np.ndarray) -> np.ndarray:
        depth: np.ndarray = (
            ndimage.distance_transform_edt(mask, self.steps) if not mask.all() else np.full(mask.shape, 1e3)
        )
        return depth

    def core(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The thick part that the seed lies in, the other thick parts, and all that lies between the thresholds."""
        between = (self.smooth >= low) & (self.smooth <= high)
        # Bright vessels would riddle the organ with holes. Dark planes are what parts it from its neighbours.
        candidate = between | (
            (self.smooth > high) & (ndimage.gaussian_filter(between.astype(np.float32), 4 / self.steps) > 0.55)
        )
        candidate = _without_small_holes(candidate, 400 / np.prod(self.steps[:2]))
        depth = self.depth_mm(candidate)
        for neck_mm in self.neck_mm * np.array([1, 0.6, 0.3]):
            labels, count = ndimage.label(depth > neck_mm)
            is_near = (labels > 0) & (self.from_seed_mm < 3 * neck_mm + 6)
            if is_near.any():
                sizes = np.bincount(labels.ravel(), minlength=count + 1)
                own = max(np.unique(labels[is_near]), key=lambda label: sizes[label])
                return labels == own, (labels > 0) & (labels != own), candidate
        raise InputError(
            f"no solid region of {low:.0f} to {high:.0f} HU lies at the seed; choose a voxel well inside the liver"
        )

    def region(self, low: float, high: float) -> np.ndarray:
        core, others, candidate = self.core(low, high)
        # Near the core, parts that enhance somewhat more belong to it too.
        candidate |= (self.smooth > high) & (self.smooth < high + 0.3 * (high - low))
        reached = candidate & (self.depth_mm(~core) <= self.neck_mm + _REGROWTH_MM)
        region = watershed(-self.depth_mm(candidate), core + 2 * others, mask=reached | others) == 1
        # What regrew into a thin layer of muscle or diaphragm is opened away.
        region = self.depth_mm(~(self.depth_mm(region) > 3.5)) <= 3.5
        labels = ndimage.label(region)[0]
        region = np.isin(labels, np.unique(labels[core & region])) | core
        closed = self.depth_mm(self.depth_mm(~region) <= _CLOSING_MM) > _CLOSING_MM
        region = _without_small_holes(region | (closed & (self.smooth > -10)), np.inf) & (self.smooth > -60)
        # The thresholds lie near the organ's own level, and its edge lies half way to its neighbour's.
        outside = ndimage.minimum_filter(self.image, 5).clip(min=-110, max=low)
        rim = (
            (self.depth_mm(~region) <= 1.8 * self.steps.max())
            & (self.image > ((low + high) / 2 + outside) / 2)
            & (self.image < high)
        )
        grown: np.ndarray = region | rim
        return grown


def _without_small_holes(mask: np.ndarray, largest_px: float) -> np.ndarray:
    """In each slice."""
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[:, :, 1] = ndimage.generate_binary_structure(2, 1)
    labels = ndimage.label(~mask, in_plane)[0]
    is_hole = np.bincount(labels.ravel()) <= largest_px
    is_hole[np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])] = False
    filled: np.ndarray = mask | is_hole[labels]
    return filled
