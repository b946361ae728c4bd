"""Filtering a volume by a function of a PSF's transfer, slab by slab and with no seams."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from monai_blurct.physics.cosine_filter import filter_by_cosines, lopsided_axes
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.psf import PSF

Response = Callable[[Tensor], Tensor]
_MARGIN_RANGE_PX = (8, 96)


def margin_px(psf: PSF, voxel_mm: Sequence[float]) -> int:
    """Enough that an inverse filter, which reaches much further than its blur, does not see the far border."""
    widest = max(half / mm for half, mm in zip(psf.half_widths_mm(), voxel_mm, strict=True))
    return min(max(math.ceil(4 * widest), _MARGIN_RANGE_PX[0]), _MARGIN_RANGE_PX[1])


def filter_volume(
    volume: Tensor,
    voxel_mm: Sequence[float],
    psf: PSF,
    response: Response | None = None,
    in_place: bool = False,
    device: torch.device | str | None = None,
) -> Tensor:
    """Multiply a 3D volume's spectrum by ``response(transfer)``, or blur it. Borders are mirrored as in
    ``FourierGrid``.

    Slabs of slices are transformed in their plane, then slabs of that spectrum along the third axis. The result
    is that of one large transform, with one spectrum in memory and only a slab on ``device``.
    """
    is_tracked = volume.requires_grad and torch.is_grad_enabled()
    if (
        torch.device(device or volume.device).type == volume.device.type == "cpu"
        and not is_tracked
        and len(lopsided_axes(psf)) <= 1
    ):
        return filter_by_cosines(volume, voxel_mm, psf, response, in_place)
    # The axis that is slowest in memory is the one to cut.
    order = sorted(range(3), key=lambda axis: -volume.stride()[axis])
    values, spacing = volume.permute(order), [voxel_mm[axis] for axis in order]
    margin, device = margin_px(psf, voxel_mm), torch.device(device or volume.device)
    plane, line = (
        FourierGrid(tuple(values.shape[1:]), tuple(spacing[1:]), margin),
        FourierGrid((len(values),), (spacing[0],), margin),
    )
    samples = 2**62 if is_tracked else 2**18 if device.type == "cpu" else 2**25
    slices = max(1, samples // math.prod(plane.extended_shape))
    rows, columns = plane.extended_shape[0], plane.extended_shape[1] // 2 + 1
    complex_type = torch.promote_types(volume.dtype, torch.complex64)

    spectrum = values.new_empty((len(values), rows, columns), dtype=complex_type)
    for first in range(0, len(values), slices):
        spectrum[first : first + slices] = torch.fft.rfft2(plane.extend(values[first : first + slices].to(device)))

    lengthwise = torch.fft.fftfreq(line.extended_shape[0], spacing[0], dtype=torch.float64)
    deep, down, across = (
        psf.waves(axis, f) for axis, f in zip(order, (lengthwise, *plane.frequencies_per_mm()), strict=True)
    )
    kernel = psf.values.permute(order).to(torch.complex64)
    in_plane = torch.einsum("abc,rb,kc->rka", kernel, down, across).flatten(0, 1).to(device)
    deep = deep.T.to(device)
    lines, count = spectrum.flatten(1), max(1, samples // 2 // line.extended_shape[0])
    for first in range(0, lines.shape[1], count):
        transfer = in_plane[first : first + count] @ deep
        extended = torch.fft.fft(line.extend(lines[:, first : first + count].to(device).T))
        lines[:, first : first + count] = line.crop(
            torch.fft.ifft(extended * (response(transfer) if response else transfer))
        ).T

    out = values if in_place else torch.empty_like(values)
    for first in range(0, len(values), slices):
        out[first : first + slices] = plane.crop(
            torch.fft.irfft2(spectrum[first : first + slices].to(device), plane.extended_shape)
        )
    return out.permute([order.index(axis) for axis in range(3)])
