"""The natural image quality evaluator (Mittal, Soundararajan and Bovik, 2013), against sharp CT.

The pristine model is fitted on sharp-kernel CT, not on photographs, so scores are not comparable with published ones.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import cache
from importlib.resources import files

import numpy as np
import torch
from scipy.special import gamma

from monai_blurct.errors import InputError
from monai_blurct.metrics.contrast import blocks, normalised_contrast

PATCH_PX = 48
_SHAPES = np.arange(0.2, 10, 0.001)
_MOMENT_RATIOS = gamma(2 / _SHAPES) ** 2 / (gamma(1 / _SHAPES) * gamma(3 / _SHAPES))


def niqe(image: np.ndarray) -> float:
    """The distance from sharp CT (lower is better) of a (row, column) image with grey values from 0 to 255."""
    if min(image.shape) < 2 * PATCH_PX:
        raise InputError(f"NIQE needs slices of at least {2 * PATCH_PX} pixels a side")
    features = patch_features(image)
    if len(features) < 2:
        return float("nan")
    mean, covariance = _pristine_model()
    return gaussian_distance(mean, covariance, features.mean(0), np.cov(features.T))


def gaussian_distance(mean: np.ndarray, covariance: np.ndarray, other_mean: np.ndarray, other: np.ndarray) -> float:
    difference = mean - other_mean
    return float(np.sqrt(difference @ np.linalg.pinv((covariance + other) / 2, hermitian=True) @ difference))


def fit_pristine_model(images: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    features = np.concatenate([patch_features(image) for image in images])
    return features.mean(0), np.cov(features.T)


def patch_features(image: np.ndarray) -> np.ndarray:
    """36 features for each patch that shows the object: air and padding are blank, and have no statistics."""
    image = image[: image.shape[0] // PATCH_PX * PATCH_PX, : image.shape[1] // PATCH_PX * PATCH_PX].astype(float)
    half = torch.nn.functional.interpolate(
        torch.from_numpy(image)[None, None], scale_factor=0.5, mode="bicubic", antialias=True
    )
    tiles = blocks(image, PATCH_PX)
    shown = ((tiles > 8).mean((1, 2)) > 0.75) & (tiles.std((1, 2)) > 0.05)
    columns = []
    for scaled, size in ((image, PATCH_PX), (half[0, 0].numpy(), PATCH_PX // 2)):
        contrast = blocks(normalised_contrast(scaled)[0], size)[shown]
        shape, _, left, right = asymmetric_gaussian_fit(contrast)
        columns += [shape, (left + right) / 2]
        for shift in ((0, 1), (1, 0), (1, 1), (1, -1)):
            columns += asymmetric_gaussian_fit(contrast * np.roll(contrast, shift, (1, 2)))
    return np.stack(columns, 1)


def asymmetric_gaussian_fit(samples: np.ndarray) -> list[np.ndarray]:
    """Shape, mean, and left and right scale of a generalised Gaussian for each ``(N, H, W)`` patch, by moments."""
    left, right = (
        np.sqrt((samples**2 * side).sum((1, 2)) / np.maximum(side.sum((1, 2)), 1) + 1e-20)
        for side in (samples < 0, samples > 0)
    )
    skew = left / right
    ratio = np.abs(samples).mean((1, 2)) ** 2 / ((samples**2).mean((1, 2)) + 1e-20)
    shape = np.interp(ratio * (skew**3 + 1) * (skew + 1) / (skew**2 + 1) ** 2, _MOMENT_RATIOS, _SHAPES)
    left, right = (side * np.sqrt(gamma(1 / shape) / gamma(3 / shape)) for side in (left, right))
    return [shape, (right - left) * gamma(2 / shape) / gamma(1 / shape), left, right]


@cache
def _pristine_model() -> tuple[np.ndarray, np.ndarray]:
    model = json.loads((files("monai_blurct.metrics") / "niqe_sharp_ct.json").read_text("utf-8"))
    return np.array(model["mean"]), np.array(model["covariance"])
