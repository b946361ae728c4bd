"""The image-translation GAN of Zhang et al."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from monai_blurct.errors import InputError
from monai_blurct.networks.unet import pad_to_multiple

_UNIT_HU = 1000.0
_SLOPE = 0.2


class TranslationGenerator(nn.Module):
    """Six 5 x 5 convolutions down, six transposed ones up with skip connections, and one more, on HU.

    Args:
        width: the first layer's channels; the paper has 64.
        residual: predict a change to the input. Else, as in the paper, predict the image through tanh, which
            cannot give values past ±1000 HU.
    """

    def __init__(self, width: int = 12, residual: bool = True) -> None:
        super().__init__()
        if width < 1:
            raise InputError(f"the generator's width must be positive, not {width}")
        # TorchScript reads no constants of a module.
        self.residual, self.unit_hu, self.slope = residual, _UNIT_HU, _SLOPE
        down, up = [1, *(width * n for n in (1, 2, 4, 8, 8, 8))], [width * n for n in (8, 8, 8, 4, 2, 1)]
        self.down = nn.ModuleList(nn.Conv2d(a, b, 5, 2, 2) for a, b in pairwise(down))
        joined = [down[-1], *(own + skip for own, skip in zip(up, down[-2::-1], strict=True))]
        self.up = nn.ModuleList(nn.ConvTranspose2d(a, b, 5, 2, 2, 1) for a, b in zip(joined[:-1], up, strict=True))
        self.last = nn.Conv2d(joined[-1], 1, 5, padding=2)
        if residual:
            nn.init.zeros_(self.last.weight)
            nn.init.zeros_(self.last.get_parameter("bias"))

    def forward(self, image: Tensor) -> Tensor:
        features = pad_to_multiple(image, 64) / self.unit_hu
        skips: list[Tensor] = []
        if self.residual:
            # A change does not depend on the level, and training is much quicker without it.
            wide = functional.avg_pool2d(functional.pad(features, [8, 8, 8, 8], mode="replicate"), (17, 1), 1)
            features = 4 * (features - 0.9 * functional.avg_pool2d(wide, (1, 17), 1))
        features = features.contiguous(memory_format=torch.channels_last)
        for layer in self.down:
            skips.append(features)
            features = functional.leaky_relu(layer(features), self.slope)
        for layer in self.up:
            features = torch.cat([functional.leaky_relu(layer(features), self.slope), skips.pop()], 1)
        output = self.last(features)[..., : image.shape[-2], : image.shape[-1]].to(image.dtype)
        return image + self.unit_hu / 4 * output if self.residual else self.unit_hu * output.tanh()


class TranslationDiscriminator(nn.Module):
    """Four 5 x 5 convolutions and two dense layers: the logit that a patch in HU is a real sharp one."""

    def __init__(self, width: int = 6, patch_px: int = 64) -> None:
        super().__init__()
        if width < 1 or patch_px < 16 or patch_px % 16:
            raise InputError("the discriminator needs a positive width, and a patch size that is a multiple of 16")
        self.patch_px, self.unit_hu, widths = patch_px, _UNIT_HU, [1, *(width * n for n in (1, 2, 4, 8))]
        layers = [part for a, b in pairwise(widths) for part in (nn.Conv2d(a, b, 5, 2, 2), nn.LeakyReLU(_SLOPE))]
        dense = nn.Linear(widths[-1] * (patch_px // 16) ** 2, widths[-1])
        self.layers = nn.Sequential(*layers, nn.Flatten(), dense, nn.LeakyReLU(_SLOPE), nn.Linear(widths[-1], 1))

    def forward(self, image: Tensor) -> Tensor:
        """The dense layers fix the size, so it judges the middle of a larger patch."""
        top, left = (image.shape[-2] - self.patch_px) // 2, (image.shape[-1] - self.patch_px) // 2
        logits: Tensor = self.layers(image[..., top : top + self.patch_px, left : left + self.patch_px] / self.unit_hu)
        return logits
