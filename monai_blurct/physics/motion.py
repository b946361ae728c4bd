"""Linear motion blur, and what a Wiener filter needs to know of the image under it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from monai_blurct.errors import InputError

MAX_LENGTH_PX = 200.0
RINGS = 36
_RING_WIDTH = 0.02
_LEAST_NOISE_HU = 1.0
_LENGTH_DOUBT_PX = 0.15


@dataclass(frozen=True)
class Motion:
    """A straight smear, as MATLAB's ``fspecial('motion')`` has it. A length of 1 or less is no blur.

    The angle is counter-clockwise as displayed, from the direction of rising columns.

    >>> Motion(3, 0).psf().T[1]
    tensor([0.3333, 0.3333, 0.3333])
    """

    length_px: float
    angle_deg: float

    def __post_init__(self) -> None:
        if not (0 <= self.length_px <= MAX_LENGTH_PX and math.isfinite(self.angle_deg)):
            raise InputError(f"a motion's length must be from 0 to {MAX_LENGTH_PX:g} pixels, and its angle finite")

    def __str__(self) -> str:
        return f"{self.length_px:.1f} px at {self.angle_deg % 180:.1f}°"

    def psf(self) -> Tensor:
        """As (column, row). A pixel weighs one less its distance from the path."""
        half, angle = max(0.0, self.length_px - 1) / 2, math.radians(self.angle_deg)
        axis = torch.arange(-math.ceil(half), math.ceil(half) + 1.0)
        along = axis[:, None] * math.cos(angle) - axis * math.sin(angle)
        across = axis[:, None] * math.sin(angle) + axis * math.cos(angle)
        weights = (1 - torch.hypot((along.abs() - half).clamp(min=0), across)).clamp(min=0)
        return weights / weights.sum()

    def transfer(self, first: Tensor, second: Tensor) -> Tensor:
        """On the lattice of two lists of frequencies in cycles per pixel. It is real, as the smear is symmetric."""
        psf = self.psf()
        offsets = 2 * math.pi * (torch.arange(len(psf)) - len(psf) // 2)
        one, other = (frequency.flatten().float()[:, None] * offsets for frequency in (first, second))
        return one.cos() @ psf @ other.cos().T - one.sin() @ psf @ other.sin().T


def pixel_frequencies(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """In cycles per pixel, to broadcast against an ``rfft2``."""
    return torch.fft.fftfreq(shape[-2])[:, None], torch.fft.rfftfreq(shape[-1])


def rings(frequency: Tensor) -> Tensor:
    return (frequency / _RING_WIDTH).long().clamp(max=RINGS - 1)


def ring_means(values: Tensor, ring: Tensor) -> Tensor:
    """A ring with no samples takes the next one's mean, or the last."""
    counts = torch.bincount(ring.flatten(), minlength=RINGS)
    means = torch.bincount(ring.flatten(), values.flatten(), RINGS).to(values.dtype) / counts.clamp(min=1)
    filled = counts.nonzero()[:, 0]
    return means[filled[torch.searchsorted(filled, torch.arange(RINGS)).clamp(max=len(filled) - 1)]]


def from_rings(table: Tensor, frequency: Tensor) -> Tensor:
    """Positive values per ring, interpolated in their logarithm."""
    position, logarithms = (frequency / _RING_WIDTH - 0.5).clamp(0, RINGS - 1.001), table.clamp(min=1e-6).log()
    return torch.lerp(logarithms[position.long()], logarithms[position.long() + 1], position % 1).exp()


def windowed_power(image: Tensor) -> Tensor:
    """The periodogram in HU², so that white noise gives its variance, with the borders faded out."""
    first, second = (
        torch.sin(math.pi / 2 * ((1 - (2 * (torch.arange(n) + 0.5) / n - 1).abs()) / 0.4).clamp(max=1)) ** 2
        for n in image.shape
    )
    window = first[:, None] * second
    spectrum = torch.fft.rfft2((image - (image * window).sum() / window.sum()) * window)
    power: Tensor = (spectrum.real**2 + spectrum.imag**2) / window.square().sum()
    return power


@dataclass(frozen=True, eq=False)
class MotionModel:
    """A blur, with the power of the sharp image and of the noise in each ring of frequencies."""

    motion: Motion
    signal: Tensor
    noise: Tensor

    def curves(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        """MoDL's arguments for a periodic image of that shape."""
        first, second = pixel_frequencies(shape)
        frequency, length = torch.hypot(first, second), max(self.motion.length_px, 1.0)
        transfer, noise = (
            self.motion.transfer(first, second),
            from_rings(self.noise, frequency).clamp(min=_LEAST_NOISE_HU**2),
        )
        signal = torch.maximum(from_rings(self.signal, frequency), 0.02 * noise)
        # A slightly wrong length leaks signal into the notches, where it acts as noise.
        noise = noise + signal * (frequency * length).clamp(max=1) ** 2 * (_LENGTH_DOUBT_PX / length) ** 2
        transfer = torch.where(transfer.abs() < 1e-5, 1e-5, transfer)
        coherence = transfer**2 * signal / (transfer**2 * signal + noise)
        coherence[0, 0] = 1
        return {"transfer": transfer, "coherence": coherence, "noise_power": noise}
