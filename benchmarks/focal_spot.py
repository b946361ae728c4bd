"""The spot from a ball's radiograph, the paper's cylinder, and the Catphan."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from monai.data import MetaTensor

from benchmarks.common import DATA, OUTPUT, blurct, table
from monai_blurct.calibration import calibrate_psf, calibrate_spot
from monai_blurct.data import read_scan, read_spot
from monai_blurct.metrics import measure_mtf, measure_nps
from monai_blurct.physics import FocalSpot, Solid
from monai_blurct.physics.noise import with_photon_noise
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.tomography import ScanGeometry, VoxelGrid, fdk, project_solids, project_through_spot
from monai_blurct.tomography.spot_projection import ball_radiograph
from monai_blurct.transforms import FocalSpotDeconvolution
from monai_blurct.transforms.reconstruct import as_image
from tests.spots import LOPSIDED, correlation

SAD_MM, SDD_MM, WATER, SPOT = 305.0, 625.0, 0.025, FocalSpot.gaussian(0.55, 0.75)
# The paper's scanner, with 0.1 mm pixels at the isocentre, cut down to the part that sees the cylinder.
GEOMETRY = ScanGeometry(np.arange(600) * 0.6, (140, 140), 0.1 * SDD_MM / SAD_MM, SAD_MM, SDD_MM)
GRID = VoxelGrid(128, 0.1)
CYLINDER = Solid("cylinder", (0, 0, 0), (4, 4, 4), WATER)
NOISE_HU, INSERT_HU = 37.0, 100.0


def spots() -> None:
    rows, random = [], np.random.default_rng(0)
    measured = {f"GE {size}": read_spot(DATA / f"focal-spots/vct_{size}_fs.npz") for size in ("small", "large")}
    for name, spot in ({"lopsided": LOPSIDED} | measured).items():
        transmission = ball_radiograph(spot, 1.0, 141, 69.4, 625.5, 0.2, 150).numpy()
        for photons in (20_000, 2_000):
            found = [
                calibrate_spot(random.poisson(photons * transmission) / photons, 0.2, 1.0, 69.4, 625.5).spot
                for _ in range(3)
            ]
            error = max(np.abs(np.divide(one.fwhm_mm, spot.fwhm_mm) - 1).max() for one in found)
            scores = [
                f"{pick(correlation(spot, one, flip) for one in found):.3f}"
                for pick, flip in ((min, False), (max, True))
            ]
            rows.append([name, "{:.2f} x {:.2f}".format(*spot.fwhm_mm), photons, f"{error:.1%}", *scores])
    header = ["spot", "FWHM, mm", "photons", "FWHM error", "correlation", "if mirrored"]
    table("A 1 mm ball in the paper's geometry, worst of three exposures", header, rows)


def scanned(solid: Solid) -> torch.Tensor:
    """A solid on the axis looks the same from every side. Each pixel averages 3 x 3 rays."""
    view = project_through_spot(
        lambda moved: project_solids([solid], moved, 3), GEOMETRY.subset([0]), SPOT, points_per_side=15
    )
    return view.expand(GEOMETRY.shape)


def reconstructed(projections: torch.Tensor) -> MetaTensor:
    return as_image(fdk(projections, GEOMETRY, GRID)[None], GRID, 2, WATER)


def mtf50s(image: MetaTensor, radius_mm: float, half_height_mm: float) -> list[float]:
    """Straight from the edge profiles about the known cylinder, as the paper does, whatever the noise."""
    axis = (np.arange(128) - 63.5) * 0.1
    values, radii = image[0].numpy(), np.hypot(axis[:, None], axis)
    near = np.abs(radii - radius_mm) < 1.2
    bins = np.round(radii[near] / 0.025).astype(int)
    counts, sums = np.bincount(bins), np.bincount(bins, values[..., np.abs(axis) < half_height_mm - 1].mean(-1)[near])
    across = np.flatnonzero(counts) * 0.025, sums[counts > 0] / counts[counts > 0], radius_mm
    face = np.abs(axis - half_height_mm) < 1.2
    along = axis[face], values[radii < radius_mm - 1][:, face].mean(0), half_height_mm
    found, frequency = [], np.linspace(0, 5, 500)
    for positions, profile, edge in (across, along):
        middles = (positions[1:] + positions[:-1]) / 2 - edge
        slopes = np.diff(profile) * np.cos(np.pi / 2 * (np.abs(middles) / 0.6 - 1).clip(0, 1)) ** 2
        curve = np.abs(np.exp(-2j * np.pi * np.outer(frequency, middles)) @ slopes) / np.sinc(
            frequency * np.median(np.diff(positions))
        )
        found.append(float(np.interp(-0.5, -np.minimum.accumulate(curve / curve[0]), frequency)))
    return found


def cylinder() -> None:
    clean, kernel = scanned(CYLINDER), calibrate_psf(SPOT, GEOMETRY)
    spot = {"spot": SPOT, "sad_mm": SAD_MM, "sdd_mm": SDD_MM}
    methods = {
        "raw": lambda image: image,
        "wiener, --spot-mm": FocalSpotDeconvolution(**spot),
        "wiener, --psf": FocalSpotDeconvolution(psf=kernel.psf),
        "paper, --psf": FocalSpotDeconvolution(psf=kernel.psf, method="paper"),
        "tv, --psf": FocalSpotDeconvolution(psf=kernel.psf, method="tv"),
    }

    def noise_hu(image: MetaTensor) -> float:
        return float(image[0, 44:84, 44:84, 36:92].std())

    def exposed(projections: torch.Tensor, photons: float, seed: int) -> MetaTensor:
        return reconstructed(with_photon_noise(projections, photons, torch.Generator().manual_seed(seed)))

    photons = 1e5 * (noise_hu(exposed(clean, 1e5, 0)) / NOISE_HU) ** 2
    # A lone cylinder of low contrast stands for an insert, since only its difference from its surround matters.
    insert = scanned(Solid("cylinder", (0, 0, 0), (4, 4, 4), WATER * INSERT_HU / 1000))
    noisy = exposed(clean, photons, 1)
    faint = reconstructed(insert) + 1000 + (noisy - reconstructed(clean))
    rows, panels = [], []
    for name, method in methods.items():
        results = [method(image) for image in (reconstructed(clean), noisy, faint)]
        figures = [" / ".join(f"{value:.2f}" for value in mtf50s(result, 4, 4)) for result in results]
        shift = float((results[1] - noisy)[0, 44:84, 44:84, 36:92].mean())
        rows.append([name, figures[0], noise_hu(results[1]), figures[1], figures[2], shift])
        panels.append(
            [
                Panel(name, results[0][0, ..., 64], (-300, 300)),
                Panel(name, results[1][0, ..., 64], (-300, 300)),
                Panel(name, results[1][0, 64], (-1200, 300)),
                Panel(name, results[2][0, ..., 64], (-100, 200)),
            ]
        )
    header = [
        "method",
        "noise-free",
        "noise, HU",
        "with noise",
        f"at {INSERT_HU:g} HU of contrast",
        "water's shift, HU",
    ]
    table("The paper's cylinder: MTF50 in cycles/mm, in the plane / across planes", header, rows)
    print(f"\nThe kernel varies by {kernel.variation:.1%} within {kernel.radii_mm[-1]:.1f} mm.")
    print(f"Its own MTF50 is {kernel.radial_mtf50[0]:.2f} / {kernel.axial_mtf50:.2f} cycles/mm.")
    panel_figure(panels).savefig(OUTPUT / "cylinder.png")


def catphan() -> None:
    source, rows = DATA / "phantoms/catphan-cbct", []
    with tempfile.TemporaryDirectory() as folder:
        scans = {"before": read_scan(source)}
        for name, *options in (
            ("default",),
            ("--method tv", "--method", "tv"),
            ("--noise-increase 0.3", "--noise-increase", 0.3),
        ):
            scanner = ("--spot-mm", 1, 1, "--sad-mm", 1000, "--sdd-mm", 1498.5, "--report", OUTPUT / "catphan.html")
            blurct("deconvolve", source, Path(folder, "out"), *scanner, *options, "--overwrite")
            scans[name] = read_scan(Path(folder, "out"))
    insert = measure_mtf(scans["before"], "edge").centre_voxel
    for name, scan in scans.items():
        mtf, noise = measure_mtf(scan, "edge", insert), measure_nps(scan, 32)
        rows.append(
            [name, f"{mtf.mtf50:.3f}", f"{mtf.mtf10:.3f}", noise.std_hu, float((scan - scans["before"]).mean())]
        )
    table(
        "Catphan, DICOM to DICOM, assuming a 1 mm Gaussian spot",
        ["", "MTF50", "MTF10", "noise, HU", "mean shift, HU"],
        rows,
    )


def main() -> None:
    spots()
    cylinder()
    catphan()
