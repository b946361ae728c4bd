"""Draws the README's pictures into docs/pictures, from generated objects alone: ``python -m benchmarks.pictures``."""

import numpy as np
import torch
from monai.data import MetaTensor
from PIL import Image

from benchmarks.common import ROOT
from monai_blurct.bundle import load_network
from monai_blurct.engines import fit_field
from monai_blurct.physics import MTF, FocalSpot, KernelProfile, ct_noise, microstructure, solid_phantom
from monai_blurct.physics.noise import with_photon_noise
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from monai_blurct.tomography import (
    DeblurredViews,
    Projector,
    ScanGeometry,
    VoxelGrid,
    fdk,
    project_solids,
    project_through_spot,
    voxelize,
)
from monai_blurct.transforms import (
    FocalSpotBlur,
    FocalSpotDeconvolution,
    KernelSynthesis,
    MotionBlur,
    MotionDeblur,
    RandViewBlur,
)

SOFT, SHARP = MTF.from_mtf50(0.3, 0.52, name="SOFT"), MTF.from_mtf50(0.6, 0.95, name="SHARP")
SIDE_PX = 192


def as_image(values, pixel_mm):
    return MetaTensor(values[None], affine=torch.diag(torch.tensor([pixel_mm] * 3 + [1.0])))


def kernel():
    soft = disc_image(resolution_phantom(0), 384, 0.48, SOFT) + ct_noise((384, 384), (0.48, 0.48), SOFT, 5)
    sharp = KernelSynthesis(KernelProfile.from_mtfs(SOFT, SHARP), load_network())(as_image(soft, 0.48))[0]
    return soft[132:252, 204:324], sharp[132:252, 204:324], (-300, 900)


def motion():
    moved = MotionBlur(17, 30)(as_image(disc_image(resolution_phantom(0), 256, 0.75, SHARP), 0.75)) + 5 * torch.randn(
        256, 256
    )
    return moved[0], MotionDeblur(load_network("ct_motion_deblur"))(moved)[0], (-300, 900)


def focal_spot():
    scanner = {"spot": (0.9, 0.9), "sad_mm": 305, "sdd_mm": 625}
    phantom = (
        50_000 * voxelize(solid_phantom("shepp-logan", 7.5), VoxelGrid((160, 48, 160), 0.1), 2).permute(0, 2, 1) - 1000
    )
    blurred = FocalSpotBlur(**scanner)(as_image(phantom, 0.1)) + 10 * torch.randn(phantom.shape)
    return (
        blurred[0, ..., 24],
        FocalSpotDeconvolution(**scanner, method="tv")(blurred)[0, ..., 24],
        (-1000, float(phantom.max())),
    )


def source_deblur():
    geometry, grid = ScanGeometry(np.arange(360), (256, 1), 0.1, 30, 600, "fan"), VoxelGrid((256, 1, 256), 0.005)
    volume, spot = (
        3 * torch.from_numpy(microstructure("grains", (256, 256), 2**31 + 4, 20))[:, None],
        FocalSpot.gaussian(0.04),
    )
    lines = with_photon_noise(project_through_spot(lambda views: Projector(views, grid)(volume), geometry, spot), 1e5)
    restored = DeblurredViews(lines, geometry, spot, load_network("microct_source_deblur"))
    return *(fdk(views, geometry, grid, "hann")[:, 0] for views in (lines, restored)), (0, 3)


def deblurtomo():
    geometry, grid = ScanGeometry(np.arange(50) * 7.2, (96, 96), 1.7, 600, 900), VoxelGrid(56, 1.7)
    degrade = RandViewBlur(1.0, geometry=geometry).set_random_state(0)
    lines = degrade(project_solids(solid_phantom("balls", 42), geometry, 2)[None]).as_tensor()[0]
    return fdk(lines, geometry, grid, "hann")[:, 28], fit_field(lines, geometry, grid).field.sample()[:, 28], (0, 0.04)


def main() -> None:
    torch.manual_seed(0)
    (folder := ROOT / "docs" / "pictures").mkdir(exist_ok=True)
    for draw in (kernel, motion, focal_spot, source_deblur, deblurtomo):
        *images, (black, white) = draw()
        sheet = Image.new("L", (2 * SIDE_PX + 4, SIDE_PX), 255)
        for left, image in zip((0, SIDE_PX + 4), images, strict=True):
            grey = (255 * ((image - black) / (white - black)).clamp(0, 1)).byte().numpy().T
            sheet.paste(Image.fromarray(grey).resize((SIDE_PX, SIDE_PX), Image.Resampling.LANCZOS), (left, 0))
        sheet.save(folder / f"{draw.__name__.replace('_', '-')}.png", optimize=True)


if __name__ == "__main__":
    main()
