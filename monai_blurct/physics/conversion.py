"""Kernel conversion of slices: borders, padding and the field of view, around a filter or a network."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from monai_blurct.physics.grid import FourierGrid, fast_length, resample_periodic
from monai_blurct.physics.padding import extend_without_ringing, find_padding
from monai_blurct.physics.profile import KernelProfile

# Clinical kernels pass little above 1.7 cycles/mm, so finer pixels only shrink a network's view.
FINEST_NETWORK_PIXEL_MM = 0.3
_MARGIN_MM = 8.0


def network_grid(grid: FourierGrid, finest_pixel_mm: float = FINEST_NETWORK_PIXEL_MM) -> FourierGrid:
    """The periodic grid over the same area as the extended image, with pixels no finer than a network needs."""
    axes = list(zip(grid.extended_shape, grid.spacing_mm, strict=True))
    shape = tuple(min(n, fast_length(max(24, round(n * mm / max(mm, finest_pixel_mm))))) for n, mm in axes)
    return FourierGrid(shape, tuple(n * mm / size for (n, mm), size in zip(axes, shape, strict=True)), margin_px=0)


class KernelConversion:
    """Converts ``(N, 1, H, W)`` slices in HU, of one shape and spacing, by a profile.

    Without a network this is the profile's least-squares ratio filter. A network is called as
    ``network(image, transfer, coherence, noise_power, correction)`` on a periodic image, and ``network_share`` of its
    change to the filter plus that correction is kept.
    """

    def __init__(
        self, profile: KernelProfile, shape: Sequence[int], spacing_mm: Sequence[float], periodic: bool = False
    ) -> None:
        checked = FourierGrid(tuple(shape), tuple(spacing_mm))
        margin_px = 0 if periodic else min(128, max(24, round(_MARGIN_MM / min(checked.spacing_mm))))
        self.grid = FourierGrid(checked.shape, checked.spacing_mm, margin_px)
        self.gain = profile.response(self.grid).gain
        self.coarse_grid = network_grid(self.grid)
        self.coarse_response = profile.response(self.coarse_grid)
        self.floor_hu, self.local_gain = profile.floor_hu, profile.local_gain

    def __call__(
        self,
        slices: Tensor,
        network: Callable[..., Tensor] | None = None,
        declared_padding_hu: Sequence[Sequence[float]] = (),
        network_share: float = 1.0,
    ) -> Tensor:
        padding = find_padding(slices, declared_padding_hu)
        extended = extend_without_ringing(slices, padding, self.grid, self.gain)
        # Only the change goes through the FFT, so a ratio of one returns the very same values.
        change = self.grid.filter(extended, self.gain - 1)
        if network is not None:
            change = change + self._gain_over_filter(extended, network, network_share)
        converted = slices + self.grid.crop(change)
        if self.floor_hu is not None:
            converted = torch.maximum(converted, slices.clamp(max=self.floor_hu))
        return torch.where(padding, slices, converted)

    def _gain_over_filter(self, extended: Tensor, network: Callable[..., Tensor], share: float) -> Tensor:
        coarse = resample_periodic(extended, self.coarse_grid.shape)
        gain = self.coarse_response.gain
        local = self.local_gain(coarse, gain, self.coarse_grid) if self.local_gain else torch.zeros_like(coarse)
        if share > 0:
            restored = network(coarse, *(curve.to(coarse)[None, None] for curve in self.coarse_response), local)
            local = torch.lerp(local, restored - coarse - self.coarse_grid.filter(coarse, gain - 1), share)
        return resample_periodic(local, self.grid.extended_shape)
