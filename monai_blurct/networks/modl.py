"""The unrolled model-based network (Aggarwal et al.), for any transfer function."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from monai_blurct.errors import InputError
from monai_blurct.networks.unet import CompactUNet, pad_to_multiple


class MoDL(nn.Module):
    """Alternates one shared U-Net with closed-form data consistency, on a periodic image in HU.

    Each unroll takes ``z = x + UNet(x)`` and minimises ``|Λx - y|² + ν |x - m|² + λ |x - z|²`` per frequency.
    ``ν = |Λ|² (1 / coherence - 1)`` is the noise-to-signal ratio, so the start (λ = 0) is the Wiener solution;
    ``m`` moves that start by a calibrated correction. λ is ν times a factor learned per frequency and unroll.
    Where the coherence is 1, both are 0 and the network has no say: the mean is kept, and a ratio of one
    changes nothing.

    Args:
        channels: the U-Net's width at each level.
        unrolls: how often the U-Net is applied.
        fixed_weight: the paper's form: ν = 0, a constant λ (0.5 there), and a Tikhonov start that keeps the mean.
        weight_decay: the factor on ``fixed_weight`` from one unroll to the next.
    """

    def __init__(
        self,
        channels: Sequence[int] = (16, 32, 64),
        unrolls: int = 5,
        fixed_weight: float | None = None,
        weight_decay: float = 0.9,
    ) -> None:
        super().__init__()
        if unrolls < 1 or (fixed_weight is not None and fixed_weight <= 0):
            raise InputError("unrolls must be at least 1, and fixed_weight positive if it is given")
        self.unrolls, self.fixed_weight, self.weight_decay = unrolls, fixed_weight, weight_decay
        # Attributes, since TorchScript reads no constants of a module.
        self.detail_width_px, self.noise_factors, self.largest_step = 2.0, [12.0, 0.2], 12.0
        context_features, curves, probes = 64, 3, 14
        self.describe = nn.Sequential(
            nn.Linear(curves * probes + 1, context_features), nn.SiLU(), nn.Linear(context_features, context_features)
        )
        self.unroll_context = nn.Parameter(0.5 * torch.randn(unrolls, context_features))
        self.log_weight = nn.Sequential(nn.Linear(curves + 1, 16), nn.SiLU(), nn.Linear(16, unrolls))
        self.denoiser = CompactUNet(5, 4, channels, context_features)

    def forward(
        self,
        image: Tensor,
        transfer: Tensor | None = None,
        coherence: Tensor | None = None,
        noise_power: Tensor | None = None,
        correction: Tensor | None = None,
    ) -> Tensor:
        """Restore ``(N, 1, H, W)``. The curves broadcast against its ``rfft2``; ``noise_power`` is in HU².

        ``correction`` is an image to add to the Wiener solution. With no curves there is no blur and no noise,
        so the image is returned.
        """
        size = (image.shape[-2], image.shape[-1])
        measured = torch.fft.rfft2(image)
        rows = torch.fft.fftfreq(size[0], device=image.device, dtype=image.dtype)
        columns = torch.fft.rfftfreq(size[1], device=image.device, dtype=image.dtype)
        frequency = torch.sqrt(rows[:, None] ** 2 + columns**2)[None, None]
        ones = torch.ones_like(frequency)
        transfer = ones if transfer is None else transfer
        coherence = ones if coherence is None else coherence
        noise_power = 0 * ones if noise_power is None else noise_power
        power = (transfer.abs() ** 2).clamp(min=1e-12)
        unblurred = measured * (transfer.conj() / power)

        # The expected error of the Wiener solution sets the scale on which the U-Net works.
        error_power = noise_power * coherence / power
        error_hu = (error_power.mean((-2, -1), keepdim=True) + 1e-12).sqrt()
        # Where the data say nothing, a measured Λ is arbitrary. These three curves are flat there, whatever it is.
        log_gain, log_snr = (coherence * power.rsqrt() + 0.2).log(), torch.logit(coherence.clamp(0.05, 0.999))
        curves = torch.cat(torch.broadcast_tensors(log_gain / 2, log_snr / 4, (error_power + 3).log() / 5 - 0.5), 1)
        context = self.describe(torch.cat([_probe(curves), (error_hu.flatten(1) + 1).log() / 3], 1))
        freedom = self._freedom(curves, frequency, power, coherence)

        # The consistent image that each unroll is drawn to, and the first estimate's distance from it.
        weight = self.fixed_weight
        if weight is None:
            anchor = coherence * unblurred
            distance = torch.zeros_like(anchor)
        else:
            anchor, correction = unblurred, None
            distance = ((1 + weight) * power / (power + weight) - 1) * unblurred
        shift = torch.zeros_like(image) if correction is None else correction
        high_pass = 1 - torch.exp(-2 * (math.pi * self.detail_width_px * frequency) ** 2)
        base, base_detail = torch.fft.irfft2(anchor, s=size), torch.fft.irfft2(anchor * high_pass, s=size)
        # How the Wiener solution would change in a flat region, and at an edge. In units of their own noise these
        # look alike for any kernel pair, so the U-Net reads them, and returns a weight for each beside its own detail.
        factors = torch.tensor(self.noise_factors, dtype=image.dtype, device=image.device)[:, None, None]
        changes = coherence / (coherence + factors * (1 - coherence)) - coherence
        alternatives = torch.fft.irfft2(changes * unblurred, s=size)
        their_noise = ((changes**2 * noise_power / power).mean((-2, -1), keepdim=True) + 0.1).sqrt()
        unit_hu = error_hu + 10
        evidence = torch.cat(
            [_compress(alternatives / their_noise), _compress(base_detail / unit_hu), (base / 700).clamp(-3, 3)], 1
        )
        directions = torch.cat([error_hu.expand_as(image), alternatives, shift], 1)
        update = shift + torch.fft.irfft2(distance, s=size)
        memory: Tensor | None = None
        for unroll in range(self.unrolls):
            weights, memory = self.denoiser(
                pad_to_multiple(torch.cat([evidence, _compress(update / (error_hu + 1))], 1), self.denoiser.stride),
                nn.functional.silu(context + self.unroll_context[unroll]),
                memory,
            )
            step = (weights[..., : size[0], : size[1]] * directions).sum(1, keepdim=True)
            # However strange the input, an unroll moves a pixel by a bounded multiple of the expected error.
            step = self.largest_step * error_hu * torch.tanh(step / (self.largest_step * error_hu))
            distance = freedom[:, unroll : unroll + 1] * (distance + torch.fft.rfft2(step))
            update = shift + torch.fft.irfft2(distance, s=size)
        restored: Tensor = base + update
        return restored

    def _freedom(self, curves: Tensor, frequency: Tensor, power: Tensor, coherence: Tensor) -> Tensor:
        """``λ / (|Λ|² + ν + λ)``, the U-Net's share in the next estimate, for each unroll along the channel axis."""
        weight = self.fixed_weight
        if weight is not None:
            weights = (weight * self.weight_decay ** torch.arange(self.unrolls, device=power.device))[:, None, None]
            return weights / (power + weights) * (frequency > 0)
        inputs = torch.cat([curves, 2 * frequency.expand_as(curves[:, :1])], 1)
        log_factor = self.log_weight(inputs.movedim(1, -1)).movedim(-1, 1).to(power.dtype)
        share = torch.exp(3 + 3 * torch.tanh(log_factor / 3)) * (1 - coherence)
        return share / (1 + share)


def _compress(detail: Tensor) -> Tensor:
    """Linear for noise, a square root for bone edges, and capped for metal."""
    return (detail * torch.rsqrt(1 + detail.abs())).clamp(-10, 10)


def _probe(curves: Tensor) -> Tensor:
    """The curves at twelve frequencies along the axes and two in the corner, whatever the image's size."""
    height, half_width = curves.shape[-2], curves.shape[-1] - 1
    share = torch.arange(1, 13, device=curves.device) / 12
    rows, columns = (share * (height // 2)).round().long(), (share * half_width).round().long()
    along_axes = (curves[:, :, rows, 0] + curves[:, :, 0, columns]) / 2
    return torch.cat([along_axes, curves[:, :, rows[8::2], columns[8::2]]], -1).flatten(1)
