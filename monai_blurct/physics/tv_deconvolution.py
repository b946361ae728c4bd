"""Deconvolution with a total-variation prior."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.volume_filter import margin_px
from monai_blurct.physics.volume_noise import VolumeNoise, take_block
from monai_blurct.progress import with_progress
from monai_blurct.sampling import spread

_ITERATIONS = 25
_PENALTY = 0.05
_RELAXATION = 1.6
_SLAB_VOXELS = 2**24
_TRIAL_BLOCKS = 6
_NOISE_FREE_WEIGHT = 2e-4


def deconvolve_tv(
    volume: Tensor, voxel_mm: Sequence[float], psf: PSF, weight: float, device: torch.device | str | None = None
) -> Tensor:
    """Minimise ``|Hx - y|² / 2 + weight · TV(x)``, in overlapping slabs along the longest axis that fade into
    each other.
    """
    margin, axis = margin_px(psf, voxel_mm), max(range(3), key=lambda axis: volume.shape[axis])
    length, overlap = volume.shape[axis], 2 * margin
    thickness = max(_SLAB_VOXELS * length // volume.numel(), 3 * overlap)
    out, done = torch.empty_like(volume), 0
    starts = range(0, max(1, length - overlap), thickness - overlap)
    for start in with_progress(starts, "Deconvolving"):
        slab = volume.narrow(axis, start, min(thickness, length - start)).to(device or volume.device)
        grid = FourierGrid(tuple(slab.shape), tuple(voxel_mm), margin)
        solved = grid.crop(_admm(grid.extend(slab), grid, psf, weight)).to(out.device)
        if shared := done - start:
            # The outer quarter of each side of the overlap feels its slab's border, and gets no weight.
            fade = (
                ((torch.arange(shared, device=out.device) + 0.5) * 2 / shared - 0.5)
                .clamp(0, 1)
                .reshape(-1, *[1] * (2 - axis))
            )
            solved = torch.cat(
                [
                    torch.lerp(out.narrow(axis, start, shared), solved.narrow(axis, 0, shared), fade.to(out.dtype)),
                    solved.narrow(axis, shared, solved.shape[axis] - shared),
                ],
                axis,
            )
        out.narrow(axis, start, solved.shape[axis]).copy_(solved)
        done = start + solved.shape[axis]
    return out


@torch.no_grad()
def lightest_weight(
    volume: Tensor, voxel_mm: Sequence[float], psf: PSF, noise: VolumeNoise, noise_increase: float
) -> tuple[float, float]:
    """The least weight that keeps the noise of a few flat blocks within that rise, and the factor that it gives."""
    if noise.is_negligible:
        return _NOISE_FREE_WEIGHT * noise.contrast, math.nan
    size = [min(n, 2 * block) for n, block in zip(volume.shape, noise.block_px, strict=True)]
    grid, blocks, cores = FourierGrid(tuple(size), tuple(voxel_mm), 4), [], []
    for corner in spread(noise.corners, _TRIAL_BLOCKS):
        start = [
            min(max(0, c - (s - b) // 2), n - s)
            for c, s, b, n in zip(corner, size, noise.block_px, volume.shape, strict=True)
        ]
        blocks.append(take_block(volume, start, size).cpu().float())
        cores.append([c - s for c, s in zip(corner, start, strict=True)])

    def levels(images: Sequence[Tensor] | Tensor) -> Tensor:
        """The noise's RMS, and its eighth-power mean. Too light a prior leaves specks, which only the latter sees."""
        values = torch.stack(
            [take_block(x, core, noise.block_px).flatten() for x, core in zip(images, cores, strict=True)]
        ).double()
        return torch.stack([((values - values.mean(1, keepdim=True)) ** n).mean() ** (1 / n) for n in (2, 8)])

    extended, (low, high), factor = grid.extend(torch.stack(blocks)), (1e-3 * noise.std, 2 * noise.std), math.nan
    for _ in range(7):
        middle = math.sqrt(low * high)
        found = levels(grid.crop(_admm(extended, grid, psf, middle))) / levels(blocks)
        # A few blocks judge the noise only to some percent.
        fits = found.max() <= 0.97 * (1 + noise_increase)
        low, high, factor = (low, middle, float(found[0])) if fits else (middle, high, factor)
    return high, factor


def _admm(image: Tensor, grid: FourierGrid, psf: PSF, weight: float) -> Tensor:
    """On a periodic image.

    The gradient is split off, so that each step is one division of spectra and one shrinkage.
    """
    frequencies, finest = grid.frequencies_per_mm(), min(grid.spacing_mm)
    scales = [finest / mm for mm in grid.spacing_mm]
    transfer = psf.transfer(*frequencies).to(image.device)
    roughness = sum(
        (2 * s * torch.sin(math.pi * f * mm)).float() ** 2
        for s, f, mm in zip(scales, frequencies, grid.spacing_mm, strict=True)
    )
    divisor = transfer.abs() ** 2 + _PENALTY * torch.as_tensor(roughness).to(image.device)
    data = torch.fft.irfftn(
        torch.fft.rfftn(image, dim=grid.dims) * (transfer.conj() / divisor), grid.extended_shape, grid.dims
    )
    solution, gain = data, _PENALTY / divisor
    # Each axis's state is the sum of the split gradient and its multiplier; shrinking it gives the former.
    states, kept = [torch.zeros_like(image) for _ in grid.dims], image.new_zeros(())
    for _ in range(_ITERATIONS):
        squares, keep = image.new_full((), 1e-30), 1 - _RELAXATION * kept
        for n, dim in enumerate(grid.dims):
            states[n] = torch.add(states[n] * keep, solution.roll(-1, dim) - solution, alpha=_RELAXATION * scales[n])
            squares = torch.addcmul(squares, states[n], states[n])
        kept = (1 - weight / _PENALTY * squares.rsqrt()).clamp(min=0)
        pull, reflected = image.new_zeros(()), 2 * kept - 1
        for n, dim in enumerate(grid.dims):
            field = states[n] * reflected
            pull = torch.add(pull, field.roll(1, dim) - field, alpha=scales[n])
        solution = data + grid.filter(pull, gain)
    result: Tensor = solution
    return result
