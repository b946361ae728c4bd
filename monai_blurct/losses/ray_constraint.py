"""DeblurTomo's constraint on the corrected rays."""

from __future__ import annotations

from torch import Tensor, nn


class RayConstraintLoss(nn.Module):
    """Equation 11, ``|Δt| + |Δd| + source_weight · |Δo|``, for the first ray of each pixel.

    Offsets are (N, ray, 5): two at the detector, two at the source, and that of the start. With one ray held near
    the assumed one, the rays and the volume cannot drift together.
    """

    def __init__(self, source_weight: float = 10.0) -> None:
        super().__init__()
        self.source_weight = source_weight

    def forward(self, offsets: Tensor) -> Tensor:
        first = offsets[:, 0].abs()
        return (first[:, :2].sum(1) + self.source_weight * first[:, 2:4].sum(1) + first[:, 4]).mean()
