"""SU-net's loss."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor, nn


class GradientDifferenceLoss(nn.Module):
    """``mean(e²) + gradient_weight · (mean((∇ₓe)²) + mean((∇ᵧe)²))`` for the error ``e`` of ``(N, C, H, W)``.

    ``gradient_weight`` is one value, by default the paper's, or one for each axis.
    ``weight`` multiplies the error, and may vary from pixel to pixel.
    """

    def __init__(self, gradient_weight: float | Sequence[float] = 0.01) -> None:
        super().__init__()
        self.gradient_weights = (
            tuple(gradient_weight) if isinstance(gradient_weight, Sequence) else (gradient_weight,) * 2
        )

    def forward(self, pred: Tensor, target: Tensor, weight: Tensor | float = 1.0) -> Tensor:
        error = (pred.float() - target) * weight
        loss = error.square().mean()
        for axis, share in zip((-2, -1), self.gradient_weights, strict=True):
            loss = loss + share * error.diff(dim=axis).square().mean()
        return loss
