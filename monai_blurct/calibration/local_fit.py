"""Fitting a profile's local gain to what its ratio filter leaves unexplained."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.physics.grid import resample_periodic
from monai_blurct.physics.local_gain import LocalGain
from monai_blurct.physics.padding import extend_without_ringing, find_padding
from monai_blurct.physics.profile import KernelProfile

# The ridge: extra gains are expected to be about this large, and errors to be alike over about this area.
_EXPECTED_GAIN = 0.25
_ERROR_AREA_MM2 = 100.0


def fit_local_gain(
    profile: KernelProfile,
    pairs: Iterable[tuple[Tensor, Tensor, Tensor]],
    spacing_mm: tuple[float, ...],
    periodic: bool = False,
) -> LocalGain:
    """Ridge regression over (source, target, weight) slices. What the slices do not show stays at no extra gain."""
    model = LocalGain()
    normal, projection, error, area = torch.zeros(()), torch.zeros(()), 0.0, 0.0
    for source, target, weight in pairs:
        conversion = KernelConversion(profile, source.shape, spacing_mm, periodic)
        grid, coarse = conversion.grid, conversion.coarse_grid
        padding = (find_padding(source) | source.isnan())[None, None]
        extended = source
        if not periodic:
            extended = extend_without_ringing(source.nan_to_num()[None, None], padding, grid, conversion.gain)[0, 0]
        filtered = grid.crop(grid.filter(extended, conversion.gain))
        if profile.floor_hu is not None:
            # Where both are clipped, there is no error to learn from.
            weight = weight * ((filtered > profile.floor_hu) | (target > profile.floor_hu))
        residual = grid.crop_adjoint(torch.where(weight > 0, target - filtered, 0))
        extended, residual = (resample_periodic(image, coarse.shape) for image in (extended, residual))
        weight = torch.nn.functional.interpolate(grid.crop_adjoint(weight)[None, None], coarse.shape)[0, 0]
        bands, shares = model.terms(extended, conversion.coarse_response.gain, coarse)
        bands, shares, residual, weight = (x[..., ::2, ::2].flatten(-2) for x in (bands, shares, residual, weight))
        terms = ((bands * weight)[:, None] * shares).flatten(0, 1)
        sample_mm2 = 4 * coarse.spacing_mm[0] * coarse.spacing_mm[1]
        normal = normal + sample_mm2 * (terms @ terms.T).double()
        projection = projection + sample_mm2 * (terms @ (residual * weight)).double()
        error += sample_mm2 * float((residual * weight).square().sum())
        area += sample_mm2 * float(weight.square().sum())
    ridge = (error / max(area, 1e-9) + 0.1) * _ERROR_AREA_MM2 / _EXPECTED_GAIN**2
    table = torch.linalg.solve(normal + torch.diag(ridge + 0.003 * normal.diag()), projection).clamp(-3, 3)
    by_contrast, by_level = (
        table.reshape(len(model.by_level), -1).round(decimals=4).tensor_split([len(model.contrast_hu)], 1)
    )
    return replace(model, by_contrast=by_contrast.tolist(), by_level=by_level.tolist())
