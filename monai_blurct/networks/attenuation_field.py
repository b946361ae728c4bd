"""A volume as a function of position."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from monai_blurct.errors import InputError
from monai_blurct.networks.hash_encoding import FrequencyEncoding, HashEncoding


class AttenuationField(nn.Module):
    """Maps (..., 3) points in the unit cube to (..., 1) attenuation, in units of the object's typical one.

    Args:
        encoder: "hash", or "frequency" for the paper's ablation.
        finest: the cells a side that the encoder resolves. None leaves that to ``sized``.
        levels, features, log2_rows, base, backend: as for ``HashEncoding``.
        layers, width: of the fully connected part.
    """

    def __init__(
        self,
        encoder: str = "hash",
        finest: float | None = None,
        levels: int = 6,
        features: int = 2,
        log2_rows: int = 19,
        base: int = 8,
        layers: int = 4,
        width: int = 32,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if encoder not in ("hash", "frequency") or not (2 <= layers <= 16 and 1 <= width <= 1024):
            raise InputError(
                "a field's encoder is hash or frequency, and it has 2 to 16 layers of at most 1024 channels"
            )
        self._settings = (encoder, finest, levels, features, log2_rows, base, layers, width, backend)
        self.width, cells = width, max(base, finest or 4 * base)
        self.encoding: Any = (
            HashEncoding(levels, features, log2_rows, base, cells, backend)
            if encoder == "hash"
            else FrequencyEncoding(3, math.ceil(math.log2(cells)) + 1)
        )
        sizes = [self.encoding.out_features] + [width] * (layers - 1)
        self.hidden = nn.ModuleList(nn.Linear(before, after) for before, after in pairwise(sizes))
        self.head = nn.Linear(width, 1)
        for layer in self.hidden:
            nn.init.kaiming_uniform_(layer.get_parameter("weight"))

    def settings(self) -> dict[str, Any]:
        """The arguments that build this field again."""
        names = ("encoder", "finest", "levels", "features", "log2_rows", "base", "layers", "width", "backend")
        return dict(zip(names, self._settings, strict=True))

    def sized(self, voxels: int) -> AttenuationField:
        """A new, unfitted field like this one that resolves that many voxels a side, unless ``finest`` was given."""
        settings = self.settings()
        settings["finest"] = settings["finest"] or voxels
        return AttenuationField(**settings)

    def forward(self, image: Tensor) -> Tensor:
        return self.with_features(image)[0]

    @torch.jit.export
    def with_features(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The attenuation, and the last hidden layer, from which the WPN weighs rays."""
        features = self.encoding(points.reshape(-1, 3))
        for layer in self.hidden:
            features = layer(features).relu_()
        # Softer than the paper's ReLU, under which a region that once fell below zero could never rise again.
        attenuation = functional.softplus(self.head(features).float(), beta=20.0)
        shape = list(points.shape[:-1])
        return attenuation.view(shape + [1]), features.view(shape + [self.width])  # noqa: RUF005
