"""DeblurTomo's model of blur: several offset rays for each pixel (RCN), and their weights (WPN)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from monai_blurct.errors import InputError
from monai_blurct.networks.hash_encoding import FrequencyEncoding

_VIEW_FEATURES = 16


class RayCorrectionNetwork(nn.Module):
    """For each pixel, ``rays`` offsets: two at the detector, two at the source and one of the start, all in pixels.

    A pixel's index is its place on the detector and its view. The offsets are a table of each view's own, which a
    few steps can learn, plus an MLP's, which vary over the detector.

    Args:
        has_weights: also give each ray a weight's logit, for use without the WPN.
    """

    def __init__(self, views: int, rays: int = 5, width: int = 32, has_weights: bool = False) -> None:
        super().__init__()
        if not 1 <= rays <= 64:
            raise InputError(f"the rays for each pixel must be from 1 to 64, not {rays}")
        self.rays, self.has_weights = rays, has_weights
        self.place, self.view = FrequencyEncoding(2, 3), nn.Embedding(views, _VIEW_FEATURES)
        self.code_features = self.place.out_features + _VIEW_FEATURES
        self.layers = _mlp(self.code_features, width, 6 * rays, hidden=2, starts_at_zero=True)
        self.table = nn.Parameter(torch.zeros(views, rays, 2))
        self.spread_like(torch.full((views, 2), 0.25))

    @torch.no_grad()
    def spread_like(self, variance_px2: Tensor) -> None:
        """Lay each view's rays out so that, with equal weights, they have that (view, 2) variance."""
        turns = torch.arange(self.rays - 1) / max(1, self.rays - 1) + 0.125
        ring = torch.stack([torch.cos(2 * math.pi * turns), torch.sin(2 * math.pi * turns)], 1)
        pattern = torch.cat([torch.zeros(1, 2), ring])
        pattern = pattern * pattern.square().mean(0).clamp(min=1e-6).rsqrt() * (self.rays > 2)
        self.table.copy_(pattern * variance_px2.sqrt()[:, None].to(pattern))

    def forward(self, place: Tensor, view: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (N, 2) places in [-1, 1] and (N,) views: offsets (N, rays, 5), logits (N, rays), and the
        pixels' codes.
        """
        code = torch.cat([self.place(place), self.view(view)], 1)
        output = self.layers(code).float().view(-1, self.rays, 6)
        offsets = torch.cat([output[..., :2] + self.table.index_select(0, view), output[..., 2:5]], 2)
        return offsets, output[..., 5] * self.has_weights, code


class AttentivePooling(nn.Module):
    """A sum along one axis, in which each channel's terms are weighed by a softmax of learned scores."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.score = nn.Linear(channels, channels, bias=False)

    def forward(self, features: Tensor, axis: int) -> Tensor:
        return (features * self.score(features).softmax(axis)).sum(axis)


class WeightProposalNetwork(nn.Module):
    """Each ray's weight, from the pixel's code and the field's features along the rays (section 3.4 of the paper)."""

    def __init__(self, code_features: int, rays: int = 5, channels: int = 32) -> None:
        super().__init__()
        self.over_rays, self.over_samples = AttentivePooling(channels), AttentivePooling(channels)
        self.query = _mlp(code_features, channels, rays * channels)
        self.ray_branch, self.sample_branch = _mlp(channels, channels, channels), _mlp(channels, channels, channels)
        self.mix = _mlp(2 * channels, channels, channels, starts_at_zero=True)

    def forward(self, code: Tensor, features: Tensor) -> Tensor:
        """From (N, code) and (N, ray, sample, channel): (N, ray), which sums to 1."""
        queries = self.query(code).view(features.shape[0], features.shape[1], -1) / math.sqrt(features.shape[3])
        across_rays, along_rays = self.over_rays(features, 1), self.over_samples(features, 2)
        mixed = torch.cat(
            [
                (queries @ across_rays.mT).softmax(2) @ self.ray_branch(across_rays),
                (queries @ along_rays.mT).softmax(2) @ self.sample_branch(along_rays),
            ],
            2,
        )
        return self.mix(mixed).float().mean(2).softmax(1)


def _mlp(inputs: int, width: int, outputs: int, hidden: int = 1, starts_at_zero: bool = False) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    if starts_at_zero:
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
    sizes = [inputs] + [width] * (hidden - 1)
    return nn.Sequential(*(layer for size in sizes for layer in (nn.Linear(size, width), nn.ReLU())), last)
