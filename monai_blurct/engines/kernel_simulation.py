"""Simulated pairs of reconstructions of one scan, for training."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.calibration.spectra import fit_profile
from monai_blurct.engines.scenes import Scene, periodic_crop
from monai_blurct.physics.grid import FourierGrid, fast_length, resample_periodic
from monai_blurct.physics.mtf import MTF, random_mtf
from monai_blurct.physics.noise import ct_noise_power
from monai_blurct.physics.profile import KernelProfile

_MATRIX = 512
_CLIP_HU = -1024.0


class KernelPairSimulator:
    """Draws a field of view and two kernels, and reconstructs a real slice or a random phantom with both.

    Real pairs are never an exact ratio apart. So the pairs share their photon noise and alias on coarse pixels,
    and some get iterative denoising, blur that varies across the image, a through-plane difference, clipping,
    or extra noise in the source. The profile is then measured from the pair, as a user's would be.

    Args:
        fov_range_mm: fields of view of a 512 matrix.
        kernels: one fixed (source, target) pair in place of random ones.
        noisy_share: the share of pairs whose source has noise that the target lacks.
    """

    def __init__(
        self,
        fov_range_mm: Sequence[float] = (50.0, 500.0),
        kernels: Sequence[MTF] | None = None,
        noisy_share: float = 0.6,
    ) -> None:
        self.fov_range_mm, self.kernels, self.noisy_share = fov_range_mm, kernels, noisy_share

    def __call__(self, anatomy: Tensor, anatomy_pixel_mm: float, random: np.random.RandomState) -> Scene:
        pixel_mm = random.uniform(self.fov_range_mm[0], self.fov_range_mm[1]) / _MATRIX
        size = fast_length(round(np.clip(56 / pixel_mm, 240, 480)))
        oversampling = 2 if pixel_mm > 0.45 else 1
        fine = FourierGrid((size * oversampling,) * 2, (pixel_mm / oversampling,) * 2, margin_px=0)
        grid = FourierGrid((size, size), (pixel_mm, pixel_mm), margin_px=0)
        draw = _Draw(random)
        source_mtf, target_mtf = self.kernels or _random_kernels(draw)

        spectrum = torch.fft.rfft2(_object(anatomy, anatomy_pixel_mm, fine, draw))
        frequency = fine.radial_frequency_per_mm().float()
        noisy = draw.chance(self.noisy_share)
        if draw.chance(0.4 if noisy else 0.9):
            spectrum = spectrum + _photon_noise(fine, frequency, draw)

        def reconstruct(mtf: MTF, stretch: float = 1.0) -> Tensor:
            return torch.fft.irfft2(spectrum * mtf(frequency * stretch))[::oversampling, ::oversampling]

        source, target = reconstruct(source_mtf), reconstruct(target_mtf)
        noise_hu, by_the_book = 0.0, True
        if noisy:
            noise_hu = draw.log_uniform(2, 35)
            texture = ct_noise_power(grid, source_mtf if draw.chance(0.85) else target_mtf).sqrt()
            texture = texture if draw.chance(0.9) else torch.ones_like(texture)
            source = source + grid.filter(draw.normal(grid.shape), noise_hu * texture)
        if self.kernels is None and draw.chance(0.15 if noisy else 0.8):
            by_the_book = False
            if draw.chance(0.35):
                stretched = reconstruct(source_mtf, random.uniform(0.88, 1.12))
                source = source + (stretched - reconstruct(source_mtf)) * draw.smooth_field(size, 3).sigmoid()
            source, target = _vendor_differences(source, target, (source_mtf, target_mtf), grid, draw)
        if draw.chance(0.5):
            source, target = source.clamp(min=_CLIP_HU), target.clamp(min=_CLIP_HU)
        source, target = (image.round() if draw.chance(0.85) else image for image in (source, target))

        if by_the_book and draw.chance(0.3):
            profile = KernelProfile.from_mtfs(source_mtf, target_mtf, noise_hu * draw.log_uniform(0.85, 1.2))
        else:
            profile = fit_profile([(source, target)], grid.spacing_mm, periodic=True)
        profile = replace(profile, floor_hu=_CLIP_HU if float(target.min()) == _CLIP_HU else None)
        return Scene(source, target, grid.spacing_mm, profile, periodic=True)


class _Draw:
    """The random draws that the simulation needs, all from one state."""

    def __init__(self, random: np.random.RandomState) -> None:
        self.random = random
        self.generator = torch.Generator().manual_seed(int(random.randint(2**31)))

    def chance(self, probability: float) -> bool:
        return bool(self.random.rand() < probability)

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(shape, generator=self.generator)

    def smooth_field(self, size: int, cells: int) -> Tensor:
        field = resample_periodic(self.normal((cells, cells)), (size, size))
        return field / field.std()


def _random_kernels(draw: _Draw) -> tuple[MTF, MTF]:
    soft, sharp = sorted((random_mtf(draw.random) for _ in range(2)), key=lambda mtf: mtf.frequency_at(0.5))
    if draw.chance(0.5):
        soft, sharp = random_mtf(draw.random, (0.24, 0.48)), random_mtf(draw.random, (0.45, 1.05))
    return (soft, sharp) if draw.chance(0.7) else (sharp, soft)


def _object(anatomy: Tensor, anatomy_pixel_mm: float, grid: FourierGrid, draw: _Draw) -> Tensor:
    """A periodic object. Anatomy is often shrunk, to be sharper and less noisy than its own kernel left it."""
    size, pixel_mm = grid.shape[0], grid.spacing_mm[0]
    if draw.chance(0.08):
        return _add_inserts(torch.full(grid.shape, draw.random.choice([-1000.0, 0.0, 100.0])), pixel_mm, 20, draw)
    shown_pixel_mm = anatomy_pixel_mm * min(1.0, draw.random.uniform(0.4, 1.5))
    if draw.chance(0.3):
        shown_pixel_mm *= draw.random.uniform(0.2, 0.6)
    crop_px = fast_length(min(round(size * pixel_mm / shown_pixel_mm), max(anatomy.shape)))
    image = resample_periodic(periodic_crop(anatomy, crop_px, draw.random), grid.shape)
    image = (image + 1000) * draw.random.uniform(0.93, 1.1) - 1000
    return _add_inserts(image, pixel_mm, draw.random.randint(1, 8), draw) if draw.chance(0.35) else image


def _add_inserts(image: Tensor, pixel_mm: float, count: int, draw: _Draw) -> Tensor:
    """Wires, discs and bars with true edges, from low contrast to metal."""
    size, random = image.shape[0], draw.random
    for radius_px in sorted((draw.log_uniform(0.3 / pixel_mm, size / 4) for _ in range(count)), reverse=True):
        reach = math.ceil(1.5 * radius_px + 3)
        top, left = random.randint(0, size - 2 * reach, 2)
        offsets = torch.arange(2 * reach) - reach + random.rand()
        angle = random.uniform(0, math.pi)
        along = offsets[:, None] * math.cos(angle) + offsets * math.sin(angle)
        across = offsets * math.cos(angle) - offsets[:, None] * math.sin(angle)
        if draw.chance(0.65):
            depth = radius_px - torch.hypot(along, across * (1 if draw.chance(0.6) else random.uniform(1, 2)))
        else:
            depth = torch.minimum(radius_px - along.abs(), radius_px * draw.log_uniform(0.03, 1) - across.abs())
        share = torch.sigmoid(3 * depth)
        region = image[top : top + 2 * reach, left : left + 2 * reach]
        if draw.chance(0.3):
            region += share * random.uniform(-60, 100)
        else:
            metal = radius_px * pixel_mm < 2 and draw.chance(0.4)
            value = draw.log_uniform(1500, 9000) if metal else random.choice([-1000, 0, random.uniform(-300, 1500)])
            region += share * (float(value) - region)
    return image


def _photon_noise(grid: FourierGrid, frequency: Tensor, draw: _Draw) -> Tensor:
    """The spectrum of ramp-filtered noise, uneven across the image and streaky along one direction."""
    first, second = (f.float() for f in grid.frequencies_per_mm())
    streaks = 1 + draw.random.uniform(0, 0.8) * torch.cos(2 * torch.atan2(first, second) + draw.random.uniform(0, 7))
    white = draw.normal(grid.shape) * torch.exp(0.25 * draw.smooth_field(grid.shape[0], 3))
    # Scaled so that a standard kernel shows about the drawn number of HU.
    level = draw.log_uniform(2, 30) * 2.7 / grid.spacing_mm[0]
    spectrum: Tensor = torch.fft.rfft2(white) * (level * (frequency * streaks).sqrt())
    return spectrum


def _vendor_differences(
    source: Tensor, target: Tensor, mtfs: tuple[MTF, MTF], grid: FourierGrid, draw: _Draw
) -> tuple[Tensor, Tensor]:
    images, size = [source, target], grid.shape[0]
    softer = int(mtfs[1].frequency_at(0.5) < mtfs[0].frequency_at(0.5))
    if draw.chance(0.4):
        # Unequal slice profiles move an oblique edge by a fraction of a pixel.
        side, shift_px = int(draw.chance(0.5)), draw.log_uniform(0.01, 0.15)
        for slope in torch.gradient(images[side]):
            images[side] = images[side] + slope * shift_px * draw.smooth_field(size, draw.random.randint(5, 40))
    if draw.chance(0.5):
        sides = [softer] if draw.chance(0.4) else [0, 1] if draw.chance(0.75) else [1 - softer]
        for side in sides:
            images[side] = _edge_preserving_smoothing(images[side], draw)
    if draw.chance(0.35):
        side = 1 - softer if draw.chance(0.8) else softer
        noise = grid.filter(draw.normal(grid.shape), ct_noise_power(grid, mtfs[side]).sqrt())
        images[side] = images[side] + noise * draw.log_uniform(1, 20 if side != softer else 5)
    return images[0], images[1]


def _edge_preserving_smoothing(image: Tensor, draw: _Draw) -> Tensor:
    """A stand-in for iterative reconstruction: flat regions are smoothed, edges are not."""
    width = 3 if draw.chance(0.6) else 5

    def local_mean(x: Tensor) -> Tensor:
        for _ in range(2):
            x = functional.avg_pool2d(functional.pad(x[None], [width // 2] * 4, mode="circular"), width, 1)[0]
        return x

    detail = image - local_mean(image)
    energy = local_mean(detail**2)
    threshold = energy[::4, ::4].median() * draw.log_uniform(0.7, 8) + 1e-3
    return image - draw.random.uniform(0.2, 0.8) * detail * threshold / (threshold + energy)
