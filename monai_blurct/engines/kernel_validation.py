"""Scoring a kernel-synthesis network on held-out slices, through the same path as a conversion."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from monai_blurct.engines.kernel_data import KernelTrainingData
from monai_blurct.engines.kernel_simulation import KernelPairSimulator
from monai_blurct.engines.scenes import Scene
from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.sampling import spread


class KernelValidation:
    """The RMSE in HU inside the body, as a geometric mean over slices, so that no one kernel pair decides it.

    It uses real pairs where the data has them, and else pairs simulated from the held-out slices with a fixed seed.
    """

    def __init__(
        self,
        data: KernelTrainingData,
        simulator: KernelPairSimulator | None = None,
        most_pairs: int = 8,
        simulations: int = 32,
    ) -> None:
        self.data, self.simulator = data, simulator or KernelPairSimulator()
        self.most_pairs, self.simulations = most_pairs, simulations

    def __call__(self, network: nn.Module) -> float:
        was_training = network.training
        score = self._score(network.eval(), next(network.parameters()).device)
        network.train(was_training)
        return score

    def describe(self) -> dict[str, object]:
        """What a training report says beside the scores."""
        pairs = "real" if self.data.validation.pairs else "simulated"
        return {
            "metric": f"RMSE in HU on {len(self._scenes)} {pairs} pairs of slices",
            "held_out": self.data.holdout.description,
            "linear_filter": self._score(None, torch.device("cpu")),
        }

    @cached_property
    def _scenes(self) -> list[Scene]:
        material, random = self.data.validation, np.random.RandomState(0)
        if material.pairs:
            return spread([scene for group in material.pairs for scene in group], self.most_pairs)
        anatomy = spread(material.anatomy, self.simulations)
        return [self.simulator(*anatomy[n % len(anatomy)], random) for n in range(self.simulations)]

    @torch.no_grad()
    def _score(self, network: Callable[..., Tensor] | None, device: torch.device) -> float:
        logarithms = []
        for scene in self._scenes:
            convert = KernelConversion(scene.profile, scene.source.shape, scene.spacing_mm, scene.periodic)
            error = convert(scene.source[None, None].to(device), network)[0, 0].cpu() - scene.target
            known = ~scene.target.isnan()
            body = known & (nn.functional.avg_pool2d(scene.source[None], 9, 1, 4, count_include_pad=False)[0] > -950)
            logarithms.append(math.log(float(error[body if body.any() else known].square().mean()) + 0.25) / 2)
        return math.exp(sum(logarithms) / len(logarithms))
