"""Finding a straight smear from the notches that it cuts into a slice's spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.motion import (
    Motion,
    MotionModel,
    from_rings,
    pixel_frequencies,
    ring_means,
    rings,
    windowed_power,
)

SMALLEST_SLICE_PX = 48
_LONGEST_PX = 64.0
_SHORTEST_PX = 2.8
_HIGHEST_FREQUENCY = 0.4
_LATTICE = 256
_CANDIDATES = 4
# Lengths, and the evidence that each needs. A long smear leaves clear notches, and removing a false one does most harm.
_THRESHOLDS = ((5.5, 10.0), (0.15, 0.35))


@dataclass(frozen=True)
class MotionEstimate:
    """The likeliest smear, and the correlation of its notches with the spectrum's fine structure."""

    motion: Motion
    evidence: float
    is_detected: bool


class SliceSpectrum:
    """The power of a (column, row) slice whose padding has been filled."""

    def __init__(self, image: Tensor) -> None:
        self.shape = tuple(image.shape)
        self.power = windowed_power(image.detach().cpu().float()) + 1e-3
        self.axes = pixel_frequencies(self.shape)
        self.frequency = torch.hypot(*self.axes)

    def model(self, motion: Motion) -> MotionModel:
        """Each ring's power, split into the signal that the smear passes and the noise that fills its notches."""
        passed, ring = motion.transfer(*self.axes) ** 2, rings(self.frequency)
        total = ring_means(self.power, ring)
        signal, noise = total / ring_means(passed, ring).clamp(min=1e-3), 0.5 * total[18:25].min().expand_as(total)
        for _ in range(12):
            # Multiplicative steps towards the greatest Whittle likelihood.
            inverse = 1 / (passed * signal[ring] + noise[ring])
            misfit = (self.power * inverse).clamp(max=12) * inverse
            signal = signal * ring_means(passed * misfit, ring) / ring_means(passed * inverse, ring).clamp(min=1e-20)
            noise = noise * ring_means(misfit, ring) / ring_means(inverse, ring)
            # Below the first notch, and in narrow ones, noise cannot be told from signal.
            noise = noise.clamp(max=1.5 * float(noise[12:22].median()))
        return MotionModel(motion, signal, noise)

    def estimate(self) -> MotionEstimate:
        if min(self.shape) < SMALLEST_SLICE_PX or float(self.power.max()) < 1:
            return MotionEstimate(Motion(0, 0), 0.0, False)
        notches, longest = _Notches(self), min(_LONGEST_PX, min(self.shape) / 4)
        starts = sorted(notches.candidates(longest), key=notches.evidence, reverse=True)
        best = starts[0]
        if notches.evidence(best) > 0.4 * np.interp(best.length_px, *_THRESHOLDS):

            def at(end: np.ndarray) -> Motion:
                return Motion(min(math.hypot(*end), 1.2 * longest), math.degrees(math.atan2(end[1], end[0])) % 180)

            end = best.length_px * np.array(
                [math.cos(math.radians(best.angle_deg)), math.sin(math.radians(best.angle_deg))]
            )
            options = {
                "initial_simplex": end + np.array([[0, 0], [0.5, 0], [0, 0.5]]),
                "xatol": 0.02,
                "fatol": 1.0,
                "maxfev": 70,
            }
            best = at(
                optimize.minimize(lambda x: -notches.evidence(at(x)), end, method="Nelder-Mead", options=options).x
            )
        evidence = notches.evidence(best)
        # A small image has few independent frequencies, so chance correlations are larger.
        needed = max(float(np.interp(best.length_px, *_THRESHOLDS)), 45 / math.sqrt(math.prod(self.shape)))
        return MotionEstimate(best, evidence, evidence > needed and best.length_px >= _SHORTEST_PX)


class _Notches:
    """Compares the log spectrum with a smear's, both less their local mean, since anatomy shapes them smoothly."""

    def __init__(self, spectrum: SliceSpectrum) -> None:
        rows = (
            torch.fft.fftshift(spectrum.power, 0)[None],
            torch.fft.fftshift(spectrum.axes[0], 0).T[None],
            spectrum.axes[1][None, None],
        )
        # Averaging neighbours lessens the speckle, and bounds the work for a large slice.
        bins = [max(2, round(n / _LATTICE)) for n in spectrum.shape]
        power = functional.avg_pool2d(rows[0], bins)[0]
        first, second = (functional.avg_pool1d(axis, size).flatten() for axis, size in zip(rows[1:], bins, strict=True))
        kept = [axis.abs() <= _HIGHEST_FREQUENCY for axis in (first, second)]
        self.first, self.second, power = first[kept[0]], second[kept[1]], power[kept[0]][:, kept[1]]
        self.frequency = torch.hypot(self.first[:, None], self.second)
        self.ring, self.smoothers = rings(self.frequency), [_smoother(axis) for axis in (self.first, self.second)]
        self.noise = float(functional.avg_pool2d(spectrum.power[None], 8).quantile(0.1))
        self.excess = (ring_means(power, self.ring) - self.noise).clamp(min=0.02 * self.noise)
        self.leakage = 0.3 * max(size / n for size, n in zip(bins, spectrum.shape, strict=True)) ** 2
        # The table's straight edges, and the window's, put bright lines along the axes.
        self.weight = ((self.frequency > 0.012) & (self.frequency < _HIGHEST_FREQUENCY)) / (
            self.frequency + 0.05
        ).sqrt()
        self.weight = self.weight * (self.first[:, None].abs() > 0.004) * (self.second > 0.004)
        self.measured = self._detail(power.log())
        self.measured = self.measured / self.measured.norm().clamp(min=1e-9)

    def evidence(self, motion: Motion) -> float:
        passed = motion.transfer(self.first, self.second) ** 2
        passed = passed + self.leakage * (motion.length_px**2 / (1 + (self.frequency * motion.length_px * 2) ** 2))
        signal = from_rings(self.excess / ring_means(passed, self.ring), self.frequency)
        expected = self._detail((passed * signal + self.noise).log())
        return float((expected * self.measured).sum() / expected.norm().clamp(min=1e-6))

    def candidates(self, longest_px: float) -> list[Motion]:
        """The cepstrum's deepest troughs, which lie a smear's length from its centre; and short smears, which
        have none.
        """
        lags = torch.arange(-2 * longest_px, 2 * longest_px + 1) / 2
        phases = [
            2 * math.pi * axis[:, None] * some for axis, some in ((self.first, lags), (self.second, lags[lags >= 0]))
        ]
        cepstrum = (
            phases[0].cos().T @ self.measured @ phases[1].cos() - phases[0].sin().T @ self.measured @ phases[1].sin()
        )
        x, y = torch.meshgrid(lags, lags[lags >= 0], indexing="ij")
        is_trough = (
            (-cepstrum == functional.max_pool2d(-cepstrum[None], 7, 1, 3)[0])
            & (torch.hypot(x, y) >= 3)
            & (torch.hypot(x, y) <= longest_px)
        )
        deepest = cepstrum[is_trough].argsort()[:_CANDIDATES]
        found = [
            Motion(math.hypot(a, b), math.degrees(math.atan2(-b, a)) % 180)
            for a, b in zip(x[is_trough][deepest].tolist(), y[is_trough][deepest].tolist(), strict=True)
        ]
        return found + [Motion(length, angle) for length in (3.2, 4.2) for angle in range(0, 180, 15)]

    def _detail(self, logarithm: Tensor) -> Tensor:
        logarithm = logarithm - from_rings(ring_means(logarithm, self.ring).exp(), self.frequency).log()
        return (logarithm - self.smoothers[0] @ logarithm @ self.smoothers[1].T) * self.weight


def _smoother(frequency: Tensor) -> Tensor:
    weights = torch.exp(-0.5 * ((frequency[:, None] - frequency) / 0.03) ** 2)
    return weights / weights.sum(1, keepdim=True)
