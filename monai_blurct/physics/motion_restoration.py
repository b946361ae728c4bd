"""Removing a straight smear from one slice."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.motion import Motion, MotionModel, pixel_frequencies
from monai_blurct.physics.motion_estimate import SliceSpectrum
from monai_blurct.physics.operator import FourierBlur

_BORDER_ITERATIONS = 60
_GENERATOR_MARGIN_PX = 24
_LEVEL_WIDTH_PX = 16.0
_DOUBT_PX, _TRUSTED_HU = 0.15, 25.0
_LOWEST_CEILING_HU = 2900.0
_METAL_HU, _AROUND_METAL_HU, _METAL_ITERATIONS = 2000.0, 100.0, 12


def find_unsmeared(image: Tensor) -> Tensor:
    """Pixels that no smear explains and that would ring: saturated metal, and padding that noise was added to."""
    image = image.detach()
    if image.is_meta:
        return torch.zeros_like(image, dtype=torch.bool)
    is_highest = image == image.max()
    saturated = is_highest & (image >= _LOWEST_CEILING_HU) & (is_highest.sum() > 2)
    if saturated.any():
        # Its rim goes too, or it would swamp the spectrum.
        saturated = functional.max_pool2d(saturated.float()[None], 13, 1, 6)[0] > 0
    rows, columns = (torch.arange(n, device=image.device) - (n - 1) / 2 for n in image.shape)
    radius, edge = torch.hypot(rows[:, None], columns), max(image.shape) / 2
    corners = image[radius > 1.05 * edge + 2]
    if len(corners) < 100 or (level := corners.median()) > -950:
        return saturated
    noise = 1.5 * (corners - level).abs().median()
    reach = torch.where((image - level).abs() > 6 * noise + 2, radius, 0).max()
    # If anything was smeared out of the circle, the padding was smeared too.
    return saturated | (radius > reach - 1.5) if 0.94 * edge < reach < edge + 1.5 else saturated


def restore_with_model(
    image: Tensor, padding: Tensor, model: MotionModel, network: Callable[..., Tensor] | None
) -> Tensor:
    """Of a (column, row) slice whose padding has been filled. Without a network it is the Wiener solution."""
    grid = FourierGrid(tuple(image.shape), (1, 1), 8 + math.ceil(model.motion.length_px))
    extended, curves = _prepared(image, padding, grid, model)
    metal = _metal(extended, grid, curves)
    if metal is not None:
        length, angle, axes = model.motion.length_px, model.motion.angle_deg, pixel_frequencies(grid.extended_shape)
        nearby = (
            Motion(max(0.0, length - _DOUBT_PX), angle),
            Motion(length, angle + math.degrees(_DOUBT_PX / max(length, 1))),
        )
        smeared, *others = (grid.crop(grid.filter(metal, m.transfer(*axes))) for m in (model.motion, *nearby))
        # At the ends of metal's smear, a tenth of a pixel of doubt is worth more than the anatomy under it.
        padding = padding | (torch.stack(others).sub(smeared).abs().sum(0) > _TRUSTED_HU)
        image = image - smeared
        extended, curves = _prepared(image, padding, grid, SliceSpectrum(image).model(model.motion))
    if network is None:
        restored = grid.filter(extended, curves["coherence"] / curves["transfer"])
    else:
        restored = network(extended[None, None], *(curve[None, None] for curve in curves.values()))[0, 0]
    return grid.crop(restored if metal is None else restored + metal)


def _prepared(
    image: Tensor, padding: Tensor, grid: FourierGrid, model: MotionModel
) -> tuple[Tensor, dict[str, Tensor]]:
    curves = {name: curve.to(image) for name, curve in model.curves(grid.extended_shape).items()}
    precision = (1 - curves["coherence"]).clamp(min=1e-9) / curves["noise_power"]
    return _likeliest_extension(image, padding, grid, precision), curves


@torch.no_grad()
def _metal(extended: Tensor, grid: FourierGrid, curves: dict[str, Tensor]) -> Tensor | None:
    """What metal adds to the sharp image. Left in, it would echo a smear's length apart, like a row of lesions."""
    start = estimate = grid.filter(extended, curves["coherence"] / curves["transfer"])
    if extended.is_meta or grid.crop(start).max() < _METAL_HU:
        return None
    for _ in range(_METAL_ITERATIONS):
        # Only near the brightest values, since the echoes themselves can be as dense as bone.
        is_near = functional.max_pool2d(
            (estimate > max(_METAL_HU, 0.3 * float(estimate.max()))).float()[None], 5, 1, 2
        )[0]
        metal: Tensor = (estimate - _AROUND_METAL_HU).clamp(min=0) * is_near
        estimate = start + grid.filter(metal, 1 - curves["coherence"])
    return metal


def restore_with_generator(image: Tensor, generator: Callable[..., Tensor], turns: int = 4) -> Tensor:
    """The mean over turned and mirrored copies, whose errors partly cancel."""
    grid = FourierGrid(tuple(image.shape), (1, 1), _GENERATOR_MARGIN_PX)
    extended, total = grid.extend(image), torch.zeros(()).to(image)
    for turn in range(turns):
        flips, order = [[], [0, 1], [0], [1]][turn % 4], (1, 0) if turn % 2 != turn // 4 else (0, 1)
        total = total + generator(extended.flip(flips).permute(order)[None, None])[0, 0].permute(order).flip(flips)
    return grid.crop(total / turns)


def with_measured_levels(restored: Tensor, image: Tensor, motion: Motion) -> Tensor:
    """Put right the broad shifts of CT number that a network without data consistency can make."""
    blur = FourierBlur.from_psf(motion.psf(), tuple(image.shape), (1, 1))
    broad = torch.exp(-2 * (math.pi * _LEVEL_WIDTH_PX * blur.grid.radial_frequency_per_mm()) ** 2)
    return restored + FourierBlur(blur.grid, broad).forward(image - blur.forward(restored))


def _likeliest_extension(image: Tensor, padding: Tensor, grid: FourierGrid, precision: Tensor) -> Tensor:
    """Continue the slice into its padding and margin as a smeared image would go on.

    A mirrored border is smeared the wrong way, so it has power in the notches, and that rings across the whole
    slice. Preconditioned conjugate gradients find the values that are likeliest under the blurred spectrum.
    """
    unknown, extended = 1 - grid.crop_adjoint((~padding).to(image.dtype)), grid.extend(image)
    level = extended.mean()
    precision = precision / precision.max()
    extended, preconditioner = extended - level, (precision + 1e-3) ** -0.5
    residual = -unknown * grid.filter(extended, precision)
    direction, energy = torch.zeros_like(residual), residual.new_ones(())
    for _ in range(_BORDER_ITERATIONS):
        smoothed = unknown * grid.filter(residual, preconditioner)
        last_energy, energy = energy, (residual * smoothed).sum() + 1e-12
        direction = smoothed + energy / last_energy * direction
        applied = unknown * grid.filter(direction, precision)
        step = energy / ((direction * applied).sum() + 1e-9)
        extended, residual = extended + step * direction, residual - step * applied
    return extended + level
