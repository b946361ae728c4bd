"""The CPU's quick way to filter a volume: cosine transforms, in place.

They stand for an exact mirror at every border, so the volume needs no margin and no second copy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from monai_blurct.physics.psf import PSF

_SLAB_VOXELS = 2**17


def lopsided_axes(psf: PSF) -> list[int]:
    """Those along which the kernel is not its own mirror image."""
    values = psf.flipped([]).values
    return [axis for axis in range(3) if (values - values.flip(axis)).abs().max() > 1e-6 * values.max()]


def filter_by_cosines(
    volume: Tensor, voxel_mm: Sequence[float], psf: PSF, response: Callable[[Tensor], Tensor] | None, in_place: bool
) -> Tensor:
    """As ``filter_volume``, for a kernel with one lopsided axis at most. Along that it turns cosines into sines too."""
    lopsided, workers = lopsided_axes(psf), torch.get_num_threads()
    order = sorted(range(3), key=lambda axis: -volume.stride()[axis])
    if order[0] in lopsided:
        order[:2] = order[1::-1]
    values = volume.detach().permute(order).numpy()
    spectrum = fft.dctn(values, overwrite_x=in_place, workers=workers)
    waves = [
        psf.waves(axis, torch.arange(n) / (2 * n * voxel_mm[axis])) for axis, n in zip(order, values.shape, strict=True)
    ]
    kernel = psf.values.permute(order).to(torch.complex64)
    planes, deep = torch.einsum("abc,rb->arc", kernel, waves[1]), waves[0]
    planes, deep, across = (part if lopsided else part.real.contiguous() for part in (planes, deep, waves[2].T))
    odd_axis = order.index(lopsided[0]) if lopsided else None
    count = max(1, workers * _SLAB_VOXELS // spectrum[0].size)
    for first in range(0, len(spectrum), count):
        slab = torch.from_numpy(spectrum[first : first + count])
        transfer = torch.tensordot(deep[first : first + count], planes, 1) @ across
        gain = response(transfer) if response else transfer
        if odd_axis is None:
            slab *= gain
            continue
        # A sine's coefficient sits one place earlier than its cosine's.
        sines = np.roll((slab * gain.imag).numpy(), -1, odd_axis)
        np.moveaxis(sines, odd_axis, 0)[-1] = 0
        even = fft.idct((slab * gain.real).numpy(), axis=odd_axis, overwrite_x=True, workers=workers)
        np.subtract(even, fft.idst(sines, axis=odd_axis, overwrite_x=True, workers=workers), out=slab.numpy())
    result = fft.idctn(
        spectrum, axes=[axis for axis in range(3) if axis != odd_axis], overwrite_x=True, workers=workers
    )
    return torch.from_numpy(result).permute([order.index(axis) for axis in range(3)])
