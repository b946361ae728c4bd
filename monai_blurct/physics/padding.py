"""The padding around the reconstruction circle: finding it, and filling it so that filters do not ring."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.grid import FourierGrid

_LOWEST_AIR_HU = -1030.0
_HIGHEST_TISSUE_HU = 3071.0


def find_padding(slices: Tensor, declared_hu: Sequence[Sequence[float]] = ()) -> Tensor:
    """Which pixels of ``(..., H, W)`` slices in HU are padding. Headers often omit or misstate it.

    Padding is a corner's value where it runs in from the border, if it is darker than air or surrounds a
    circle that fills the image. ``declared_hu`` adds the (lowest, highest) ranges that a header names.
    """
    slices = slices.detach()
    corners = torch.stack([slices[..., i, j] for i in (0, -1) for j in (0, -1)]).amin(0)[..., None, None]
    constant = slices == corners
    rows, columns = (torch.arange(n, device=slices.device) - (n - 1) / 2 for n in slices.shape[-2:])
    radius, edge = torch.hypot(rows[:, None], columns), max(slices.shape[-2:]) / 2

    def is_constant(region: Tensor) -> Tensor:
        return (constant | ~region).flatten(-2).all(-1)[..., None, None]

    outside, rim = radius > 0.97 * edge - 1, radius > 0.94 * edge - 2
    # An object in perfectly uniform air has no circle, and its edge must be blurred into that air.
    has_circle = is_constant(radius > 1.03 * edge + 1) & ~is_constant(rim) & (edge >= 12)
    padding = _reaches_border(constant) & ((corners < _LOWEST_AIR_HU) | (has_circle & outside))
    # Noise can make a corner that dark too, but not a run of equal values.
    padding = padding & has_flat_corner(slices)[..., None, None]
    for lowest, highest in declared_hu:
        declared = (slices >= lowest - 1e-3) & (slices <= highest + 1e-3)
        # Scanners that clip at their padding value put that value into the lungs too.
        could_be_anatomy = highest >= _LOWEST_AIR_HU and lowest <= _HIGHEST_TISSUE_HU
        padding = padding | (_reaches_border(declared) if could_be_anatomy else declared)
    return padding


def has_flat_corner(slices: Tensor) -> Tensor:
    """Whether three equal values run from a corner of each slice: a quick test that padding must pass."""
    edges = [
        side[..., run]
        for side in (slices[..., [0, -1], :], slices[..., [0, -1]].mT)
        for run in (slice(3), slice(-3, None))
    ]
    return torch.cat([(edge == edge[..., :1]).all(-1) for edge in edges], -1).any(-1)


def _reaches_border(mask: Tensor) -> Tensor:
    """The pixels joined to a border by an unbroken row or column of the mask."""
    reached = torch.zeros_like(mask)
    for dim in (-2, -1):
        gaps = (~mask).cumsum(dim, dtype=torch.int32)
        reached = reached | (gaps == 0) | (gaps == gaps.narrow(dim, -1, 1))
    return reached & mask


def fill_padding(slices: Tensor, padding: Tensor) -> Tensor:
    """Continue ``(N, 1, H, W)`` slices smoothly into their padding, from ever coarser local means."""
    known = (~padding).to(slices.dtype)
    return _push_pull(slices * known, known)


def _push_pull(weighted: Tensor, weight: Tensor) -> Tensor:
    mean = weighted / weight.clamp(min=1e-12)
    if max(weighted.shape[-2:]) == 1:
        return mean
    widths = [0, weight.shape[-1] % 2, 0, weight.shape[-2] % 2]
    coarse = _push_pull(*(functional.avg_pool2d(functional.pad(x, widths), 2) for x in (weighted, weight)))
    coarse = functional.interpolate(coarse, scale_factor=2.0, mode="bilinear")
    return torch.lerp(coarse[..., : weight.shape[-2], : weight.shape[-1]], mean, (4 * weight).clamp(max=1))


def extend_without_ringing(
    slices: Tensor, padding: Tensor, grid: FourierGrid, gain: Tensor, iterations: int = 32
) -> Tensor:
    """Extend slices over their padding and margin with values that ``gain`` amplifies as little as possible.

    A sharpening filter turns the kink of a mirror or a smooth fill into ripples. Accelerated descent on the
    amplified power removes the kink; its steps are fixed, so the result is linear in the image.
    """
    extended = grid.extend(fill_padding(slices, padding))

    if float(gain.max()) < 1.25:
        return extended
    roughness = _roughness(grid, gain)
    unknown = 1 - grid.crop_adjoint((~padding).to(slices.dtype))
    ahead = extended
    for step in range(iterations):
        last, extended = extended, ahead - unknown * grid.filter(ahead, roughness)
        ahead = extended + step / (step + 3) * (extended - last)
    return extended


def _roughness(grid: FourierGrid, gain: Tensor) -> Tensor:
    """The amplified power, held at its peak for all higher frequencies, and scaled to at most 1."""
    frequency = grid.radial_frequency_per_mm()
    peak = gain.max()
    envelope = torch.where(frequency < frequency.flatten()[gain.argmax()], gain, peak)
    return ((envelope - 1).clamp(min=0) / (peak - 1)) ** 2
