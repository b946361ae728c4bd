"""How much of a blurred scan is object and how much is noise, at each frequency."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, signal, special
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.penumbra import Penumbra

_REFERENCE_PER_PX = 0.05
_MOST_CELLS = 400
_MOST_SEGMENTS = 2048
# Frequencies at which a Gaussian of the same variance passes less than exp(-this) say nothing about the cutoff.
_DEEPEST = 14.0


@dataclass(frozen=True)
class ProjectionSpectrum:
    """``power(f) = object(f) · (|H(f)|² + leak²) + noise``, with the object's power a softened power law.

    Args:
        level, slope: the object's power at 0.05 cycles per pixel, and its exponent.
        softness: how much more the scan is blurred than the spot explains, as a share of the spot's variance.
        leak: what passes where the spot should stop all, as a spot of another shape lets it.
        spot_share: below 1 where the scan is sharper than the stated spot allows.
    """

    level: float
    slope: float
    noise: float
    leak: float = 0.0
    softness: float = 0.0
    spot_share: float = 1.0

    def object_power(self, penumbra: Penumbra, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        frequency = np.sqrt(first**2 + second**2 + 0.01**2)
        softened = np.exp(-2 * self.softness * np.minimum(_exponent(penumbra, first, second), _DEEPEST))
        power: np.ndarray = self.level * (frequency / _REFERENCE_PER_PX) ** -self.slope * softened
        return power


def fit_spectrum(planes: Tensor, penumbra: Penumbra) -> ProjectionSpectrum:
    """From (plane, column, view or row). The result scales with the values' square and ignores their offset."""
    first, second, power = _measured(planes.detach().cpu().double(), penumbra)
    if len(power) < 6 or not power.max() > 0:
        # Too little to fit, so a cautious guess at the values' own scale.
        level = float(planes.double().diff(dim=1).square().mean()) * 10 + 1e-30
        return ProjectionSpectrum(level, 3.0, 1e-2 * level)
    unit = float(power.max())
    measured, frequency = np.log(power / unit + 1e-18), np.hypot(first, second)
    weights = frequency ** (-0.5 * len(penumbra.px_per_mm))
    weights /= np.linalg.norm(weights)
    table = np.linspace(0, 1, 257) * np.array([[np.abs(first).max()], [np.abs(second).max() + 1e-9]]) * 1.6
    passed = [np.abs(penumbra.profile_transfer(axis, table[axis])) ** 2 for axis in range(len(penumbra.px_per_mm))]
    octaves = np.log(np.hypot(frequency, 0.01) / _REFERENCE_PER_PX)

    def blur(width: float) -> np.ndarray:
        parts = zip((first, second), table, passed, strict=False)
        return np.exp(sum(np.interp(np.abs(f) * width, x, np.log(y + 1e-16)) for f, x, y in parts))

    def misfit(guess: np.ndarray) -> np.ndarray:
        level, slope, noise, leak, width = guess
        model = np.log(np.exp(level - slope * octaves) * (blur(width) + math.exp(2 * leak)) + math.exp(noise))
        priors = [0.04 * (slope - 3), 0.004 * (leak + 9), 0.5 * (width - 1), 0.002 * (noise - measured.min())]
        return np.append(weights * (model - measured), priors)

    level = float(np.median((measured + 3 * octaves)[np.argsort(frequency)[:5]]))
    start = [np.clip(level, -39, 19), 3, np.clip(np.quantile(measured, 0.1), -44, 0), -5, 1]
    # Were the leak held higher, a noise-free scan would bend the slope, and then seem sharper than its spot.
    bounds = ([-40, 0.5, -45, -16, 0.35], [20, 6, 1, -1.5, 1.6])
    fit = optimize.least_squares(misfit, start, bounds=bounds, x_scale=[1, 0.5, 1, 1, 0.1], ftol=1e-5, max_nfev=40)
    level, slope, noise, leak, width = fit.x.tolist()

    # A bend in the object's own spectrum can pass for a slightly smaller spot, so only a large excess counts.
    is_seen = np.exp(level - slope * octaves) * blur(width) > math.exp(noise) + np.exp(
        level - slope * octaves + 2 * leak
    )
    deepest = _exponent(penumbra, first, second)[is_seen].max(initial=0)
    # The field's far side is blurred less than the axis. Over a disc, that raises the power by 2·I₁(z)/z.
    z = 4 * deepest * min(penumbra.depth_share, 0.5) + 1e-6
    excess = 2 * deepest * (1 - width**2) - math.log(2 * special.i1(z) / z)
    share = 1 + (width - 1) * float(np.clip(excess - 1.2, 0, 1))
    caution = _unevenness(planes)
    floor = caution * unit * math.exp(noise), math.sqrt(caution) * math.exp(leak)
    return ProjectionSpectrum(unit * math.exp(level), slope, *floor, max(0.0, width**2 - 1), share)


def _unevenness(planes: Tensor) -> float:
    """From 1 to 4: how much stronger than its mean the spectrum's floor is where it matters.

    Photon noise is spread over the detector, but aliasing gathers at the very edges that are to be restored.
    """
    if planes.shape[1] < 32:
        return 1.0
    finest = planes.detach().cpu().double().diff(8, 1)
    power = functional.avg_pool2d(finest.square(), (8, min(8, finest.shape[2]))).numpy()
    # A few defective pixels must not decide it.
    power = np.minimum(power, np.quantile(power, 0.97))
    if not power.mean() > 0:
        return 1.0
    return float(np.clip(np.mean((power / power.mean()) ** 2) / 2, 1, 2) ** 2)


def _exponent(penumbra: Penumbra, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    terms = zip(penumbra.sigma_px, (first, second), strict=False)
    return np.asarray(sum(2 * (math.pi * sigma * frequency) ** 2 for sigma, frequency in terms))


def _measured(planes: Tensor, penumbra: Penumbra) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Welch's spectrum of the second differences, which keep the strong low frequencies from leaking."""
    if min(planes.shape[1 : 2 + penumbra.is_radiograph]) < 8:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    if penumbra.is_radiograph:
        values = planes.diff(2, 1)[:, :, 1:-1] + planes.diff(2, 2)[:, 1:-1]
    else:
        values = planes.diff(2, 1).transpose(1, 2).reshape(-1, planes.shape[1] - 2, 1)
    sides = [min(n, 128 if penumbra.is_radiograph else 256) for n in values.shape[1:]]
    starts = [
        np.linspace(0, n - side, math.ceil(3 * (n - side) / side) + 1).round().astype(int).tolist()
        for n, side in zip(values.shape[1:], sides, strict=True)
    ]
    values = values[:: max(1, len(values) * len(starts[0]) * len(starts[1]) // _MOST_SEGMENTS)]
    window = torch.from_numpy(np.outer(*(signal.get_window("blackmanharris", side) for side in sides)))
    total = torch.zeros(sides[0] // 2 + 1, sides[1], dtype=torch.float64)
    for i in starts[0]:
        for j in starts[1]:
            spectrum = torch.fft.rfftn(values[:, i : i + sides[0], j : j + sides[1]] * window, dim=(2, 1))
            total += (spectrum.real**2 + spectrum.imag**2).mean(0)
    power = (total / (len(starts[0]) * len(starts[1]) * window.square().sum())).numpy()
    first, second = np.meshgrid(np.fft.rfftfreq(sides[0]), np.fft.fftfreq(sides[1]), indexing="ij")
    exponent, bins = _exponent(penumbra, first, second), np.hypot(first * sides[0], second * sides[1])
    is_used = (
        (bins >= 3) & ((exponent < _DEEPEST) | (bins < 10)) & ((exponent > 0.04) | (np.hypot(first, second) > 0.06))
    )
    first, second, power = first[is_used], second[is_used], power[is_used]
    power = power / (4 * np.sin(math.pi * first) ** 2 + 4 * np.sin(math.pi * second) ** 2) ** 2
    kept = np.random.RandomState(0).permutation(len(power))[:_MOST_CELLS]
    return first[kept], second[kept], power[kept]
