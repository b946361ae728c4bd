"""SU-net: a U-Net with convolutional-modulation blocks (Liu et al. 2024)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from monai_blurct.errors import InputError


class _Pointwise(nn.Conv2d):
    """A 1 x 1 convolution of (N, H, W, C), as the matrix product that a CPU does much faster."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__(in_channels, out_channels, 1)

    def forward(self, features: Tensor) -> Tensor:
        return functional.linear(features, self.weight.flatten(1), self.bias)


class ConvModulation(nn.Module):
    """Attention by a product, ``DConv(W₁x) ⊙ W₂x``, and then a layer that mixes channels. Both are residual."""

    def __init__(self, channels: int, kernel_px: int = 11, expansion: int = 2) -> None:
        super().__init__()
        self.attention_norm, self.mixing_norm = nn.LayerNorm(channels), nn.LayerNorm(channels)
        self.gate, self.value, self.project = (_Pointwise(channels, channels) for _ in range(3))
        self.depthwise = nn.Conv2d(channels, channels, kernel_px, padding=kernel_px // 2, groups=channels)
        self.widen, self.narrow = _Pointwise(channels, expansion * channels), _Pointwise(expansion * channels, channels)

    def forward(self, features: Tensor) -> Tensor:
        features = features.permute(0, 2, 3, 1)
        normed = self.attention_norm(features)
        attention = self.depthwise(self.gate(normed).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        features = features + self.project(attention * self.value(normed))
        features = features + self.narrow(self.widen(self.mixing_norm(features)).relu())
        return features.permute(0, 3, 1, 2)


class _Up(nn.Module):
    def __init__(self, coarser: int, channels: int) -> None:
        super().__init__()
        self.merge, self.refine = _Pointwise(coarser + channels, channels), _Residual(channels)

    def forward(self, features: Tensor, skip: Tensor) -> Tensor:
        enlarged = functional.interpolate(features, scale_factor=2.0, mode="bilinear").to(skip.dtype)
        merged = self.merge(torch.cat([skip, enlarged], 1).permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        return self.refine(skip + merged)


class SUNet(nn.Module):
    """Maps ``(N, in_channels, H, W)`` to ``(N, 1, H, W)``, for any height and width.

    Args:
        in_channels: 8 for the features of the first estimate, which tell it the blur and the noise.
        channels: the width of each level; the paper has five.
        blocks: the convolutional-modulation blocks on each level of the way down.
        kernel_px: the side of their depthwise kernels.
        fold: the side of the squares of pixels that the first level takes as channels. The paper's 1 is much slower.

    >>> SUNet(1, (4, 8), (0, 1))(torch.zeros(1, 1, 21, 30)).shape
    torch.Size([1, 1, 21, 30])
    """

    def __init__(
        self,
        in_channels: int = 8,
        channels: Sequence[int] = (32, 48, 48, 32, 32),
        blocks: Sequence[int] = (0, 2, 2, 8, 2),
        kernel_px: int = 11,
        fold: int = 2,
    ) -> None:
        super().__init__()
        if (
            len(channels) != len(blocks)
            or not channels
            or min(*channels, fold) < 1
            or min(blocks) < 0
            or kernel_px % 2 == 0
        ):
            raise InputError("SUNet needs a positive width and a number of blocks for each level, and an odd kernel")
        self.in_channels, self.fold, self.stride = in_channels, fold, fold * 2 ** (len(channels) - 1)
        entries = [nn.Conv2d(in_channels, channels[0], fold + 2, fold, padding=1)]
        entries += [nn.Conv2d(finer, coarser, 2, stride=2) for finer, coarser in pairwise(channels)]
        self.down = nn.ModuleList(
            nn.Sequential(entry, _Residual(width), *(ConvModulation(width, kernel_px) for _ in range(count)))
            for entry, width, count in zip(entries, channels, blocks, strict=True)
        )
        self.up = nn.ModuleList(_Up(coarser, finer) for coarser, finer in pairwise(channels[::-1]))
        self.head = nn.Conv2d(channels[0], fold**2, 3, padding=1)
        self._initialise()

    def forward(self, image: Tensor) -> Tensor:
        height, width = image.shape[2], image.shape[3]
        margins = [
            0,
            (self.stride - width % self.stride) % self.stride,
            0,
            (self.stride - height % self.stride) % self.stride,
        ]
        features = functional.pad(image, margins, mode="replicate").contiguous(memory_format=torch.channels_last)
        skips: list[Tensor] = []
        for level in self.down:
            features = level(features)
            skips.append(features)
        skips.pop()
        for up in self.up:
            features = up(features, skips.pop())
        output = functional.pixel_shuffle(self.head(features).contiguous(), self.fold)
        return output[:, :, :height, :width].to(image.dtype)

    @torch.no_grad()
    def _initialise(self) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.xavier_uniform_(layer.weight)
                layer.get_parameter("bias").zero_()
        # Each block starts close to the identity, and the whole as no correction.
        for block in self.modules():
            if isinstance(block, ConvModulation):
                block.depthwise.get_parameter("bias").fill_(0.5)
                block.project.weight.mul_(0.2)
                block.narrow.weight.mul_(0.2)
            elif isinstance(block, _Residual):
                block.convolution.weight.mul_(0.5)
        self.head.weight.zero_()


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.convolution(features.relu())
