"""DeblurTomo's degradation of projections."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from monai.transforms import RandomizableTransform
from monai.utils import TransformBackends, convert_to_tensor
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.physics.view_blur import ViewBlur
from monai_blurct.precision import full_precision
from monai_blurct.tomography.kernels.linear import as_float
from monai_blurct.tomography.view_shifts import without_translation
from monai_blurct.transforms.keyed import RandKeyedTransform
from monai_blurct.transforms.project import GeometryLike, as_geometry
from monai_blurct.transforms.ranges import checked_range


class RandViewBlur(RandomizableTransform):
    """Gives each view of ``(C, column, row, view)`` its own shifted, anisotropic Gaussian blur, and then white noise.

    The defaults are those of DeblurTomo's paper. The shifts are centred, so the object as a whole stays in place.
    ``blur`` holds the latest call's ``ViewBlur``, or None if that call was left out.

    Args:
        variance_range_px2: each axis's variance is drawn evenly from this range.
        max_shift_px: each shift is drawn evenly within plus and minus this, before the centring.
        noise_share: the noise's standard deviation over the largest line integral.
        geometry: for projections that do not carry theirs. Without one, centring removes only the mean shift.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        prob: float = 0.1,
        variance_range_px2: Sequence[float] = (6.0, 9.0),
        max_shift_px: float = 3.0,
        noise_share: float = 3 / 255,
        geometry: GeometryLike | None = None,
    ) -> None:
        super().__init__(prob)
        self.variance_range_px2 = checked_range("variance_range_px2", variance_range_px2, 0)
        if not (0 <= max_shift_px <= 1000 and 0 <= noise_share <= 1):
            raise InputError("the largest shift must be from 0 to 1000 pixels, and the noise's share from 0 to 1")
        self.max_shift_px, self.noise_share = max_shift_px, noise_share
        self.geometry = None if geometry is None else as_geometry(geometry)
        self.blur: ViewBlur | None = None
        self._seed: int | None = None

    def randomize(self, data: Any = None) -> None:
        super().randomize(None)
        self._seed = self.R.randint(2**31 - 1) if self._do_transform else None

    def __call__(self, img: NdarrayOrTensor, randomize: bool = True) -> Tensor:
        if randomize:
            self.randomize()
        image: Tensor = convert_to_tensor(img, track_meta=get_track_meta())
        self.blur = None if self._seed is None else self._drawn(image, np.random.RandomState(self._seed))
        if self.blur is None or self._seed is None:
            return image
        values = as_float(image)
        noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(self._seed)).to(values)
        with full_precision():
            result = self.blur(values) + self.noise_share * values.amax((1, 2, 3), keepdim=True) * noise
        return MetaTensor(result).copy_meta_from(image) if isinstance(image, MetaTensor) else result

    def _drawn(self, image: Tensor, random: np.random.RandomState) -> ViewBlur:
        stored = getattr(image, "meta", {}).get(keys.GEOMETRY)
        geometry = self.geometry or (as_geometry(json.loads(stored)) if stored else None)
        if image.ndim != 4 or (geometry and tuple(image.shape[1:]) != geometry.shape):
            raise InputError(
                f"expected projections as (C, column, row, view) that fit their geometry, not {tuple(image.shape)}"
            )
        shape, has_axis = (image.shape[-1], 2), np.greater(image.shape[1:3], 1)
        variances = random.uniform(*self.variance_range_px2, shape) * has_axis
        shifts = random.uniform(-self.max_shift_px, self.max_shift_px, shape) * has_axis
        shifts -= shifts.mean(0)
        return ViewBlur(variances, without_translation(shifts, geometry) if geometry else shifts)


class RandViewBlurd(RandKeyedTransform):
    """Dictionary form of :class:`RandViewBlur`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        variance_range_px2: Sequence[float] = (6.0, 9.0),
        max_shift_px: float = 3.0,
        noise_share: float = 3 / 255,
        geometry: GeometryLike | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandViewBlur(prob, variance_range_px2, max_shift_px, noise_share, geometry)
        super().__init__(keys, transform, allow_missing_keys)


RandViewBlurD = RandViewBlurDict = RandViewBlurd
