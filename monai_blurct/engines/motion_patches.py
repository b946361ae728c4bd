"""The endless stream of motion-blurred training patches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from monai_blurct.engines.scenes import periodic_crop
from monai_blurct.engines.slice_data import SliceData
from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.motion import (
    RINGS,
    Motion,
    MotionModel,
    from_rings,
    pixel_frequencies,
    ring_means,
    rings,
    windowed_power,
)
from monai_blurct.physics.mtf import random_mtf
from monai_blurct.physics.noise import ct_noise_power

_CONTEXT_PX = 16
_TEXTURES = 32


class MotionPatches(IterableDataset[dict[str, Tensor]]):
    """Sharp patches, smeared at any angle and then given white or CT-textured noise.

    Args:
        method: for "model" a patch is periodic, and comes with its blur and spectra, about as wrong as estimates are.
            For "gan" it comes alone.
    """

    def __init__(
        self,
        data: SliceData,
        method: str = "model",
        patch_px: int = 96,
        length_range_px: Sequence[float] = (0.0, 30.0),
        noise_range_hu: Sequence[float] = (1.0, 20.0),
        seed: int = 0,
    ) -> None:
        self.data, self.method, self.patch_px, self.seed = data, method, patch_px, seed
        self.length_range_px, self.noise_range_hu = length_range_px, noise_range_hu
        self.start = 0
        """The patches already seen; set when training resumes, so that it does not see them again."""

    def prepare(self) -> None:
        if not self.data.training:
            raise InputError("no slices are left to train on; lower validation_share")

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker = get_worker_info()
        rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
        random = np.random.RandomState([self.seed, self.start, rank, worker.id if worker else 0])
        grid, spectra = FourierGrid((96, 96), (0.7, 0.7), 0), {}
        ring = rings(torch.hypot(*pixel_frequencies(grid.shape)))
        textures = [ring_means(ct_noise_power(grid, random_mtf(random)).float(), ring) for _ in range(_TEXTURES)]
        while True:
            image = self.data.training[index := random.randint(len(self.data.training))][0]
            if index not in spectra:
                spectra[index] = ring_means(windowed_power(image), rings(torch.hypot(*pixel_frequencies(image.shape))))
            texture = textures[random.randint(_TEXTURES)] + 0.01 if random.rand() < 0.3 else torch.ones(RINGS)
            yield self._patch(
                image, spectra[index], texture * math.exp(2 * random.uniform(*np.log(self.noise_range_hu))), random
            )

    def _patch(self, image: Tensor, signal: Tensor, noise: Tensor, random: np.random.RandomState) -> dict[str, Tensor]:
        is_model = self.method == "model"
        sharp = _varied(periodic_crop(image, self.patch_px + 2 * _CONTEXT_PX * (not is_model), random), random)
        shortest, longest = self.length_range_px
        # The model is never run on a slice without blur. Long smears are the hard ones, and come more often.
        shortest = max(shortest, min(2.5, longest)) if is_model else shortest
        motion = Motion(shortest + (longest - shortest) * random.rand() ** 0.85, random.uniform(0, 180))
        first, second = pixel_frequencies(sharp.shape)
        white = torch.fft.rfft2(torch.from_numpy(random.standard_normal(sharp.shape)).float())
        spectrum = (
            torch.fft.rfft2(sharp) * motion.transfer(first, second)
            + white * from_rings(noise, torch.hypot(first, second)).sqrt()
        )
        blurred = torch.fft.irfft2(spectrum, sharp.shape).round()
        if not is_model:
            blurred, sharp = (x[None, _CONTEXT_PX:-_CONTEXT_PX, _CONTEXT_PX:-_CONTEXT_PX] for x in (blurred, sharp))
            # Between an absolute error, which ignores slight blur, and a relative one, which dwells on it.
            return {"image": blurred, "label": sharp, "scale_hu": (40 * (blurred - sharp).std() + 200).sqrt()}
        errors = random.standard_normal(4) * random.rand()
        told = Motion(
            max(0.0, motion.length_px + 0.25 * errors[0]), motion.angle_deg + 12 / max(motion.length_px, 4) * errors[1]
        )
        curves = MotionModel(told, signal * math.exp(0.6 * errors[2]), noise * math.exp(0.3 * errors[3])).curves(
            sharp.shape
        )
        wiener = torch.fft.irfft2(torch.fft.rfft2(blurred) * curves["coherence"] / curves["transfer"], sharp.shape)
        images = {"image": blurred, "label": sharp, **curves}
        return {name: value[None] for name, value in images.items()} | {
            "scale_hu": (25 * (wiener - sharp).std() + 25).sqrt()
        }


def _varied(patch: Tensor, random: np.random.RandomState) -> Tensor:
    """Turned and rescaled; now and then with faint lesions, metal, or padding that was smeared with the image."""
    patch = torch.rot90(patch.T if random.rand() < 0.5 else patch, random.randint(4))
    patch, axis = (patch + 1000) * random.uniform(0.93, 1.1) - 1000, torch.arange(len(patch))

    def disc(radius_px: float, reach: float) -> Tensor:
        x, y = random.uniform(reach, len(patch) - reach, 2)
        return torch.sigmoid(3 * (radius_px - torch.hypot(axis[:, None] - x, axis - y)))

    for chance, radii, contrasts in (
        (0.2, (2, 9), (-60, 60)),
        (0.04, (0.7, 5), (1500, 8000)),
        (0.02, (10, 30), (-2000, -1000)),
    ):
        if random.rand() < chance:
            radius_px = min(random.uniform(*radii), len(patch) / 3)
            patch = patch + disc(radius_px, radius_px + 2) * random.uniform(*contrasts)
    return patch.contiguous()
