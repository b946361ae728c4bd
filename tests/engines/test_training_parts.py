import numpy as np
import pytest
import torch

from monai_blurct import InputError
from monai_blurct.engines import ConvMuon, KernelPairSimulator, KernelPatches, KernelTrainingData
from monai_blurct.engines.holdout import Holdout
from monai_blurct.engines.scenes import periodic_crop
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from tests.scans import SOFT, rms, write_pair, write_series


def test_patients_are_held_out_whole():
    scans = [(f"patient {n // 2}", [0, 5, 10]) for n in range(10)]
    splits = [Holdout(scans, 0.2).split(index, [patient] * 3) for index, (patient, _) in enumerate(scans)]
    trained, held = ({patient for split in splits for patient in split[side]} for side in (0, 1))
    assert (len(trained), len(held), trained & held) == (4, 1, set())


@pytest.mark.parametrize("count", [2, 5, 200])
def test_one_patient_is_split_by_position_across_series_with_a_gap(count):
    heights = list(np.arange(count) * (0.6 if count > 5 else 5))
    holdout = Holdout([("a", heights), ("a", heights[::-1])], 0.2)
    trained, held = holdout.split(0, heights)
    assert holdout.split(1, heights[::-1]) == (trained[::-1], held[::-1])
    assert np.abs(np.subtract.outer(trained, held)).min() >= 2.99


def test_pairs_are_found_by_their_headers_not_their_folders(tmp_path):
    for n in range(3):
        tags = {"PatientID": f"P{n}", "FrameOfReferenceUID": f"1.7.{n}"}
        write_pair(tmp_path / "from" / str(n), tmp_path / "to" / str(2 - n), slices=2, seed=n, **tags)
    data = KernelTrainingData(tmp_path / "from", tmp_path / "to", validation_share=0.2)
    assert (len(data.training.pairs[0]), len(data.validation.pairs[0])) == (4, 2)
    write_series(tmp_path / "other")
    with pytest.raises(InputError, match="second reconstruction"):
        KernelTrainingData(tmp_path / "from", tmp_path / "other").training  # noqa: B018


def test_simulated_pairs_span_both_directions_and_their_profiles_explain_them():
    anatomy, random = disc_image(resolution_phantom(), 256, 0.7, SOFT), np.random.RandomState(0)
    scenes = [KernelPairSimulator()(anatomy, 0.7, random) for _ in range(24)]
    fields_cm = [51.2 * scene.spacing_mm[0] for scene in scenes]
    assert 5 <= min(fields_cm) < 15 < 38 < max(fields_cm) <= 50
    gains = [float(scene.profile.gain(torch.tensor(0.35))) for scene in scenes]
    assert min(gains) < 0.7 < 1.5 < max(gains)
    shares = []
    for patch in (scene.patch(64, random) for scene in scenes):
        filtered = torch.fft.irfft2(torch.fft.rfft2(patch["image"]) * patch["coherence"] / patch["transfer"])
        shares.append(
            rms((filtered - patch["label"]).nan_to_num()) / rms((patch["image"] - patch["label"]).nan_to_num())
        )
    assert np.median(shares) < 0.7


def test_a_periodic_crop_has_no_seam():
    ramp = torch.arange(100.0)[:, None] + 3 * torch.arange(120.0)
    crop = periodic_crop(ramp, 64, np.random.RandomState(0))
    assert max((crop - crop.roll(1, dim)).abs().max() for dim in (0, 1)) < 3 * 64 / 9


def test_patches_repeat_for_a_seed_and_differ_after_a_resume(tmp_path):
    patches = KernelPatches(KernelTrainingData(write_series(tmp_path)), patch_px=32)
    first, again = next(iter(patches)), next(iter(patches))
    patches.start = 8
    assert torch.equal(first["image"], again["image"])
    assert not torch.equal(first["image"], next(iter(patches))["image"])


def test_the_optimiser_finds_a_known_convolution():
    truth, student = torch.nn.Conv2d(2, 24, 3), torch.nn.Conv2d(2, 24, 3)
    optimiser, image = ConvMuon(student.parameters(), lr=0.02, weight_decay=0), torch.randn(4, 2, 12, 12)
    for step in range(200):
        optimiser.param_groups[0]["lr"] = 0.03 * (1 - step / 200)
        optimiser.zero_grad()
        (student(image) - truth(image).detach()).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(student.state_dict(), truth.state_dict(), atol=0.01, rtol=0)
