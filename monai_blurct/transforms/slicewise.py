"""Applying a 2D operation to every slice of a channel-first image."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.physics.slices import slice_axis

Spacing = float | Sequence[float] | None
_PIXELS_PER_CALL = 2**18


class Slices:
    """A ``(C, H, W)`` or ``(C, H, W, D)`` image as floating-point slices, with their pixel spacing.

    The spacing is the MetaTensor's unless ``spacing_mm`` gives it: one value, or one per axis of a slice.
    """

    def __init__(self, img: NdarrayOrTensor, spacing_mm: Spacing = None) -> None:
        if img.ndim not in (3, 4) or 0 in img.shape:
            raise InputError(f"expected a channel-first 2D or 3D image, (C, H, W[, D]), not shape {tuple(img.shape)}")
        self._original = img
        self.meta: dict[str, Any] = img.meta if isinstance(img, MetaTensor) else {}
        if isinstance(img, np.ndarray):
            tensor = torch.from_numpy(np.array(img, dtype=np.float64 if img.dtype == np.float64 else np.float32))
        else:
            tensor = img.as_tensor() if isinstance(img, MetaTensor) else img
        self._dtype = tensor.dtype if tensor.is_floating_point() else torch.float32
        affine = img.affine.detach().cpu().numpy() if isinstance(img, MetaTensor) else None
        use_affine = img.ndim == 4 and affine is not None and spacing_mm is None
        self._axis = slice_axis(affine, img.shape[1:]) if use_affine and affine is not None else 2
        self.values = (tensor if img.ndim == 4 else tensor[..., None]).movedim(self._axis + 1, 1)
        """Indexed (channel, slice, H, W)."""
        self.shape = tuple(self.values.shape[-2:])
        if spacing_mm is not None:
            spacing = np.atleast_1d(np.asarray(spacing_mm, dtype=float))
            spacing = spacing.repeat(2) if len(spacing) == 1 else spacing
        elif affine is not None:
            spacing = np.linalg.norm(affine[:-1, [axis for axis in range(3) if axis != self._axis]], axis=0)
        else:
            raise InputError("the image has no pixel spacing; pass a MetaTensor with an affine, or set spacing_mm")
        if len(spacing) != 2 or not all(0 < mm < math.inf for mm in spacing):
            raise InputError(f"the pixel spacing must be one or two positive values in mm, not {spacing.tolist()}")
        self.spacing_mm = tuple(spacing.tolist())

    @property
    def declared_padding_hu(self) -> list[list[float]]:
        return list(json.loads(self.meta.get(keys.PADDING_HU) or "[]"))

    def chunks(self) -> list[Tensor]:
        """Views of shape ``(N, 1, H, W)`` that cover the image, small enough to bound the working memory."""
        count = max(1, _PIXELS_PER_CALL // math.prod(self.shape))
        return [chunk[:, None] for channel in self.values for chunk in channel.split(count)]

    def map(self, operation: Callable[[Tensor], Tensor]) -> Tensor:
        """The image with ``operation`` applied to each chunk, in at least float32, keeping its metadata."""
        working = torch.promote_types(self._dtype, torch.float32)
        results = torch.cat([operation(chunk.to(working).contiguous()) for chunk in self.chunks()])
        return self.wrap(results.reshape(self.values.shape).to(self._dtype))

    def wrap(self, values: Tensor) -> Tensor:
        """``values``, laid out like ``self.values``, as an image like the original."""
        image = values.movedim(1, self._axis + 1)
        image = image if self._original.ndim == 4 else image[..., 0]
        if not get_track_meta():
            return image
        wrapped = MetaTensor(image)
        return wrapped.copy_meta_from(self._original) if isinstance(self._original, MetaTensor) else wrapped
