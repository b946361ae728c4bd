"""The kernel-synthesis loss."""

from __future__ import annotations

import torch
from monai.losses import SSIMLoss
from torch import Tensor, nn


class MSESSIMLoss(nn.Module):
    """``MSE / scale² + ssim_weight · (1 - SSIM)`` on ``(N, 1, H, W)`` in HU.

    ``scale_hu``, one value per image, keeps hard kernel pairs from drowning out easy ones. With ``compress``, each
    image's first term ``e`` counts as ``log(1 + 2e)``, so that a patch of metal does not decide the step.
    SSIM is taken on ``HU + 1000``, since it assumes that values are positive.
    """

    def __init__(self, ssim_weight: float = 1.0, data_range_hu: float = 2000.0, compress: bool = True) -> None:
        super().__init__()
        self.ssim_weight, self.compress = ssim_weight, compress
        self.ssim = SSIMLoss(spatial_dims=2, data_range=data_range_hu, kernel_type="uniform", win_size=5)

    def forward(self, pred: Tensor, target: Tensor, scale_hu: Tensor | float = 30.0) -> Tensor:
        scale = torch.as_tensor(scale_hu).to(pred).reshape(-1, 1, 1, 1)
        with torch.autocast(pred.device.type if pred.device.type != "meta" else "cpu", enabled=False):
            dissimilarity: Tensor = self.ssim(pred + 1000, target + 1000)
        errors = ((pred - target) / scale).square().mean((1, 2, 3))
        return (torch.log1p(2 * errors) if self.compress else errors).mean() + self.ssim_weight * dissimilarity
