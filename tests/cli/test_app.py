import re
import subprocess
import sys

from monai_blurct.data import load_profile
from tests.scans import hounsfield, rms


def test_help_does_not_import_torch():
    script = """
import sys
from typer.testing import CliRunner
from monai_blurct.cli.app import app
for command in ([], ["kernel"], ["calibrate", "pair"]):
    assert CliRunner().invoke(app, [*command, "--help"]).exit_code == 0
print("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


def test_demo_reports_what_its_files_show_and_can_be_run_again(blurct, tmp_path):
    out = tmp_path / "demo"
    printed = re.search(r"from ([\d.]+) to ([\d.]+) HU", blurct("demo", out).stdout)
    answer = hounsfield(out / "phantom-answer")
    before, after = (rms(hounsfield(out / name) - answer) for name in ("phantom-input", "phantom-converted"))
    assert printed.groups() == (f"{before:.1f}", f"{after:.1f}")
    assert after < 0.4 * before
    assert hounsfield(out / "ct-converted").shape == (1, 128, 128)
    assert (out / "before-after.png").read_bytes().startswith(b"\x89PNG")
    blurct("demo", out, exit_code=2)
    blurct("demo", out, "--overwrite")


def test_calibrating_from_single_files(blurct, data, tmp_path):
    pair = data / "pairs/toshiba-chest/fit"
    blurct("calibrate", "pair", min((pair / "FC17").iterdir()), pair / "FC56", tmp_path / "p.json")
    profile = load_profile(tmp_path / "p.json")
    assert (profile.source_kernel, profile.target_kernel) == ("FC17", "FC56")
    assert "from 1 slice of" in profile.origin
    assert (
        "exists" in blurct("calibrate", "pair", pair / "FC17", pair / "FC56", tmp_path / "p.json", exit_code=2).stderr
    )
    other = data / "pairs/philips-skull-phantom/fit/YA"
    assert "same acquisition" in blurct("calibrate", "pair", pair / "FC17", other, tmp_path / "q", exit_code=2).stderr
    assert not (tmp_path / "q").exists()


def test_bundles_are_listed(blurct):
    assert "ct_kernel_synthesis" in blurct("bundles").stdout
