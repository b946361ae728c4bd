"""The feature similarity index (Zhang, Zhang, Mou and Zhang, 2011)."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

_SCALES, _ORIENTATIONS, _SHORTEST_WAVELENGTH_PX = 4, 4, 6.0


def fsim(first: Tensor, second: Tensor) -> Tensor:
    """One score for each pair of ``(N, 1, H, W)`` images with grey values from 0 to 255; 1 if they are equal."""
    factor = max(1, round(min(first.shape[-2:]) / 256))
    first, second = (functional.avg_pool2d(image, factor) for image in (first, second))
    congruencies, slopes = ([measure(image) for image in (first, second)] for measure in (_phase_congruency, _slope))
    weight = torch.maximum(*congruencies) + 1e-9
    similarity = _similarity(*congruencies, stabiliser=0.85) * _similarity(*slopes, stabiliser=160.0)
    return (similarity * weight).sum((1, 2, 3)) / weight.sum((1, 2, 3))


def _similarity(*maps: Tensor, stabiliser: float) -> Tensor:
    return (2 * maps[0] * maps[1] + stabiliser) / (maps[0] ** 2 + maps[1] ** 2 + stabiliser)


def _slope(image: Tensor) -> Tensor:
    scharr = torch.outer(image.new_tensor([3, 10, 3]), image.new_tensor([1, 0, -1])) / 16
    return functional.conv2d(image, torch.stack([scharr, scharr.T])[:, None], padding=1).square().sum(1, True).sqrt()


def _log_gabor_bank(height: int, width: int) -> Tensor:
    """One-sided filters, indexed (orientation, scale, H, W)."""
    rows, columns = (torch.fft.fftfreq(n, dtype=torch.float64) * n / (n - n % 2) for n in (height, width))
    radius, angle = torch.hypot(rows[:, None], columns), torch.atan2(-columns, rows[:, None])
    wavelengths = _SHORTEST_WAVELENGTH_PX * 2.0 ** torch.arange(_SCALES)[:, None, None]
    radial = torch.exp(-((radius * wavelengths).log() ** 2) / (2 * math.log(0.55) ** 2)) / (1 + (radius / 0.45) ** 30)
    turn = angle - torch.arange(_ORIENTATIONS)[:, None, None] * math.pi / _ORIENTATIONS
    angular = torch.exp(-(torch.atan2(turn.sin(), turn.cos()) ** 2) / (2 * (math.pi / _ORIENTATIONS / 1.2) ** 2))
    return angular[:, None] * radial


def _phase_congruency(image: Tensor) -> Tensor:
    """Kovesi's measure: local energy above the noise's, over the summed amplitudes."""
    height, width = image.shape[-2:]
    bank = _log_gabor_bank(height, width).to(image)
    responses = torch.fft.ifft2(torch.fft.fft2(image)[:, None] * bank)
    total = responses.sum(2, keepdim=True)
    aligned = responses * (total / (total.abs() + 1e-7)).conj()
    energy = (aligned.real - aligned.imag.abs()).sum(2)
    # The finest scale is mostly noise, whose amplitude is Rayleigh distributed: its median gives the noise's power.
    median = responses[:, :, 0].abs().square().flatten(-2).median(-1).values
    noise_power = median / math.log(2) / bank[:, 0].square().sum((-2, -1))
    summed_filter = torch.fft.ifft2(bank.sum(1)).real.square().sum((-2, -1)) * height * width
    rayleigh = (noise_power * summed_filter).sqrt()
    threshold = rayleigh * (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7
    above_noise = (energy - threshold[..., None, None]).clamp(min=0).sum(1, keepdim=True)
    congruency: Tensor = above_noise / (responses.abs().sum((1, 2))[:, None] + 1e-7)
    return congruency
