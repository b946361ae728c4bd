"""Applying a 3D operation with a scanner's kernel to each channel of an image."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from monai.config import NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from torch import Tensor

from monai_blurct import keys
from monai_blurct.data.dicom.stacks import LPS_TO_RAS
from monai_blurct.data.spot_files import PSFLike, SpotLike, as_psf, as_spot
from monai_blurct.errors import InputError
from monai_blurct.physics.padding import fill_padding, find_padding, has_flat_corner
from monai_blurct.physics.psf import PSF, isocentre_scale
from monai_blurct.physics.slices import slice_axis
from monai_blurct.physics.solids import LARGEST_ATTENUATION_PER_MM
from monai_blurct.precision import full_precision
from monai_blurct.sampling import spread
from monai_blurct.tomography.orientation import from_scanner, scanner_order, to_scanner
from monai_blurct.transforms.project import volume_and_spacing

_SLICES_AT_ONCE = 8


class Volumes:
    """A ``(C, H, W[, D])`` image as floating-point volumes, with their voxel size and rotation axis.

    By default an image in HU turns about its slice axis, and one in 1/mm about its second axis, as RTK's does.
    """

    def __init__(
        self, img: NdarrayOrTensor, voxel_mm: float | Sequence[float] | None, rotation_axis: int | None
    ) -> None:
        self._original, self.meta = img, img.meta if isinstance(img, MetaTensor) else {}
        self.values, self.voxel_mm = volume_and_spacing(img, voxel_mm)
        if uneven := self.meta.get(keys.UNEVEN):
            raise InputError(f"{uneven}, so the scan is no 3D volume; export the whole series")
        self._declared_padding = json.loads(self.meta.get(keys.PADDING_HU) or "[]")
        has_affine = isinstance(img, MetaTensor) and img.affine.shape == (4, 4)
        affine = img.affine.cpu().numpy() if isinstance(img, MetaTensor) and has_affine else LPS_TO_RAS
        sampled = self.values.detach()[:, ::7, ::7, ::7]
        self.is_hu = sampled.is_meta or any(
            x.abs().max() >= LARGEST_ATTENUATION_PER_MM for x in (sampled, self.values.detach())
        )
        if rotation_axis is None:
            rotation_axis = 2 if img.ndim == 3 else slice_axis(affine, img.shape[1:]) if self.is_hu else 1
        self.rotation_axis = scanner_order(rotation_axis)[1]
        directions = (LPS_TO_RAS @ affine)[:3, :3]
        self.reversed_axes = [axis for axis, column in enumerate(directions.T) if column[np.abs(column).argmax()] < 0]

    def map(self, operation: Callable[[Tensor], Tensor], in_place: bool = False) -> Tensor:
        """The image with ``operation`` applied to each volume. Padding is filled for it, and then put back."""
        results = []
        for volume in self.values:
            volume, kept = self._filled(volume, in_place)
            with full_precision():
                result = operation(volume)
            for where, padding, values in kept:
                result.movedim(self.rotation_axis, 0)[where][padding] = values
            results.append(result)
        image = results[0][None] if len(results) == 1 else torch.stack(results)
        image = image if self._original.ndim == 4 else image[..., 0]
        if not get_track_meta():
            return image
        wrapped = MetaTensor(image)
        return wrapped.copy_meta_from(self._original) if isinstance(self._original, MetaTensor) else wrapped

    def padding(self, slices: Tensor) -> Tensor:
        return find_padding(slices, self._declared_padding)

    def _filled(self, volume: Tensor, in_place: bool) -> tuple[Tensor, list[tuple[slice, Tensor, Tensor]]]:
        slices = volume.movedim(self.rotation_axis, 0)
        probes = sorted({0, *spread(range(len(slices)), 3), len(slices) - 1})
        may_be_padded = not volume.is_meta and any(self._declared_padding or has_flat_corner(slices[n]) for n in probes)
        if not may_be_padded or not self.padding(slices[probes]).any():
            return volume, []
        filled, kept = volume if in_place else volume.clone(), []
        for where in (slice(first, first + _SLICES_AT_ONCE) for first in range(0, len(slices), _SLICES_AT_ONCE)):
            padding = self.padding(slices[where])
            kept.append((where, padding, slices[where][padding]))
            filled.movedim(self.rotation_axis, 0)[where] = fill_padding(slices[where][:, None], padding[:, None])[:, 0]
        return filled, kept


class KernelSource:
    """A kernel or its file; or a spot with the scanner's distances, from which one is made for each voxel size."""

    def __init__(self, spot: SpotLike | None, sad_mm: float | None, sdd_mm: float | None, psf: PSFLike | None) -> None:
        self.kernel: Any
        if psf is not None and spot is None and sad_mm is None and sdd_mm is None:
            self.kernel = as_psf(psf)
        elif psf is None and spot is not None and sad_mm is not None and sdd_mm is not None:
            isocentre_scale(sad_mm, sdd_mm)
            self.kernel = as_spot(spot), sad_mm, sdd_mm
        else:
            raise InputError("give either a kernel (psf), or a spot with both distances (sad_mm and sdd_mm)")

    def psf_for(self, volumes: Volumes) -> PSF:
        """Turned and mirrored to lie as the volumes do."""
        axis, psf = volumes.rotation_axis, self.kernel
        if not isinstance(psf, PSF):
            x, y, z = (volumes.voxel_mm[n] for n in scanner_order(axis))
            psf = PSF.from_spot(psf[0], psf[1], psf[2], (x, z, y))
        if psf.rotation_axis is not None:
            values, affine = from_scanner(*to_scanner(psf.flipped([]).values, psf.voxel_mm, psf.rotation_axis), axis)
            psf = replace(psf, values=values, voxel_mm=np.diag(affine)[:3].tolist(), rotation_axis=axis).flipped(
                volumes.reversed_axes
            )
        psf.check_resolves(
            [mm if n > 1 else np.inf for mm, n in zip(volumes.voxel_mm, volumes.values.shape[1:], strict=True)]
        )
        return psf
