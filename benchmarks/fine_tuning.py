"""Five minutes of ``blurct train`` on the Toshiba fit slices, from weights that never saw a real pair."""

import shutil
import tempfile
import time
from pathlib import Path

from benchmarks.common import DATA, ROOT, blurct, read_pair, rmse, scored_pixels, table
from monai_blurct.bundle import find_bundle, load_network
from monai_blurct.calibration import calibrate_pair
from monai_blurct.data import read_scan
from monai_blurct.transforms import KernelSynthesis


def main() -> None:
    pair, fit, test = (
        DATA / "pairs/toshiba-chest",
        read_pair("toshiba-chest", "fit"),
        read_pair("toshiba-chest", "test"),
    )
    profile, scored = calibrate_pair(fit["FC17"], fit["FC56"]), scored_pixels(test["FC17"].as_tensor()[0])
    with tempfile.TemporaryDirectory() as name:
        start, tuned, output = (Path(name, part) for part in ("start", "tuned", "output"))
        shutil.copytree(find_bundle("ct_kernel_synthesis"), start)
        shutil.copyfile(ROOT / "benchmarks/weights/simulation_only.pt", start / "models/model.pt")
        started = time.perf_counter()
        printed = blurct(
            "train",
            "kernel",
            pair / "fit/FC17",
            tuned,
            "--target",
            pair / "fit/FC56",
            "--minutes",
            5,
            "--bundle",
            start,
        )
        minutes = (time.perf_counter() - started) / 60
        blurct("kernel", pair / "test/FC17", output, "--bundle", tuned)
        results = {
            "linear filter": KernelSynthesis(profile)(test["FC17"]),
            "before": KernelSynthesis(profile, load_network(start))(test["FC17"]),
            f"after {minutes:.1f} minutes": read_scan(output),
        }
    errors = {label: rmse(result, test["FC56"], scored) for label, result in results.items()}
    rows = [[label, error, f"{1 - error / errors['linear filter']:.1%}"] for label, error in errors.items()]
    table("Fine-tuning, FC17 to FC56", ["", "RMSE on the test slices, HU", "below the linear filter"], rows)
    print("\n" + printed.splitlines()[0])
