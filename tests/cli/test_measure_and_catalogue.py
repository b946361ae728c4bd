import json

import numpy as np
import pytest

from monai_blurct.data import kernel_catalogue, load_mtf
from monai_blurct.physics import ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image
from tests.scans import headers, hounsfield, write_series


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wire_series(folder, kernel, header):
    image = disc_image([Disc((1.1, -2.2), 0.05, 250_000)], 128, 0.3, load_mtf(kernel), background_hu=0)
    return write_series(folder, image.numpy()[None], PixelSpacing=[0.3, 0.3], ConvolutionKernel=header)


def mtf50(blurct, path):
    return json.loads(blurct("measure", "mtf", path, "--wire", "--json").stdout)["mtf50"]


def test_the_source_kernel_comes_from_the_header(blurct, tmp_path):
    wire_series(tmp_path / "in", "B40", "B40f")
    blurct("kernel", "in", "sharp", "--to", "B70s")
    assert mtf50(blurct, "sharp") == pytest.approx(0.75, rel=0.05)
    blurct("kernel", "sharp", "soft.nrrd", "--to", "soft")
    blurct("kernel", "soft.nrrd", "again", "--to", "soft")
    assert mtf50(blurct, "again") == pytest.approx(0.30, rel=0.03)
    assert headers(tmp_path / "again")[0].ConvolutionKernel == "blurct-soft"


def test_an_unknown_kernel_is_calibrated_on_a_phantom_and_then_converted(blurct, tmp_path):
    wire_series(tmp_path / "in", "D45", "Hr60")
    assert "blurct calibrate" in blurct("kernel", "in", "out", "--to", "LUNG", exit_code=2).stderr
    assert "Hr60, MTF50 0.5" in blurct("calibrate", "phantom", "in", "hr60.json", "--plot", "hr60.svg").stdout
    (tmp_path / "mine.csv").write_text("0;100\n2;84\n4;50\n6;21\n8;6\n12;0\n")
    assert "--unit" in blurct("kernel", "in", "out", "--from", "hr60.json", "--to", "mine.csv", exit_code=2).stderr
    blurct("calibrate", "phantom", "mine.csv", "mine.json", "--unit", "lp/cm")
    assert blurct("kernel", "in", "out", "--from", "hr60.json", "--to", "mine.json").stderr == ""
    assert mtf50(blurct, "out") == pytest.approx(0.4, rel=0.03)
    assert "<svg" in (tmp_path / "hr60.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "either --profile"),
        (["--to", "B70", "--profile", "p.json"], "either --profile"),
        (["--to", "$1/0"], "not in the catalogue"),
        (["--to", "FC56"], "only relative"),
        (["--to", "missing.csv"], "cannot be read"),
    ],
)
def test_kernel_choices_that_cannot_work(blurct, tmp_path, arguments, cause):
    write_series(tmp_path / "in", ConvolutionKernel="STD+")
    assert cause in blurct("kernel", "in", "out", *arguments, exit_code=2).stderr


def test_all_takes_each_known_kernel_to_the_target(blurct, tmp_path):
    for number, name in enumerate(["B30f", "LUNG", "Qr40", "B70f"], start=1):
        tags = {"SeriesInstanceUID": f"1.2.{number}", "SeriesNumber": number, "ConvolutionKernel": name}
        write_series(tmp_path / "in", prefix=name, **tags)
    assert "LUNG is an estimate" in blurct("kernel", "in", "out", "--to", "B70", "--all").stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["series1", "series2"]


def test_kernels_says_where_each_comes_from(blurct):
    listing = blurct("kernels").stdout
    assert all(f"{entry.evidence:<10}" in listing and entry.origin in listing for entry in kernel_catalogue())


def test_noise_comparison_and_quality(blurct, tmp_path):
    write_series(tmp_path / "a", ct_noise((2, 128, 128), (0.6, 0.6), load_mtf("B30"), 10).numpy())
    write_series(tmp_path / "b", hounsfield(tmp_path / "a") + 4)
    noise = json.loads(blurct("measure", "nps", "a", "--json", "--plot", "nps.png").stdout)
    frequency, power = np.array(noise["frequency_per_mm"]), np.array(noise["nps_hu2_mm2"])
    assert np.trapezoid(2 * np.pi * frequency * power, frequency) == pytest.approx(100, rel=0.06)
    assert "RMSE (HU): 4\n" in blurct("measure", "compare", "b", "a").stdout
    same = json.loads(blurct("measure", "compare", "a", "a", "--json").stdout)
    assert (same["psnr"], same["ssim"], same["fsim"]) == (None, pytest.approx(1), pytest.approx(1))
    assert json.loads(blurct("measure", "quality", "a", "--json").stdout).keys() == {"piqe", "niqe", "dct_sharpness"}
    assert "exists" in blurct("measure", "nps", "a", "--plot", "nps.png", exit_code=2).stderr
    assert "Error: a: no wire" in blurct("measure", "mtf", "a", "--wire", exit_code=2).stderr


def test_a_qa_folder_whose_slices_are_series_of_their_own(blurct, data):
    figures = json.loads(blurct("measure", "mtf", data / "phantoms/ge-qa", "--edge", "--json").stdout)
    assert figures["mtf50"] == pytest.approx(0.39, rel=0.12)
