"""Scoring SU-net on held-out slices."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from monai_blurct.engines.slice_data import SliceData
from monai_blurct.engines.source_simulation import first_estimate, sinogram_pair, slice_pair, specimen
from monai_blurct.physics.first_estimate import Estimate
from monai_blurct.sampling import spread

_VIEWS = 48
_PAIRS_PER_SLICE = 3


class SourceValidation:
    """The RMSE of slices in percent of the first estimate's, as a geometric mean over penumbras of 3 to 16 pixels."""

    def __init__(self, data: SliceData, simulations: int = 9) -> None:
        self.data, self.simulations = data, simulations

    def __call__(self, network: nn.Module) -> float:
        was_training = network.training
        score = self._score(network.eval())
        network.train(was_training)
        return score

    def describe(self) -> dict[str, object]:
        """What a training report says beside the scores."""
        return {
            "metric": f"percent of the linear estimate's error, on {self.simulations} simulated scans",
            "held_out": self.data.holdout.description,
            "linear_filter": 100.0,
        }

    @cached_property
    def _cases(self) -> list[tuple[Estimate, Tensor]]:
        """Each estimate, with its error."""
        random, cases = np.random.RandomState(0), []
        sources = [
            specimen(random, image)
            for image, _ in spread(self.data.validation, math.ceil(self.simulations / _PAIRS_PER_SLICE))
        ]
        for number, penumbra_px in enumerate(np.linspace(3, 16, self.simulations).tolist()):
            source = sources[number % len(sources)]
            pair = sinogram_pair(source.sinogram, _VIEWS, penumbra_px, random)
            estimator, carried, error = slice_pair(source, pair, first_estimate(pair), random)
            cases.append((estimator(carried[None]), error))
        return cases

    @torch.no_grad()
    def _score(self, network: nn.Module) -> float:
        shares = []
        for estimate, error in self._cases:
            output = network(estimate.features.to(next(network.parameters()).device)).cpu()
            shares.append(float((error - (output * estimate.unit)[0, 0]).norm() / error.norm()))
        return 100 * math.exp(float(np.log(shares).mean()))
