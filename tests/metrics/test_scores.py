import math

import numpy as np
import pytest
import torch
from scipy import ndimage, stats
from skimage.measure import shannon_entropy
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from monai_blurct import InputError, metrics
from monai_blurct.data import read_scan
from monai_blurct.metrics import compare_scans, measure_nps, scan_quality
from monai_blurct.metrics.dct_sharpness import dct_sharpness
from monai_blurct.metrics.fsim import fsim
from monai_blurct.metrics.niqe import asymmetric_gaussian_fit, gaussian_distance
from monai_blurct.metrics.piqe import piqe
from monai_blurct.physics import MTF, ct_noise
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from tests.scans import SOFT, anatomy, as_scan


def picture(blur=0.0, noise=0.0, shape=(128, 160)):
    """Grey values from 0 to 255, the same on every machine."""
    random = np.random.RandomState(0)
    blobs = ndimage.gaussian_filter(random.randn(*shape), 4) > 0
    image = 60 + 110 * blobs + 40 * ndimage.gaussian_filter(random.randn(*shape), 1)
    return (ndimage.gaussian_filter(image, blur) + noise * random.randn(*shape)).round().clip(0, 255)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"blur": 1.5}, 0.79058), ({"noise": 12}, 0.91019), ({"blur": 1, "noise": 3, "shape": (401, 391)}, 0.96144)],
)
def test_fsim_matches_values_from_piq_0_8(options, expected):
    images = picture(shape=options.get("shape", (128, 160))), picture(**options)
    assert float(fsim(*(torch.tensor(image).float()[None, None] for image in images))) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"blur": 1.5}, 85.971), ({"noise": 12}, 32.929), ({"blur": 1, "noise": 3, "shape": (401, 391)}, 21.356)],
)
def test_piqe_matches_values_from_pypiqe_1_2(options, expected):
    assert piqe(picture(**options)) == pytest.approx(expected, abs=0.05)


def test_niqe_recovers_the_parameters_of_known_distributions():
    for shape in (0.7, 1.0, 2.0):
        samples = stats.gennorm.rvs(shape, scale=0.6, size=(1, 500, 500), random_state=0)
        assert np.ravel(asymmetric_gaussian_fit(samples)) == pytest.approx([shape, 0, 0.6, 0.6], abs=0.03)
    random = np.random.default_rng(0)
    skewed = np.abs(random.laplace(size=(1, 500, 500))) * random.choice([-1, 3], (1, 500, 500), p=[0.25, 0.75])
    assert np.ravel(asymmetric_gaussian_fit(skewed)) == pytest.approx([1, 2, 1, 3], rel=0.03)
    assert gaussian_distance(np.zeros(2), np.eye(2), np.array([6.0, 8]), 7 * np.eye(2)) == pytest.approx(5)


def test_dct_sharpness_counts_the_frequencies_present():
    wave = np.cos(np.pi * (np.arange(8) + 0.5) * 3 / 8)
    assert dct_sharpness(np.full((32, 32), 100.0)) == 8 / 344
    assert dct_sharpness(100 + 20 * np.tile(wave, (32, 4))) == (8 + 5) / 344
    assert dct_sharpness(picture(noise=30)) == 1


def test_blur_worsens_every_score_of_a_held_out_sharp_scan(data):
    sharp = read_scan(data / "ct/val/chest-lung-a056396")[..., :2].clamp(min=-1024)
    before, after = (
        scan_quality(sharp),
        scan_quality(torch.tensor(ndimage.gaussian_filter(sharp.numpy(), (0, 1.5, 1.5, 0)))),
    )
    assert after["niqe"] > 2 * before["niqe"]
    assert after["piqe"] > before["piqe"]
    assert after["dct_sharpness"] < before["dct_sharpness"]


def test_comparison_matches_scikit_image():
    truth, result = picture(), picture(blur=1, noise=4)
    scores = compare_scans(*(as_scan(image[None] * 2000 / 255 - 1000) for image in (result, truth)))
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((result - truth) ** 2)) * 2000 / 255, rel=1e-5)
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, result, data_range=255), rel=1e-5)
    ssim = structural_similarity(truth, result, data_range=255, gaussian_weights=True, use_sample_covariance=False)
    assert scores["ssim"] == pytest.approx(ssim, abs=1e-3)
    assert scores["entropy_ratio"] == pytest.approx(shannon_entropy(result) / shannon_entropy(truth), rel=1e-5)


def test_scans_on_other_grids_are_not_compared():
    with pytest.raises(InputError, match="sizes differ"):
        compare_scans(as_scan(anatomy(2)), as_scan(anatomy(3)))
    with pytest.raises(InputError, match="different places"):
        compare_scans(as_scan(anatomy()), as_scan(anatomy(), spacing=(-0.6, 0.6, 2)))


@pytest.mark.parametrize("name", ["FSIM", "EntropyRatio", "PIQE", "NIQE", "DCTSharpness"])
def test_monai_metrics_accumulate_over_batches_and_lists(name):
    images = torch.tensor(np.stack([picture(1, 3), picture(0, 9)])).float()[:, None] * 4 - 500
    truth, metric = torch.tensor(picture()).float().expand(2, 1, -1, -1) * 4 - 500, getattr(metrics, f"{name}Metric")()
    batch, listed = metric(images, truth), metric([images[1]], [truth[1]])
    assert batch.shape == (2, 1)
    assert batch[0] != batch[1] == listed[0]
    assert float(metric.aggregate()) == pytest.approx(float(batch.sum() + listed.sum()) / 3)


def test_white_noise_has_a_flat_spectrum_that_integrates_to_its_variance():
    measured = measure_nps(as_scan(12 * torch.randn(8, 128, 128) + 0.3 * torch.arange(128), spacing=(0.5, 0.7, 1)))
    assert measured.to_dict()["integral_hu2"] == pytest.approx(144, rel=0.02)
    np.testing.assert_allclose(measured.radial()[1][3:-3], 144 * 0.35, rtol=0.2)


def test_noise_is_measured_between_the_inserts_of_a_phantom():
    noise = ct_noise((4, 384, 384), (0.48, 0.48), MTF.from_mtf50(0.4), 10)
    scan = as_scan(disc_image(resolution_phantom(), 384, 0.48, SOFT) + noise, spacing=(0.48, 0.48, 1))
    figures = measure_nps(scan, region_px=48).to_dict()
    assert (figures["std_hu"], figures["mean_hu"]) == pytest.approx((10, 0), abs=0.3)
    assert figures["peak_frequency_per_mm"] == pytest.approx(0.4 / math.sqrt(4 * math.log(2)), abs=0.05)
    assert float(metrics.NPSMetric(region_px=48)(scan[None])) == pytest.approx(figures["std_hu"])
