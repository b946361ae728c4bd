import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_blurct.physics import ViewBlur
from monai_blurct.tomography import VoxelGrid, fit_blind, project_solids, sart_tv, voxelize
from monai_blurct.transforms import RandViewBlur
from tests.cone_scans import BALLS, PARALLEL, blurry_scan, psnr, scanner

GRID = VoxelGrid(32, 3)
TRUTH = voxelize(BALLS, GRID)


def test_the_blur_is_a_shifted_gaussian_filter():
    image = torch.rand(40, 30, 1, dtype=torch.float64)
    expected = ndimage.shift(
        ndimage.gaussian_filter(image[..., 0], (3, 2.5), truncate=6), (2, -3), order=0, mode="reflect"
    )
    np.testing.assert_allclose(ViewBlur([[9, 6.25]], [[2, -3]])(image)[..., 0], expected, atol=1e-7)


@given(st.integers(1, 20), st.integers(1, 20), st.floats(0, 9), st.floats(-4, 4))
def test_the_blur_keeps_constants_and_has_its_adjoint(columns, rows, variance, shift):
    blur = ViewBlur([[variance, 1], [0, variance]], [[shift, 0], [0.3, shift]])
    one, other = torch.randn(2, columns, rows, 2, dtype=torch.float64)
    assert float((blur(one) * other).sum()) == pytest.approx(float((one * blur.adjoint(other)).sum()), abs=1e-9)
    torch.testing.assert_close(blur(0 * one + 1), 0 * one + 1)


def test_the_degradation_has_the_papers_figures_and_moves_no_object():
    geometry = scanner(detector_px=(48, 48), pixel_mm=4)
    sharp, degrade = project_solids(BALLS, geometry), RandViewBlur(1.0, geometry=geometry).set_random_state(1)
    noise = degrade(sharp[None])[0] - degrade.blur(sharp)
    assert float(noise.std() / sharp.max()) == pytest.approx(3 / 255, rel=0.02)
    assert 6 <= degrade.blur.variance_px2.min() < 6.2 and 8.8 < degrade.blur.variance_px2.max() <= 9
    across, along = degrade.blur.shift_px.T
    turn = np.radians(geometry.angles_deg)
    assert across.std() == pytest.approx(3**0.5, rel=0.15)
    assert np.abs([across @ np.cos(turn), across @ np.sin(turn), along.sum(), across.sum()]).max() < 1e-6


def test_it_finds_each_views_blur_and_beats_sart_tv():
    lines, geometry, true = blurry_scan()
    fit = fit_blind(lines, geometry, GRID, 50)
    assert np.abs(fit.blur.shift_px - true.shift_px).max() < 0.1
    assert np.corrcoef(fit.blur.variance_px2.ravel(), true.variance_px2.ravel())[0, 1] > 0.6
    assert psnr(fit.volume, TRUTH) > max(psnr(sart_tv(lines, geometry, GRID, 10, s), TRUTH) for s in (0.5, 2)) + 2
    assert float(fit.volume.sum() / TRUTH.sum()) == pytest.approx(1, abs=0.02)


def test_sharp_views_lose_nothing():
    lines, geometry, _ = blurry_scan(is_blurred=False)
    assert (
        psnr(fit_blind(lines, geometry, GRID, 50).volume, TRUTH) > psnr(sart_tv(lines, geometry, GRID, 15), TRUTH) - 0.5
    )


@pytest.mark.parametrize("beam", [{"beam": "fan"}, PARALLEL])
def test_a_single_slice(beam):
    geometry, grid = scanner(detector_px=(96, 1), **beam), VoxelGrid((64, 1, 64), 1.5)
    lines = (
        RandViewBlur(1.0, geometry=geometry)
        .set_random_state(0)(project_solids(BALLS, geometry, 2)[None])
        .as_tensor()[0]
    )
    truth = voxelize(BALLS, grid)
    assert psnr(fit_blind(lines, geometry, grid).volume, truth) > psnr(sart_tv(lines, geometry, grid), truth) + 2


def test_what_lies_outside_the_grid_is_not_put_into_it():
    lines, geometry, _ = blurry_scan()
    fit = fit_blind(lines, geometry, VoxelGrid(12, 3), 30)
    assert min(fit.grid.shape) > 24 and float(fit.volume.mean() / TRUTH[10:22, 10:22, 10:22].mean()) == pytest.approx(
        1, abs=0.04
    )
