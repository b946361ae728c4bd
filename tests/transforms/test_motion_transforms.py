import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai.data import MetaTensor
from scipy import ndimage

from monai_blurct.physics import Motion
from monai_blurct.physics.focal_spot import FWHM_PER_SIGMA
from monai_blurct.transforms import MotionBlur, PSFBlur, RandMotionBlurd, RandPSFBlurd, RandScanMotiond, ScanMotion


def image(*shape):
    return MetaTensor(1000 * torch.rand(1, *shape), affine=torch.diag(torch.tensor([0.5, 0.5, 2, 1])))


def moments(weights):
    points = np.moveaxis(np.indices(weights.shape), 0, -1).reshape(-1, 2)
    weights = np.asarray(weights).ravel() / float(weights.sum())
    return weights @ points, (points - weights @ points).T * weights @ (points - weights @ points)


def test_whole_lengths_along_an_axis_are_plain_means():
    assert torch.allclose(Motion(9, 0).psf()[:, 4], torch.full((9,), 1 / 9))
    assert torch.allclose(Motion(4, 90).psf()[2], torch.tensor([0.5, 1, 1, 1, 0.5]) / 4, atol=1e-6)
    assert torch.equal(MotionBlur(0.7, 20)(volume := image(9, 8)), volume)


@given(st.floats(6, 40), st.floats(-360, 360))
def test_a_smear_has_its_length_and_turns_counter_clockwise_as_displayed(length, angle):
    motion = Motion(length, angle)
    centre, spread = moments(motion.psf())
    along = np.array([math.cos(math.radians(angle)), -math.sin(math.radians(angle))])
    assert math.sqrt(12 * along @ spread @ along) == pytest.approx(length, abs=0.6) and np.allclose(
        centre, len(motion.psf()) // 2, atol=1e-3
    )
    spectrum = torch.fft.fft2(torch.fft.ifftshift(motion.psf())).real
    torch.testing.assert_close(motion.transfer(*[torch.fft.fftfreq(len(spectrum))] * 2), spectrum, atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [(3, 5), (5, 3, 3)])
def test_any_psf_is_a_convolution(size):
    psf, volume = np.random.default_rng(0).random(size), image(20, 22, 9)
    expected = ndimage.convolve(volume[0].numpy(), np.atleast_3d(psf) / psf.sum(), mode="reflect")
    np.testing.assert_allclose(PSFBlur(psf)(volume)[0], expected, atol=0.01)


@pytest.mark.parametrize("fwhm_mm", [6, (2, 3), (2, 3, 7)])
def test_a_gaussian_is_in_millimetres(fwhm_mm):
    volume, widths = image(24, 24, 14), np.resize(fwhm_mm, 3) * (1, 1, np.size(fwhm_mm) != 2)
    expected = ndimage.gaussian_filter(volume[0].numpy(), widths / FWHM_PER_SIGMA / (0.5, 0.5, 2))
    np.testing.assert_allclose(PSFBlur(fwhm_mm=fwhm_mm)(volume)[0], expected, atol=0.3)


def test_motion_during_the_rotation_makes_streaks_and_keeps_the_object():
    axis = torch.arange(96) - 47.5
    bead = MetaTensor(2000 * torch.sigmoid(4 - 2 * torch.hypot(axis[:, None] - 10, axis + 6))[None] - 1000)
    assert torch.allclose(ScanMotion()(bead), bead)
    moved = ScanMotion((8, 0), duration=0.1)(bead)[0] + 1000
    assert float(moved.sum()) == pytest.approx(float((bead + 1000).sum()), rel=0.03) and moved.min() < -100
    # A jerk half way leaves half the bead at each of its two places.
    shares = [float(moved[x : x + 2, 41:43].mean() / (bead[0, 57:59, 41:43] + 1000).mean()) for x in (53, 61)]
    assert shares == pytest.approx([0.45, 0.45], abs=0.08)


@pytest.mark.parametrize("kind", [RandMotionBlurd, RandPSFBlurd, RandScanMotiond])
def test_random_forms_are_seeded_differentiable_and_keep_the_device(kind):
    item = dict.fromkeys("ab", image(20, 24, 2).requires_grad_())
    first, again, other = (kind(["a", "b"], prob=1).set_random_state(seed)(item) for seed in (0, 0, 1))
    assert (
        torch.equal(first["a"], first["b"])
        and torch.equal(first["a"], again["a"])
        and not torch.equal(first["a"], other["a"])
    )
    assert torch.equal(kind("a", prob=0)(item)["a"], item["a"])
    assert torch.autograd.grad(first["a"].sum(), item["a"])[0].abs().sum() > 0
    assert kind("a", prob=1)({"a": image(20, 24, 2).to("meta")})["a"].device.type == "meta"
