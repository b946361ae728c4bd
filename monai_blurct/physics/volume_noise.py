"""A volume's noise and its 3D spectrum, from the flattest blocks of the object."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from monai_blurct.sampling import spread

_BLOCK_PX = 16
_MOST_BLOCKS = 64
_COARSE_SAMPLES = 2**17
# Rounding, and the aliasing in a simulation, stay below this share of the object's contrast; photon noise does not.
_NOISE_FREE_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class VolumeNoise:
    """``power`` is (group of blocks, f0, f1, f2) in the layout of ``fftn``; the groups show how sure it is."""

    std: float
    contrast: float
    air: float
    corners: list[list[int]]
    block_px: tuple[int, ...]
    power: Tensor

    @property
    def is_negligible(self) -> bool:
        return self.std <= _NOISE_FREE_SHARE * self.contrast

    @property
    def rotation_axis(self) -> int | None:
        """The ramp filter leaves no noise that is level across the axis. None if no axis clearly lacks it."""
        if self.is_negligible or min(self.block_px) < _BLOCK_PX // 2:
            return None
        power = self.power.mean(0)
        lines = torch.stack(
            [line[len(line) // 8 : len(line) // 3].mean() for line in (power[:, 0, 0], power[0, :, 0], power[0, 0])]
        )
        return int(lines.argmin()) if lines.median() > 2.5 * lines.min() and lines.max() < 2 * lines.median() else None

    def frequencies_per_mm(self, voxel_mm: Sequence[float]) -> list[Tensor]:
        return [torch.fft.fftfreq(n, mm) for n, mm in zip(self.power.shape[1:], voxel_mm, strict=True)]


def measure_noise(volume: Tensor) -> VolumeNoise:
    """In a volume with no flat region, texture counts as noise."""
    volume = volume.detach()
    stride = max(1, round((volume.numel() / _COARSE_SAMPLES) ** (1 / max(1, sum(n >= 32 for n in volume.shape))) + 0.4))
    steps = [stride if n >= 32 else 1 for n in volume.shape]
    coarse = volume[:: steps[0], :: steps[1], :: steps[2]].cpu().float().numpy()
    air, top = np.quantile(coarse.ravel()[:: max(1, coarse.size // 20_000) | 1], [0.02, 0.999]).tolist()
    block = tuple(min(n, _BLOCK_PX if n >= 2 * _BLOCK_PX else max(n // 2, min(n, 4))) for n in volume.shape)

    # A first choice among overlapping blocks, from a few voxels of each.
    windows = [
        min(n, math.ceil((size - 1) / step) + 1) for size, step, n in zip(block, steps, coarse.shape, strict=True)
    ]
    hops = [max(1, window // 2) for window in windows]
    samples = torch.from_numpy(coarse - coarse.mean())[None]
    moments = torch.cat([samples, samples**2])
    for axis, (window, hop) in enumerate(zip(windows, hops, strict=True)):
        moments = sum(moments.unfold(axis + 1, window, hop).unbind(-1), torch.zeros(())) / window
    mean, square = moments.numpy()
    deviation, level = np.sqrt((square - mean**2).clip(min=0)), mean + coarse.mean() - air
    is_object = level >= min(0.4 * float(np.quantile(level, 0.995)), 500)
    contrast = float(np.median(level[is_object])) if is_object.any() else 0.0
    candidates = is_object if is_object.any() else np.ones_like(is_object)
    quiet = candidates & (deviation <= 1.5 * np.quantile(deviation[candidates], 0.05) + 5e-4 * (top - air))
    last = np.array(volume.shape) - block
    corners = np.minimum(
        np.argwhere(quiet)[spread(range(int(quiet.sum())), _MOST_BLOCKS)] * hops * steps, last
    ).tolist()

    blocks = _detrended(torch.stack([take_block(volume, corner, block) for corner in corners]).cpu().float())
    spreads = blocks.flatten(1).square().mean(1).sqrt()
    # Generous, since picking the quietest blocks of plain noise would bias the result.
    is_quiet = spreads <= 1.3 * spreads.quantile(0.2) + 1e-12
    # The tail of an edge hides in the noise, but not in the mean of a plane.
    structure = torch.stack([blocks.mean(axes).abs().amax(1) for axes in ((1, 2), (1, 3), (2, 3))]).amax(0)
    kept = (is_quiet & (structure <= 1.8 * structure[is_quiet].quantile(0.25) + 1e-12)).nonzero()[:, 0]
    std = float(spreads[kept].square().mean().sqrt())
    return VolumeNoise(
        std, max(contrast, 0.25 * (top - air)), air, [corners[n] for n in kept], block, _spectra(blocks[kept])
    )


def take_block(volume: Tensor, corner: Sequence[int], size: Sequence[int]) -> Tensor:
    return volume[tuple(slice(start, start + n) for start, n in zip(corner, size, strict=True))]


def _detrended(blocks: Tensor) -> Tensor:
    blocks = blocks - blocks.mean((1, 2, 3), keepdim=True)
    for axis in (axis for axis in (1, 2, 3) if blocks.shape[axis] >= 8):
        ramp = torch.linspace(-1, 1, blocks.shape[axis]).reshape(-1, *[1] * (3 - axis))
        blocks = blocks - ramp * ((blocks * ramp).mean((1, 2, 3), keepdim=True) / ramp.square().mean())
    return blocks


def _spectra(blocks: Tensor) -> Tensor:
    """Windowed periodograms in up to eight groups, through their autocorrelation onto a lattice twice as fine."""
    window = torch.ones(())
    for size in blocks.shape[1:]:
        window = window[..., None] * torch.sin(math.pi * (torch.arange(size) + 0.5) / size)
    dims, fine = (1, 2, 3), [2 * n if n > 1 else 1 for n in blocks.shape[1:]]
    spectra = torch.view_as_real(torch.fft.rfftn(blocks * window, dim=dims)).square()
    groups = [part.mean(0).sum(-1) for part in spectra.tensor_split(min(8, len(blocks)))]
    lags = torch.fft.irfftn(torch.stack([*groups, torch.fft.rfftn(window).abs() ** 2]), blocks.shape[1:], dims)
    lags = lags[:-1] / lags[-1].clamp(min=0.5 * float(lags[-1].max()))
    centred = torch.nn.functional.pad(
        torch.fft.fftshift(lags, dims),
        [w for n, m in zip(blocks.shape[:0:-1], fine[::-1], strict=True) for w in (0, m - n)],
    )
    power: Tensor = torch.fft.fftn(centred.roll([-(n // 2) for n in blocks.shape[1:]], dims), dim=dims).real
    return power
