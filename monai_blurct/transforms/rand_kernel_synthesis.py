"""A random reconstruction kernel, as augmentation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import get_track_meta
from monai.transforms import RandomizableTransform
from monai.utils import TransformBackends, convert_to_tensor
from torch import Tensor

from monai_blurct.data.profiles import ProfileLike, load_profile
from monai_blurct.errors import InputError
from monai_blurct.physics.mtf import MTF, random_mtf
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.transforms.kernel_synthesis import KernelSynthesis
from monai_blurct.transforms.keyed import RandKeyedTransform
from monai_blurct.transforms.ranges import checked_range
from monai_blurct.transforms.slicewise import Slices, Spacing


class RandKernelSynthesis(RandomizableTransform):
    """Gives an image in HU the sharpness and noise texture of another kernel, by the ratio filter.

    Args:
        profiles: draw one of these, whatever the image's kernel. By default a target kernel is made up.
        mtf50_range_per_mm: the made-up kernel's MTF50, drawn evenly in its logarithm.
        source_mtf50_per_mm: the MTF50 that the image is taken to have; the default is a standard body kernel's.
        max_gain: the most that a made-up kernel amplifies any frequency.
        spacing_mm: the pixel size, for images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        prob: float = 0.1,
        profiles: Sequence[ProfileLike] | None = None,
        mtf50_range_per_mm: Sequence[float] = (0.25, 0.8),
        source_mtf50_per_mm: float = 0.39,
        max_gain: float = 6.0,
        spacing_mm: Spacing = None,
    ) -> None:
        super().__init__(prob)
        if profiles is not None and (isinstance(profiles, str) or not isinstance(profiles, Sequence) or not profiles):
            raise InputError("profiles must be a list of at least one profile or path")
        if not max_gain >= 1:
            raise InputError(f"max_gain must be at least 1, not {max_gain}")
        self.profiles = [load_profile(profile) for profile in profiles or ()]
        self.mtf50_range_per_mm = checked_range("mtf50_range_per_mm", mtf50_range_per_mm, least=0.01)
        self.source = MTF.from_shape(source_mtf50_per_mm, steepness=2.5)
        self.max_gain, self.spacing_mm = max_gain, spacing_mm
        self.profile: KernelProfile | None = None
        """The last draw; None if the image was left alone."""

    def randomize(self, data: Any = None) -> None:
        super().randomize(None)
        if not self._do_transform:
            self.profile = None
        elif self.profiles:
            self.profile = self.profiles[self.R.randint(len(self.profiles))]
        else:
            target = replace(random_mtf(self.R, self.mtf50_range_per_mm), name="random")
            frequency = np.array(KernelProfile.from_mtfs(self.source, target).frequency_per_mm)
            before, after = (mtf(torch.from_numpy(frequency)).numpy() + 1e-3 for mtf in (self.source, target))
            # A soft cap, since a corner in the gain would ring.
            gain = after / before
            gain = np.where(gain > 1, 1 + (self.max_gain - 1) * np.tanh((gain - 1) / (self.max_gain - 1 + 1e-9)), gain)
            self.profile = KernelProfile("source", "random", tuple(frequency), tuple(1 / gain), (1.0,) * len(gain))

    def __call__(self, img: NdarrayOrTensor, randomize: bool = True) -> Tensor:
        if randomize:
            self.randomize()
        if self.profile is None:
            unchanged: Tensor = convert_to_tensor(img, track_meta=get_track_meta())
            return unchanged
        # The metadata stays as it is, so that changed and unchanged images collate.
        synthesis = KernelSynthesis(self.profile, spacing_mm=self.spacing_mm, force=True)
        slices = Slices(img, self.spacing_mm)
        return slices.map(synthesis.converter(slices))


class RandKernelSynthesisd(RandKeyedTransform):
    """Dictionary form of :class:`RandKernelSynthesis`; all keys get the same kernel."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        profiles: Sequence[ProfileLike] | None = None,
        mtf50_range_per_mm: Sequence[float] = (0.25, 0.8),
        source_mtf50_per_mm: float = 0.39,
        max_gain: float = 6.0,
        spacing_mm: Spacing = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandKernelSynthesis(prob, profiles, mtf50_range_per_mm, source_mtf50_per_mm, max_gain, spacing_mm)
        super().__init__(keys, transform, allow_missing_keys)


RandKernelSynthesisD = RandKernelSynthesisDict = RandKernelSynthesisd
