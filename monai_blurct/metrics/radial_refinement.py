"""Letting the data bend a fitted MTF away from its smooth family, as far as their noise allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from monai_blurct.metrics.radial_model import HIGHEST_OVER_MTF50, RadialImager, Sighting
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.mtf import MTF
from monai_blurct.physics.noise import ct_noise_power

# Bumps of this width (in units of MTF50) and about this height make up the departure.
_BUMP_STEP, _BUMP_HEIGHT = 0.25, 0.06
_STIFFNESSES, _PREFERENCE_FOR_FAMILY = (0.1, 1.0, 10.0), 1.0
_RINGS = 80
_LARGEST_TEXTURED_PX = 320


def refine_mtf(
    sightings: Sequence[Sighting], imager: RadialImager, family: MTF, spacing_mm: tuple[float, float]
) -> MTF:
    """Generalised least squares on ring means, with the noise texture and the stiffness that are likeliest."""
    mtf50 = family.frequency_at(0.5)
    knots, width = np.arange(0, HIGHEST_OVER_MTF50, _BUMP_STEP) * mtf50, 0.8 * _BUMP_STEP * mtf50

    def curves(frequency: np.ndarray) -> np.ndarray:
        bumps = sum(np.exp(-0.5 * ((frequency[:, None] + sign * knots) / width) ** 2) for sign in (1, -1))
        heights = _BUMP_HEIGHT * (0.05 + family(torch.from_numpy(knots * 0.7)).numpy().clip(max=1))
        # Any kernel is a parabola near 0, where a wire's data are noisiest.
        freedom = 1 - np.exp(-((frequency[:, None] / (0.6 * mtf50)) ** 2))
        stacked: np.ndarray = np.c_[family(torch.from_numpy(frequency)).numpy(), bumps * heights * freedom]
        return stacked

    profiles = imager.matrix @ curves(imager.frequency)
    evidence = [_evidence(sighting, imager, profiles, family, spacing_mm) for sighting in sightings]
    textures = min(map(len, evidence))
    best = (math.inf, np.zeros(0))
    for texture, stiffness in itertools.product(range(textures), _STIFFNESSES):
        products, log_determinant = (sum(slice_[texture][part] for slice_ in evidence) for part in (0, 1))
        products = np.asarray(products)
        normal, projection = products[:-1, :-1] + np.diag(np.r_[0, np.full(len(knots), stiffness)]), products[:-1, -1]
        weights = np.linalg.solve(normal, projection)
        surprise = float(products[-1, -1] - weights @ projection + log_determinant + np.linalg.slogdet(normal)[1])
        surprise -= (len(knots) + _PREFERENCE_FOR_FAMILY) * math.log(stiffness)
        best = min(best, (surprise, weights), key=lambda candidate: candidate[0])

    frequency = np.linspace(0, HIGHEST_OVER_MTF50 * mtf50, 181)
    curve = curves(frequency) @ best[1]
    curve = curve / curve[0]
    # Past its first zero, a measured curve is noise.
    end = np.flatnonzero((curve <= 0.002) & (frequency > mtf50))
    count = int(end[0]) + 1 if len(end) else len(curve)
    return MTF(tuple(frequency[:count]), tuple(curve[:count].clip(min=0)))


def _evidence(
    sighting: Sighting, imager: RadialImager, profiles: np.ndarray, family: MTF, spacing_mm: tuple[float, float]
) -> list[tuple[np.ndarray, float]]:
    """Per texture: the whitened products of the curves' images and the data, and the noise's log-determinant."""
    distance = np.linalg.norm(sighting.offsets_mm, axis=1)
    ring = np.unique(np.round(_RINGS * distance / np.ptp(distance)), return_inverse=True)[1]
    count = np.bincount(ring)
    # The model is averaged over the very same pixels as the data, so the rings blur nothing.
    columns = [sighting.amplitude * np.interp(distance, imager.distance, profile) for profile in profiles.T]
    means = np.stack([np.bincount(ring, column) / count for column in (*columns, sighting.values)], 1)
    variance = sighting.residual_hu**2 + (2e-4 * sighting.amplitude) ** 2 + 0.01
    results = []
    for covariance in _ring_covariances(sighting, ring, family, spacing_mm):
        root = np.linalg.cholesky(variance * covariance)
        white, level = np.linalg.solve(root, means), np.linalg.solve(root, np.ones(len(count)))
        white -= np.outer(level, level @ white) / (level @ level)
        results.append((white.T @ white, float(2 * np.log(root.diagonal()).sum() + np.log(level @ level))))
    return results


def _ring_covariances(
    sighting: Sighting, ring: np.ndarray, family: MTF, spacing_mm: tuple[float, float]
) -> list[np.ndarray]:
    """For noise of variance 1: white, smoothed by the kernel, and as back-projection makes it."""
    count = np.bincount(ring)
    white = np.diag(1 / count)
    pixel = np.round((sighting.offsets_mm - sighting.offsets_mm.min(0)) / spacing_mm).astype(int)
    if pixel.max() > _LARGEST_TEXTURED_PX:
        # So long a rim averages noise out anyway.
        return [white * max(1.0, 0.35 / (family.frequency_at(0.5) ** 2 * math.prod(spacing_mm)))]
    grid = FourierGrid(tuple(pixel.max(0) + 1), spacing_mm, margin_px=int(pixel.max()) // 8 + 1)
    averages = torch.zeros(len(count), *grid.extended_shape)
    averages[ring, pixel[:, 0], pixel[:, 1]] = torch.from_numpy(1 / count[ring]).float()
    smoothed = family(grid.radial_frequency_per_mm()) ** 2
    smoothed /= torch.fft.irfft2(smoothed, s=grid.extended_shape)[0, 0]
    flat = averages.flatten(1).double()
    textured = (
        flat @ grid.filter(averages, power).flatten(1).double().T for power in (smoothed, ct_noise_power(grid, family))
    )
    return [white, *(0.96 * covariance.numpy() + 0.04 * white for covariance in textured)]
