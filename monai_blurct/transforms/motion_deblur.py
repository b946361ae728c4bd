"""Finding and removing a straight smear in each slice."""

from __future__ import annotations

from collections.abc import Callable

import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct import __version__, keys
from monai_blurct.errors import InputError
from monai_blurct.physics.motion import Motion
from monai_blurct.physics.motion_estimate import MotionEstimate, SliceSpectrum
from monai_blurct.physics.motion_restoration import (
    find_unsmeared,
    restore_with_generator,
    restore_with_model,
    with_measured_levels,
)
from monai_blurct.physics.padding import fill_padding, find_padding
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.slicewise import Slices

_LOWEST_HU = -1024.0


class MotionDeblur(Transform):
    """Restores each slice of a 2D or 3D image in HU in which a smear is found, and leaves the others as they are.

    Args:
        network: the motion bundle's, on the image's device; its ``method`` decides. Without one it is a Wiener filter.
        length_px, angle_deg: the smear, as ``MotionBlur`` has it, if it is known. Then every slice is restored.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        network: Callable[..., Tensor] | None = None,
        length_px: float | None = None,
        angle_deg: float | None = None,
    ) -> None:
        if (length_px is None) != (angle_deg is None):
            raise InputError("give both the smear's length and its angle, or neither")
        self.network, self.motion = (
            network,
            None if length_px is None or angle_deg is None else Motion(length_px, angle_deg),
        )
        self.method = "wiener" if network is None else getattr(network, "method", "model")

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        slices = Slices(img, None if hasattr(img, "affine") else 1.0)
        padding = slices.declared_padding_hu
        return self.labelled(
            slices.map(lambda chunk: torch.stack([self.restore(image[0], padding)[0][None] for image in chunk]))
        )

    def restore(self, image: Tensor, declared_padding_hu: list[list[float]]) -> tuple[Tensor, MotionEstimate]:
        """One (column, row) slice, and what was found in it."""
        padding = find_padding(image, declared_padding_hu) | find_unsmeared(image)
        filled = fill_padding(image[None, None], padding[None, None])[0, 0]
        spectrum = SliceSpectrum(torch.zeros(image.shape) if image.is_meta else filled)
        found = (
            spectrum.estimate()
            if self.motion is None
            else MotionEstimate(self.motion, float("nan"), self.motion.length_px > 1)
        )
        if not found.is_detected:
            return image, found
        if self.network is not None and self.method == "gan":
            restored = with_measured_levels(restore_with_generator(filled, self.network), filled, found.motion)
        else:
            restored = restore_with_model(filled, padding, spectrum.model(found.motion), self.network)
        # Ripples below air are not physical, unless the scan itself goes there.
        floor = filled.detach().min().clamp(max=_LOWEST_HU)
        return torch.where(padding, image, restored.clamp(min=floor)), found

    def labelled(self, restored: Tensor, weights: str = "", summary: str = "") -> Tensor:
        if isinstance(restored, MetaTensor):
            named = "no weights" if self.network is None else f"weights {weights or 'not named'}"
            restored.meta[keys.DERIVATION] = (
                f"Motion deblurring by monai-blurct {__version__}, method {self.method}, {named}. {summary}"
                "Not reconstructed from raw data."
            )
        return restored


class MotionDeblurd(KeyedTransform):
    """Dictionary form of :class:`MotionDeblur`."""

    def __init__(
        self,
        keys: KeysCollection,
        network: Callable[..., Tensor] | None = None,
        length_px: float | None = None,
        angle_deg: float | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = MotionDeblur(network, length_px, angle_deg)
        super().__init__(keys, transform, allow_missing_keys)


MotionDeblurD = MotionDeblurDict = MotionDeblurd
