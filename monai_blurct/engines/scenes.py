"""Pairs of slices with their profile, and the patches that training cuts from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from monai_blurct.physics.conversion import network_grid
from monai_blurct.physics.grid import FourierGrid, resample_periodic
from monai_blurct.physics.profile import KernelProfile

# A patch is made periodic by fading its opposite borders into each other over twice this width.
SEAM_PX = 8


@dataclass(frozen=True, eq=False)
class Scene:
    """One slice in two kernels. Pixels that must not be trained on, such as padding, are NaN in the target."""

    source: Tensor
    target: Tensor
    spacing_mm: tuple[float, ...]
    profile: KernelProfile
    periodic: bool = False

    @cached_property
    def _layers(self) -> Tensor:
        """Source, target and the profile's local correction, which needs more context than a patch has."""
        grid = FourierGrid(tuple(self.source.shape), self.spacing_mm, margin_px=0 if self.periodic else 24)
        correction = torch.zeros_like(self.source)
        if self.profile.local_gain:
            gain = self.profile.response(grid).gain
            correction = grid.crop(self.profile.local_gain(grid.extend(self.source), gain, grid))
        return torch.stack([self.source, self.target, correction])

    def on_network_grid(self, finest_pixel_mm: float) -> Scene:
        """The scene at the pixel size at which conversion would run the network."""
        grid = FourierGrid(tuple(self.source.shape), self.spacing_mm, margin_px=0 if self.periodic else 24)
        if min(self.spacing_mm) >= finest_pixel_mm:
            return self
        coarse = network_grid(grid, finest_pixel_mm)
        unusable = ~grid.crop_adjoint(~self.target.isnan())
        images = (self.source, torch.where(self.target.isnan(), self.source, self.target))
        source, target = (resample_periodic(grid.extend(image), coarse.shape) for image in images)
        unusable = torch.nn.functional.adaptive_max_pool2d(unusable[None].float(), coarse.shape)[0] > 0
        return replace(self, source=source, target=target.masked_fill(unusable, math.nan), spacing_mm=coarse.spacing_mm)

    def patch(self, size: int, random: np.random.RandomState) -> dict[str, Tensor]:
        """A randomly placed and mirrored periodic patch with the profile on its grid."""
        layers, spacing_mm = periodic_crop(self._layers, size, random)[:, None], self.spacing_mm
        if random.rand() < 0.5:
            layers, spacing_mm = layers.mT, spacing_mm[::-1]
        image, label, correction = layers
        response = self.profile.response(FourierGrid((size, size), spacing_mm, margin_px=0))
        scored = torch.zeros_like(label, dtype=torch.bool)
        scored[:, SEAM_PX:-SEAM_PX, SEAM_PX:-SEAM_PX] = True
        expected_error = (response.noise_power * response.coherence / response.transfer**2).mean()
        floor_hu = -math.inf if self.profile.floor_hu is None else self.profile.floor_hu
        return {
            "image": image,
            "correction": correction,
            "label": label.masked_fill(~scored, math.nan),
            "scale_hu": (expected_error + 9).sqrt().float(),
            "floor_hu": torch.full((1, 1, 1), floor_hu),
            **{name: curve.float()[None] for name, curve in response._asdict().items()},
        }


def periodic_crop(images: Tensor, size: int, random: np.random.RandomState) -> Tensor:
    """A randomly mirrored square from ``(..., H, W)`` that wraps around smoothly. Most show more than air."""
    span = size + 2 * SEAM_PX
    for _ in range(3):
        indices = [_mirrored_range(n, span, random) for n in images.shape[-2:]]
        sample = images[..., indices[0][::8], :][..., indices[1][::8]]
        first_layer = sample.flatten(0, -2)[: sample.shape[-2]]
        if (first_layer > -900).float().mean() > 0.25 and sample.isnan().float().mean() < 0.06:
            break
    crop = images.index_select(-2, indices[0]).index_select(-1, indices[1])
    fade = torch.sin((torch.arange(2 * SEAM_PX) + 0.5) / (2 * SEAM_PX) * math.pi / 2) ** 2
    for _ in range(2):
        seam = torch.lerp(crop[..., size:], crop[..., : 2 * SEAM_PX], fade)
        crop = torch.cat([seam[..., SEAM_PX:], crop[..., 2 * SEAM_PX : size], seam[..., :SEAM_PX]], -1).mT
    return crop.contiguous()


def _mirrored_range(size: int, span: int, random: np.random.RandomState) -> Tensor:
    """``span`` consecutive indices in either direction, reflected at the ends if the axis is too short."""
    start = random.randint(min(0, size - span), max(0, size - span) + 1)
    index = torch.arange(start, start + span) % (2 * size)
    index = torch.minimum(index, 2 * size - 1 - index)
    return index.flip(0) if random.rand() < 0.5 else index
