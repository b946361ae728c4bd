"""The endless stream of training patches."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from monai_blurct.engines.kernel_data import KernelTrainingData
from monai_blurct.engines.kernel_simulation import KernelPairSimulator
from monai_blurct.engines.scenes import Scene
from monai_blurct.errors import InputError
from monai_blurct.physics.conversion import FINEST_NETWORK_PIXEL_MM

_POOL_SCENES = 320
_PATCHES_PER_SCENE = 12


class KernelPatches(IterableDataset[dict[str, Tensor]]):
    """Patches of simulated and real pairs, each with its profile on the patch's Fourier grid.

    A scene costs more to simulate than a patch to train on, so patches come from a pool that is slowly renewed.

    Args:
        pair_share: the share of patches from real pairs, where there are both kinds.
        pairs_after_patches: real pairs join after this many patches, since there are few of them to learn by heart.
        finest_pixel_mm: finer scenes are resampled to this, as in conversion; 0 keeps every scene's own pixels.
    """

    def __init__(
        self,
        data: KernelTrainingData,
        simulator: KernelPairSimulator | None = None,
        patch_px: int = 96,
        pair_share: float = 0.3,
        pairs_after_patches: int = 0,
        finest_pixel_mm: float = FINEST_NETWORK_PIXEL_MM,
        seed: int = 0,
    ) -> None:
        self.data, self.simulator = data, simulator or KernelPairSimulator()
        self.patch_px, self.pair_share, self.finest_pixel_mm, self.seed = patch_px, pair_share, finest_pixel_mm, seed
        self.pairs_after_patches = pairs_after_patches
        self.start = 0
        """The patches already seen; set when training resumes, so that it does not see them again."""

    def prepare(self) -> None:
        if not (self.data.training.anatomy or self.data.training.pairs):
            raise InputError("no slices are left to train on; lower validation_share")

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        random = np.random.RandomState([self.seed, self.start, rank, worker.id if worker else 0])
        material = self.data.training
        groups = [[scene.on_network_grid(self.finest_pixel_mm) for scene in group] for group in material.pairs]
        # Sharpening is the harder direction, and gets three times the patches.
        weights = np.array([3.0 if group[0].profile.gain(torch.tensor(0.4)) > 1 else 1.0 for group in groups])
        pool: list[Scene] = []
        for seen in itertools.count(self.start, worker.num_workers if worker else 1):
            pair_share = self.pair_share if seen >= self.pairs_after_patches else 0.0
            if groups and (not material.anatomy or random.rand() < pair_share):
                scenes = groups[random.choice(len(groups), p=weights / weights.sum())]
            else:
                if len(pool) < _POOL_SCENES // 8 or random.rand() < 1 / _PATCHES_PER_SCENE:
                    scene = self.simulator(*material.anatomy[random.randint(len(material.anatomy))], random)
                    pool = [*pool[1 - _POOL_SCENES :], scene.on_network_grid(self.finest_pixel_mm)]
                scenes = pool
            yield scenes[random.randint(len(scenes))].patch(self.patch_px, random)
