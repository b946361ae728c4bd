"""The focal spot's map, from a radiograph of a ball bearing (Hu et al., equations 1 to 3)."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, interpolate, ndimage, optimize, special

from monai_blurct.calibration.shadow import Shadow, find_shadow
from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA, FocalSpot

logger = logging.getLogger(__name__)
_OPAQUE = 200.0
_LARGEST_SIZE_ERROR = 0.1
_WIDEST_SHADOW_PX = 60
_LEAST_PIXELS_ACROSS = 8
_FINEST_CYCLES = 6.0


@dataclass(frozen=True)
class SpotCalibration:
    """The spot, where its shadow was found as (column, row), and how well the model fits."""

    spot: FocalSpot
    centre_px: tuple[int, ...]
    size_factor: float
    """The shadow's fitted size over that of the stated ball and distances."""
    misfit: float
    """The RMS residual as a share of the shadow's depth, beyond what noise explains."""


def calibrate_spot(
    transmission: np.ndarray,
    pixel_mm: float | Sequence[float],
    ball_mm: float,
    sod_mm: float,
    sdd_mm: float,
    detector_blur_mm: float = 0.0,
) -> SpotCalibration:
    """Deconvolve the ball's shadow from its (column, row) image, in which air is near 1.

    The ball's attenuation is fitted, so it may be of any metal.

    Args:
        ball_mm: the ball's diameter.
        sod_mm, sdd_mm: from the source to the ball's centre, and to the detector.
        detector_blur_mm: the FWHM of the detector's own blur beyond its pixels, to be left out of the spot.
    """
    pixel = np.resize(pixel_mm, 2).astype(float)
    if not (0 < ball_mm / 2 < sod_mm < sdd_mm - ball_mm / 2 < math.inf):
        raise InputError(
            f"a {ball_mm:g} mm ball {sod_mm:g} mm from the source does not lie between it and a detector at "
            f"{sdd_mm:g} mm; "
            "check that the distances are not swapped, and are in millimetres"
        )
    if not (all(0 < mm < math.inf for mm in pixel) and 0 <= detector_blur_mm < math.inf) or np.ndim(transmission) != 2:
        raise InputError("a radiograph has two axes and a positive pixel size, and the detector's blur is 0 or more")
    radius_mm = sdd_mm * math.tan(math.asin(ball_mm / 2 / sod_mm))
    image = np.asarray(transmission, dtype=float)
    shadow = find_shadow(image, radius_mm / pixel.mean())
    centre_px, binning = shadow.centre_px, math.ceil(shadow.reach_px.min() / 1.5 / _WIDEST_SHADOW_PX)
    if binning > 1:
        size = np.array(image.shape) // binning
        image, pixel = (
            image[: size[0] * binning, : size[1] * binning].reshape(size[0], binning, size[1], binning).mean((1, 3)),
            pixel * binning,
        )
        shadow = find_shadow(image, radius_mm / pixel.mean())
    area_mm = math.sqrt(max(shadow.depth.sum(), 0) * pixel.prod() / math.pi)
    mismatch = (
        f"does not fit a {ball_mm:g} mm ball, whose shadow would be {2 * radius_mm:.3g} mm wide; check the "
        "ball's diameter, "
        "the distances and the pixel size, and that the image is not saturated"
    )
    if area_mm > (1 + _LARGEST_SIZE_ERROR) * radius_mm or (shadow.reach_px * pixel).min() < radius_mm:
        raise InputError(f"the shadow, about {2 * area_mm:.3g} mm wide, {mismatch}")

    model = _ShadowModel(shadow, pixel, radius_mm, detector_blur_mm)
    size_factor, opacity = model.fit_ball(area_mm / radius_mm)
    blur, residual = model.solve(size_factor, opacity, 500)
    misfit = math.sqrt(max(0.0, residual - shadow.noise**2)) / float(shadow.depth.max())
    if abs(size_factor - 1) > _LARGEST_SIZE_ERROR or misfit > 0.02:
        raise InputError(f"the shadow {mismatch}")
    if abs(size_factor - 1) > 0.02:
        logger.warning(
            "The shadow is %+.0f%% off its expected size. The spot is scaled as if the distances were off, "
            "not the ball.",
            100 * (size_factor - 1),
        )
    # A source point's shadow moves the other way, by the magnification less one.
    scale = size_factor * sdd_mm / sod_mm - 1
    spot = FocalSpot(_trimmed(blur)[::-1, ::-1], (pixel / scale).tolist(), f"measured on a {ball_mm:g} mm ball")
    if min(np.divide(spot.fwhm_mm, spot.pixel_mm)) < _LEAST_PIXELS_ACROSS:
        logger.warning(
            "The spot spans under %d pixels, so it may come out too wide. Move the ball nearer the source.",
            _LEAST_PIXELS_ACROSS,
        )
    return SpotCalibration(spot, centre_px, size_factor, misfit)


def _trimmed(blur: np.ndarray) -> np.ndarray:
    """Without the islands that noise leaves far from the spot, and without an empty border."""
    labels, count = ndimage.label(ndimage.gaussian_filter(blur, 1) > 0.01 * blur.max())
    weights = np.asarray(ndimage.sum(blur, labels, range(count + 1)))
    is_kept = ndimage.binary_dilation((labels > 0) & (weights[labels] > 0.02 * blur.sum()), iterations=3)
    trimmed: np.ndarray = (blur * is_kept)[ndimage.find_objects(is_kept.astype(int))[0]]
    return trimmed


class _ShadowModel:
    """The shadow as the point source's shadow convolved with a blur that is smooth, not negative, and of
    bounded reach.
    """

    def __init__(self, shadow: Shadow, pixel_mm: np.ndarray, radius_mm: float, detector_blur_mm: float) -> None:
        self.shape = tuple(fft.next_fast_len(int(2 * reach) + 4, real=True) for reach in shadow.reach_px)
        offsets = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in self.shape]
        padded = np.pad(shadow.depth, max(self.shape))
        self.depth = padded[np.ix_(*(n // 2 + offset for n, offset in zip(padded.shape, offsets, strict=True)))]
        # No real shadow follows the model more closely than this floor.
        self.spectrum, self.noise = fft.rfft2(self.depth), max(shadow.noise, 5e-3 * float(self.depth.max()))
        spare = shadow.reach_px - 0.9 * radius_mm / pixel_mm + 1
        self.support = (np.abs(offsets[0]) <= spare[0])[:, None] & (np.abs(offsets[1]) <= spare[1])
        first, second = np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1])
        self.waves = 2 * math.pi * radius_mm * np.hypot(first / pixel_mm[0], second / pixel_mm[1])
        detector = np.exp(-0.5 * (self.waves * detector_blur_mm / FWHM_PER_SIGMA / radius_mm) ** 2)
        self.aperture = np.sinc(first) * np.sinc(second) * detector * math.pi * radius_mm**2 / pixel_mm.prod()
        self.roughness = (first**2 + second**2) ** 2
        ball = self._ball(1.0, _OPAQUE)
        # Detail far finer than the spot is the model's error, however little noise there is.
        finest = min(0.4, _FINEST_CYCLES / max(float(spare.max()), 1.0)) ** 4
        least = float((ball[(self.roughness > finest / 4) & (self.roughness < 4 * finest)] ** 2).mean()) / finest
        # The bounds remove most of the noise, and the full smoothing would widen a narrow lobe.
        self.smoothing = max(0.12 * self._likeliest_smoothing(ball), least)

    def fit_ball(self, area_factor: float) -> tuple[float, float]:
        """The ball's size factor and its line integral through the centre; the stated size, unless the data object."""

        def opacity_for(size: float) -> float:
            # The missing intensity does not depend on the spot, so it ties the two together.
            filled = (area_factor / size) ** 2
            curve = np.geomspace(0.01, _OPAQUE, 400)
            return float(np.interp(filled, 1 - 2 * (1 - np.exp(-curve) * (1 + curve)) / curve**2, curve))

        def cost(size: float, opacity: float) -> float:
            return self.solve(size, opacity, 120)[1] * self.depth.size / self.noise**2

        sizes = np.linspace(1 - 1.5 * _LARGEST_SIZE_ERROR, 1 + 1.5 * _LARGEST_SIZE_ERROR, 7)
        # Scatter lifts an opaque ball's shadow without rounding it.
        choices = [lambda size: _OPAQUE] + [opacity_for] * (opacity_for(1.0) < 30)
        best = []
        for opacity in choices:
            start = min(sizes, key=lambda size: cost(size, opacity(size)))
            found = optimize.minimize_scalar(
                lambda size, at=opacity: cost(size, at(size)),
                bounds=(start - 0.05, start + 0.05),
                options={"xatol": 1e-3},
            )
            best += [
                (cost(1.0, opacity(1.0)), 1.0, opacity(1.0)),
                (1.01 * found.fun + 20, float(found.x), opacity(found.x)),
            ]
        return min(best)[1:]

    def solve(self, size: float, opacity: float, iterations: int) -> tuple[np.ndarray, float]:
        """By ADMM: the blur, centred, and the mean squared residual."""
        ball = self._ball(size, opacity)
        penalty = self.smoothing * self.roughness
        # Near the curvature at the frequency where the prior takes over, which makes ADMM quick.
        coupling = 4 * float(np.quantile((ball**2 + penalty)[self.roughness < 0.01], 0.05))
        divisor, data = ball**2 + penalty + coupling, ball * self.spectrum
        blur, dual = np.zeros(self.shape), np.zeros(self.shape)
        for _ in range(iterations):
            free = (
                1.7 * fft.irfft2((data + coupling * fft.rfft2(blur - dual)) / divisor, self.shape) - 0.7 * blur + dual
            )
            blur = np.maximum(free, 0) * self.support
            dual = free - blur
        return np.fft.fftshift(blur), float(np.mean((fft.irfft2(ball * fft.rfft2(blur), self.shape) - self.depth) ** 2))

    def _ball(self, size: float, opacity: float) -> np.ndarray:
        """The spectrum of the absorbed share, by its Hankel transform over the angle at which rays meet the ball."""
        angles = (np.arange(400) + 0.5) * math.pi / 800
        rings = (1 - np.exp(-opacity * np.cos(angles))) * np.sin(2 * angles) * math.pi / 800
        table = np.linspace(0, size * self.waves.max(), max(64, round(4 * self.waves.max())))
        curve = interpolate.CubicSpline(table, special.j0(np.outer(table, np.sin(angles))) @ rings)
        spectrum: np.ndarray = curve(size * self.waves) * size**2 * self.aperture
        return spectrum

    def _likeliest_smoothing(self, ball: np.ndarray) -> float:
        """By generalised cross-validation of the linear problem, with at least the noise that is assumed."""
        power = np.abs(self.spectrum) ** 2 / self.depth.size
        power += max(0.0, self.noise**2 - float(np.median(power[self.roughness > 0.03])) / math.log(2))

        def score(weight: float) -> float:
            left = weight * self.roughness / (ball**2 + weight * self.roughness + 1e-30)
            return float((power * left**2).mean() / left.mean() ** 2)

        return float(min(ball.max() ** 2 * np.geomspace(1e-6, 1e6, 97), key=score))
