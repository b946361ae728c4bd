"""Fitting an MTF to the image of a wire or disc.

Fitting the exact image to each pixel at its own distance from the centre needs no resampling or differentiation,
each of which blurs, and it is not limited by the pixels' Nyquist frequency.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from monai_blurct.metrics.radial_model import RadialImager, Sighting
from monai_blurct.metrics.radial_refinement import refine_mtf
from monai_blurct.metrics.targets import Target, surroundings
from monai_blurct.metrics.volumes import Volume
from monai_blurct.physics.mtf import MTF

_MOST_SLICES = 16
_MOST_PIXELS = 8000


@dataclass(frozen=True, eq=False)
class RadialFit:
    mtf: MTF
    centre_mm: tuple[float, float]
    radius_mm: float
    contrast_hu: float
    slices: int
    misfit: float
    """The RMS residual over the contrast."""


@dataclass(frozen=True, eq=False)
class _Estimate:
    centre_mm: np.ndarray
    radius_mm: float
    shape: np.ndarray
    """The logarithm of MTF50, the steepness and the boost."""
    residual_hu: float = math.inf


def fit_radial_mtf(volume: Volume, target: Target, is_wire: bool, wire_diameter_mm: float = 0.0) -> RadialFit:
    """First a three-parameter family of kernels with the centre and radius, then a smooth departure from it."""
    pixel_mm, image = max(volume.spacing_mm), volume.image(target.index)
    mtf50 = 0.22 / target.radius_mm if is_wire else max(min(0.4, 0.25 / pixel_mm), 0.04 / pixel_mm)
    radius = wire_diameter_mm / 2 if is_wire else target.radius_mm
    estimate = _Estimate(np.array(target.centre_mm), radius, np.array([math.log(mtf50), 2.5, 0.1]))

    def imager(reach: float) -> RadialImager:
        return RadialImager(estimate.radius_mm, is_wire, math.exp(estimate.shape[0]), pixel_mm, reach)

    # The widest surround that is still uniform is used: a kernel's tails reach far, and so may other objects.
    reach, *wider = (2.0, 3.0, 4.0) if is_wire else (1.3, 2.0, 3.0)
    for _ in range(3):
        estimate = _fit_family(image, volume, imager(reach), estimate)
    for candidate in wider:
        refit = _fit_family(image, volume, imager(candidate), estimate)
        if refit.residual_hu > 1.5 * estimate.residual_hu + 1e-3 * abs(target.contrast_hu):
            break
        estimate, reach = refit, candidate
    family, final = _family(estimate.shape), imager(reach)
    sightings = _follow(volume, target.index, estimate.centre_mm, final, final.profile(family))
    contrast = sightings[0].amplitude * float(np.ptp(final.profile(family)))
    mtf = refine_mtf(sightings, final, family, volume.spacing_mm)
    misfit = estimate.residual_hu / abs(contrast)
    return RadialFit(mtf, tuple(estimate.centre_mm), estimate.radius_mm, contrast, len(sightings), misfit)


def _family(shape: np.ndarray) -> MTF:
    return MTF.from_shape(math.exp(shape[0]), shape[1], shape[2])


def _linear_fit(shape_values: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The object's amplitude over a sloping background, and the residual."""
    design = np.c_[shape_values, np.ones(len(values)), offsets]
    weights = np.linalg.lstsq(design, values, rcond=None)[0]
    return weights, values - design @ weights


def _some(count: int) -> np.ndarray:
    return np.random.RandomState(0).permutation(count)[:_MOST_PIXELS]


def _fit_family(image: np.ndarray, volume: Volume, imager: RadialImager, start: _Estimate) -> _Estimate:
    pixels = surroundings(image, volume.spacing_mm, tuple(start.centre_mm), *imager.span_mm)
    positions, values = (x[_some(len(x))] for x in pixels)
    # The centre's shift and the radius' growth are in units of the blur's width, so that one step size suits all.
    width_mm = math.exp(-start.shape[0])
    growth_mm = 0.0 if imager.is_wire else width_mm

    def residual(x: np.ndarray) -> np.ndarray:
        offsets = positions - start.centre_mm - x[:2] * width_mm
        distance = np.linalg.norm(offsets, axis=1) - x[2] * growth_mm
        return _linear_fit(np.interp(distance, imager.distance, imager.profile(_family(x[3:]))), offsets, values)[1]

    bounds = ([-0.7, -0.7, -0.7, start.shape[0] - 1.2, 1.2, -0.9], [0.7, 0.7, 0.7, start.shape[0] + 0.9, 8, 8])
    fit = least_squares(residual, np.r_[0, 0, 0, start.shape], bounds=bounds, max_nfev=30, ftol=1e-5)
    centre, radius = start.centre_mm + fit.x[:2] * width_mm, max(0.0, start.radius_mm + fit.x[2] * growth_mm)
    return _Estimate(centre, radius, fit.x[3:], math.sqrt(2 * fit.cost / max(1, len(values) - 10)))


def _follow(
    volume: Volume, start: int, centre: np.ndarray, imager: RadialImager, profile: np.ndarray
) -> list[Sighting]:
    """The object in the first slice, and in each neighbouring one that shows it as cleanly."""

    def sight(index: int, guess: np.ndarray) -> Sighting:
        positions, values = surroundings(volume.image(index), volume.spacing_mm, tuple(guess), *imager.span_mm)
        if len(values) < 12:
            return Sighting(guess, positions, values, 0.0, math.inf)

        def fit(at: np.ndarray, used: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
            offsets = positions[used] - at
            return _linear_fit(
                np.interp(np.linalg.norm(offsets, axis=1), imager.distance, profile), offsets, values[used]
            )

        some = _some(len(values))
        at = guess + least_squares(lambda shift: fit(guess + shift, some)[1], np.zeros(2), max_nfev=15).x
        weights, residual = fit(at, slice(None))
        return Sighting(at, positions - at, values - (positions - at) @ weights[2:], weights[0], float(residual.std()))

    sightings = [first := sight(start, centre)]
    tolerated_hu = 1.5 * first.residual_hu + 1e-3 * abs(first.amplitude)
    for step in (1, -1):
        seen, index = first, start + step
        while 0 <= index < len(volume.values) and abs(index - start) <= _MOST_SLICES // 2:
            seen = sight(index, seen.centre_mm)
            is_as_strong = (0.6 if imager.is_wire else 0.9) < seen.amplitude / first.amplitude < 1.7
            if not is_as_strong or seen.residual_hu > tolerated_hu:
                break
            sightings.append(seen)
            index += step
    return sightings
