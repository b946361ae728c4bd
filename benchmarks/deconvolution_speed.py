"""Deconvolving 200³ against scikit-image's Wiener filter."""

import torch
from skimage.restoration import wiener

from benchmarks.common import fastest, table
from monai_blurct.physics import PSF, FocalSpot, solid_phantom
from monai_blurct.tomography import VoxelGrid, voxelize
from monai_blurct.transforms import FocalSpotBlur, FocalSpotDeconvolution


def main() -> None:
    psf = PSF.from_spot(FocalSpot.gaussian(0.55, 0.75), 305, 625, 0.1)
    phantom = 50_000 * voxelize(solid_phantom("cylinder", 8), VoxelGrid(200, 0.1), 1) - 1000
    volume = FocalSpotBlur(psf=psf, voxel_mm=0.1)(phantom[None]).as_tensor() + 37 * torch.randn(200, 200, 200)
    single, kernel = volume[0].numpy(), psf.values.numpy()
    double = single.astype(float)
    times = {
        "scikit-image, float64": lambda: wiener(double, kernel.astype(float), 0.01, clip=False),
        "scikit-image, float32": lambda: wiener(single, kernel, 0.01, clip=False),
        "ours, with a given epsilon": lambda: FocalSpotDeconvolution(psf=psf, epsilon=0.01, voxel_mm=0.1)(volume),
        "ours, choosing it by the noise": lambda: FocalSpotDeconvolution(psf=psf, voxel_mm=0.1)(volume),
    }
    seconds = {name: fastest(work, 9)[0] for name, work in times.items()}
    rows = [[name, f"{own:.3f}", *(peer / own for peer in list(seconds.values())[:2])] for name, own in seconds.items()]
    table("Deconvolving 200³", ["", "seconds", "times as fast as float64", "as float32"], rows)
