import functools

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

from monai_blurct.calibration import calibrate_psf, calibrate_spot
from monai_blurct.data import read_spot
from monai_blurct.physics import PSF, FocalSpot, Solid
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA
from monai_blurct.tomography import ScanGeometry, VoxelGrid, fdk, project_solids, project_through_spot, voxelize
from monai_blurct.tomography.spot_projection import ball_radiograph
from monai_blurct.transforms import FocalSpotBlur
from tests.spots import LOPSIDED, correlation

BALL = ("--ball-mm", 1, "--sod-mm", 69.4, "--sdd-mm", 625.5, "--pixel-mm", 0.2)


@functools.cache
def shadow(spot=LOPSIDED, ball_per_mm=141):
    """As (row, column), off the middle of the picture."""
    traced = ball_radiograph(spot, 1, ball_per_mm, 69.4, 625.5, 0.2, 130, 28).numpy().T
    return np.pad(traced, ((10, 60), (50, 20)), constant_values=1)


def exposed(transmission, photons=20_000):
    return np.random.default_rng(0).poisson(photons * transmission)


def assert_found(spot, truth=LOPSIDED):
    assert spot.fwhm_mm == pytest.approx(truth.fwhm_mm, rel=0.05)
    assert correlation(truth, spot) > max(0.97, correlation(truth, spot, mirrored=True))


@pytest.mark.parametrize("size", ["small", "large"])
def test_the_measured_spots_come_back(size, data):
    truth = read_spot(data / f"focal-spots/vct_{size}_fs.npz")
    assert truth.fwhm_mm[0] > truth.fwhm_mm[1]
    assert_found(calibrate_spot(exposed(shadow(truth)).T / 20_000, 0.2, 1, 69.4, 625.5).spot, truth)


@pytest.mark.parametrize("case", ["noise-free", "steel", "scatter", "distance off", "blurry detector", "fine pixels"])
def test_a_lopsided_spot_comes_back_the_right_way_round(case):
    image = shadow(ball_per_mm=1.5) if case == "steel" else 0.1 + 0.9 * shadow() if case == "scatter" else shadow()
    image = ndimage.gaussian_filter(image, 0.7 / FWHM_PER_SIGMA / 0.2) if case == "blurry detector" else image
    zoom = 4 if case == "fine pixels" else 1
    image = image if case == "noise-free" else exposed(np.kron(image, np.ones((zoom, zoom)))) / 20_000
    found = calibrate_spot(
        image.T, 0.2 / zoom, 1, 73 if case == "distance off" else 69.4, 625.5, 0.7 * (case == "blurry detector")
    )
    assert_found(found.spot)


@pytest.mark.parametrize("form", ["flats", "uneven field", "log"])
def test_the_command_takes_radiographs_as_they_are_saved(form, blurct, tmp_path):
    field = np.linspace(0.8, 1.1, 200) * (
        np.random.default_rng(1).uniform(0.8, 1.2, (200, 200)) if form == "flats" else 1
    )
    counts, options = exposed(field * shadow()).astype(np.uint16), ()
    counts[75, 110], counts[150, 20] = 60_000, 0
    if form == "flats":
        counts += 500
        tifffile.imwrite(tmp_path / "flat.tif", (20_000 * field + 500).astype(np.uint16))
        np.save(tmp_path / "dark.npy", np.full((2, 200, 200), 500))
        options = ("--flats", tmp_path / "flat.tif", "--darks", tmp_path / "dark.npy")
    if form == "uneven field":
        counts[-6:] = 30
    Image.fromarray(-np.log((counts + 1) / 20_000).astype("f4") if form == "log" else counts).save(
        tmp_path / "ball.tif"
    )
    for name in ("spot.nrrd", "map.tif"):
        result = blurct("calibrate", "spot", tmp_path / "ball.tif", tmp_path / name, *BALL, *options)
        assert_found(read_spot(tmp_path / name))
    assert "column 11" in result.stdout and (tmp_path / "spot.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (np.ones_like, (), "no ball"),
        (lambda image: image[:, 110:], (), "cut by the image's edge"),
        (lambda image: image[:, 82:], (), "cut by the image's edge"),
        (lambda image: 4 * image, (), "saturated"),
        (np.copy, ("--sod-mm", 700), "swapped"),
        (np.copy, ("--ball-mm", 0.5), "does not fit"),
        (np.copy, ("--ball-mm", 2), "does not fit"),
        (np.copy, ("--sod-mm", 52), "does not fit"),
    ],
)
def test_a_bad_radiograph_is_refused(change, options, cause, blurct, tmp_path):
    np.save(tmp_path / "ball.npy", exposed(change(shadow())).clip(max=60_000).astype(np.uint16))
    assert (
        cause
        in blurct("calibrate", "spot", tmp_path / "ball.npy", tmp_path / "s.nrrd", *BALL, *options, exit_code=2).stderr
    )
    assert len(list(tmp_path.iterdir())) == 1


def test_the_kernel_is_the_closed_form_of_spot_pixel_filter_and_interpolation():
    geometry = ScanGeometry(range(0, 360, 3), (120, 120), 0.2, 300, 600)
    found, frequency = (
        calibrate_psf(FocalSpot.gaussian(0.4, 0.5), geometry, (0.1, 0.1, 0.2), "hann"),
        torch.linspace(0, 2.4, 9),
    )
    across, along = (
        torch.exp(-2 * (np.pi * mm / 2 / FWHM_PER_SIGMA * frequency) ** 2) * torch.sinc(0.1 * frequency) ** 3
        for mm in (0.4, 0.5)
    )
    transfer = found.psf.transfer(frequency, frequency, frequency).abs()
    torch.testing.assert_close(transfer[:, 0, 0], across * torch.cos(np.pi * 0.1 * frequency) ** 2, atol=0.02, rtol=0)
    torch.testing.assert_close(transfer[0, 0], along, atol=0.02, rtol=0)
    assert found.variation < 0.03


def test_a_kernel_that_varies_with_radius_is_warned_of(caplog):
    calibrate_psf(FocalSpot.gaussian(3), ScanGeometry(range(0, 360, 4), (200, 8), 1, 130, 170))
    assert "one kernel is not enough" in caplog.text


def test_the_kernel_predicts_a_real_scan_through_a_lopsided_spot():
    spot = FocalSpot(FocalSpot.two_lobed(0.9, 0.4, 0.35, 1.8).intensity.T, (0.4 / 32, 0.9 / 64))
    geometry, grid = ScanGeometry(range(0, 360, 4), (56, 56), 0.2, 300, 600), VoxelGrid(40, 0.1)
    ball = [Solid.ball((0.3, 0, 0.2), 0.6, 0.02)]
    scanned = fdk(
        project_through_spot(lambda g: project_solids(ball, g, 2), geometry, spot, points_per_side=9), geometry, grid
    )
    psf, sharp = calibrate_psf(spot, geometry).psf, voxelize(ball, grid)[None]
    errors = [
        (FocalSpotBlur(psf=p, voxel_mm=0.1)(sharp)[0] - scanned).norm() / scanned.norm()
        for p in (psf, psf.flipped([2]))
    ]
    assert errors[0] < 0.03 < errors[1] / 2
    point_source = fdk(project_solids(ball, geometry, 2), geometry, grid)[None]
    assert (
        FocalSpotBlur(psf=PSF.from_spot(spot, 300, 600, 0.1), voxel_mm=0.1)(point_source)[0] - scanned
    ).norm() < 0.03 * scanned.norm()
