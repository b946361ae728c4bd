"""Blur and noise: tensors in, tensors out."""

from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.mtf import MTF
from monai_blurct.physics.noise import ct_noise
from monai_blurct.physics.operator import FourierBlur
from monai_blurct.physics.profile import KernelProfile

__all__ = ["FourierBlur", "FourierGrid", "KernelProfile", "MTF", "ct_noise"]
