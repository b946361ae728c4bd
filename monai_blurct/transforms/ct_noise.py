"""Noise with a kernel's texture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import get_track_meta
from monai.transforms import RandomizableTransform
from monai.utils import TransformBackends, convert_to_tensor
from torch import Tensor

from monai_blurct.physics.mtf import MTF, random_mtf
from monai_blurct.physics.noise import ct_noise
from monai_blurct.physics.padding import find_padding
from monai_blurct.transforms.keyed import RandKeyedTransform
from monai_blurct.transforms.ranges import checked_range
from monai_blurct.transforms.slicewise import Slices, Spacing


class RandCTNoise(RandomizableTransform):
    """Adds noise with the spectrum ``f · MTF(f)²`` to an image in HU, independently per slice and not on padding.

    Args:
        std_range_hu: the standard deviation is drawn evenly from this range.
        mtf: the kernel that gives the texture. By default one is made up.
        mtf50_range_per_mm: the made-up kernel's MTF50.
        spacing_mm: the pixel size, for images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        prob: float = 0.1,
        std_range_hu: Sequence[float] = (5.0, 25.0),
        mtf: MTF | None = None,
        mtf50_range_per_mm: Sequence[float] = (0.25, 0.8),
        spacing_mm: Spacing = None,
    ) -> None:
        super().__init__(prob)
        self.std_range_hu = checked_range("std_range_hu", std_range_hu, least=0)
        self.mtf50_range_per_mm = checked_range("mtf50_range_per_mm", mtf50_range_per_mm, least=0.01)
        self.mtf, self.spacing_mm = mtf, spacing_mm
        self._draw: tuple[float, MTF, int] | None = None

    def randomize(self, data: Any = None) -> None:
        super().randomize(None)
        self._draw = None
        if self._do_transform:
            std_hu = self.R.uniform(*self.std_range_hu)
            self._draw = (std_hu, self.mtf or random_mtf(self.R, self.mtf50_range_per_mm), self.R.randint(2**31 - 1))

    def __call__(self, img: NdarrayOrTensor, randomize: bool = True) -> Tensor:
        if randomize:
            self.randomize()
        if self._draw is None:
            unchanged: Tensor = convert_to_tensor(img, track_meta=get_track_meta())
            return unchanged
        std_hu, mtf, seed = self._draw
        slices, generator = Slices(img, self.spacing_mm), torch.Generator().manual_seed(seed)

        def add_noise(chunk: Tensor) -> Tensor:
            noise = ct_noise(tuple(chunk.shape), slices.spacing_mm, mtf, std_hu, generator).to(chunk)
            return chunk + noise * ~find_padding(chunk, slices.declared_padding_hu)

        return slices.map(add_noise)


class RandCTNoised(RandKeyedTransform):
    """Dictionary form of :class:`RandCTNoise`; keys of one shape get the same noise."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        std_range_hu: Sequence[float] = (5.0, 25.0),
        mtf: MTF | None = None,
        mtf50_range_per_mm: Sequence[float] = (0.25, 0.8),
        spacing_mm: Spacing = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, RandCTNoise(prob, std_range_hu, mtf, mtf50_range_per_mm, spacing_mm), allow_missing_keys)


RandCTNoiseD = RandCTNoiseDict = RandCTNoised
