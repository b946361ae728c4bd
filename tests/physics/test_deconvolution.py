import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_blurct.errors import InputError
from monai_blurct.physics import PSF, FocalSpot, tv_deconvolution
from monai_blurct.physics.deconvolution import Deconvolution
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA
from monai_blurct.physics.padding import find_padding
from monai_blurct.physics.volume_filter import filter_volume
from monai_blurct.physics.volume_noise import measure_noise
from monai_blurct.tomography import ScanGeometry, VoxelGrid, fdk
from tests.spots import LOPSIDED

VOXEL = (0.1, 0.1, 0.15)
KERNEL = PSF.from_spot(FocalSpot.gaussian(0.55, 0.75), 305, 625, VOXEL)


def block(shape=(72, 72, 56)):
    volume = torch.full(shape, -1000.0)
    volume[10:-10, 10:-10, 8:-8] = 0
    return volume


@given(st.floats(0.01, 3), st.floats(0.01, 3), st.floats(0.15, 0.8), st.floats(0.6, 1.7))
def test_a_spot_has_its_fwhm_and_its_points_keep_its_moments(across, along, share, balance):
    spot = FocalSpot.two_lobed(across, along, share, balance)
    assert spot.fwhm_mm == pytest.approx((across, along), rel=2e-3)
    points, weights = spot.source_points(7, 4)
    np.testing.assert_allclose(weights @ points, 0, atol=1e-9)
    assert math.sqrt(weights @ points[:, 1] ** 2) == pytest.approx(along / FWHM_PER_SIGMA, rel=1e-3)


def test_a_gaussian_spot_gives_the_gaussian_at_the_isocentre():
    frequency = torch.linspace(0, 3, 7)
    transfer = KERNEL.transfer(frequency, frequency, frequency).real
    across, along = (2 * (math.pi * mm / FWHM_PER_SIGMA * 320 / 625 * frequency) ** 2 for mm in (0.55, 0.75))
    torch.testing.assert_close(transfer, torch.exp(-across[:, None, None] - across[:, None] - along), atol=2e-3, rtol=0)


@given(
    st.tuples(*[st.integers(1, 12)] * 3),
    st.tuples(*[st.integers(1, 4)] * 3),
    st.sets(st.integers(0, 2)),
    st.permutations([0, 1, 2]),
)
def test_filtering_is_convolution_with_mirrored_borders(shape, size, symmetric, order):
    kernel = torch.rand([2 * n - 1 if axis in symmetric else n for axis, n in enumerate(size)]) + 0.1
    for axis in symmetric:
        kernel = kernel + kernel.flip(axis)
    psf, volume = PSF(kernel, 1), torch.rand(shape).permute(order).contiguous().permute(np.argsort(order).tolist())
    expected = ndimage.convolve(np.pad(volume, 8, "symmetric"), psf.flipped([]).values)[8:-8, 8:-8, 8:-8]
    for values in (volume, volume.clone().requires_grad_()):
        np.testing.assert_allclose(filter_volume(values, (1, 1, 1), psf).detach(), expected, atol=1e-5)


def test_slabs_leave_no_seams(monkeypatch):
    psf, volume = PSF(torch.rand(3, 3, 3), 1), torch.rand(100, 60, 70)
    whole = filter_volume(volume.clone().requires_grad_(), (1, 1, 1), psf).detach()
    torch.testing.assert_close(filter_volume(volume, (1, 1, 1), psf), whole, atol=1e-5, rtol=0)
    volume = filter_volume(block((28, 28, 190)), VOXEL, KERNEL) + 20 * torch.randn(28, 28, 190)
    whole = tv_deconvolution.deconvolve_tv(volume, VOXEL, KERNEL, 2.0)
    monkeypatch.setattr(tv_deconvolution, "_SLAB_VOXELS", 1000)
    assert 0 < (tv_deconvolution.deconvolve_tv(volume, VOXEL, KERNEL, 2.0) - whole).abs().max() < 2


@pytest.mark.parametrize("method", ["wiener", "paper", "tv"])
@pytest.mark.parametrize("smoothness", [0, 1.2])
def test_noise_stays_within_its_limit_and_the_edge_gets_no_softer(method, smoothness):
    noise = torch.from_numpy(ndimage.gaussian_filter(torch.randn(72, 72, 56), smoothness))
    before = filter_volume(block(), VOXEL, KERNEL) + 30 * noise / noise.std()
    outcome, middle = Deconvolution(method)(before, VOXEL, KERNEL), (slice(20, -20),) * 2 + (slice(16, -16),)
    factor = float(outcome.volume[middle].std() / before[middle].std())
    assert (
        factor <= 1.055
        and outcome.noise == pytest.approx(30, rel=0.1)
        and outcome.noise_factor == pytest.approx(factor, abs=0.08)
    )
    assert float((outcome.volume - before).mean()) == pytest.approx(0, abs=0.1)
    slopes = [float(x[:20, 20:-20, 16:-16].mean((1, 2)).diff().max()) for x in (before, outcome.volume)]
    assert slopes[1] > slopes[0] * (1.35 if method != "paper" and not smoothness else 1)


@pytest.mark.parametrize("scale", [1, 2e-5])
def test_a_noise_free_volume_is_sharpened_fully_in_any_unit(scale):
    truth = scale * (torch.from_numpy(ndimage.gaussian_filter(block(), 1)) + 1000)
    blurred = filter_volume(truth, VOXEL, KERNEL)
    assert measure_noise(blurred).is_negligible
    assert (Deconvolution()(blurred, VOXEL, KERNEL).volume - truth).norm() < 0.1 * (blurred - truth).norm()


def test_noise_is_measured_in_the_object_and_not_in_clipped_air():
    volume = (block() + 25 * torch.randn(72, 72, 56)).where(block() == 0, -1000)
    assert measure_noise(volume).std == pytest.approx(25, rel=0.03)


def test_the_noise_of_fbp_shows_the_rotation_axis():
    geometry = ScanGeometry(range(0, 360, 4), (64, 48), 2, 500, 1000)
    volume = fdk(torch.randn(geometry.shape), geometry, VoxelGrid(40, 1))
    assert [measure_noise(x).rotation_axis for x in (volume, volume.mT, torch.randn(40, 40, 40))] == [1, 2, None]


def test_two_lobes_do_not_make_the_filter_blow_up():
    psf = PSF.from_spot(FocalSpot.two_lobed(1.0, 0.6, 0.3), 305, 625, 0.1)
    assert psf.transfer(torch.linspace(0, 5, 50), torch.zeros(1), torch.zeros(1)).real.min() < -0.2
    assert Deconvolution(epsilon=0.01)(torch.randn(40, 40, 40), (0.1,) * 3, psf).volume.std() < 5.05


def test_a_lopsided_spot_shifts_nothing():
    values = PSF.from_spot(LOPSIDED, 305, 625, 0.05).values.sum((0, 1))
    assert float(values @ (torch.arange(len(values)) - len(values) // 2.0)) == pytest.approx(0, abs=0.01)


def test_a_noisy_corner_is_not_padding():
    assert not find_padding(-1000 + 50 * torch.randn(40, 32, 32)).any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: FocalSpot.gaussian(550, 750), "millimetres"),
        (lambda: FocalSpot(np.zeros((4, 4)), 0.1), "not all zero"),
        (lambda: PSF.from_spot(LOPSIDED, 625, 305, 0.1), "swapped"),
        (lambda: PSF.from_spot(LOPSIDED, 305, 625, 1e-4), "limit is 255"),
        (lambda: PSF(torch.zeros(3, 3, 3), 1), "sum to a positive"),
        (lambda: Deconvolution("tv", epsilon=0.1), "belongs to"),
    ],
)
def test_impossible_settings_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
