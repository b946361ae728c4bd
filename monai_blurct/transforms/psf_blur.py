"""Blurring by any point-spread function, and by a straight smear."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct.data.spot_files import as_psf
from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA
from monai_blurct.physics.motion import Motion
from monai_blurct.physics.operator import FourierBlur
from monai_blurct.physics.padding import fill_padding, find_padding
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.volume_filter import filter_volume
from monai_blurct.transforms.drawn import DrawnTransform
from monai_blurct.transforms.focal_spot import FocalSpotBlur, Voxel
from monai_blurct.transforms.keyed import KeyedTransform, RandKeyedTransform
from monai_blurct.transforms.ranges import checked_range
from monai_blurct.transforms.slicewise import Slices
from monai_blurct.transforms.volumewise import Volumes


class PSFBlur(Transform):
    """Convolves a 2D or 3D image, with mirrored borders. The mean is kept, and padding is left as it is.

    Args:
        psf: an array that is sampled like the image and centred on index ``size // 2``; a 2D one acts on each
            slice. Or a ``PSF`` or its file, which bring their own voxel size.
        fwhm_mm: in its place, a Gaussian: one width for all axes, two for the slices alone, or three.
        voxel_mm: for a Gaussian or a ``PSF`` on images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(self, psf: Any = None, fwhm_mm: float | Sequence[float] | None = None, voxel_mm: Voxel = None) -> None:
        if (psf is None) == (fwhm_mm is None):
            raise InputError("give either a psf or a Gaussian's fwhm_mm")
        self.fwhm_mm, self.voxel_mm = np.ravel(0 if fwhm_mm is None else fwhm_mm).astype(float), voxel_mm
        if len(self.fwhm_mm) > 3 or not all(0 <= mm < math.inf for mm in self.fwhm_mm):
            raise InputError(f"fwhm_mm must be up to three widths of 0 or more, not {fwhm_mm}")
        self.has_scale = isinstance(psf, PSF | str | os.PathLike)
        self.psf = None if psf is None else as_psf(psf) if self.has_scale else PSF(torch.as_tensor(psf), [1.0])

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        if self.psf is not None and self.has_scale:
            return FocalSpotBlur(psf=self.psf, voxel_mm=self.voxel_mm)(img)
        if self.psf is not None and self.psf.values.shape[2] == 1:
            return _blur_slices(Slices(img, None if hasattr(img, "affine") else 1.0), self.psf.values[..., 0])
        volumes = Volumes(
            img, 1.0 if self.psf else self.voxel_mm, None if self.psf is None and len(self.fwhm_mm) == 2 else 2
        )
        psf = self.psf or self._gaussian(volumes)
        return volumes.map(lambda volume: filter_volume(volume, volumes.voxel_mm, psf))

    def _gaussian(self, volumes: Volumes) -> PSF:
        widths = (
            np.insert(self.fwhm_mm, volumes.rotation_axis, 0) if len(self.fwhm_mm) == 2 else np.resize(self.fwhm_mm, 3)
        )
        sigmas = widths / FWHM_PER_SIGMA * (np.array(volumes.values.shape[1:]) > 1)

        def transfer(*frequencies: np.ndarray) -> np.ndarray:
            x, y, z = (np.exp(-2 * (math.pi * sigma * f) ** 2) for sigma, f in zip(sigmas, frequencies, strict=True))
            product: np.ndarray = x[:, None, None] * y[:, None] * z
            return product

        return replace(
            PSF.from_transfer(transfer, (3 * sigmas).tolist(), volumes.voxel_mm, "a Gaussian"), rotation_axis=None
        )


class MotionBlur(Transform):
    """Smears each slice along a line, as MATLAB's ``fspecial('motion')`` does. Padding is left as it is.

    Args:
        length_px: it need not be whole; 1 or less is no blur.
        angle_deg: counter-clockwise as a viewer shows the slice, from the direction of rising columns.
    """

    backend = [TransformBackends.TORCH]

    def __init__(self, length_px: float, angle_deg: float = 0.0) -> None:
        self.motion = Motion(length_px, angle_deg)

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        return _blur_slices(Slices(img, None if hasattr(img, "affine") else 1.0), self.motion.psf())


def _blur_slices(slices: Slices, psf: Tensor) -> Tensor:
    blur = FourierBlur.from_psf(psf, slices.shape, slices.spacing_mm)

    def blurred(chunk: Tensor) -> Tensor:
        padding = find_padding(chunk, slices.declared_padding_hu)
        return torch.where(padding, chunk, blur.forward(fill_padding(chunk, padding)))

    return slices.map(blurred if psf.numel() > 1 else lambda chunk: chunk)


class RandPSFBlur(DrawnTransform):
    """A Gaussian :class:`PSFBlur` whose width is drawn evenly, for each axis or once for all."""

    def __init__(
        self,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.5, 3.0),
        isotropic: bool = True,
        voxel_mm: Voxel = None,
    ) -> None:
        super().__init__(prob)
        self.fwhm_range_mm, self.isotropic = checked_range("fwhm_range_mm", fwhm_range_mm, 0), isotropic
        self.voxel_mm = voxel_mm

    def draw(self) -> Transform:
        return PSFBlur(
            fwhm_mm=self.R.uniform(*self.fwhm_range_mm, 1 if self.isotropic else 3).tolist(), voxel_mm=self.voxel_mm
        )


class RandMotionBlur(DrawnTransform):
    """:class:`MotionBlur` with its length and angle drawn evenly."""

    def __init__(
        self,
        prob: float = 0.1,
        length_range_px: Sequence[float] = (0.0, 30.0),
        angle_range_deg: Sequence[float] = (0.0, 180.0),
    ) -> None:
        super().__init__(prob)
        self.length_range_px = checked_range("length_range_px", length_range_px, 0)
        self.angle_range_deg = checked_range("angle_range_deg", angle_range_deg, -360)

    def draw(self) -> Transform:
        return MotionBlur(self.R.uniform(*self.length_range_px), self.R.uniform(*self.angle_range_deg))


class PSFBlurd(KeyedTransform):
    """Dictionary form of :class:`PSFBlur`."""

    def __init__(
        self,
        keys: KeysCollection,
        psf: Any = None,
        fwhm_mm: float | Sequence[float] | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = PSFBlur(psf, fwhm_mm, voxel_mm)
        super().__init__(keys, transform, allow_missing_keys)


PSFBlurD = PSFBlurDict = PSFBlurd


class MotionBlurd(KeyedTransform):
    """Dictionary form of :class:`MotionBlur`."""

    def __init__(
        self, keys: KeysCollection, length_px: float, angle_deg: float = 0.0, allow_missing_keys: bool = False
    ) -> None:
        transform = MotionBlur(length_px, angle_deg)
        super().__init__(keys, transform, allow_missing_keys)


MotionBlurD = MotionBlurDict = MotionBlurd


class RandPSFBlurd(RandKeyedTransform):
    """Dictionary form of :class:`RandPSFBlur`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.5, 3.0),
        isotropic: bool = True,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandPSFBlur(prob, fwhm_range_mm, isotropic, voxel_mm)
        super().__init__(keys, transform, allow_missing_keys)


RandPSFBlurD = RandPSFBlurDict = RandPSFBlurd


class RandMotionBlurd(RandKeyedTransform):
    """Dictionary form of :class:`RandMotionBlur`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        prob: float = 0.1,
        length_range_px: Sequence[float] = (0.0, 30.0),
        angle_range_deg: Sequence[float] = (0.0, 180.0),
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandMotionBlur(prob, length_range_px, angle_range_deg)
        super().__init__(keys, transform, allow_missing_keys)


RandMotionBlurD = RandMotionBlurDict = RandMotionBlurd
