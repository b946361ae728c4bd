import json
import subprocess
import sys

import numpy as np
import pytest

from monai_blurct.data import read_scan, write_scan
from monai_blurct.deploy.recipe import Recipe
from monai_blurct.deploy.worker import Worker
from tests.nodes import HOST, free_port, series
from tests.scans import headers, hounsfield, write_series


def torchrun(*arguments):
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc_per_node=2",
        f"--master-addr={HOST}",
        f"--local-addr={HOST}",
    ]
    return subprocess.run(
        [*launcher, f"--master-port={free_port()}", *map(str, arguments)], capture_output=True, text=True, timeout=300
    )


def entries(folder):
    return json.loads((folder / "summary.json").read_text())["series"]


@pytest.fixture
def archive(tmp_path):
    """Four good series, of which two share a folder and one spans two; a volume; another kernel; a damaged series."""
    root = tmp_path / "archive"
    spanning, damaged = series(root / "a", 1, 4), series(root / "b", 5)
    spanning[0].rename(root / "a" / "stray.dcm"), damaged[1].write_bytes(damaged[1].read_bytes()[:300])
    series(root / "a", 2), series(root / "b", 6, ConvolutionKernel="BONE"), (root / "notes.txt").write_text("text")
    for number in (3, 4):
        write_series(root / "mixed", prefix=f"{number}-", SeriesInstanceUID=f"1.2.99.{number}")
    write_scan(read_scan(root / "a" / "s2"), root / "volume.nii.gz")
    return root


def test_two_ranks_give_what_one_gives_each_series_once(archive, blurct, profile_file, tmp_path):
    command = ("kernel", "--profile", profile_file)
    one = blurct("batch", archive, tmp_path / "one", *command, exit_code=1).stdout
    two = torchrun("-m", "monai_blurct", "batch", archive, tmp_path / "two", *command)
    for printed in (one, two.stdout):
        assert printed.count("5 converted, 0 already done, 1 skipped, 1 failed") == 1 and "s5/1.dcm" in printed, (
            two.stderr
        )
    converted = [entry for entry in entries(tmp_path / "two") if entry["state"] == "converted"]
    assert {entry["rank"] for entry in converted} == {0, 1}
    for name in (entry["output"] for entry in converted):
        np.testing.assert_allclose(
            read_scan(tmp_path / "one" / name), read_scan(tmp_path / "two" / name), atol=1e-3 * name.endswith("gz")
        )
    uids = [
        [image.SOPInstanceUID for folder in sorted((tmp_path / name).rglob("series*")) for image in headers(folder)]
        for name in ("one", "two")
    ]
    assert uids[0] == uids[1] and len(set(uids[0])) == 4 + 3 * 3

    (archive / "b" / "s5" / "1.dcm").unlink(), (archive / "a" / "s2" / "2.dcm").unlink()
    assert (
        "2 converted, 4 already done, 1 skipped, 0 failed"
        in blurct("batch", archive, tmp_path / "two", *command).stdout
    )
    assert len(hounsfield(next((tmp_path / "two" / "a" / "s2").iterdir()))) == 2


@pytest.mark.parametrize(
    ("output", "command", "cause"),
    [("archive/out", "motion", "overlaps"), (".", "motion", "empty folder"), ("out", "mesh", "must be kernel")],
)
def test_bad_arguments(output, command, cause, archive, blurct, tmp_path):
    assert cause in blurct("batch", archive, tmp_path / output, command, exit_code=2).stderr


def test_a_crash_is_reported_and_the_worker_comes_back(tmp_path):
    worker = Worker(
        {"spot": Recipe("cbct_focal_spot_deconvolution", {"spot_mm": [1, 1], "sad_mm": 500, "sdd_mm": 1000})}
    )
    worker.start()
    worker._process.kill()
    assert worker._answer().kind == "crashed"
    assert (
        worker.convert("spot", series(tmp_path, 1, 8), tmp_path / "out").kind == "done"
        and len(hounsfield(tmp_path / "out")) == 8
    )
    worker.close()
