"""Scoring a motion network on held-out slices, through the same path as a restoration."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from monai_blurct.engines.slice_data import SliceData
from monai_blurct.physics.motion import Motion, MotionModel
from monai_blurct.physics.motion_estimate import SliceSpectrum
from monai_blurct.physics.motion_restoration import restore_with_generator, restore_with_model
from monai_blurct.physics.operator import FourierBlur
from monai_blurct.sampling import spread

_SIDE_PX = 256
_NOISE_HU = 5.0


class MotionValidation:
    """The RMSE in HU, as a geometric mean over the middles of slices that are smeared by 5 to 30 pixels."""

    def __init__(self, data: SliceData, simulations: int = 10) -> None:
        self.data, self.simulations = data, simulations

    def __call__(self, network: nn.Module) -> float:
        was_training, device = network.training, next(network.parameters()).device
        network.eval()
        if getattr(network, "method", "") == "gan":
            score = self._score(lambda image, model: restore_with_generator(image.to(device), network, 1))
        else:
            score = self._score(lambda image, model: _with_model(image.to(device), model, network))
        network.train(was_training)
        return score

    def describe(self) -> dict[str, object]:
        """What a training report says beside the scores."""
        return {
            "metric": f"RMSE in HU on {self.simulations} simulated smears",
            "held_out": self.data.holdout.description,
            "linear_filter": self._score(lambda image, model: _with_model(image, model, None)),
        }

    @cached_property
    def _cases(self) -> list[tuple[Tensor, MotionModel, Tensor]]:
        slices, random, cases = spread(self.data.validation, self.simulations), np.random.RandomState(0), []
        for number, length in enumerate(np.linspace(5, 30, self.simulations).tolist()):
            sharp, motion = slices[number % len(slices)][0], Motion(length, random.uniform(0, 180))
            blurred = FourierBlur.from_psf(motion.psf(), tuple(sharp.shape), (1, 1)).forward(sharp)
            blurred = blurred + torch.from_numpy(random.normal(0, _NOISE_HU, blurred.shape)).float()
            middle = tuple(slice(max(0, n - _SIDE_PX) // 2, (n + _SIDE_PX) // 2) for n in sharp.shape)
            cases.append((blurred[middle], SliceSpectrum(blurred[middle]).model(motion), sharp[middle]))
        return cases

    @torch.no_grad()
    def _score(self, restore: Callable[[Tensor, MotionModel], Tensor]) -> float:
        errors = [
            float((restore(blurred, model).cpu() - sharp).square().mean()) for blurred, model, sharp in self._cases
        ]
        return math.exp(sum(math.log(error + 0.25) for error in errors) / 2 / len(errors))


def _with_model(image: Tensor, model: MotionModel, network: nn.Module | None) -> Tensor:
    return restore_with_model(image, torch.zeros_like(image, dtype=torch.bool), model, network)
