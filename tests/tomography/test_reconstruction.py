from dataclasses import replace

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

from monai_blurct.errors import InputError
from monai_blurct.physics import Solid, solid_phantom
from monai_blurct.physics.total_variation import TotalVariation
from monai_blurct.tomography import (
    ScanGeometry,
    VoxelGrid,
    asd_pocs,
    fdk,
    find_centre,
    project_solids,
    sart_tv,
    voxelize,
)
from monai_blurct.tomography.ramp import WINDOWS
from tests.cone_scans import BALLS, GRID, PARALLEL, WATER, error_in_water, interior, scanner

UNEVEN = np.random.default_rng(0).permutation(np.r_[np.arange(0, 120, 1.5), np.arange(120, 360, 4)])
SCANS = {
    "cone": {},
    "fan": {"beam": "fan", "pixel_mm": (1.7, 1.1)},
    "parallel half turn": {**PARALLEL, "angles_deg": np.arange(0, 180, 1.5)},
    "parallel with both ends": {**PARALLEL, "angles_deg": np.linspace(0, 180, 91)},
    "nearly parallel half turn": {"angles_deg": np.arange(0, 180, 1.5), "sad_mm": 5000, "sdd_mm": 7500},
    "0 and 360": {"angles_deg": np.linspace(0, 360, 121)},
    "a turn and a half": {"angles_deg": np.arange(0, 540, 3)},
    "uneven and unordered": {"angles_deg": UNEVEN},
    "short, backwards through 0": {"angles_deg": np.arange(70, -130, -2)},
    "displaced right": {"detector_offset_mm": (62, 0), "angles_deg": range(0, 360, 2)},
    "displaced left": {"axis_offset_mm": 35, "angles_deg": range(0, 360, 2)},
    "slightly displaced, object in the outer ring": {"detector_px": (72, 90), "detector_offset_mm": (5, 0)},
    "off-centre source": {"source_offset_mm": (-14, 6), "detector_offset_mm": (7, 3)},
    "tilted": {"detector_roll_deg": 3, "detector_pitch_deg": 8, "detector_yaw_deg": -10, "out_of_plane_deg": 1},
    "rolled": {"detector_roll_deg": 30},
    "on its side": {"in_plane_deg": 90},
    "upside down and displaced": {"detector_roll_deg": 180, "detector_offset_mm": (50, 0)},
}


@pytest.mark.parametrize("name", SCANS)
def test_fdk_of_balls_is_within_a_percent_of_water(name, caplog):
    geometry = scanner(**SCANS[name])
    assert error_in_water(fdk(project_solids(BALLS, geometry), geometry, GRID)) < 0.01
    assert not caplog.records


@pytest.mark.parametrize(
    "changes", [{"sad_mm": 120, "sdd_mm": 160}, {"sad_mm": 150, "sdd_mm": 200, "detector_pitch_deg": 12}]
)
def test_a_long_cylinder_is_exact_in_a_wide_cone(changes):
    geometry, solids = scanner(**changes), [Solid("cylinder", (5, 0, 0), (30, 1e4, 30), WATER)]
    volume, truth = fdk(project_solids(solids, geometry, 2), geometry, GRID)[:, 5:-5], voxelize(solids, GRID)[:, 5:-5]
    assert (volume - truth)[interior(truth)].abs().mean() < 0.004 * WATER


@pytest.mark.parametrize("changes", [{}, PARALLEL, {"beam": "fan"}, {"detector_roll_deg": 2}, {"detector_px": (24, 1)}])
def test_the_backends_agree_and_gradients_check(changes):
    geometry = scanner(**{"angles_deg": range(0, 360, 30), "detector_px": (24, 10)} | changes)
    grid = VoxelGrid((14, 12 if geometry.shape[1] > 1 else 1, 13), 1.3)
    projections, direction = torch.rand(geometry.shape, requires_grad=True), torch.randn(geometry.shape)
    volume, weights = fdk(projections, geometry, grid), torch.randn(grid.shape)
    torch.testing.assert_close(
        volume.detach(), fdk(projections.detach(), geometry, grid, backend="torch"), atol=1e-5, rtol=1e-4
    )
    (gradient,) = torch.autograd.grad((volume * weights).sum(), projections)
    assert float((gradient * direction).sum()) == pytest.approx(
        float((fdk(direction, geometry, grid) * weights).sum()), abs=1e-4
    )
    assert fdk(projections.detach().to("meta"), geometry, grid).device.type == "meta"


def test_windows_keep_the_mean_and_lower_the_noise_in_turn():
    geometry, grid = scanner(detector_px=(96, 1)), VoxelGrid((96, 1, 96), 1)
    clean, noise, inside = (
        project_solids(BALLS, geometry),
        torch.randn(geometry.shape),
        interior(voxelize(BALLS, grid), 9),
    )
    for window in WINDOWS:
        assert (fdk(clean, geometry, grid, window) - voxelize(BALLS, grid))[inside].mean().abs() < 0.003 * WATER
    levels = [fdk(noise, geometry, grid, window).std() for window in WINDOWS] + [
        fdk(noise, geometry, grid, "hann", 0.5).std()
    ]
    assert levels == sorted(levels, reverse=True)


def test_extending_the_rows_lessens_the_bright_rim():
    geometry, grid = scanner(detector_px=(56, 1)), VoxelGrid((40, 1, 40), 1)
    projections = project_solids(BALLS, geometry)
    plain, extended = (
        error_in_water(fdk(projections, geometry, grid, "hann", extend=flag), grid) for flag in (False, True)
    )
    assert extended < plain / 3


def test_the_outer_rows_of_a_parallel_beam_keep_their_value():
    geometry = scanner(**PARALLEL, detector_px=(96, 2))
    volume = fdk(project_solids(BALLS, geometry), geometry)
    assert volume.shape == (96, 2, 96) and volume[40:50, :, 40:50].mean((0, 2)).tolist() == pytest.approx(
        [WATER] * 2, rel=0.01
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angles_deg": np.arange(0, 120, 2)}, "cover 120°"),
        ({"angles_deg": np.arange(0, 200, 2), "detector_offset_mm": (50, 0)}, "needs a full turn"),
        ({"angles_deg": np.r_[0:150:2, 190:300:2]}, "gap of 42°"),
    ],
)
def test_missing_lines_are_named(changes, cause, caplog):
    geometry = scanner(detector_px=(96, 1), **changes)
    fdk(torch.zeros(geometry.shape), geometry)
    assert cause in caplog.text


@pytest.mark.parametrize("method", [fdk, sart_tv, asd_pocs])
def test_mistakes_are_named(method):
    geometry = scanner(detector_px=(16, 4))
    zeros = torch.zeros(geometry.shape)
    for arguments, cause in (
        ((zeros, replace(geometry, angles_deg=np.radians(geometry.angles_deg))), "radians"),
        ((zeros[..., 1:], geometry), "119 views and 120 angles"),
        ((zeros.permute(2, 1, 0), geometry), "column, row, view"),
        ((zeros.int(), geometry), "raw intensities"),
        ((-zeros.log(), geometry), "log of a zero"),
        ((zeros, geometry, VoxelGrid(20_000, 0.001)), "GiB of memory"),
    ):
        with pytest.raises(InputError, match=cause):
            method(*arguments)
    assert not method(zeros, geometry, **{} if method is fdk else {"iterations": 2}).any()


def test_a_detector_that_misses_the_axis_is_refused():
    geometry = scanner(detector_offset_mm=(96, 0))
    with pytest.raises(InputError, match="misses the axis"):
        fdk(torch.zeros(geometry.shape), geometry)


@pytest.mark.parametrize("method", [sart_tv, asd_pocs])
def test_iterating_beats_fdk_on_few_noisy_views_at_any_scale(method):
    geometry, grid = scanner(angles_deg=range(0, 360, 18), detector_px=(48, 44), pixel_mm=3.4), VoxelGrid(32, 3)
    projections, truth = project_solids(BALLS, geometry, 2) + 0.01 * torch.randn(geometry.shape), voxelize(BALLS, grid)
    volume = method(projections, geometry, grid, iterations=15)
    assert (volume - truth).norm() < 0.6 * (fdk(projections, geometry, grid, "hann") - truth).norm()
    assert error_in_water(volume, grid) < 0.02
    assert (method(100 * projections, geometry, grid, iterations=15) / 100 - volume).norm() < 0.02 * volume.norm()


def test_a_grid_smaller_than_the_object_still_gets_its_values():
    geometry, grid = (
        scanner(angles_deg=range(0, 360, 12), detector_px=(48, 44), pixel_mm=3.4),
        VoxelGrid((14, 6, 14), 3),
    )
    projections = project_solids(BALLS, geometry, 2)
    assert error_in_water(sart_tv(projections, geometry, grid, 10), grid) < 0.02
    assert error_in_water(sart_tv(projections, geometry, grid, 10, enlarge=False), grid) > 0.1


def test_total_variation_agrees_with_scikit_image_and_autograd():
    image, variation = torch.rand(12, 1, 10, dtype=torch.float64), TotalVariation((12, 1, 10), (1, 5, 1))
    peer = denoise_tv_chambolle(image[:, 0].numpy(), 0.1, eps=1e-12, max_num_iter=5000)
    np.testing.assert_allclose(variation.denoise(image, 0.1, 500)[:, 0], peer, atol=2e-3)
    leaf = image.clone().requires_grad_()
    total = (sum(leaf.diff(dim=a, append=leaf.narrow(a, -1, 1)) ** 2 for a in (0, 2)) + 0.01).sqrt().sum()
    torch.testing.assert_close(variation.gradient(image, 0.1), torch.autograd.grad(total, leaf)[0])


@pytest.mark.parametrize(
    ("changes", "shift_px", "direction"),
    [
        ({}, 3.3, 1),
        ({}, -7.6, -1),
        ({}, 50.0, 1),
        ({"pixel_mm": 0.5}, 4.5, 1),
        ({"angles_deg": np.arange(0, 205, 1.5)}, 2.2, -1),
        ({**PARALLEL, "pixel_mm": 0.7, "angles_deg": range(180)}, -5.4, 1),
    ],
)
def test_the_centre_and_direction_are_found(changes, shift_px, direction):
    given = scanner(**{"detector_px": (140, 4), "pixel_mm": 1.1, "sad_mm": 200, "sdd_mm": 300} | changes)
    true = replace(
        given, detector_offset_mm=(-shift_px * given.pixel_mm[0], 0), angles_deg=direction * np.array(given.angles_deg)
    )
    fit = find_centre(project_solids(solid_phantom("shepp-logan", 40), true) + 0.01 * torch.randn(true.shape), given)
    assert fit.shift_px == pytest.approx(shift_px, abs=0.2) and fit.geometry.angles_deg == true.angles_deg
    assert fit.geometry.detector_offset_mm == pytest.approx(true.detector_offset_mm, abs=0.2)


@pytest.mark.parametrize("roll_deg", [0, 1.5])
def test_the_detector_s_roll_is_found(roll_deg):
    given = ScanGeometry(range(0, 360, 4), (128, 100), 1.2, 300, 450)
    projections = project_solids(solid_phantom("cylinder", 38), replace(given, detector_roll_deg=roll_deg))
    assert find_centre(projections, given).geometry.detector_roll_deg == pytest.approx(roll_deg, abs=0.2)


def test_no_centre_is_made_up():
    geometry = scanner(detector_px=(96, 1))
    with pytest.raises(InputError, match="agree at no centre"):
        find_centre(torch.randn(geometry.shape), geometry)
    with pytest.raises(InputError, match="half a turn"):
        find_centre(torch.randn(96, 1, 40), geometry.subset(slice(40)))
