"""Telling raw intensities from line integrals, and finding the level of air."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from monai_blurct.errors import InputError

INTENSITY, LINE_INTEGRAL = "intensity", "line-integral"
# A line integral of 50 would leave no photon, though simulations in other units reach hundreds.
_OPAQUE = 50.0
_LARGEST_SIMULATED = 1000.0


def choose_kind(samples: np.ndarray, is_integer: bool, far_side: int, stated: str | None) -> str:
    """``samples`` is (view, row, column). ``far_side`` is -1 or 1 where only that edge can be expected to see air."""
    finite = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
    highest, width = float(_despeckled(finite).max()), max(1, samples.shape[2] // 32)
    left, right = float(np.median(finite[..., :width])), float(np.median(finite[..., -width:]))
    edges = [left, right] if not far_side else [left if far_side < 0 else right]
    low, high, mean = min(edges), max(edges), float(finite.mean())
    described = f"{high:.4g} at the detector's edge and {mean:.4g} on average"
    guess = None
    if highest == low == high:
        guess = INTENSITY if mean < high else None
    elif is_integer:
        guess = INTENSITY if high > 0.1 * highest else None
    elif abs(low) <= 0.02 * highest:
        is_dense_at_one_edge = high > 0.9 * highest > 0.9 * _LARGEST_SIMULATED
        guess = (
            INTENSITY if is_dense_at_one_edge else LINE_INTEGRAL if highest < _LARGEST_SIMULATED or low == 0 else None
        )
    elif highest >= _LARGEST_SIMULATED or (
        high > max(mean, 0.75 * highest) and (highest > _OPAQUE or 0.7 < high < 1.3 or low > 1.2 * mean)
    ):
        guess = INTENSITY
    elif high < mean or (high < 0.5 * highest and low < mean):
        guess = LINE_INTEGRAL
    if (
        stated == LINE_INTEGRAL
        and guess == INTENSITY
        and (low > _OPAQUE or (0.9 < low < 1.1 and highest < 1.2 and mean < low))
    ):
        raise InputError(
            f"the values are {described}, so they are intensities and need the log; set values to intensity"
        )
    if (
        stated == INTENSITY
        and guess == LINE_INTEGRAL
        and highest < _OPAQUE
        and abs(high) <= 0.02 * highest
        and not 0.9 < highest < 1.1
    ):
        raise InputError(f"the values are {described}, so the log was already taken; set values to line-integral")
    if not (kind := stated or guess):
        raise InputError(
            f"the values are {described}, which could be intensities or line integrals; say which with --values"
        )
    return kind


def find_air_level(samples: np.ndarray) -> float:
    """The middle of the brightest cluster of values."""
    finite = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
    smooth = ndimage.uniform_filter(_despeckled(finite), (1, min(3, samples.shape[1]), 5))
    level = float(np.quantile(smooth, 0.99))
    bright = smooth >= 0.9 * level
    # Noise and an uneven field both spread the air's values, and the window has to hold them.
    reach = max(2 * float(np.median(np.abs(finite - smooth)[bright])), 0.002 * level) if level > 0 else 0.0
    for _ in range(20):
        near = smooth[np.abs(smooth - level) <= reach]
        level = float(np.median(near)) if near.size else level
    return level


def _despeckled(samples: np.ndarray) -> np.ndarray:
    """The median of three along the rows, without single hot or dead pixels."""
    if samples.shape[2] < 3:
        return samples
    a, b, c = samples[..., :-2], samples[..., 1:-1], samples[..., 2:]
    return np.pad(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)), ((0, 0), (0, 0), (1, 1)), "edge")
