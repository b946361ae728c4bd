"""FDK against the truth and RTK, the adjoint, the real scans, and the iterative methods."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy import io

from benchmarks.common import DATA, OUTPUT, blurct, table
from monai_blurct.data import ProjectionFile, read_scan
from monai_blurct.physics import solid_phantom
from monai_blurct.physics.noise import with_photon_noise
from monai_blurct.tomography import Projector, VoxelGrid, asd_pocs, fdk, project_solids, sart_tv, voxelize
from tests.cone_scans import (
    BALLS,
    WATER,
    error_in_water,
    rtk_fdk,
    rtk_geometry,
    rtk_image,
    rtk_projections,
    save_rtk_scan,
    scanner,
)

FULL = np.arange(0, 360, 1.5)
SCANS = {
    "full turn": (FULL, 600, 900),
    "detector and source offsets": (FULL, 600, 900, 6.5, -9, 0, 0, -4, 3),
    "short scan, 200°": (np.arange(290, 490), 600, 900, 2, 3),
    "displaced detector": (FULL, 600, 900, -55, 0),
    "tilted by 1.5° and 2°": (FULL, 600, 900, 0, 0, 1.5, 2),
}


def against_rtk() -> None:
    import itk

    rows, grid = [], VoxelGrid(64, 1.5)
    seen = torch.from_numpy(np.linalg.norm(np.indices(grid.shape) - 31.5, axis=0) < 30)
    for name, arguments in SCANS.items():
        geometry = rtk_geometry(*arguments)
        stack = rtk_projections(BALLS, geometry, rtk_image([128, 128, len(arguments[0])], [1.3, 1.3, 1.0]))
        theirs = torch.from_numpy(itk.array_from_image(rtk_fdk(stack, geometry, rtk_image([64] * 3, [1.5] * 3))).T)
        with (
            tempfile.TemporaryDirectory() as folder,
            ProjectionFile(*save_rtk_scan(Path(folder), geometry, stack)) as scan,
        ):
            ours, some = fdk(scan, scan.geometry, grid), scan.geometry.subset(slice(0, None, 30))
        x, y, projector = torch.rand(grid.shape), torch.rand(some.shape), Projector(some, grid)
        adjoint = (projector(x) * y).double().sum() / (projector.adjoint(y) * x).double().sum() - 1
        backends = (projector(x) - Projector(some, grid, "torch")(x)).abs().max() / projector(x).max()
        errors = (
            error_in_water(ours, grid),
            error_in_water(theirs, grid),
            (ours - theirs)[seen].square().mean().sqrt() / WATER,
        )
        rows.append([name, *(f"{100 * error:.3f}" for error in errors), f"{abs(adjoint):.0e}", f"{backends:.0e}"])
    header = ["scan", "our error, %", "RTK's, %", "RMS difference, %", "adjoint error", "numba against torch"]
    table("FDK of balls, as a share of water", header, rows)


def real_scans() -> None:
    folder, geometry = DATA / "projections", OUTPUT / "cylinder.yaml"
    geometry.write_text("sad_mm: 308.7\nsdd_mm: 457.7\npixel_mm: 0.3703\nangles_deg: from-names\naxis: horizontal\n")
    for name, source, *options in (
        ("helsinki", "htc2022/htc2022_ta_full.mat"),
        ("tooth", "tooth.h5", "--find-centre"),
        ("cylinder", "cylinder", "--find-centre", "--geometry", geometry, "--filter", "hann"),
    ):
        report = ("--report", OUTPUT / f"{name}.html", "--overwrite")
        print(f"\n{blurct('reconstruct', folder / source, OUTPUT / f'{name}.mha', *options, *report)}", end="")
    reference = io.loadmat(folder / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    ours = read_scan(OUTPUT / "helsinki.mha")[0, 24:-24, 0, 24:-24].numpy().T
    print(f"\nHelsinki, correlation with the reference FBP: {np.corrcoef(ours.ravel(), reference.ravel())[0, 1]:.6f}")


def few_views() -> None:
    rows, solids, grid = [], solid_phantom("cylinder", 38), VoxelGrid(48, 2)
    truth = voxelize(solids, grid)
    for name, angles in (("30 views, full turn", np.arange(0, 360, 12)), ("30 views, 120°", np.arange(0, 120, 4))):
        geometry = scanner(angles_deg=angles, detector_px=(64, 56), pixel_mm=2.4)
        projections = with_photon_noise(project_solids(solids, geometry, 3), 1e4, torch.Generator().manual_seed(0))
        volumes = [
            fdk(projections, geometry, grid, "hann"),
            *(method(projections, geometry, grid) for method in (sart_tv, asd_pocs)),
        ]
        rows.append(
            [name, *(float(20 * torch.log10(truth.max() / (v - truth).square().mean().sqrt())) for v in volumes)]
        )
    table("The cylinder phantom at 10,000 photons, PSNR in dB", ["scan", "FDK, Hann", "SART-TV", "ASD-POCS"], rows)


def main() -> None:
    against_rtk()
    real_scans()
    few_views()
