"""The paper's baseline: a U-Net that is told neither the kernels nor the field of view."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from monai_blurct.networks.unet import CompactUNet, pad_to_multiple


class DirectUNet(nn.Module):
    """Maps ``(N, 1, H, W)`` in HU straight to the one target kernel that it was trained for.

    It takes MoDL's arguments so that one trainer serves both, and uses the image alone.
    """

    def __init__(self, channels: Sequence[int] = (32, 48, 64, 96)) -> None:
        super().__init__()
        self.unet = CompactUNet(2, 1, channels, context_features=1)

    def forward(
        self,
        image: Tensor,
        transfer: Tensor | None = None,
        coherence: Tensor | None = None,
        noise_power: Tensor | None = None,
        correction: Tensor | None = None,
    ) -> Tensor:
        local_mean = nn.functional.avg_pool2d(image, 7, stride=1, padding=3, count_include_pad=False)
        features = torch.cat([(image - local_mean) / 30, image / 700], 1)
        step: Tensor = self.unet(pad_to_multiple(features, self.unet.stride), image.new_zeros(1, 1))[0]
        return image + 30 * step[..., : image.shape[-2], : image.shape[-1]]
