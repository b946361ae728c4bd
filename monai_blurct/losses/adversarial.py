"""The translation GAN's loss."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional


class TranslationLoss(nn.Module):
    """``L2 + weight · adversarial`` for the generator, plus the discriminator's own loss, with the sharp image as real.

    Each term reaches only its own network, so one backward pass and one optimiser train both. L2 is in units of
    ``scale_hu``, one value per image.
    """

    def __init__(self, discriminator: nn.Module, weight: float = 0.01) -> None:
        super().__init__()
        self.discriminator, self.weight = discriminator, weight

    def forward(self, pred: Tensor, target: Tensor, scale_hu: Tensor | float = 30.0) -> Tensor:
        scale = torch.as_tensor(scale_hu).to(pred).reshape(-1, 1, 1, 1)
        frozen = {name: value.detach() for name, value in self.discriminator.named_parameters()}
        fooling = functional.softplus(-torch.func.functional_call(self.discriminator, frozen, (pred,))).mean()
        real, fake = self.discriminator(torch.cat([target, pred.detach()])).chunk(2)
        judging = (functional.softplus(-real) + functional.softplus(fake)).mean()
        # The factor only keeps this term from dominating the gradient's clipping; the optimiser undoes it.
        return ((pred - target) / scale).square().mean() + self.weight * fooling + 0.1 * judging
