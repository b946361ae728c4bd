import json
import subprocess
import sys
import time

import pytest
import torch
from monai.bundle import run, verify_metadata

from monai_blurct.bundle import find_bundle, fine_tune, load_network
from monai_blurct.data import read_scan
from tests.scans import anatomy, headers, write_pair, write_series

QUICK = {"epochs": 1, "epoch_length": 40, "batch_size": 2, "patch_px": 48, "workers": 0}


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair(tmp_path / "soft", tmp_path / "sharp")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_pairs_give_a_better_whole_bundle_that_both_runners_accept(pair, blurct, tmp_path, data):
    report = fine_tune("ct_kernel_synthesis", "soft", "tuned", "sharp", **QUICK)
    assert report.after < report.before < report.linear_filter
    assert report.held_out == "1 of one patient's 5 slice positions"
    assert names(tmp_path) == ["sharp", "soft", "tuned"]
    assert json.loads((tmp_path / "tuned/docs/fine_tuning.json").read_text())["after"] == report.after
    assert not any(str(tmp_path) in file.read_text() for file in (tmp_path / "tuned").rglob("*.[jm][sd]*"))
    verify_metadata("tuned/configs/metadata.json", str(data / "monai/meta_schema_20240725.json"))
    blurct("kernel", "soft", "ours", "--bundle", "tuned")
    run(
        config_file="tuned/configs/inference.json",
        bundle_root="tuned",
        dataset_dir="soft",
        output_dir="stock",
        logging_file=False,
    )
    assert torch.equal(read_scan("ours"), read_scan("stock"))
    assert "+tuned." in headers(tmp_path / "ours")[0].DerivationDescription


def test_ruinous_training_hands_back_the_starting_weights(pair, network):
    report = fine_tune(
        "ct_kernel_synthesis", "soft", "tuned", "sharp", learning_rate=0.3, **{**QUICK, "epoch_length": 10}
    )
    assert (report.after, report.best_iteration) == (report.before, 0)
    assert "starting weights were kept" in str(report)
    torch.testing.assert_close(load_network("tuned").state_dict(), network.state_dict(), atol=0, rtol=0)


def test_sharp_scans_alone_and_a_spent_time_budget(pair, blurct, tmp_path):
    printed = blurct("train", "kernel", "sharp", "tuned", "--minutes", 0.001).stdout
    assert "simulated pairs" in printed
    assert " 1 iterations" in printed
    assert "exists" in blurct("train", "kernel", "sharp", "tuned", exit_code=2).stderr
    blurct("train", "kernel", "soft", "tuned", "--target", "sharp", "--minutes", 0.001, "--overwrite")
    assert "profile.json" in names(tmp_path / "tuned/configs")
    assert set(names(find_bundle("ct_kernel_synthesis") / "docs")) < set(names(tmp_path / "tuned/docs"))


def test_a_killed_run_leaves_no_bundle_and_resumes(pair, blurct, tmp_path):
    arguments = ["train", "kernel", "soft", "tuned", "--target", "sharp"]
    checkpoint = tmp_path / ".tuned.blurct-training/checkpoint.pt"
    with subprocess.Popen([sys.executable, "-m", "monai_blurct", *arguments]) as process:
        try:
            while process.poll() is None and not (checkpoint.exists() and torch.load(checkpoint)["iteration"]):
                time.sleep(0.5)
            assert "another process" in blurct(*arguments, exit_code=2).stderr
        finally:
            process.kill()
    assert not (tmp_path / "tuned").exists()
    reached = torch.load(checkpoint)["iteration"]
    assert f"Resumed after iteration {reached}." in blurct(*arguments, "--minutes", 0.01).stdout
    assert names(tmp_path) == ["sharp", "soft", "tuned"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing"], "no such file"),
        (["one"], "too few slices"),
        (["soft", "--target", "one"], "not the same acquisition"),
        (["soft", "--minutes", "0"], "positive"),
    ],
)
def test_bad_data_leaves_nothing(pair, blurct, tmp_path, arguments, cause):
    write_series(tmp_path / "one", anatomy(1))
    assert cause in blurct("train", "kernel", arguments[0], "new/tuned", *arguments[1:], exit_code=2).stderr
    assert names(tmp_path) == ["one", "sharp", "soft"]
