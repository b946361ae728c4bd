import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from monai.bundle import ConfigWorkflow, verify_metadata, verify_net_in_out

from monai_blurct.bundle import find_bundle
from monai_blurct.data import load_weights
from monai_blurct.networks import DirectUNet, MoDL
from tests.scans import headers, hounsfield, write_series

BUNDLE = find_bundle("ct_kernel_synthesis")
CONFIGS = BUNDLE / "configs"
TINY = {"epochs": 1, "epoch_length": 2, "batch_size": 2, "patch_px": 32, "workers": 0}


def workflow(*names, kind="train", **overrides):
    files = [str(CONFIGS / f"{name}.json") for name in names]
    made = ConfigWorkflow(files, logging_file=False, workflow_type=kind, bundle_root=str(BUNDLE), **overrides)
    made.initialize()
    return made


def test_metadata_follows_the_schema(data):
    assert verify_metadata(str(CONFIGS / "metadata.json"), str(data / "monai/meta_schema_20240725.json")) is None


def test_the_network_takes_what_the_metadata_says():
    files = {"meta_file": str(CONFIGS / "metadata.json"), "config_file": str(CONFIGS / "inference.json")}
    assert verify_net_in_out("network_def", device="cpu", any=37, **files) is None


@pytest.mark.parametrize(("config", "kind"), [("inference", "infer"), ("train", "train")])
def test_properties_can_be_checked_without_any_data(config, kind):
    assert workflow(config, kind=kind).check_properties() == []


def test_the_stock_runner_gives_the_commands_pixels(blurct, tmp_path, profile_file):
    source = write_series(tmp_path / "in")
    blurct("kernel", source, tmp_path / "ours", "--profile", profile_file)
    (tmp_path / "stock").mkdir()
    command = [sys.executable, "-m", "monai.bundle", "run", "--config_file", CONFIGS / "inference.json"]
    overrides = ["--bundle_root", BUNDLE, "--dataset_dir", "in", "--output_dir", "stock", "--profile", profile_file]
    subprocess.run([*command, *overrides], cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_array_equal(hounsfield(tmp_path / "stock"), hounsfield(tmp_path / "ours"))
    assert headers(tmp_path / "stock")[0].DerivationDescription == headers(tmp_path / "ours")[0].DerivationDescription


@pytest.mark.parametrize(
    ("overlay", "network"),
    [([], MoDL), (["direct_unet"], DirectUNet), (["paper"], lambda: MoDL((64, 128, 256, 512), fixed_weight=0.5))],
)
def test_each_training_config_trains_its_network(tmp_path, overlay, network):
    paths = {"dataset_dir": str(write_series(tmp_path / "in")), "output_dir": str(tmp_path / "run")}
    workflow("train", *overlay, **paths, **TINY).run()
    trained = load_weights(network(), tmp_path / "run/model.pt")
    assert next(value for name, value in trained.state_dict().items() if name.endswith("head.weight")).abs().max() > 0


def test_evaluation_scores_the_shipped_weights_above_the_filter(data, capsys):
    workflow(
        "train", "evaluate", dataset_dir=str(data / "ct/val/chest-b31f-0001"), **{"validation::simulations": 16}
    ).run()
    scores = eval(capsys.readouterr().out.splitlines()[-1])
    assert scores["network"] < 0.95 * scores["linear_filter"]


def test_two_ranks_train_one_model(tmp_path):
    configs = [str(CONFIGS / name) for name in ("train.json", "multi_gpu_train.json")]
    overrides = {"config_file": configs, "dataset_dir": write_series(tmp_path / "in"), "output_dir": "run", **TINY}
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2", "--local-addr=127.0.0.1"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [*launcher, *rendezvous, "-m", "monai.bundle", "run", *(f"--{k}={v}" for k, v in overrides.items())]
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    )
    assert result.returncode == 0, result.stderr
    assert torch.load(tmp_path / "run/checkpoint.pt")["iteration"] == 2


def test_the_wheel_carries_bundles_and_curves(tmp_path):
    root = Path(__file__).parents[2]
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, root],
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "from monai_blurct.cli.app import app\nfor name in 'bundles', 'kernels': app([name], standalone_mode=False)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True
    ).stdout
    packed = tmp_path / "site/monai_blurct/bundles/ct_kernel_synthesis"
    assert str(packed) in printed
    assert "LUNG" in printed
    assert (packed / "models/model.pt").read_bytes() == (BUNDLE / "models/model.pt").read_bytes()
    assert (tmp_path / "site/monai_blurct/metrics/niqe_sharp_ct.json").is_file()
