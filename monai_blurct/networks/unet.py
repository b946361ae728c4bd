"""The small U-Net inside the unrolled network and the direct baseline."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from monai_blurct.errors import InputError


class ModulatedBlock(nn.Module):
    """A residual pair of convolutions whose channels a context vector scales and shifts."""

    def __init__(self, channels: int, context_features: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.second = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.modulation = nn.Linear(context_features, 2 * channels)
        nn.init.zeros_(self.modulation.weight)
        nn.init.zeros_(self.modulation.bias)

    def forward(self, features: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.modulation(context)[:, :, None, None].chunk(2, 1)
        return features + self.second(torch.addcmul(shift, self.first(features), 1 + scale).relu_())


class Level(nn.Module):
    """Halves the resolution on the way down and restores it on the way up."""

    def __init__(self, finer_channels: int, channels: int, context_features: int) -> None:
        super().__init__()
        self.down = nn.Conv2d(finer_channels, channels, 2, stride=2)
        self.block = ModulatedBlock(channels, context_features)
        self.up = nn.ConvTranspose2d(channels, finer_channels, 2, stride=2)


class CompactUNet(nn.Module):
    """A 2D U-Net that starts at half resolution and has no normalisation, so a pixel's result is local.

    It returns its output and its last features, which the next call may take as ``memory``.
    Height and width must be multiples of ``stride``.
    """

    def __init__(self, in_channels: int, out_channels: int, channels: Sequence[int], context_features: int) -> None:
        super().__init__()
        if not channels or min(channels) < 1:
            raise InputError(f"channels must be a list of positive widths, not {channels}")
        self.stride = 2 ** len(channels)
        self.stem = nn.Conv2d(4 * in_channels, channels[0], 3, padding=1)
        self.levels: Any = nn.ModuleList(
            Level(finer, coarser, context_features) for finer, coarser in pairwise(channels)
        )
        self.block = ModulatedBlock(channels[0], context_features)
        self.head = nn.Conv2d(channels[0], 4 * out_channels, 3, padding=1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.get_parameter("bias"))

    def forward(self, image: Tensor, context: Tensor, memory: Tensor | None = None) -> tuple[Tensor, Tensor]:
        features = self.stem(functional.pixel_unshuffle(image, 2).contiguous(memory_format=torch.channels_last))
        if memory is not None:
            features = features + memory
        features = features.relu()
        skips: list[Tensor] = []
        for level in self.levels:
            skips.append(features)
            features = level.block(level.down(features), context)
        # TorchScript would silently run through ``levels[::-1]`` forwards.
        while len(skips) > 0:
            for index, coarser in enumerate(self.levels):
                if index == len(skips) - 1:
                    features = skips[index] + coarser.up(features)
            skips.pop()
        features = self.block(features, context)
        return functional.pixel_shuffle(self.head(features).contiguous(), 2).to(image.dtype), features


def pad_to_multiple(image: Tensor, stride: int) -> Tensor:
    height, width = image.shape[-2], image.shape[-1]
    if height % stride == 0 and width % stride == 0:
        return image
    return functional.pad(image, [0, -width % stride, 0, -height % stride], mode="replicate")
