import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch
from monai.bundle import ConfigWorkflow, verify_metadata

from monai_blurct.bundle import find_bundle
from monai_blurct.data import read_psf, read_scan, read_spot
from monai_blurct.metrics import measure_mtf, measure_nps
from tests.scans import headers, hounsfield, write_series

BUNDLE = find_bundle("cbct_focal_spot_deconvolution")
SPOT = ("--spot-mm", 2, 2, "--sad-mm", 500, "--sdd-mm", 1000)


def test_the_bundle_follows_monai_s_rules(data):
    assert verify_metadata(str(BUNDLE / "configs/metadata.json"), str(data / "monai/meta_schema_20240725.json")) is None
    workflow = ConfigWorkflow(str(BUNDLE / "configs/inference.json"), logging_file=False, workflow_type="infer")
    workflow.initialize()
    assert workflow.check_properties() == []


def test_the_stock_runner_gives_the_command_s_pixels(blurct, tmp_path):
    source = write_series(tmp_path / "in")
    blurct("deconvolve", source, tmp_path / "ours", *SPOT, "--epsilon", 0.1)
    command = [sys.executable, "-m", "monai.bundle", "run", "--config_file", BUNDLE / "configs/inference.json"]
    options = ["--spot_mm", "[2,2]", "--sad_mm", "500", "--sdd_mm", "1000", "--epsilon", "0.1"]
    subprocess.run(
        [*command, "--bundle_root", BUNDLE, "--dataset_dir", "in", "--output_dir", "stock", *options],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    np.testing.assert_array_equal(hounsfield(tmp_path / "stock"), hounsfield(tmp_path / "ours"))
    assert not np.array_equal(hounsfield(source), hounsfield(tmp_path / "ours"))
    assert "Focal-spot deconvolution" in headers(tmp_path / "ours")[0].DerivationDescription


@pytest.mark.parametrize("ending", ["nrrd", "nii.gz"])
def test_from_a_ball_to_a_sharper_scan(ending, blurct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blurct("simulate", "ball", "ball.tif", "--spot-mm", 0.5, 0.9, "--size", 128)
    blurct("calibrate", "spot", "ball.tif", "spot.mha", "--ball-mm", 1, "--sod-mm", 69.4, "--sdd-mm", 625.5)
    scanner = ("--sad-mm", 300, "--sdd-mm", 600, "--pixel-mm", 0.2, "--detector-px", 40, 40, "--views", 60)
    blurct(
        "simulate",
        "scan",
        "balls",
        "p.mha",
        *scanner,
        "--spot-mm",
        0.5,
        0.9,
        "--radius-mm",
        1.2,
        "--truth",
        "truth.mha",
    )
    blurct("reconstruct", "p.mha", "raw.mha")
    assert (
        "varies by"
        in blurct("calibrate", "psf", f"k.{ending}", "--spot", "spot.mha", "--geometry", "p.geometry.yaml").stdout
    )
    assert read_psf(f"k.{ending}").rotation_axis == 2
    errors = [(read_scan("raw.mha") - read_scan("truth.mha")).norm()]
    for axis in ((), ("--rotation-axis", 2)):
        blurct(
            "deconvolve",
            "raw.mha",
            "out.mha",
            "--psf",
            f"k.{ending}",
            "--epsilon",
            0.002,
            *axis,
            "--report",
            "r.html",
            "--overwrite",
        )
        errors.append((read_scan("out.mha") - read_scan("truth.mha")).norm())
    assert errors[1] < 0.7 * errors[0] and errors[1] < 0.7 * errors[2]


def test_the_catphan_gets_sharper_at_its_noise(data, blurct, tmp_path):
    source = data / "phantoms/catphan-cbct"
    blurct("deconvolve", source, tmp_path / "out", "--spot-mm", 1, 1, "--sad-mm", 1000, "--sdd-mm", 1498.5)
    before, after = read_scan(source), read_scan(tmp_path / "out")
    assert measure_mtf(after, "edge").mtf50 > 1.02 * measure_mtf(before, "edge").mtf50
    assert measure_nps(after, 32).std_hu < 1.05 * measure_nps(before, 32).std_hu
    assert abs(float((after - before).mean())) < 0.1 and torch.equal(after.affine, before.affine)


def test_a_map_without_a_scale_or_with_a_background(tmp_path):
    axis = np.arange(-40, 41)
    tifffile.imwrite(
        tmp_path / "s.tif", (300 + 2000 * 0.5 ** ((axis[:, None] / 10) ** 2 + (axis / 5) ** 2)).astype(np.uint16)
    )
    assert read_spot(tmp_path / "s.tif", 0.01).fwhm_mm == pytest.approx((0.1, 0.2), rel=0.02)
    with pytest.raises(ValueError, match="--spot-pixel-mm"):
        read_spot(tmp_path / "s.tif")
    np.savez(tmp_path / "s.npz", data=np.array([{}]))
    with pytest.raises(ValueError, match="unreadable"):
        read_spot(tmp_path / "s.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "give either --psf"),
        (SPOT[:3], "give either --psf"),
        ((*SPOT, "--psf", "k.nrrd"), "give either --psf"),
        ((*SPOT, "--sdd-mm", 400), "swapped"),
        (("--psf", "absent.nrrd"), "absent.nrrd"),
        ((*SPOT, "--noise-increase", -1), "0 or more"),
        (SPOT, "no 3D volume"),
    ],
)
def test_bad_input_leaves_nothing(options, cause, blurct, tmp_path):
    source = write_series(tmp_path / "in", heights=[0, 2, 7] if cause == "no 3D volume" else None)
    assert cause in blurct("deconvolve", source, tmp_path / "out", *options, exit_code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
