import copy

import pytest
import torch
from monai.data import MetaTensor
from scipy import ndimage

from monai_blurct import InputError
from monai_blurct.calibration import calibrate_pair
from monai_blurct.data import read_scan
from monai_blurct.physics import ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image, resolution_phantom
from monai_blurct.transforms import KernelSynthesis
from tests.scans import SHARP, SOFT, rms, write_series

FREQUENCY = torch.linspace(0.05, 0.55, 11).double()


def phantom(mtf, turns=(0,), size=192, pixel_mm=0.55, first_mm=0.0, step_mm=2.0):
    images = torch.stack([disc_image(resolution_phantom(turn), size, pixel_mm, mtf) for turn in turns], -1)
    affine = torch.diag(torch.tensor([pixel_mm, pixel_mm, step_mm, 1]).double())
    affine[:3, 3] = torch.tensor([-(size - 1) / 2 * pixel_mm] * 2 + [first_mm])
    return MetaTensor(images[None], affine=affine)


def assert_true_ratio(profile):
    torch.testing.assert_close(profile.gain(FREQUENCY), SHARP(FREQUENCY) / SOFT(FREQUENCY), rtol=0.05, atol=0)


def test_recovers_a_known_ratio_from_one_slice():
    assert_true_ratio(calibrate_pair(phantom(SOFT), phantom(SHARP)))


def test_slices_are_matched_by_position_not_by_order():
    target = phantom(SHARP, turns=(90, 60, 30), first_mm=6, step_mm=-2)
    profile = calibrate_pair(phantom(SOFT, turns=(0, 30, 60)), target)
    assert "2 slices" in profile.origin
    assert_true_ratio(profile)


@pytest.mark.parametrize("pixel_mm", [0.4, 0.62])
def test_the_two_fields_of_view_may_differ(pixel_mm):
    assert_true_ratio(calibrate_pair(phantom(SOFT), phantom(SHARP, size=200, pixel_mm=pixel_mm)))


def test_a_scan_against_itself_is_a_ratio_of_one(network):
    scan = phantom(SOFT) + ct_noise((192, 192), (0.55, 0.55), SOFT, 10)[None, ..., None]
    converted = KernelSynthesis(calibrate_pair(scan, scan), network)(scan)
    torch.testing.assert_close(converted.as_tensor(), scan.as_tensor(), atol=0.02, rtol=0)


def test_noise_in_the_source_alone_is_measured():
    noise = ct_noise((192, 192), (0.55, 0.55), SOFT, 12)[None, ..., None]
    profile = calibrate_pair(phantom(SOFT) + noise, phantom(SHARP))
    frequency, power = torch.tensor(profile.frequency_per_mm), torch.tensor(profile.noise_power_hu2_mm2)
    assert float(torch.trapezoid(2 * torch.pi * frequency * power, frequency).sqrt()) == pytest.approx(12, rel=0.15)


def test_a_network_is_used_only_as_far_as_it_proves_right(network):
    source, target = phantom(SOFT) + ct_noise((192, 192), (0.55, 0.55), SOFT, 12)[None, ..., None], phantom(SHARP)
    harmful = copy.deepcopy(network)
    for parameter in harmful.denoiser.head.parameters():
        parameter.neg_()
    profile = calibrate_pair(source, target, network=harmful)
    assert (KernelSynthesis(profile, harmful).network_share, KernelSynthesis(profile, network).network_share) == (0, 1)
    assert rms(KernelSynthesis(profile, harmful)(source) - target) < rms(KernelSynthesis(profile)(source) - target)
    assert KernelSynthesis(calibrate_pair(source, target, network=network), network).network_share > 0.7


def test_clipping_is_noticed_only_where_there_is_some():
    noise = torch.randn(160, 160, generator=torch.Generator().manual_seed(1)).numpy()
    source, target = (
        MetaTensor(
            (disc_image([Disc((0, 0), 25, 1000)], 160, 0.5, mtf) + 60 * ndimage.gaussian_filter(noise, sigma)).round()[
                None, ..., None
            ]
        )
        for mtf, sigma in ((SOFT, 1.2), (SHARP, 0.7))
    )
    assert calibrate_pair(source, target).floor_hu is None
    assert calibrate_pair(source, target.clamp(min=-1024)).floor_hu == -1024


def test_two_exposures_of_one_phantom_are_refused():
    scans = [
        phantom(mtf, size=256) + ct_noise((256, 256), (0.55, 0.55), mtf, hu)[None, ..., None]
        for mtf, hu in ((SOFT, 8), (SHARP, 20))
    ]
    with pytest.raises(InputError, match="noise is unrelated"):
        calibrate_pair(*scans)


@pytest.mark.parametrize(
    ("changes", "cause"), [({"turns": (40,)}, "coarse structure"), ({"first_mm": 1.0}, "no slice of one lies")]
)
def test_other_anatomy_or_positions_are_refused_even_by_force(changes, cause):
    with pytest.raises(InputError, match=cause):
        calibrate_pair(phantom(SOFT), phantom(SHARP, **changes), force=True)


@pytest.mark.parametrize(
    "tags", [{"FrameOfReferenceUID": "1.9"}, {"AcquisitionTime": "120500"}, {"SliceThickness": 5}], ids=str
)
def test_headers_that_disagree_need_force(tmp_path, tags):
    def written(mtf, **tags):
        volume = phantom(mtf)[0].numpy().T.round().clip(-1024)
        tags = {"AcquisitionTime": "120000", "ConvolutionKernel": mtf.name, **tags}
        return read_scan(write_series(tmp_path / mtf.name, volume, **tags))

    scans = written(SOFT), written(SHARP, **tags)
    with pytest.raises(InputError, match="--force"):
        calibrate_pair(*scans)
    profile = calibrate_pair(*scans, force=True)
    assert (profile.source_kernel, profile.target_kernel) == ("SOFT", "SHARP")


def test_blank_slices_are_refused():
    with pytest.raises(InputError, match="blank"):
        calibrate_pair(*[MetaTensor(torch.zeros(1, 64, 64, 1))] * 2)


@pytest.mark.parametrize("phases", [(1, 2), (2, 3), (1, 3)])
def test_real_contrast_phases_are_not_one_acquisition(data, phases):
    with pytest.raises(InputError, match="not the same acquisition"):
        calibrate_pair(*(read_scan(data / "dicom-forms/three-phases-one-series", phase=phase) for phase in phases))


@pytest.mark.parametrize(
    ("pair", "soft", "sharp", "sharpening_hu", "softening_hu"),
    [("toshiba-chest", "FC17", "FC56", 22.0, 9.3), ("philips-skull-phantom", "UB", "YA", 30.0, 21.8)],
)
def test_real_pairs_on_held_out_slices(data, network, pair, soft, sharp, sharpening_hu, softening_hu):
    fit, test = ({k: read_scan(data / "pairs" / pair / part / k) for k in (soft, sharp)} for part in ("fit", "test"))
    axis = torch.arange(512) - 255.5
    body = torch.from_numpy(ndimage.gaussian_filter(test[soft][0].numpy(), (4, 4, 0)) > -950)
    scored = body & (torch.hypot(axis[:, None], axis) <= 240)[..., None]
    for source, target, limit in ((soft, sharp, sharpening_hu), (sharp, soft, softening_hu)):
        converted = KernelSynthesis(calibrate_pair(fit[source], fit[target], network=network), network)(test[source])
        assert rms((converted - test[target]).as_tensor()[0][scored]) <= limit
