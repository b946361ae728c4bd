"""Linear inverse filters, and the sharpest one that keeps a volume's noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from monai_blurct.physics.psf import PSF
from monai_blurct.physics.volume_noise import VolumeNoise

FULL_EPSILON = 1e-3
_EPSILONS = np.geomspace(FULL_EPSILON, 0.6, 24)


@dataclass(frozen=True)
class Wiener:
    """``(1 + ε) conj(H) / (|H|² + ε)``, which keeps the mean, blended by ``share`` with the input."""

    epsilon: float = FULL_EPSILON
    share: float = 1.0

    def __call__(self, transfer: Tensor) -> Tensor:
        power = transfer.real**2 + transfer.imag**2 if transfer.is_complex() else transfer * transfer
        gain = transfer.conj() * ((1 + self.epsilon) * self.share / (power + self.epsilon))
        return gain if self.share == 1 else gain + (1 - self.share)

    def __str__(self) -> str:
        return f"Wiener filter, epsilon {self.epsilon:.3g}" + f", at {self.share:.0%}" * (self.share < 1)


@dataclass(frozen=True)
class PaperInverse:
    """Hu et al.'s equation 11, ``1 / (H + ε)``, scaled to keep the mean. Its poles are capped at 2 / ε."""

    epsilon: float = 0.05

    def __call__(self, transfer: Tensor) -> Tensor:
        divisor = transfer + self.epsilon
        return (1 + self.epsilon) * divisor.conj() / (divisor.abs() ** 2).clamp(min=self.epsilon**2 / 4)

    def __str__(self) -> str:
        return f"equation 11 of Hu et al., epsilon {self.epsilon:.3g}"


def noise_factor(response: Wiener | PaperInverse, psf: PSF, voxel_mm: Sequence[float], noise: VolumeNoise) -> float:
    power = noise.power.sum(0) + 1e-30
    gain = response(psf.transfer(*noise.frequencies_per_mm(voxel_mm))).abs()
    return float(((power * gain**2).sum() / power.sum()).sqrt())


def sharpest_paper_inverse(
    psf: PSF, voxel_mm: Sequence[float], noise: VolumeNoise, noise_increase: float
) -> PaperInverse:
    """The paper, too, chose ε by the noise. Its filter removes none, so this leaves it little to do."""
    if noise.is_negligible:
        return PaperInverse()
    filters = [PaperInverse(epsilon) for epsilon in np.geomspace(PaperInverse.epsilon, 1e3, 60).tolist()]
    return next((f for f in filters if noise_factor(f, psf, voxel_mm, noise) <= 1 + noise_increase), filters[-1])


def sharpest_wiener(psf: PSF, voxel_mm: Sequence[float], noise: VolumeNoise, noise_increase: float) -> Wiener:
    """The highest MTF50 at which the noise rises by at most that share, less the estimate's own uncertainty.

    A Wiener filter pays for its sharpening with the noise that it removes where the blur left no signal. Where
    there is too little of that, it is blended with the input, since a larger ε would blur.
    """
    if noise.is_negligible:
        return Wiener()
    transfer, power = psf.transfer(*noise.frequencies_per_mm(voxel_mm)).flatten(), noise.power.flatten(1)
    epsilon, squared = torch.tensor(_EPSILONS, dtype=torch.float32)[:, None], transfer.real**2 + transfer.imag**2
    scale, power = (1 + epsilon) / (squared + epsilon), power / power.sum(1, keepdim=True)
    # With share s the variance is (1 - s)² + 2s(1 - s) Re G + s² |G|², per ε and group of blocks.
    cross, full = (scale @ (power * transfer.real).T).numpy(), ((scale * scale) @ (power * squared).T).numpy()
    shares = np.linspace(0, 1, 101)[:, None, None]
    factors = np.sqrt((1 - shares) ** 2 + 2 * shares * (1 - shares) * cross + shares**2 * full)
    groups = factors.shape[-1]
    doubt = 2.5 * factors.std(-1, ddof=1) / np.sqrt(groups) if groups > 2 else 0.1 * shares[..., 0]
    fits = factors.mean(-1) + doubt <= 1 + 0.75 * noise_increase + 1e-9
    largest = shares.ravel()[len(shares) - 1 - fits[::-1].argmax(0)]

    epsilons, largest = np.r_[1.0, _EPSILONS], np.r_[0.0, largest]
    gains = np.stack(
        [_mtf50s(epsilons, largest, psf, axis, voxel_mm[axis]) for axis in range(3) if noise.block_px[axis] > 1]
        or [np.ones(1)]
    )
    gains /= gains[:, :1]
    best = int(np.argmax(np.log(gains).sum(0) - 1e3 * (gains.min(0) < 0.995)))
    return Wiener(float(epsilons[best]), float(largest[best]))


def _mtf50s(epsilons: np.ndarray, shares: np.ndarray, psf: PSF, axis: int, voxel_mm: float) -> np.ndarray:
    """Of each filter's result, in cycles per voxel, if the rest of the system is a Gaussian with its MTF50 at 0.35."""
    cycles, epsilon, share = np.linspace(0, 0.5, 200), epsilons[:, None], shares[:, None]
    transfer = (
        psf.transfer(*(torch.from_numpy(cycles / voxel_mm) if other == axis else torch.zeros(1) for other in range(3)))
        .flatten()
        .numpy()
    )
    power = np.abs(transfer) ** 2
    curves = np.abs((1 - share) * transfer + share * (1 + epsilon) * power / (power + epsilon)) * 0.5 ** (
        (cycles / 0.35) ** 2
    )
    return np.array([np.interp(-0.5, -curve, cycles) for curve in np.minimum.accumulate(curves, 1)])
