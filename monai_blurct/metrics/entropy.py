"""Shannon entropy of the grey-value histogram."""

from __future__ import annotations

import torch
from torch import Tensor


def entropy_bits(images: Tensor) -> Tensor:
    """One value for each ``(N, 1, H, W)`` image with grey values from 0 to 255, over 256 bins."""
    levels = images.flatten(1).round().long()
    shares = images.new_zeros(len(images), 256).scatter_add(1, levels, torch.ones_like(images).flatten(1))
    bits: Tensor = torch.special.entr(shares / levels.shape[1]).sum(1) / torch.log(images.new_tensor(2.0))
    return bits


def entropy_ratio(images: Tensor, references: Tensor) -> Tensor:
    """The image's entropy over the sharp reference's; 1 where both are blank."""
    return (entropy_bits(images) + 1e-9) / (entropy_bits(references) + 1e-9)
