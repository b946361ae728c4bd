"""Kernel synthesis of whole scans."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from torch import Tensor

from monai_blurct.data.profiles import ProfileLike, load_profile
from monai_blurct.engines.batches import as_batch, unbatched
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.progress import with_progress
from monai_blurct.transforms.kernel_synthesis import KernelSynthesis, check_source_kernel
from monai_blurct.transforms.slicewise import Slices

METHODS = ("modl", "ratio")


class KernelSynthesisInferer(Inferer):
    """Converts a batch of MetaTensor scans, ``(B, 1, H, W[, D])`` in HU, a few slices at a time.

    Args:
        profile: a profile or its file, which is read on first use.
        method: "modl" uses the network; "ratio" is the linear filter alone.
        force: convert scans whose kernel is not the profile's source.
        device: where the slices are converted. By default, where the scan is.
        weights_name: how the derivation description names the network's weights.
        in_place: write the result over the input tensor, which halves the memory.
    """

    def __init__(
        self,
        profile: ProfileLike | None,
        method: str = "modl",
        force: bool = False,
        device: str | torch.device | None = None,
        weights_name: str = "",
        in_place: bool = False,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method {method!r} is unknown; choose from {', '.join(METHODS)}")
        self._profile, self.method, self.force = profile, method, force
        self.device, self.weights_name, self.in_place = device, weights_name, in_place

    @cached_property
    def profile(self) -> KernelProfile:
        if self._profile is None:
            raise InputError("no kernel profile was given; pass --profile FILE, made by 'blurct calibrate pair'")
        return load_profile(self._profile)

    def check_kernel(self, kernel: str, name: object) -> None:
        """Refuse a scan in the wrong kernel, from its header alone."""
        profile = self.profile
        if not self.force:
            check_source_kernel(profile, kernel, name)

    def __call__(self, inputs: Tensor, network: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        synthesis = KernelSynthesis(self.profile, network if self.method == "modl" else None, force=self.force)
        return as_batch([self._convert(scan, synthesis) for scan in unbatched(inputs)])

    @torch.no_grad()
    def _convert(self, scan: MetaTensor, synthesis: KernelSynthesis) -> Tensor:
        slices = Slices(scan if self.in_place and scan.dtype == torch.float32 else scan.to(torch.float32, copy=True))
        convert = synthesis.converter(slices)
        for chunk in with_progress(slices.chunks(), "Converting"):
            chunk.copy_(convert(chunk.to(self.device or chunk.device).contiguous()))
        return synthesis.labelled(slices.wrap(slices.values), self.weights_name)
