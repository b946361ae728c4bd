import numpy as np
import pytest
import torch
from monai.data import DataLoader, Dataset, MetaTensor
from monai.transforms import Compose, LoadImage, Orientation, RandSpatialCropd

from monai_blurct import InputError, transforms
from monai_blurct.bundle import load_network
from monai_blurct.data import read_scan
from monai_blurct.physics import KernelProfile
from monai_blurct.transforms import (
    KernelSynthesis,
    KernelSynthesisd,
    LoadImageCTd,
    RandCTNoise,
    RandCTNoised,
    RandKernelSynthesis,
    RandKernelSynthesisd,
    SaveImageCTd,
)
from tests.scans import SHARP, SOFT, anatomy, as_scan, hounsfield, rms, write_series


@pytest.fixture(params=["ratio", "modl", "random kernel", "noise"])
def make(request, profile):
    """Makes each array transform, with a fixed draw."""

    def made(device="cpu", **options):
        if request.param in ("ratio", "modl"):
            return KernelSynthesis(profile, load_network().to(device) if request.param == "modl" else None, **options)
        return (RandCTNoise if request.param == "noise" else RandKernelSynthesis)(1.0, **options).set_random_state(1)

    return made


def test_shape_metadata_and_input_are_kept(make):
    for scan in (as_scan(anatomy(), note="kept"), as_scan(anatomy(), note="kept")[..., 0].repeat(2, 1, 1)):
        before = scan.clone()
        result = make()(scan)
        assert (result.shape, result.dtype, result.meta["note"]) == (scan.shape, torch.float32, "kept")
        assert torch.equal(result.affine, scan.affine)
        assert torch.equal(scan, before)
        assert scan.meta.keys() == before.meta.keys()
        assert rms(result - scan) > 1


def test_arrays_and_integers_work_given_a_spacing(make):
    scan = as_scan(anatomy())
    result = make(spacing_mm=0.6)(scan.numpy().astype(np.int16))
    torch.testing.assert_close(result.as_tensor(), make()(scan).as_tensor())
    with pytest.raises(InputError, match="spacing"):
        make()(scan.as_tensor())


def test_any_device(make):
    assert make("meta")(as_scan(anatomy()).to("meta")).device.type == "meta"


def test_gradients_match_finite_differences(make):
    image, direction, weights = (
        torch.tensor(anatomy(1, 24, 24)).float(),
        torch.randn(1, 24, 24),
        torch.randn(1, 24, 24),
    )

    def score(x):
        return (make(spacing_mm=0.6)(x).as_tensor() * weights).sum()

    (gradient,) = torch.autograd.grad(score(image.requires_grad_()), image)
    with torch.no_grad():
        expected = (score(image + 0.1 * direction) - score(image - 0.1 * direction)) / 0.2
    assert float((gradient * direction).sum()) == pytest.approx(float(expected), rel=0.05, abs=0.3)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wave_is_amplified_by_the_ratio_at_its_own_frequency(profile, axis):
    spacing = (0.3, 0.8)
    wave = 100 * torch.cos(2 * torch.pi * 0.4 * spacing[axis] * torch.arange(120))
    image = MetaTensor(wave.expand(120, 120).movedim(1, axis)[None], affine=torch.diag(torch.tensor([*spacing, 1, 1])))
    expected = image * float(SHARP(torch.tensor(0.4)) / SOFT(torch.tensor(0.4)))
    assert (KernelSynthesis(profile)(image) - expected)[:, 30:-30, 30:-30].abs().max() < 2


def test_a_reoriented_volume_is_still_filtered_in_the_axial_plane(profile):
    scan, turn = as_scan(anatomy()), Orientation("SAR", labels=None)
    torch.testing.assert_close(
        KernelSynthesis(profile)(turn(scan)).as_tensor(),
        turn(KernelSynthesis(profile)(scan)).as_tensor(),
        atol=0.01,
        rtol=0,
    )


def test_tensors_from_monais_itk_reader(tmp_path, profile):
    folder = write_series(tmp_path, PixelSpacing=[0.5, 0.7])
    theirs = LoadImage(reader="ITKReader", ensure_channel_first=True)(folder)
    ours = KernelSynthesis(profile)(read_scan(folder))
    torch.testing.assert_close(KernelSynthesis(profile)(theirs).as_tensor(), ours.as_tensor(), atol=0.01, rtol=0)


def test_converting_twice_is_refused(profile_file):
    once = KernelSynthesis(profile_file)(as_scan(anatomy(), kernel=" soft"))
    with pytest.raises(InputError, match="its kernel is SHARP"):
        KernelSynthesis(profile_file)(once)
    assert rms(KernelSynthesis(profile_file, force=True)(once) - once) > 1


@pytest.mark.parametrize("kind", [RandKernelSynthesisd, RandCTNoised])
def test_random_dictionary_forms_are_seeded_and_draw_once(kind):
    scan = as_scan(anatomy())

    def draws(seed, prob=1.0):
        pipeline = Compose([kind(["a", "b", "absent"], prob, allow_missing_keys=True)]).set_random_state(seed)
        return [pipeline({"a": scan, "b": scan}) for _ in range(2)]

    torch_state = torch.get_rng_state()
    first, second = draws(3)
    assert torch.equal(torch.get_rng_state(), torch_state)
    assert torch.equal(first["a"], first["b"])
    assert torch.equal(first["a"], draws(3)[0]["a"])
    assert not torch.equal(first["a"], second["a"])
    assert not torch.equal(first["a"], draws(4)[0]["a"])
    assert torch.equal(draws(3, prob=0)[0]["a"], scan)


def test_random_kernels_go_both_ways_within_their_bound():
    scan, transform = as_scan(10 * torch.randn(1, 48, 48)), RandKernelSynthesis(1.0, max_gain=3).set_random_state(0)
    factors = [float(transform(scan).std() / scan.std()) for _ in range(20)]
    assert min(factors) < 0.7 < 1.5 < max(factors) < 3


def test_random_choice_among_profiles(profile):
    scan, softer = as_scan(anatomy()), KernelProfile.from_mtfs(SHARP, SOFT)
    transform = RandKernelSynthesis(1.0, [profile, softer]).set_random_state(0)
    expected = {round(rms(KernelSynthesis(p)(scan)), 3) for p in (profile, softer)}
    assert {round(rms(transform(scan)), 3) for _ in range(10)} == expected


def test_noise_has_its_level_differs_by_slice_and_spares_padding():
    volume = torch.zeros(4, 128, 128)
    volume[:, :8] = -3024
    noisy = RandCTNoise(1.0, (20, 20), SOFT).set_random_state(0)(as_scan(volume))[0].as_tensor()
    assert (noisy[:, :8] == -3024).all()
    assert float(noisy[:, 8:].std()) == pytest.approx(20, rel=0.03)
    assert torch.corrcoef(noisy[:, 8:].flatten(0, 1).T).triu(1).abs().max() < 0.08


def test_scans_of_different_lengths_collate_after_augmentation(tmp_path):
    items = [{"image": write_series(tmp_path / str(n), anatomy(n))} for n in (2, 3, 4, 5)]
    steps = [LoadImageCTd("image"), RandSpatialCropd("image", (32, 32, 2)), RandKernelSynthesisd("image", 0.5)]
    loader = DataLoader(Dataset(items, Compose([*steps, RandCTNoised("image", 0.5)]).set_random_state(0)), batch_size=4)
    assert next(iter(loader))["image"].shape == (4, 1, 32, 32, 2)


def test_a_pipeline_from_dicom_to_dicom(tmp_path, profile):
    pipeline = Compose([LoadImageCTd("image"), KernelSynthesisd("image", profile), SaveImageCTd("image")])
    result = pipeline({"image": write_series(tmp_path / "in"), "destination": tmp_path / "out"})
    np.testing.assert_allclose(hounsfield(tmp_path / "out"), result["image"][0].numpy().T, atol=0.5)


def test_dictionary_aliases():
    for name in (name for name in transforms.__all__ if name.endswith("d")):
        assert (
            getattr(transforms, name[:-1] + "D") is getattr(transforms, name[:-1] + "Dict") is getattr(transforms, name)
        )
