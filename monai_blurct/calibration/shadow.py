"""Finding a ball bearing's shadow in a radiograph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from monai_blurct.errors import InputError

_LEAST_DEPTH = 0.03
_SEARCH_PX = 256


@dataclass(frozen=True, eq=False)
class Shadow:
    """The share of the beam that is missing, around the shadow; its noise; and the half widths that it reaches."""

    depth: np.ndarray
    noise: float
    centre_px: tuple[int, ...]
    reach_px: np.ndarray


def find_shadow(transmission: np.ndarray, radius_px: float) -> Shadow:
    """In an image where air is near 1. ``radius_px`` is the shadow's expected radius. An uneven field is evened."""
    smooth = ndimage.uniform_filter(transmission, max(3, round(min(radius_px / 3, min(transmission.shape) / 16)) | 1))
    box = _darkest_blob(smooth)
    centre = np.array([(side.start + side.stop) // 2 for side in box])
    half = np.array([(side.stop - side.start) / 2 for side in box])
    # Twice the half-depth width holds the penumbra of any spot that is not mostly halo.
    reach = np.ceil(2.4 * half + 8).astype(int)
    window = tuple(slice(max(0, c - r), c + r + 1) for c, r in zip(centre, reach, strict=True))
    image, smooth = transmission[window], smooth[window]
    x, y = np.meshgrid(
        *(np.arange(n) + w.start - c for n, w, c in zip(image.shape, window, centre, strict=True)), indexing="ij"
    )
    is_air = np.maximum(np.abs(x) / reach[0], np.abs(y) / reach[1]) > 0.85
    is_air = is_air if is_air.mean() > 0.1 else smooth >= np.quantile(smooth, 0.85)
    basis = np.stack([np.ones_like(image), x / reach[0], y / reach[1]], -1)
    for _ in range(4):
        field = basis @ np.linalg.lstsq(basis[is_air], image[is_air], rcond=None)[0]
        depth, blurred = 1 - image / field, 1 - smooth / field
        doubt = 1.4826 * float(np.median(np.abs(blurred[is_air] - np.median(blurred[is_air]))))
        labels = ndimage.label(blurred > max(3 * doubt, 0.002 * blurred.max()))[0]
        inside = (
            labels
            == labels[np.unravel_index(np.argmax(blurred * (np.abs(x) <= half[0]) * (np.abs(y) <= half[1])), x.shape)]
        )
        near = ndimage.binary_dilation(inside, iterations=max(2, round(0.15 * half.max())))
        clear = ~near & (np.abs(blurred) < 5 * doubt + 1e-6)
        is_air = clear if clear.mean() > 0.05 else is_air
    if max(float(side.max()) for side in (blurred * inside)[[0, -1]]) > _cut(blurred, doubt) or (blurred * inside)[
        :, [0, -1]
    ].max() > _cut(blurred, doubt):
        raise InputError(
            "the ball's shadow is cut by the image's edge, or runs into another shadow; move the ball to the middle"
        )
    extent = np.array([np.abs(axis[inside]).max() for axis in (x, y)]) + 0.15 * half + 2
    noise = 1.4826 * float(np.median(np.abs(depth[is_air])))
    padding = [
        (r - (c - w.start), r - (n - 1 - (c - w.start)))
        for r, c, w, n in zip(reach, centre, window, image.shape, strict=True)
    ]
    return Shadow(np.pad(depth * (near | is_air), padding), noise, tuple(centre.tolist()), np.minimum(extent, reach))


def _cut(depth: np.ndarray, doubt: float) -> float:
    return max(0.015 * float(depth.max()), 5 * doubt)


def _darkest_blob(smooth: np.ndarray) -> tuple[slice, ...]:
    """The box of the largest round patch at half depth.

    A collimator's shadow reaches the border, and is passed over.
    """
    step = max(1, min(smooth.shape) // _SEARCH_PX)
    small = smooth[::step, ::step]
    air = float(np.quantile(small, 0.8))
    grain = 1.4826 * float(np.median(np.abs(small[3:] - small[:-3]))) / np.sqrt(2) if len(small) > 3 else np.inf
    deepest, is_cut = air - float(small.min()), False
    levels = deepest * 0.5 ** np.arange(1, 6)
    for level in levels[levels > max(_LEAST_DEPTH / 2 * air, 4 * grain)]:
        labels, found = ndimage.label(small < air - level)[0], []
        for label, box in enumerate(ndimage.find_objects(labels), start=1):
            height, width = (side.stop - side.start for side in box)
            area = int((labels[box] == label).sum())
            is_round = area >= 12 and area > 0.6 * height * width and max(height, width) < 3 * min(height, width)
            if any(side.start == 0 or side.stop == n for side, n in zip(box, small.shape, strict=True)):
                is_cut |= is_round and area < 0.95 * height * width
            elif is_round:
                found.append((area, box))
        if found:
            return tuple(slice(side.start * step, side.stop * step) for side in max(found, key=lambda blob: blob[0])[1])
    if is_cut:
        raise InputError("the ball's shadow is cut by the image's edge; move the ball to the middle")
    raise InputError("no ball's shadow stands out in the image; give a radiograph of one ball bearing in air")
