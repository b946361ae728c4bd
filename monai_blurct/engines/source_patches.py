"""The endless stream of SU-net's training patches."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import IterableDataset, get_worker_info

from monai_blurct.engines.slice_data import SliceData
from monai_blurct.engines.source_simulation import (
    Pair,
    Specimen,
    first_estimate,
    radiograph_pair,
    sinogram_pair,
    slab_radiographs,
    slice_pair,
    specimen,
)
from monai_blurct.errors import InputError
from monai_blurct.physics.first_estimate import Estimate

# Projecting an object costs more than blurring it, and that more than a training step on one patch, so both are reused.
_PATCHES_PER_PAIR, _PAIRS_PER_OBJECT = 8, 24
_KEPT_PAIRS, _KEPT_OBJECTS = 96, 160
_END_VIEWS = 4


class SourcePatches(IterableDataset[dict[str, Tensor]]):
    """Features of the first estimate, the correction that it needs, and the weight of each pixel's error.

    Args:
        data: sharp slices. The other objects are generated.
        real_share: the share of fan-beam objects that come from those slices.
        radiograph_share: the share of patches that are cone-beam views, blurred along both axes.
        slice_share: the share that are back-projected sinograms. The rest are sinograms.
    """

    def __init__(
        self,
        data: SliceData,
        patch_px: int = 128,
        penumbra_range_px: Sequence[float] = (1.0, 16.0),
        real_share: float = 0.45,
        radiograph_share: float = 0.22,
        slice_share: float = 0.55,
        seed: int = 0,
    ) -> None:
        if not 16 <= patch_px <= 512:
            raise InputError(f"patch_px must be from 16 to 512, not {patch_px}")
        if not 0.5 <= penumbra_range_px[0] <= penumbra_range_px[1] <= 32:
            raise InputError(f"the penumbras must rise from at least 0.5 to at most 32 pixels, not {penumbra_range_px}")
        self.data, self.patch_px, self.penumbra_range_px, self.seed = data, patch_px, penumbra_range_px, seed
        self.real_share, self.radiograph_share, self.slice_share = real_share, radiograph_share, slice_share
        self.start = 0
        """The patches already seen; set when training resumes, so that it does not see them again."""

    def prepare(self) -> None:
        if not self.data.training:
            raise InputError("no slices are left to train on; lower validation_share")

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        random = np.random.RandomState([self.seed, self.start, rank, worker.id if worker else 0])
        examples: deque[Tensor] = deque(maxlen=_KEPT_PAIRS)
        for newest in self._examples(random):
            examples.append(newest)
            for _ in range(min(len(examples), _PATCHES_PER_PAIR)):
                example = examples[random.randint(len(examples))]
                # The object is in the middle, and air has little to teach.
                i, j = (round(random.beta(1.5, 1.5) * (n - self.patch_px)) for n in example.shape[1:])
                patch = example[:, i : i + self.patch_px, j : j + self.patch_px]
                patch = patch.flip([axis for axis in (1, 2) if random.rand() < 0.5])
                yield {"image": patch[:-2], "label": patch[-2:-1], "weight": patch[-1:]}

    def _examples(self, random: np.random.RandomState) -> Iterator[Tensor]:
        specimens: deque[Specimen] = deque(maxlen=_KEPT_OBJECTS)
        slabs: deque[Tensor] = deque(maxlen=_KEPT_OBJECTS)
        low, high = self.penumbra_range_px
        while True:
            kind, penumbra_px = random.rand(), random.uniform(low, high)
            if kind < self.radiograph_share:
                if not slabs or random.rand() < 0.7 / _PAIRS_PER_OBJECT:
                    slabs.extend(slab_radiographs(random))
                chosen = random.randint(len(slabs), size=random.randint(1, 5))
                yield self._of_planes(radiograph_pair([slabs[index] for index in chosen], penumbra_px, random))
                continue
            if not specimens or random.rand() < max(1 / _PAIRS_PER_OBJECT, 1 / (1 + len(specimens))):
                slices, is_real = self.data.training, random.rand() < self.real_share
                specimens.append(specimen(random, slices[random.randint(len(slices))][0] if is_real else None))
            source, is_slice = specimens[random.randint(len(specimens))], kind > 1 - self.slice_share
            pair = sinogram_pair(
                source.sinogram, 48 if is_slice else self.patch_px + 4 * _END_VIEWS, penumbra_px, random
            )
            if is_slice:
                estimator, carried, error = slice_pair(source, pair, first_estimate(pair), random)
                estimate = estimator(carried[None])
                yield self._stacked(estimate, error[None, None] / estimate.unit)
            else:
                yield self._of_planes(pair)

    def _of_planes(self, pair: Pair) -> Tensor:
        first = first_estimate(pair)
        estimate = first(pair.blurred[None])
        return self._stacked(estimate, first.ideal_output(estimate, pair.sharp[None]))

    def _stacked(self, estimate: Estimate, label: Tensor) -> Tensor:
        """Features, label and weight. The weight makes each pair count by the share of its error that is removed."""
        maps = torch.cat([estimate.features[0], estimate.unit[0]])[:, : label.shape[2], : label.shape[3]]
        stacked = torch.cat([maps[:-1], label[0], maps[-1:]])[..., _END_VIEWS:-_END_VIEWS]
        # The floor keeps pairs that the filter has all but solved from counting as much as the rest.
        stacked[-1] /= stacked[-1].max()
        stacked[-1] /= ((stacked[-2].square() + 0.002) * stacked[-1].square()).mean().sqrt()
        missing = [max(0, self.patch_px - n) for n in stacked.shape[1:]]
        return functional.pad(stacked, [0, missing[1], 0, missing[0]])
