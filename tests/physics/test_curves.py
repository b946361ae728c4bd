import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from monai_blurct import InputError
from monai_blurct.physics import MTF, FourierGrid, KernelProfile, ct_noise
from monai_blurct.physics.mtf import random_mtf
from monai_blurct.physics.phantoms import Disc, disc_image
from tests.scans import SHARP, SOFT


def test_gaussian_mtf_has_its_closed_form():
    frequency = torch.linspace(0, 2, 50).double()
    torch.testing.assert_close(MTF.from_mtf50(0.4)(frequency), 0.5 ** ((frequency / 0.4) ** 2), atol=1e-4, rtol=0)


@given(st.floats(0.1, 3), st.floats(1.15, 3))
def test_mtf_passes_through_its_two_points(mtf50, factor):
    mtf = MTF.from_mtf50(mtf50, mtf50 * factor)
    assert (mtf.frequency_at(0.5), mtf.frequency_at(0.1)) == pytest.approx((mtf50, mtf50 * factor), rel=2e-3)


@pytest.mark.parametrize(
    ("frequency", "values"),
    [((0, 1), (0.9, 0)), ((0.1, 1), (1, 0)), ((0, 1, 1), (1, 0.5, 0)), ((0, 1), (1, math.nan)), ((0, 1), (1,))],
)
def test_impossible_mtfs_are_refused(frequency, values):
    with pytest.raises(InputError):
        MTF(frequency, values)


def test_profile_gain_is_the_mtf_ratio_where_both_kernels_pass():
    frequency = torch.linspace(0, 0.5, 30).double()
    for a, b in ((SOFT, SHARP), (SHARP, SOFT)):
        gain = KernelProfile.from_mtfs(a, b).gain(frequency)
        torch.testing.assert_close(gain, b(frequency) / a(frequency), rtol=0.01, atol=0)


@given(st.integers(0, 10**6), st.floats(0, 40))
def test_any_pair_has_a_bounded_gain_that_keeps_the_mean(seed, noise_hu):
    random = np.random.RandomState(seed)
    gain = KernelProfile.from_mtfs(random_mtf(random), random_mtf(random), noise_hu).gain(torch.linspace(0, 12, 2000))
    assert gain[0] == 1
    assert 0 < gain.min() <= gain.max() < 60


def test_unknown_frequencies_are_softened_further_but_not_amplified():
    beyond = torch.tensor(1.0)
    assert KernelProfile("a", "b", (0, 0.5), (1, 0.25)).gain(beyond) == pytest.approx(1)
    assert KernelProfile("a", "b", (0, 0.5), (1, 4)).gain(beyond) == pytest.approx(0.25)


@pytest.mark.parametrize("pixel_mm", [0.15, 0.4])
def test_noise_has_the_level_and_peak_of_filtered_back_projection(pixel_mm):
    noise = ct_noise((24, 192, 192), (pixel_mm, pixel_mm), MTF.from_mtf50(0.4), 20.0)
    assert float(noise.std()) == pytest.approx(20, rel=0.02)
    power = torch.fft.fft2(noise * torch.hann_window(192)[:, None] * torch.hann_window(192)).abs().square().mean(0)
    axis = torch.fft.fftfreq(192, pixel_mm)
    # For a spectrum f·exp(-f²/s²) in the plane, the mean of f² is 1.5 s².
    mean_square = float((power * (axis[:, None] ** 2 + axis**2)).sum() / power.sum())
    assert mean_square == pytest.approx(1.5 * 0.4**2 / (2 * math.log(2)), rel=0.03)


def test_coarse_pixels_alias_noise_towards_white():
    noise = ct_noise((8, 128, 128), (2.0, 2.0), SHARP, 1.0)
    assert abs(float((noise * noise.roll(1, -1)).mean())) < 0.05


def test_disc_centre_has_the_closed_form_value_under_a_gaussian():
    sigma = math.sqrt(math.log(2) / 2) / (math.pi * 0.3)
    image = disc_image([Disc((2.0, -1.0), 0.8, 1000)], 41, 0.5, MTF.from_mtf50(0.3), background_hu=0)
    assert float(image[24, 18]) == pytest.approx(1000 * (1 - math.exp(-(0.8**2) / (2 * sigma**2))), rel=1e-3)


def test_response_follows_each_axis_spacing(profile):
    gain = profile.response(FourierGrid((40, 40), (0.5, 1.0), margin_px=0)).gain
    assert (
        float(gain[8, 0]) == pytest.approx(float(gain[0, 16])) == pytest.approx(float(profile.gain(torch.tensor(0.4))))
    )
