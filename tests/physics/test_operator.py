import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_blurct import InputError
from monai_blurct.physics import FourierBlur, FourierGrid
from monai_blurct.physics.grid import resample_periodic

shapes = st.lists(st.integers(1, 20), min_size=1, max_size=3).map(tuple)


def gaussian(shape, spacing, sigma_mm, margin=24):
    grid = FourierGrid(shape, spacing, margin)
    return FourierBlur(grid, torch.exp(-2 * (torch.pi * sigma_mm * grid.radial_frequency_per_mm()) ** 2))


@given(shapes, st.integers(1, 6))
def test_adjoint_of_any_psf(shape, width):
    blur = FourierBlur.from_psf(torch.randn([width] * len(shape)).double(), shape, (1.0,) * len(shape))
    x, y = torch.randn(2, 2, *shape).double()
    assert float((blur.forward(x) * y).sum()) == pytest.approx(float((x * blur.adjoint(y)).sum()), abs=1e-9)


def test_gaussian_in_millimetres_matches_scipy_up_to_the_borders():
    image = torch.randn(50, 37).double()
    expected = ndimage.gaussian_filter(image.numpy(), (1.5 / 0.5, 1.5 / 0.8), mode="reflect", truncate=8)
    np.testing.assert_allclose(gaussian((50, 37), (0.5, 0.8), 1.5).forward(image), expected, atol=3e-3)


def test_asymmetric_psf_is_a_convolution_not_a_correlation():
    image, psf = torch.randn(20, 24).double(), torch.rand(5, 3).double()
    blurred = FourierBlur.from_psf(psf, (20, 24), (1, 1)).forward(image)
    np.testing.assert_allclose(blurred[2:-2, 1:-1], ndimage.convolve(image.numpy(), psf.numpy())[2:-2, 1:-1], atol=1e-9)


def test_one_border_does_not_leak_into_the_other():
    image = torch.zeros(64, 64)
    image[:8] = 1000
    assert gaussian((64, 64), (1, 1), 2).forward(image)[-8:].abs().max() < 1


@pytest.mark.parametrize(("margin", "iterations"), [(0, 0), (24, 60)])
def test_solve_matches_the_dense_normal_equations(margin, iterations):
    blur = gaussian((7, 6), (1, 1), 0.8, margin)
    matrix = blur.forward(torch.eye(42).double().reshape(42, 7, 6)).reshape(42, 42).T
    y, prior = torch.randn(2, 7, 6).double()
    expected = torch.linalg.solve(matrix.T @ matrix + 0.05 * torch.eye(42), matrix.T @ y.ravel() + 0.05 * prior.ravel())
    torch.testing.assert_close(blur.solve(y, 0.05, prior, iterations).ravel(), expected, atol=1e-5, rtol=0)


def test_resampling_is_exact_for_a_band_limited_wave():
    def wave(n):
        return torch.cos(2 * torch.pi * 3 * torch.arange(n) / n + 0.4)[:, None].expand(n, 5)

    for size in (9, 16, 51):
        torch.testing.assert_close(resample_periodic(wave(20), (size, 5)), wave(size), atol=1e-5, rtol=0)


def test_misuse_is_named():
    blur = gaussian((8, 8), (1, 1), 1)
    with pytest.raises(InputError, match="shape"):
        blur.forward(torch.zeros(9, 8))
    with pytest.raises(InputError, match="positive"):
        blur.solve(torch.zeros(8, 8), 0)
    with pytest.raises(InputError, match="spacing_mm"):
        FourierGrid((8, 8), (1, float("nan")))
