from dataclasses import replace

import pytest
import torch

from monai_blurct.data import read_scan
from monai_blurct.physics import KernelProfile, ct_noise
from monai_blurct.physics.conversion import KernelConversion
from monai_blurct.physics.padding import find_padding
from monai_blurct.physics.phantoms import Disc, disc_image, resolution_phantom
from tests.scans import SHARP, SOFT, rms


def convert(image, profile, pixel_mm, network=None, **options):
    return KernelConversion(profile, image.shape, (pixel_mm, pixel_mm))(image[None, None], network, **options)[0, 0]


def radius(size):
    axis = torch.arange(size) - (size - 1) / 2
    return torch.hypot(axis[:, None], axis)


@pytest.fixture(params=["ratio", "modl"])
def method(request):
    return request.getfixturevalue("network") if request.param == "modl" else None


@pytest.mark.parametrize("pixel_mm", [0.1, 0.3, 0.55])
@pytest.mark.parametrize(("source", "target"), [(SOFT, SHARP), (SHARP, SOFT)])
def test_known_answer_at_any_field_of_view(source, target, pixel_mm, method):
    discs = [Disc((0, 0), 5, 1000), Disc((1, 1), 1, 900), Disc((-2, 0), 0.6, -700)]
    before, answer = (disc_image(discs, 160, pixel_mm, mtf) for mtf in (source, target))
    frequency = torch.linspace(0, 1.4, 100).double()
    ratio = (source(frequency) + 1e-3) / (target(frequency) + 1e-3)
    coherence = ratio**2 / (ratio**2 + 1e-5 * (ratio < 1))
    after = convert(before, KernelProfile("a", "b", frequency, ratio, coherence), pixel_mm, method)
    assert rms(after - answer) < 0.1 * rms(before - answer)


@pytest.mark.parametrize("pixel_mm", [0.1, 0.7])
def test_ratio_of_one_changes_nothing(pixel_mm, method):
    image = 1000 * torch.randn(45, 61)
    same = KernelProfile.from_mtfs(SOFT, SOFT)
    torch.testing.assert_close(convert(image, same, pixel_mm, method), image, atol=0.01, rtol=0)


@pytest.mark.parametrize("noise_hu", [0, 15])
def test_water_stays_within_one_hu(noise_hu, method):
    image = disc_image(resolution_phantom(), 256, 0.7, SOFT) + ct_noise((256, 256), (0.7, 0.7), SOFT, 15)
    after = convert(image, KernelProfile.from_mtfs(SOFT, SHARP, noise_hu), 0.7, method)
    assert abs(float((after - image)[radius(256) < 20].mean())) < 1


@pytest.mark.parametrize("padding_hu", [-1024, -2048, -3024])
def test_padding_is_restored_and_does_not_ring_into_tissue(padding_hu, profile, method):
    outside = radius(96) > 48
    image = (40 + ct_noise((96, 96), (0.5, 0.5), SOFT, 3)).masked_fill(outside, padding_hu)
    after = convert(image, profile, 0.5, method)
    assert (after[outside] == padding_hu).all()
    assert (after[~outside] - 40).abs().max() < 45


def test_tissue_at_the_border_does_not_wrap_around(profile, method):
    image = disc_image([Disc((-40, 0), 30, 1500)], 96, 0.5, SOFT)
    assert (convert(image, profile, 0.5, method)[-6:] + 1000).abs().max() < 3


def test_uniform_air_and_undershoots_are_not_padding():
    image = torch.full((64, 64), -1000.0).masked_fill(radius(64) < 20, 0)
    assert not find_padding(image).any()
    image = torch.randn(64, 64).masked_fill(radius(64) > 32, -2048)
    image[30, 30] = -2048
    assert torch.equal(find_padding(image), radius(64) > 32)


def test_declared_padding_is_found_wherever_it_is():
    image = torch.randn(32, 32)
    image[10:14, 10:14] = -2000
    assert torch.equal(find_padding(image, [(-2000, -2000)]), image == -2000)


@pytest.mark.parametrize(
    ("folder", "share"),
    [("dicom-forms/implicit-vr-padded", 0.213), ("ct/train/lidc-0001", 0.213), ("dicom-forms/gantry-tilt", 0)],
)
def test_real_padding_is_the_outside_of_the_circle(data, folder, share):
    slices = read_scan(data / folder).as_tensor()[0].movedim(-1, 0)
    assert float(find_padding(slices).float().mean()) == pytest.approx(share, abs=0.004)


def test_metal_does_not_derail_the_network(network):
    image = disc_image([Disc((0, 0), 20, 1000), Disc((3, 2), 2, 30_000)], 128, 0.5, SOFT).round()
    profile = KernelProfile.from_mtfs(SOFT, SHARP, 10)
    filtered = convert(image, profile, 0.5)
    assert (convert(image, profile, 0.5, network) - filtered).abs().max() < 0.03 * filtered.max()


def test_a_scanner_floor_is_kept(profile):
    image = (disc_image([Disc((0, 0), 8, 2000)], 64, 0.5, SOFT) + ct_noise((64, 64), (0.5, 0.5), SOFT, 9)).clamp(-1024)
    assert convert(image, profile, 0.5).min() < -1030
    assert convert(image, replace(profile, floor_hu=-1024), 0.5).min() == -1024


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (33, 17)])
def test_any_size(shape, profile, method):
    torch.testing.assert_close(
        convert(torch.full(shape, 50.0), profile, 0.5, method), torch.full(shape, 50.0), atol=0.5, rtol=0
    )
