"""The command against the stock runner, and the output against the validators."""

import shutil
import sys
import tempfile
from pathlib import Path

import torch
from monai.bundle import ConfigWorkflow, verify_metadata

from benchmarks.common import DATA, blurct, run, table
from monai_blurct.bundle import find_bundle
from monai_blurct.data import read_scan
from tests.scans import validator_errors


def main() -> None:
    pair, bundle = DATA / "pairs/toshiba-chest", find_bundle("ct_kernel_synthesis")
    source, configs = pair / "test/FC17", bundle / "configs"
    with tempfile.TemporaryDirectory() as name:
        profile, ours, stock = (Path(name, part) for part in ("profile.json", "ours", "stock"))
        blurct("calibrate", "pair", pair / "fit/FC17", pair / "fit/FC56", profile)
        blurct("kernel", source, ours, "--profile", profile)
        overrides = ["--bundle_root", bundle, "--dataset_dir", source, "--output_dir", stock, "--profile", profile]
        run(sys.executable, "-m", "monai.bundle", "run", "--config_file", configs / "inference.json", *overrides)
        rows = [["Command and stock runner give the same pixels", torch.equal(read_scan(ours), read_scan(stock))]]
        if shutil.which("dciodvfy"):
            old, new = ({e for file in f.iterdir() for e in validator_errors("dciodvfy", file)} for f in (source, ours))
            rows.append(["dciodvfy errors that the source lacked", len(new - old)])
        else:
            rows.append(["dciodvfy", "not installed"])
    verify_metadata(str(configs / "metadata.json"), str(DATA / "monai/meta_schema_20240725.json"))
    rows.append(["verify_metadata", "passed"])
    for config, kind in (("inference.json", "infer"), ("train.json", "train")):
        workflow = ConfigWorkflow(
            str(configs / config), logging_file=False, workflow_type=kind, bundle_root=str(bundle)
        )
        workflow.initialize()
        rows.append([f"check_properties, {config}", workflow.check_properties() or "passed"])
    table("Conformance", ["check", "result"], rows)
