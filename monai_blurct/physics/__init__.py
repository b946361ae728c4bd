"""Blur and noise: tensors in, tensors out."""

from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.microstructures import microstructure
from monai_blurct.physics.motion import Motion
from monai_blurct.physics.mtf import MTF
from monai_blurct.physics.noise import ct_noise
from monai_blurct.physics.operator import FourierBlur
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.solids import Solid, solid_phantom
from monai_blurct.physics.view_blur import ViewBlur

__all__ = [
    "FocalSpot",
    "FourierBlur",
    "FourierGrid",
    "KernelProfile",
    "MTF",
    "Motion",
    "PSF",
    "Solid",
    "ViewBlur",
    "ct_noise",
    "microstructure",
    "solid_phantom",
]
