"""Finding the wire, bead or round insert in a phantom scan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from monai_blurct.errors import InputError
from monai_blurct.metrics.volumes import Volume

_MOST_SLICES_FOR_INSERTS = 48
_WIDEST_WIRE_MM, _WIDEST_UNCHECKED_MM = 4.0, 2.2
_LEAST_WIRE_QUALITY, _LEAST_INSERT_QUALITY = 8.0, 3.0


@dataclass(frozen=True)
class Target:
    """A round object in one slice. Its centre is in mm from the first pixel; a wire's radius is that of its image."""

    index: int
    centre_mm: tuple[float, float]
    radius_mm: float
    contrast_hu: float
    quality: float
    """Its contrast over whatever in its surroundings is not round about it."""


def surroundings(
    image: np.ndarray, spacing_mm: Sequence[float], centre_mm: Sequence[float], inner_mm: float, outer_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The positions (N x 2, in mm) and values of the pixels in a ring. Padding is left out."""
    ranges = [
        np.arange(max(0, math.floor((centre - outer_mm) / mm)), min(size, math.ceil((centre + outer_mm) / mm) + 1))
        for centre, mm, size in zip(centre_mm, spacing_mm, image.shape, strict=True)
    ]
    first, second = np.meshgrid(*ranges, indexing="ij")
    positions, values = np.stack([first * spacing_mm[0], second * spacing_mm[1]], -1), image[first, second]
    distance = np.linalg.norm(positions - centre_mm, axis=-1)
    chosen = (distance >= inner_mm) & (distance <= outer_mm) & np.isfinite(values)
    return positions[chosen], values[chosen].astype(float)


def find_target(volume: Volume, is_wire: bool, hint: Sequence[float] | None = None) -> Target:
    """The cleanest wire (or bead) or round insert in the scan, or the one at the voxel ``hint``."""
    near_mm = None
    if hint is None:
        indices = volume.spread_slices(10**6 if is_wire else _MOST_SLICES_FOR_INSERTS)
    else:
        index, first, second = volume.inner_index(hint)
        indices, near_mm = [index], (first * volume.spacing_mm[0], second * volume.spacing_mm[1])
    found = [target for index in indices for target in (_wires if is_wire else _inserts)(volume, index, near_mm)]
    found = [
        target for target in found if target.quality >= (_LEAST_WIRE_QUALITY if is_wire else _LEAST_INSERT_QUALITY)
    ]
    if not found:
        kind = "wire or bead" if is_wire else "round insert"
        if hint is None:
            raise InputError(f"no {kind} stands out in a uniform surround; give its voxel with --at COLUMN ROW SLICE")
        raise InputError(f"no {kind} stands out at voxel {tuple(hint)}; the order is column, row, slice, from 0")
    if not is_wire:
        found = [target for target in found if _goes_on(volume, target)] or found
        # A phantom's own outline is the last resort: it lies far off centre, and its air is often clipped.
        inner = [a for a in found if any(_encloses(b, a) for b in found)] or [a for a in found if a.radius_mm < 40]
        found = inner or found
    return max(found, key=lambda target: target.quality)


def _goes_on(volume: Volume, target: Target) -> bool:
    """Whether thin slices show it unchanged a little further on. A ripple on an object's end face does not."""
    count = math.ceil(min(target.radius_mm / 6, 1.0) / volume.step_mm) - 1
    indices = (target.index + side * count for side in (-1, 1))
    others = (
        _rated_insert(volume.image(index), volume.spacing_mm, index, np.array(target.centre_mm), target.radius_mm)
        for index in indices
        if 0 <= index < len(volume.values)
    )
    return not count or any(other and abs(other.contrast_hu / target.contrast_hu - 1) < 0.2 for other in others)


def _encloses(outer: Target, inner: Target) -> bool:
    return math.dist(outer.centre_mm, inner.centre_mm) + 1.2 * inner.radius_mm < outer.radius_mm


def _wires(volume: Volume, index: int, near_mm: tuple[float, float] | None) -> Iterator[Target]:
    image, spacing = volume.image(index), np.array(volume.spacing_mm)
    if np.isnan(image).all():
        return
    filled = np.nan_to_num(image, nan=float(np.nanmin(image)))
    smooth = ndimage.gaussian_filter(filled, np.maximum(0.25 / spacing, 0.5))
    # An opening removes what is narrower than the widest wire; the rest cannot be one.
    narrow = smooth - ndimage.grey_opening(smooth, np.maximum(5, np.round(1.2 * _WIDEST_WIRE_MM / spacing)).astype(int))
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (narrow > 0))
    if near_mm is not None:
        peaks = peaks[np.linalg.norm(peaks * spacing - near_mm, axis=1) <= max(3.0, 4 * spacing.max())]
    for peak in peaks[np.argsort(-narrow[tuple(peaks.T)])[:24]]:
        positions, values = surroundings(image, volume.spacing_mm, peak * spacing, 0, max(7.0, 7 * spacing.max()))
        distance = np.linalg.norm(positions - peak * spacing, axis=1)
        if len(values) < 25 or np.isnan(image[tuple(peak)]):
            continue
        values = values - np.median(values)
        contrast = float(values[distance <= 1.5 * spacing.max()].max())
        bright = (values > contrast / 2) & (distance < _WIDEST_WIRE_MM + spacing.max())
        radius = math.sqrt(bright.sum() * spacing.prod() / math.pi)
        around = values[(distance > 2.5 * radius + spacing.max()) & (distance < 8 * radius + 3 * spacing.max())]
        if contrast <= 0 or 2 * radius > max(_WIDEST_WIRE_MM, 3.2 * spacing.max()) or len(around) < 12:
            continue
        # A thin rod can be as narrow as a soft kernel's wire, but its top is flat.
        is_flat = (values[bright] > 0.8 * contrast).sum() > 0.25 * (
            values[distance < 2.5 * radius] > 0.2 * contrast
        ).sum()
        if is_flat and 2 * radius > max(_WIDEST_UNCHECKED_MM, 3.2 * spacing.max()):
            continue
        centre = np.average(positions[bright], 0, values[bright])
        # A ramp's wire lies at a slant, and its image is a dash.
        if np.linalg.norm(positions[bright] - centre, axis=1).max() <= 1.3 * radius + 0.6 * spacing.max():
            yield Target(index, tuple(centre), radius, contrast, contrast / (around.std() + 1 + 0.002 * contrast))


def _inserts(volume: Volume, index: int, near_mm: tuple[float, float] | None) -> Iterator[Target]:
    image, spacing = volume.image(index), np.array(volume.spacing_mm)
    if np.isnan(image).all():
        return
    smooth = ndimage.gaussian_filter(np.nan_to_num(image, nan=float(np.nanmin(image))), np.maximum(0.7 / spacing, 1))
    step = max(1, min(image.shape) // 256)
    smooth, coarse = smooth[::step, ::step], spacing * step
    seen: list[tuple[np.ndarray, float]] = []
    for level in _edge_levels(smooth):
        for mask in (smooth > level, smooth < level):
            labels = ndimage.label(mask)[0]
            sizes = np.bincount(labels.ravel())
            for label, box in enumerate(ndimage.find_objects(labels), start=1):
                height, width = ((side.stop - side.start) * mm for side, mm in zip(box, coarse, strict=True))
                if sizes[label] < 30 or abs(height - width) > 0.1 * height + 2 * coarse.max():
                    continue
                pixels = (
                    np.argwhere(ndimage.binary_fill_holes(labels[box] == label)) + [s.start for s in box]
                ) * coarse
                centre, radius = pixels.mean(0), math.sqrt(len(pixels) * coarse.prod() / math.pi)
                is_round = np.linalg.norm(pixels - centre, axis=1).max() < 1.04 * radius + 0.7 * coarse.max()
                is_new = all(np.linalg.norm(centre - c) + abs(radius - r) > 2 * coarse.max() + 0.5 for c, r in seen)
                is_meant = near_mm is None or np.linalg.norm(centre - near_mm) <= radius + 2
                if is_round and is_new and is_meant and radius >= min(2.5, 25 * spacing.max()):
                    seen.append((centre, radius))
                    if target := _rated_insert(image, volume.spacing_mm, index, centre, radius):
                        yield target


def _edge_levels(smooth: np.ndarray) -> list[float]:
    """The values at which the slope is steepest, which lie half way up each edge."""
    slope = np.hypot(*np.gradient(smooth))
    ridge = (
        (slope >= ndimage.maximum_filter(slope, 5))
        & (slope > min(3 * np.median(slope), 0.7 * slope.max()))
        & (slope > 0.5)
    )
    levels: list[float] = []
    steepest = np.argsort(-slope[ridge])[:3000]
    for value, steepness in zip(smooth[ridge][steepest], slope[ridge][steepest], strict=True):
        if len(levels) < 12 and all(abs(value - level) > max(1.2 * steepness, 12) for level in levels):
            levels.append(float(value))
    return levels


def _rated_insert(
    image: np.ndarray, spacing_mm: tuple[float, float], index: int, centre: np.ndarray, radius: float
) -> Target | None:
    reach = min(max(4.0, 5 * max(spacing_mm)), radius)
    positions, values = surroundings(image, spacing_mm, tuple(centre), radius - reach, radius + reach)
    offset = np.linalg.norm(positions - centre, axis=1) - radius
    inside, outside = values[offset < -0.6 * reach], values[offset > 0.6 * offset.max(initial=0)]
    if min(len(inside), len(outside)) < 3:
        return None
    contrast = float(inside.mean() - outside.mean())
    clutter = math.hypot(inside.std(), outside.std()) + 1
    # Values piled up at the bottom were clipped, and the edge's undershoot with them.
    is_clipped = values.min() <= -1000 and (values == values.min()).mean() > 0.03 and clutter > 3
    quality = abs(contrast) / (clutter + 0.005 * abs(contrast)) * min(1.0, radius / 6)
    return Target(index, tuple(centre), radius, contrast, min(quality, 4.0) if is_clipped else quality)
