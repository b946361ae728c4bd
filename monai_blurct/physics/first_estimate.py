"""A Wiener estimate of the point-source projections, and what it tells the network that refines it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.grid import fast_length
from monai_blurct.physics.penumbra import Penumbra
from monai_blurct.physics.projection_spectrum import ProjectionSpectrum

FEATURES = 8
# The network works on a grid that puts the filter's cutoff here, so that it meets every penumbra at one scale.
CUTOFF_PER_SAMPLE = 0.22
_BOLDNESS = 8.0
_REMOVABLE_SHARE = 0.7


@dataclass(frozen=True)
class Estimate:
    """``planes`` are (N, column, view or row). The rest is on the network's grid, as (N, channel, ·, ·)."""

    planes: Tensor
    features: Tensor
    unit: Tensor
    """What one unit of the network's output stands for, at each place."""


class FirstEstimate:
    """The linear part of the source deblurring, for planes of one shape.

    Planes are continued past the detector's edges with their most likely values, so a truncated object does not ring.
    The features have no unit: they do not change when the values are scaled or offset.
    """

    def __init__(self, shape: tuple[int, int], penumbra: Penumbra, spectrum: ProjectionSpectrum) -> None:
        self.shape, self.spectrum = shape, spectrum
        self.penumbra = penumbra = penumbra.scaled(spectrum.spot_share)
        lengths = [
            fast_length(n + math.ceil(min(10 * px, 200)) + 24) for n, px in zip(shape, penumbra.sigma_px, strict=False)
        ]
        self.extended = (lengths[0], lengths[1] if penumbra.is_radiograph else shape[1])
        self._axes = (-1, -2) if penumbra.is_radiograph else (-2,)
        self._fillers = [self._filler(axis) for axis in range(len(lengths))]
        self.cutoffs = [self._cutoff(axis) for axis in range(len(lengths))]
        coarse = [
            min(n, fast_length(max(8, math.ceil(n * cutoff / CUTOFF_PER_SAMPLE))))
            for n, cutoff in zip(lengths, self.cutoffs, strict=True)
        ]
        self.coarse = (coarse[0], coarse[1] if penumbra.is_radiograph else shape[1])

        first, second = (
            np.fft.fftfreq(lengths[0]),
            np.fft.fftfreq(lengths[1]) if penumbra.is_radiograph else np.zeros(1),
        )
        transfer = penumbra.transfer(first, second)
        damping = self._damping(first[:, None], second, np.abs(transfer) ** 2)
        wiener, bold, timid = (
            transfer.conj() / (np.abs(transfer) ** 2 + damping * share) for share in (1, 1 / _BOLDNESS, _BOLDNESS)
        )
        radius = np.hypot(first[:, None] / self.cutoffs[0], second / self.cutoffs[-1])
        # The mean and the broad shapes pass whole, so attenuation values are kept.
        fine = 1 - np.exp(-((radius / 0.15) ** 2))
        wiener = wiener + (1 - fine) ** 4 * (1 - wiener * transfer)
        lost, power = 1 - wiener * transfer, spectrum.object_power(penumbra, first[:, None], second)
        error = (power * np.abs(lost) ** 2 + power * damping * np.abs(wiener) ** 2) * radius
        self.filters: dict[str, np.ndarray] = {
            "wiener": wiener,
            "detail": wiener * (1 - np.exp(-((radius / 0.5) ** 2))),
            "bolder": (bold - wiener) * fine,
            "timid": (wiener - timid) * fine,
            "carrier": bold * fine,
            "noise": lost**2 * np.exp(-((radius / 1.9) ** 8)),
            # Where the estimate can hardly be wrong, the network may hardly change it.
            "trust": np.where(radius > 1, 1, np.minimum(fine, 5 * np.sqrt(error / error.max()))),
        }
        expected = power * np.abs(lost) ** 2 + (spectrum.noise + power * spectrum.leak**2) * np.abs(wiener) ** 2
        # Past the cutoff the object's power is a guess. It holds for soft objects, but would make sharp ones ring.
        slack = np.exp(((radius - 0.9) * 1.5 / max(spectrum.softness, 0.01)).clip(0, 30))
        self._allowed = (_REMOVABLE_SHARE * expected * slack)[: lengths[0] // 2 + 1, 0]
        detail_gain, noise_gain = (np.abs(self.filters[name]) ** 2 for name in ("detail", "noise"))
        self._typical = math.sqrt(np.mean((power * np.abs(transfer) ** 2 + spectrum.noise) * detail_gain))
        self._noise_gain = float(detail_gain.mean() / max(noise_gain.mean(), 0.005))

    def __call__(self, planes: Tensor) -> Estimate:
        estimate, rest, *bands = self._filtered(planes, ("wiener", "noise", "detail", "bolder", "timid"))
        coarse = torch.stack([self._resampled(band / self._typical, self.coarse) for band in bands], 1)
        noise = functional.adaptive_avg_pool2d((rest[:, None] / self._typical).square(), self.coarse)
        constants = self.constants(self.coarse[0] / self.extended[0])
        return described(
            self._cropped(estimate), coarse, _smoothed(noise, 4) * self._noise_gain, constants, self._typical
        )

    def filtered(self, planes: Tensor, *names: str) -> list[Tensor]:
        """By each of those ``filters``."""
        return [self._cropped(result) for result in self._filtered(planes, names)]

    def refined(self, estimate: Estimate, output: Tensor) -> Tensor:
        """The estimate with the network's output added."""
        correction = self._resampled((output.float() * estimate.unit)[:, 0], self.extended)
        spectrum = torch.fft.fftn(correction, dim=self._axes)
        correction = torch.fft.ifftn(spectrum * _like(self.filters["trust"], spectrum), dim=self._axes).real
        correction = self._cropped(correction)
        return estimate.planes + (correction if self.penumbra.is_radiograph else self.bounded(correction))

    def bounded(self, correction: Tensor) -> Tensor:
        """A sinogram's correction that is stronger than the estimate's error is mostly wrong, and is shrunk."""
        spectrum = torch.fft.rfft(correction.double(), self.extended[0], 1)
        power = spectrum.abs().square().mean(2)[:, None] / self.shape[0]
        power = functional.avg_pool1d(power, 7, 1, 3, count_include_pad=False)[:, 0]
        share = (_like(self._allowed, power) / (power + 1e-300)).clamp(max=1)
        return torch.fft.irfft(spectrum * share[..., None], self.extended[0], 1)[:, : self.shape[0]].float()

    def ideal_output(self, estimate: Estimate, sharp: Tensor) -> Tensor:
        """What the network should give, on the part of its grid that the detector covers."""
        margins = [0, self.extended[1] - self.shape[1], 0, self.extended[0] - self.shape[0]]
        error = self._resampled(functional.pad(sharp - estimate.planes, margins), self.coarse)
        columns, rows = (n * few // many for n, few, many in zip(self.shape, self.coarse, self.extended, strict=True))
        return (error[:, None] / estimate.unit)[..., :columns, :rows]

    def constants(self, shrink: float) -> list[float]:
        """How steeply the filter ends, where it does on the network's grid, and what kind of plane this is."""
        depth = 2 * (math.pi * self.penumbra.sigma_px[0] * self.cutoffs[0]) ** 2
        sweep = 0.0 if self.penumbra.is_radiograph else math.log(np.clip(self.penumbra.sweep_px * shrink, 0.2, 20)) / 2
        return [min(depth, 8) / 3 - 1, 5 * (self.cutoffs[0] / shrink - 0.25), sweep, float(self.penumbra.is_radiograph)]

    def _filtered(self, planes: Tensor, names: Sequence[str]) -> list[Tensor]:
        spectrum = self._spectrum(planes)
        return [self._planes(spectrum * _like(self.filters[name], spectrum)).float() for name in names]

    def _cropped(self, planes: Tensor) -> Tensor:
        return planes[:, : self.shape[0], : self.shape[1]]

    def _damping(self, first: np.ndarray, second: np.ndarray, passed: np.ndarray) -> np.ndarray:
        """Any spot passes broad shapes whole, so doubt about the spot must not damp them."""
        floor = (4 * self.spectrum.leak**2 + (0.5 / self.penumbra.largest_gain) ** 2) * (1 - passed).clip(1e-6) ** 2
        damping: np.ndarray = self.spectrum.noise / self.spectrum.object_power(self.penumbra, first, second) + floor
        return damping

    def _along(self, axis: int, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blur's power and the damping, on one frequency axis."""
        first, second = (frequency, 0 * frequency) if axis == 0 else (0 * frequency, frequency)
        passed = np.abs(self.penumbra.profile_transfer(axis, frequency)) ** 2
        return passed, self._damping(first, second, passed)

    def _cutoff(self, axis: int) -> float:
        """The width of the band that the filter restores."""
        passed, damping = self._along(axis, (np.arange(256) + 0.5) / 512)
        return max(0.02, float(np.mean(passed / (passed + damping))) / 2)

    def _filler(self, axis: int) -> np.ndarray:
        """The matrix from the samples beside the gap to the gap's most likely ones, given the spectrum."""
        length, count = self.extended[axis], self.shape[axis]
        frequency = np.fft.fftfreq(length)
        passed, damping = self._along(axis, frequency)
        precision = np.fft.ifft((frequency**2 + 1e-6) / (passed + np.minimum(damping, 0.1))).real
        rows = precision[(np.arange(count, length)[:, None] - np.arange(length)) % length]
        filler: np.ndarray = -linalg.solve(rows[:, count:], rows[:, :count], assume_a="sym")
        # A constant continues as itself.
        return filler + (1 - filler.sum(1, keepdims=True)) / count

    def _shear(self, columns: Tensor) -> Tensor:
        """Per column and frequency over views, the phase that lays the blur's line along the columns."""
        frequency = torch.fft.rfftfreq(self.shape[1], dtype=torch.float64, device=columns.device)
        # At the views' Nyquist frequency the direction of a trace cannot be told.
        turns = self.penumbra.slant * columns[:, None] * frequency * (1 - (2 * frequency) ** 12)
        return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)

    def _spectrum(self, planes: Tensor) -> Tensor:
        values = planes.double()
        if self.penumbra.is_radiograph:
            values = torch.cat([values, values @ _like(self._fillers[1], values).T], 2)
        else:
            values = torch.fft.rfft(values) * self._shear(torch.arange(self.shape[0], device=values.device))
        values = torch.cat([values, _like(self._fillers[0], values) @ values], 1)
        return torch.fft.fftn(values, dim=self._axes)

    def _planes(self, spectrum: Tensor) -> Tensor:
        values: Tensor = torch.fft.ifftn(spectrum, dim=self._axes)
        if self.penumbra.is_radiograph:
            return values.real
        columns = torch.arange(self.extended[0], device=values.device)
        # The gap's far half lies before the first column.
        columns = torch.where(columns < (self.shape[0] + self.extended[0]) // 2, columns, columns - self.extended[0])
        return torch.fft.irfft(values * self._shear(columns).conj(), self.shape[1])

    @staticmethod
    def _resampled(planes: Tensor, shape: tuple[int, int]) -> Tensor:
        for axis, length in zip((-2, -1), shape, strict=True):
            if planes.shape[axis] != length:
                kept = (min(length, planes.shape[axis]) + 1) // 2
                spectrum = torch.fft.rfft(planes, dim=axis, norm="forward").narrow(axis, 0, kept)
                planes = torch.fft.irfft(spectrum, length, axis, norm="forward")
        return planes


def described(
    planes: Tensor, bands: Tensor, noise: Tensor, constants: Sequence[float], typical: Tensor | float
) -> Estimate:
    """``bands``, and the ``noise`` variance in the first of them, are over ``typical``.

    Features are over the local contrast.
    """
    unit = (_smoothed(bands[:, :1].square(), 12) + 0.02).sqrt()
    noise_share = ((noise + 1e-4).sqrt() / unit).log() / 2 + 0.5
    told = bands.new_tensor(constants)[:, None, None].expand(len(bands), -1, *bands.shape[2:])
    features = [bands * bands.new_tensor([1, 2, 2])[:, None, None] / unit, noise_share, told]
    return Estimate(planes, torch.cat(features, 1), unit * typical)


def _like(values: np.ndarray, model: Tensor) -> Tensor:
    return torch.from_numpy(values).to(model.device, model.dtype)


def _smoothed(maps: Tensor, radius: int) -> Tensor:
    """Two passes of a box filter along each axis."""
    for axis in (-2, -1, -2, -1):
        count = maps.shape[axis]
        index = torch.arange(count, device=maps.device)
        low, high = (index - radius).clamp(min=0), (index + radius + 1).clamp(max=count)
        sums = functional.pad(maps.double().cumsum(axis), [1, 0] if axis == -1 else [0, 0, 1, 0])
        sizes = high - low if axis == -1 else (high - low)[:, None]
        maps = ((sums.index_select(axis, high) - sums.index_select(axis, low)) / sizes).float()
    return maps
