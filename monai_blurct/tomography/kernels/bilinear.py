"""Bilinear sampling at pixel indices, with zeros outside, and its adjoint."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def samples_at_once(like: Tensor) -> int:
    """What keeps the working memory small on a CPU, and a GPU busy."""
    return 2**21 if like.device.type == "cpu" else 2**25


def sample(images: Tensor, positions: Tensor) -> Tensor:
    """(N, C, H, W) at (N, points, 2) indices along (H, W), as (N, C, points)."""
    return functional.grid_sample(images, _normalised(positions, images), align_corners=False)[:, :, 0]


def spread(values: Tensor, images: Tensor, positions: Tensor) -> Tensor:
    """The adjoint of ``sample``; ``images`` gives the shape alone."""
    bilinear, zero_padding, wanted = 0, 0, (True, False)
    result: Tensor = torch.ops.aten.grid_sampler_2d_backward(
        values[:, :, None], images, _normalised(positions, images), bilinear, zero_padding, False, wanted
    )[0]
    return result


def _normalised(positions: Tensor, images: Tensor) -> Tensor:
    size = positions.new_tensor(images.shape[-2:])
    return ((2 * positions + 1) / size - 1).flip(-1)[:, None]
