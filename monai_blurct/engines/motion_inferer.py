"""Motion deblurring of whole scans."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from torch import Tensor

from monai_blurct.engines.batches import as_batch, unbatched
from monai_blurct.engines.findings import Finding
from monai_blurct.physics.motion import Motion
from monai_blurct.physics.motion_estimate import SMALLEST_SLICE_PX, MotionEstimate
from monai_blurct.physics.padding import find_padding
from monai_blurct.progress import with_progress
from monai_blurct.transforms.motion_deblur import MotionDeblur
from monai_blurct.transforms.psf_blur import MotionBlur
from monai_blurct.transforms.slicewise import Slices

logger = logging.getLogger(__name__)
_REPORTED_SLICES = 5
_LONGEST_TRAINED_PX = 32.0


class MotionInferer(Inferer):
    """Restores a batch of MetaTensor scans, slice by slice.

    The arguments are those of ``MotionDeblur`` and ``KernelSynthesisInferer``.
    """

    def __init__(
        self,
        length_px: float | None = None,
        angle_deg: float | None = None,
        device: str | torch.device | None = None,
        weights_name: str = "",
        in_place: bool = False,
        on_finding: Callable[[Finding], None] | None = None,
    ) -> None:
        MotionDeblur(None, length_px, angle_deg)
        self.smear, self.device, self.weights_name = (length_px, angle_deg), device, weights_name
        self.in_place, self.on_finding = in_place, on_finding

    def __call__(self, inputs: Tensor, network: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        return as_batch([self._restore(scan, MotionDeblur(network, *self.smear)) for scan in unbatched(inputs)])

    @torch.no_grad()
    def _restore(self, scan: MetaTensor, deblur: MotionDeblur) -> Tensor:
        slices = Slices(scan if self.in_place and scan.dtype == torch.float32 else scan.to(torch.float32, copy=True))
        images, estimates, originals = (
            slices.values.flatten(0, 1) if len(slices.values) > 1 else slices.values[0],
            [],
            {},
        )
        for index in with_progress(range(len(images)), "Restoring"):
            restored, found = deblur.restore(
                images[index].to(self.device or images.device).contiguous(), slices.declared_padding_hu
            )
            estimates.append(found)
            if self.on_finding:
                # The report shows the slices with the longest smears.
                originals[index] = images[index].cpu().clone()
                ranked = sorted(originals, key=lambda n: (-_applied(estimates[n]).length_px, abs(n - len(images) / 2)))
                originals = {n: originals[n] for n in sorted(ranked[:_REPORTED_SLICES])}
            images[index] = restored
        lengths = [found.motion.length_px for found in estimates if found.is_detected]
        summary = f"{len(lengths)} of {len(images)} slices were restored"
        summary += (
            f", for smears of {min(lengths):.1f} to {max(lengths):.1f} pixels."
            if lengths
            else ", as no straight smear was found."
        )
        logger.warning("%s", summary)
        if not lengths and min(slices.shape) < SMALLEST_SLICE_PX:
            logger.warning(
                "A smear cannot be found in slices under %d pixels; give --length and --angle.", SMALLEST_SLICE_PX
            )
        if max(lengths, default=0) > _LONGEST_TRAINED_PX:
            logger.warning("The shipped networks were trained on smears of up to 30 pixels, so check the result.")
        if self.on_finding:
            self.on_finding(
                self._finding(
                    slices,
                    images,
                    originals,
                    estimates,
                    {"Method": f"{deblur.method}, {self.weights_name}", "Result": summary},
                )
            )
        return deblur.labelled(slices.wrap(images.reshape(slices.values.shape)), self.weights_name, summary + " ")

    def _finding(
        self,
        slices: Slices,
        images: Tensor,
        originals: dict[int, Tensor],
        estimates: list[MotionEstimate],
        facts: dict[str, str],
    ) -> Finding:
        before, after = torch.stack(list(originals.values())), images[list(originals)].cpu()
        motions, padding = (
            [_applied(estimates[index]) for index in originals],
            find_padding(before, slices.declared_padding_hu),
        )
        again = torch.cat(
            [
                MotionBlur(m.length_px, m.angle_deg)(image[None]).as_subclass(Tensor)
                for m, image in zip(motions, after, strict=True)
            ]
        )
        cycles, longest = torch.linspace(0, 0.5, 400), max(motion.length_px for motion in motions)
        transfer = Motion(longest, 0).transfer(cycles, torch.zeros(1))[:, 0].abs().clamp(min=1e-3)
        rows = [
            [
                str(number),
                str(found.motion) if found.is_detected else "none",
                "given" if math.isnan(found.evidence) else f"{found.evidence:.2f}",
                "restored" if found.is_detected else "left alone",
            ]
            for number, found in enumerate(estimates, start=1)
        ]
        return Finding(
            [index + 1 for index in originals],
            len(images),
            slices.spacing_mm,
            before=before.masked_fill(padding, torch.nan),
            after=after.masked_fill(padding, torch.nan),
            residual=(again - before).masked_fill(padding, torch.nan),
            frequency_per_mm=cycles.numpy() / min(slices.spacing_mm),
            curves={f"A {longest:.1f} px smear, along it": transfer.numpy()},
            facts=facts,
            slice_table=[["Slice", "Smear", "Evidence, 0 to 1", ""], *rows],
        )


def _applied(found: MotionEstimate) -> Motion:
    return found.motion if found.is_detected else Motion(0, 0)
