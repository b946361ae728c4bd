import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from monai.bundle import ConfigWorkflow, verify_metadata, verify_net_in_out
from scipy import ndimage
from torch import nn

from monai_blurct.bundle import find_bundle, load_network
from monai_blurct.data import read_scan
from monai_blurct.losses import TranslationLoss
from monai_blurct.networks import TranslationDiscriminator, TranslationGenerator
from monai_blurct.physics.motion_estimate import SliceSpectrum
from monai_blurct.transforms import MotionBlur, MotionDeblur
from tests.scans import anatomy, headers, hounsfield, write_series

BUNDLE = find_bundle("ct_motion_deblur")
CONFIGS = BUNDLE / "configs"


@pytest.fixture(scope="module")
def liver(data):
    return read_scan(sorted((data / "ct/val/liver-009").iterdir())[30]).as_tensor()[..., 0]


def smeared(image, length, angle):
    return (MotionBlur(length, angle)(image).as_tensor() + 5 * torch.randn(image.shape)).round()


def gain_db(result, blurred, truth):
    before, after = ((x.clamp(-1000, 1000) - truth.clamp(-1000, 1000)).square().mean() for x in (blurred, result))
    return float(10 * torch.log10(before / after))


def workflow(*names, kind="train", **overrides):
    made = ConfigWorkflow(
        [str(CONFIGS / f"{n}.json") for n in names],
        logging_file=False,
        workflow_type=kind,
        bundle_root=str(BUNDLE),
        **overrides,
    )
    made.initialize()
    return made


def test_the_bundle_follows_monai_s_rules(data):
    assert verify_metadata(str(CONFIGS / "metadata.json"), str(data / "monai/meta_schema_20240725.json")) is None
    files = {"meta_file": str(CONFIGS / "metadata.json"), "config_file": str(CONFIGS / "inference.json")}
    assert verify_net_in_out("network_def", device="cpu", any=37, **files) is None
    assert workflow("inference", kind="infer").check_properties() == workflow("train").check_properties() == []
    assert (BUNDLE / "models/model.pt").stat().st_size < 10**7


@pytest.mark.parametrize(("length", "angle"), [(5, 0), (12.5, 107), (25, 45), (30, 90)])
def test_a_smear_made_another_way_is_found(length, angle, liver):
    steps = (
        np.linspace(-0.5, 0.5, 41)[:, None] * length * 40 / 41 * [np.cos(np.radians(angle)), -np.sin(np.radians(angle))]
    )
    blurred = sum(ndimage.shift(liver[0].numpy(), step, order=1, mode="nearest") for step in steps) / 41
    found = SliceSpectrum(torch.from_numpy(blurred) + 5 * torch.randn(512, 512)).estimate()
    assert found.is_detected and found.motion.length_px == pytest.approx(length, abs=0.6)
    assert abs((found.motion.angle_deg - angle + 90) % 180 - 90) < 15 / length


@pytest.mark.parametrize(("method", "least_db"), [("model", 9), ("gan", 5)])
def test_a_long_smear_is_removed_and_a_sharp_slice_left_alone(method, least_db, liver):
    deblur, blurred = MotionDeblur(load_network(BUNDLE, method=method)), smeared(liver, 25, 45)
    result = deblur(blurred)
    assert gain_db(result, blurred, liver) > least_db and abs(float((result - liver)[0, 80:130, 230:300].mean())) < 2
    assert torch.equal(deblur(liver), liver)


def test_tissue_at_the_border_metal_and_padding(liver):
    sharp = liver.clone()
    sharp[0, 200:206, 200:206] = 9000
    blurred, sharp = (x[:, 120:331, 130:320].clone() for x in (smeared(sharp, 15, 30), sharp))
    blurred[0, :12, :12] = sharp[0, :12, :12] = -3024
    result = MotionDeblur(load_network(BUNDLE))(blurred)
    assert gain_db(result, blurred, sharp) > 6 and (result[0, :12, :12] == -3024).all()
    echoes = ndimage.uniform_filter((result - sharp)[0].numpy(), 5)[:70, 15:]
    assert np.abs(echoes[15:]).max() < 25
    assert float(result[0, 78:88, 68:78].sum()) == pytest.approx(float(sharp[0, 78:88, 68:78].sum()), rel=0.05)


def test_metal_that_saturates_does_not_ring(liver):
    sharp = liver[:, 130:386, 130:386].clone()
    sharp[0, 100:112, 100:112] = 12_000
    blurred = smeared(sharp, 15, 30).clamp(max=3071)
    assert gain_db(MotionDeblur(load_network(BUNDLE))(blurred)[:, 140:], blurred[:, 140:], sharp[:, 140:]) > 5


def test_the_generator_is_the_paper_s_at_its_width():
    with torch.device("meta"):
        generator = TranslationGenerator(64)
    assert [layer.out_channels for layer in (*generator.down, *generator.up)] == [
        64,
        128,
        256,
        512,
        512,
        512,
        512,
        512,
        512,
        256,
        128,
        64,
    ]


def test_the_discriminator_learns_that_the_sharp_image_is_real():
    judge, sharp = TranslationDiscriminator(4, 16), 500 * torch.randn(8, 1, 16, 16)
    blurred, optimiser = (
        nn.functional.avg_pool2d(sharp, 3, 1, 1).requires_grad_(),
        torch.optim.Adam(judge.parameters(), 3e-3),
    )
    for _ in range(40):
        optimiser.zero_grad()
        TranslationLoss(judge)(blurred, sharp).backward()
        optimiser.step()
    assert judge(sharp).mean() > 1 and judge(blurred).mean() < -1
    # With no L2 error left, the generator's gradient is the adversarial one alone, and points towards "real".
    gradient = torch.autograd.grad(TranslationLoss(judge)(blurred, blurred.detach()), blurred)[0]
    assert judge(blurred - 100 * gradient / gradient.std()).mean() > judge(blurred).mean()


def test_command_and_stock_runner_agree_and_the_report_lists_each_slice(blurct, tmp_path):
    sharp = (
        torch.from_numpy(anatomy(2, 128, 160) + 300 * ndimage.gaussian_filter(torch.randn(2, 128, 160), 1))
        .float()
        .round()
    )
    source = write_series(tmp_path / "in", torch.cat([sharp[:1], smeared(sharp[1:].mT, 11, 30).mT]).numpy())
    assert "1 of 2 slices" in blurct("motion", source, tmp_path / "ours", "--report", tmp_path / "r.html").stderr
    command = [sys.executable, "-m", "monai.bundle", "run", "--config_file", CONFIGS / "inference.json"]
    subprocess.run(
        [*command, "--bundle_root", BUNDLE, "--dataset_dir", "in", "--output_dir", "stock"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    before, after, page = hounsfield(source), hounsfield(tmp_path / "ours"), (tmp_path / "r.html").read_text()
    np.testing.assert_array_equal(hounsfield(tmp_path / "stock"), after)
    assert np.array_equal(before[0], after[0]) and gain_db(*map(torch.from_numpy, (after[1], before[1])), sharp[1]) > 3
    assert (
        "left alone" in page and " px at " in page and "sha256" in headers(tmp_path / "ours")[0].DerivationDescription
    )


def test_a_given_smear_is_removed_at_any_size(blurct, tmp_path):
    source = write_series(tmp_path / "in", anatomy(1, 37, 29))
    blurct("simulate", "motion", source, tmp_path / "moved", "--length", 7, "--angle", 60, "--noise-hu", 2)
    assert "both" in blurct("motion", tmp_path / "moved", tmp_path / "out", "--length", 7, exit_code=2).stderr
    blurct("motion", tmp_path / "moved", tmp_path / "out", "--length", 7, "--angle", 60)
    assert gain_db(*(read_scan(tmp_path / name) for name in ("out", "moved", "in"))) > 3


@pytest.mark.parametrize(("method", "trained"), [("model", {"model"}), ("gan", {"generator", "discriminator"})])
def test_training_changes_the_method_s_own_networks(method, trained, tmp_path):
    paths = {
        "dataset_dir": str(write_series(tmp_path / "in")),
        "output_dir": str(tmp_path / "run"),
        "initial_weights": str(BUNDLE / "models/model.pt"),
    }
    workflow("train", method=method, epochs=1, epoch_length=2, batch_size=2, patch_px=64, workers=0, **paths).run()
    before, after = (torch.load(path) for path in (BUNDLE / "models/model.pt", tmp_path / "run/model.pt"))
    assert {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])} == trained


def test_the_paper_s_overlay_builds():
    with torch.device("meta"):
        network = workflow("train", "paper").parser.get_parsed_content("network_def")
    assert sum(p.numel() for p in network.generator.parameters()) > 50e6


def test_fine_tuning_writes_a_bundle_that_runs(blurct, tmp_path):
    source = write_series(tmp_path / "in", anatomy(6, 64, 64), heights=[0, 5, 10, 15, 20, 25])
    blurct("train", "motion", source, tmp_path / "tuned", "--minutes", 0.1)
    report = json.loads((tmp_path / "tuned/docs/fine_tuning.json").read_text())
    assert report["after"] <= report["before"] and report["iterations"] > 0
    blurct(
        "motion",
        source,
        tmp_path / "out",
        "--bundle",
        tmp_path / "tuned",
        "--method",
        "gan",
        "--length",
        5,
        "--angle",
        0,
    )
    assert "+tuned" in headers(tmp_path / "out")[0].DerivationDescription
