import shutil

import pytest
import torch
from monai import bundle as monai_bundle
from monai.data import load_net_with_metadata

from monai_blurct.bundle import find_bundle, load_network, shipped_bundles
from monai_blurct.bundle.exporting import SIZES, example_inputs
from tests.deploy.test_batch import torchrun
from tests.scans import anatomy, write_series

LEARNED = ["ct_kernel_synthesis", "ct_motion_deblur", "microct_source_deblur"]


def files(name):
    root = find_bundle(name)
    return {
        "meta_file": str(root / "configs/metadata.json"),
        "config_file": str(root / "configs/inference.json"),
        "bundle_root": str(root),
    }


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in LEARNED), ("ct_motion_deblur", {"method": "gan"})]
)
@torch.no_grad()
def test_ckpt_export_gives_the_same_outputs_at_two_sizes(name, options, tmp_path):
    weights = str(find_bundle(name) / "models/model.pt")
    monai_bundle.ckpt_export(
        "network_def", filepath=str(tmp_path / "model.ts"), ckpt_file=weights, **files(name), **options
    )
    exported, network = load_net_with_metadata(str(tmp_path / "model.ts"))[0], load_network(name, **options)
    for inputs in (example_inputs(network, size) for size in SIZES):
        torch.testing.assert_close(exported(*inputs), network(*inputs), atol=0.01, rtol=1e-4)
        assert (network(*inputs) - inputs[0][:, :1]).abs().max() > 0.1


@pytest.mark.parametrize("name", LEARNED)
def test_monai_loads_the_trained_network(name, tmp_path):
    shutil.copytree(find_bundle(name), tmp_path / name)
    loaded = monai_bundle.load(name=name, bundle_dir=tmp_path, workflow_type="inference", device="cpu")
    torch.testing.assert_close(loaded.state_dict(), load_network(name).state_dict())


@pytest.mark.parametrize("name", shipped_bundles())
def test_monais_checks_pass(name, data):
    monai_bundle.verify_metadata(
        meta_file=files(name)["meta_file"], filepath=str(data / "monai/meta_schema_20240725.json")
    )
    monai_bundle.verify_net_in_out("network_def", device="cpu", any=40, **files(name))
    workflow = monai_bundle.ConfigWorkflow(
        files(name)["config_file"],
        files(name)["meta_file"],
        logging_file=False,
        workflow_type="infer",
        bundle_root=files(name)["bundle_root"],
    )
    workflow.initialize()
    assert workflow.check_properties() == []


@pytest.mark.parametrize(
    "arguments",
    [
        ("microct_source_deblur", "n.onnx"),
        ("ct_motion_deblur", "n.onnx", "--method", "gan"),
        ("ct_kernel_synthesis", "n.ts"),
    ],
)
def test_the_export_command(arguments, blurct, tmp_path):
    assert (
        "differs from the original by at most"
        in blurct("export", arguments[0], tmp_path / arguments[1], *arguments[2:]).stdout
    )
    assert (tmp_path / arguments[1]).stat().st_size > 10**5


@pytest.mark.parametrize(
    ("name", "cause"), [("ct_kernel_synthesis", "complex"), ("cbct_deblurtomo", "no trained network")]
)
def test_what_cannot_be_exported_says_why(name, cause, blurct, tmp_path):
    assert cause in blurct("export", name, tmp_path / "n.onnx", exit_code=2).stderr and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options"),
    [("ct_motion_deblur", ("--method", "gan")), ("microct_source_deblur", ("--radiograph_share", 0))],
)
def test_training_on_two_ranks(name, options, tmp_path):
    root = find_bundle(name)
    configs = [str(root / "configs" / config) for config in ("train.json", "multi_gpu_train.json")]
    sizes = (
        "--epochs",
        1,
        "--epoch_length",
        2,
        "--batch_size",
        1,
        "--workers",
        0,
        "--initial_weights",
        root / "models/model.pt",
    )
    folders = (
        "--bundle_root",
        root,
        "--dataset_dir",
        write_series(tmp_path / "data", anatomy(2, 170, 170)),
        "--output_dir",
        tmp_path / "run",
    )
    run = torchrun("-m", "monai.bundle", "run", "--config_file", configs, *folders, *sizes, *options)
    assert run.returncode == 0, run.stderr[-3000:]
    before, after = (torch.load(folder / "model.pt") for folder in (root / "models", tmp_path / "run"))
    assert 0 < max(float((after[key] - before[key]).abs().max()) for key in before) < 0.01
