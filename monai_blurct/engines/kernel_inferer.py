"""Kernel synthesis of whole scans."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from torch import Tensor

from monai_blurct import keys
from monai_blurct.data.profiles import ProfileLike
from monai_blurct.engines.batches import as_batch, unbatched
from monai_blurct.engines.findings import Finding
from monai_blurct.engines.kernel_choice import KernelChoice
from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.padding import extend_without_ringing, find_padding
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.progress import with_progress
from monai_blurct.sampling import spread
from monai_blurct.transforms.kernel_synthesis import KernelSynthesis
from monai_blurct.transforms.slicewise import Slices

METHODS = ("modl", "ratio")
_REPORTED_SLICES = 5


class KernelSynthesisInferer(Inferer):
    """Converts a batch of MetaTensor scans, ``(B, 1, H, W[, D])`` in HU, a few slices at a time.

    Args:
        profile: a profile, its file, or the rule that chooses one for each scan.
        method: "modl" uses the network; "ratio" is the linear filter alone.
        device: where the slices are converted. By default, where the scan is.
        weights_name: how the derivation description names the network's weights.
        in_place: write the result over the input tensor, which halves the memory.
        on_finding: called with what a report needs to know of each scan.
    """

    def __init__(
        self,
        profile: ProfileLike | KernelChoice,
        method: str = "modl",
        device: str | torch.device | None = None,
        weights_name: str = "",
        in_place: bool = False,
        on_finding: Callable[[Finding], None] | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method {method!r} is unknown; choose from {', '.join(METHODS)}")
        self.choice = profile if isinstance(profile, KernelChoice) else KernelChoice(profile)
        self.method, self.device, self.weights_name = method, device, weights_name
        self.in_place, self.on_finding = in_place, on_finding

    def __call__(self, inputs: Tensor, network: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        return as_batch([self._convert(scan, network) for scan in unbatched(inputs)])

    @torch.no_grad()
    def _convert(self, scan: MetaTensor, network: Callable[..., Tensor]) -> Tensor:
        profile = self.choice.profile_for(scan.meta.get(keys.KERNEL, ""), scan.meta.get("filename_or_obj", "the scan"))
        synthesis = KernelSynthesis(profile, network if self.method == "modl" else None, force=True)
        slices = Slices(scan if self.in_place and scan.dtype == torch.float32 else scan.to(torch.float32, copy=True))
        reported = spread(range(slices.values.shape[1]), _REPORTED_SLICES)
        before = slices.values[0, reported]
        convert = synthesis.converter(slices)
        for chunk in with_progress(slices.chunks(), "Converting"):
            chunk.copy_(convert(chunk.to(self.device or chunk.device).contiguous()))
        if self.on_finding:
            self.on_finding(self._finding(profile, slices, reported, before.cpu()))
        return synthesis.labelled(slices.wrap(slices.values), self.weights_name)

    def _finding(self, profile: KernelProfile, slices: Slices, reported: list[int], before: Tensor) -> Finding:
        after, padding = slices.values[0, reported].cpu(), find_padding(before, slices.declared_padding_hu)
        grid = FourierGrid(slices.shape, slices.spacing_mm)
        transfer = profile.response(grid).transfer
        extended = extend_without_ringing(after[:, None], padding[:, None], grid, transfer)
        residual = grid.crop(grid.filter(extended, transfer))[:, 0] - before
        # The profile at the frequencies along a row of 512 of these pixels.
        line = FourierGrid((1, 512), (min(slices.spacing_mm),) * 2, margin_px=0)
        response = profile.response(line)
        curves = {
            "Filter's gain": response.gain,
            "Λ, source over target": response.transfer,
            "Coherence": response.coherence,
        }
        facts = {
            "Conversion": f"{profile.source_kernel} to {profile.target_kernel}",
            "Method": f"MoDL, {self.weights_name}" if self.method == "modl" else "ratio filter",
            "Profile": profile.origin,
        }
        return Finding(
            [index + 1 for index in reported],
            slices.values.shape[1],
            slices.spacing_mm,
            before=before.masked_fill(padding, torch.nan),
            after=after.masked_fill(padding, torch.nan),
            residual=residual.masked_fill(padding, torch.nan),
            frequency_per_mm=line.radial_frequency_per_mm()[0].numpy(),
            curves={name: curve[0].numpy() for name, curve in curves.items()},
            facts=facts,
        )
