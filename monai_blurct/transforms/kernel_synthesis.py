"""Converting an image from one reconstruction kernel to another."""

from __future__ import annotations

from collections.abc import Callable

from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct import __version__, keys
from monai_blurct.data.catalogue import same_kernel
from monai_blurct.data.profiles import ProfileLike, load_profile
from monai_blurct.errors import InputError
from monai_blurct.networks.fingerprint import fingerprint
from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.slicewise import Slices, Spacing


class KernelSynthesis(Transform):
    """Converts each slice of a 2D or 3D image in HU by a kernel profile. Padding is left as it is.

    Args:
        profile: a profile, or the path of its JSON file.
        network: a trained MoDL, on the image's device. Without one, the profile's ratio filter is used.
        spacing_mm: the pixel size, for images that are not MetaTensors.
        force: convert even if the image's metadata names another kernel than the profile's source.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        profile: ProfileLike,
        network: Callable[..., Tensor] | None = None,
        spacing_mm: Spacing = None,
        force: bool = False,
    ) -> None:
        self.profile, self.network, self.spacing_mm, self.force = load_profile(profile), network, spacing_mm, force

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        slices = Slices(img, self.spacing_mm)
        return self.labelled(slices.map(self.converter(slices)))

    def converter(self, slices: Slices) -> Callable[[Tensor], Tensor]:
        """The function that converts chunks of these slices."""
        if not self.force:
            check_source_kernel(self.profile, slices.meta.get(keys.KERNEL, ""), slices.meta.get("filename_or_obj"))
        conversion, padding = (
            KernelConversion(self.profile, slices.shape, slices.spacing_mm),
            slices.declared_padding_hu,
        )
        share = self.network_share
        return lambda chunk: conversion(chunk, self.network, padding, share)

    @property
    def network_share(self) -> float:
        """How far the profile's calibration found these very weights to be right."""
        return self.profile.network_share.get(fingerprint(self.network), 1.0) if self.profile.network_share else 1.0

    def labelled(self, converted: Tensor, weights: str = "") -> Tensor:
        """Record the new kernel, and how it was made, in the result's metadata."""
        if isinstance(converted, MetaTensor):
            source, target = self.profile.source_kernel, self.profile.target_kernel
            method = "ratio, no weights" if self.network is None else f"modl, weights {weights or 'not named'}"
            method += f", network share {share:g}" if (share := self.network_share) < 1 else ""
            converted.meta[keys.KERNEL] = target
            converted.meta[keys.DERIVATION] = (
                f"Kernel synthesis from {source} to {target} by monai-blurct {__version__}, method {method}. "
                "Not reconstructed from raw data."
            )
        return converted


def check_source_kernel(profile: KernelProfile, kernel: str, name: object) -> None:
    if kernel and not same_kernel(kernel, profile.source_kernel):
        raise InputError(
            f"{name or 'the image'}: its kernel is {kernel}, but the profile converts from {profile.source_kernel}; "
            f"use a profile for {kernel}, or --force to convert it regardless"
        )


class KernelSynthesisd(KeyedTransform):
    """Dictionary form of :class:`KernelSynthesis`."""

    def __init__(
        self,
        keys: KeysCollection,
        profile: ProfileLike,
        network: Callable[..., Tensor] | None = None,
        spacing_mm: Spacing = None,
        force: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, KernelSynthesis(profile, network, spacing_mm, force), allow_missing_keys)


KernelSynthesisD = KernelSynthesisDict = KernelSynthesisd
