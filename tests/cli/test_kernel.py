import hashlib
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from pydicom import uid
from pydicom.data import get_testdata_file

from monai_blurct.bundle import find_bundle
from monai_blurct.data import read_scan
from monai_blurct.transforms import KernelSynthesis
from tests.scans import anatomy, headers, hounsfield, write_series


@pytest.fixture
def kernel(blurct, profile_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments, **options: blurct("kernel", "--profile", profile_file, *arguments, **options)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("method", ["modl", "ratio"])
def test_converts_as_the_transform_does_and_names_its_weights(kernel, tmp_path, profile, network, method):
    source = write_series(tmp_path / "in")
    before = snapshot(source)
    result = kernel("in", "out", "--method", method)
    assert (result.stdout, result.stderr) == ("Wrote out\n", "")
    expected = KernelSynthesis(profile, network if method == "modl" else None)(read_scan(source))
    np.testing.assert_allclose(hounsfield(tmp_path / "out"), expected[0].numpy().T, atol=0.51)
    digest = hashlib.sha256((find_bundle("ct_kernel_synthesis") / "models/model.pt").read_bytes()).hexdigest()
    assert (digest[:16] in headers(tmp_path / "out")[0].DerivationDescription) == (method == "modl")
    assert snapshot(source) == before


def test_between_formats(kernel, tmp_path):
    write_series(tmp_path / "in")
    kernel("in", "a.nii.gz")
    assert "kernel is SHARP" in kernel("a.nii.gz", "b.mhd", exit_code=2).stderr
    kernel("a.nii.gz", "b.mhd", "--force")
    kernel("b.mhd", "new/lung_1.5mm", "--force")
    torch.testing.assert_close(read_scan("new/lung_1.5mm").affine, read_scan("in").affine)


def test_names_and_descriptions_stay_text(kernel, tmp_path):
    write_series(tmp_path / "$in @x", SeriesDescription="$1/0")
    kernel("$in @x", "@out #1", "--series", "$1/0")
    assert len(headers(tmp_path / "@out #1")) == 3


def test_several_series_are_listed_picked_or_all_converted(kernel, tmp_path):
    for number, name in ((2, "SOFT"), (3, "BONE"), (4, "SOFT")):
        tags = {"SeriesInstanceUID": f"1.2.{number}", "SeriesNumber": number, "ConvolutionKernel": name}
        write_series(tmp_path / "in", anatomy(number), prefix=f"{number}-", **tags)
    shutil.copy(get_testdata_file("MR_small.dcm"), tmp_path / "in")
    listing = kernel("in", "out", exit_code=2).stderr
    assert all(word in listing for word in ("4 series", "--series", "--all", "1.2.3", "BONE", "MR"))
    kernel("in", "one", "--series", "4")
    assert len(headers(tmp_path / "one")) == 4
    assert kernel("in", "each", "--all").stderr.count("Skipped") == 2
    assert {path.name: len(headers(path)) for path in (tmp_path / "each").iterdir()} == {"series2": 2, "series4": 4}


def test_phases_stay_apart_in_dicom_and_get_a_volume_each(kernel, tmp_path):
    for phase in (1, 2):
        write_series(tmp_path / "in", anatomy(2) + 100 * phase, prefix=f"{phase}-", AcquisitionNumber=phase)
    kernel("in", "out")
    kernel("in", "out.nrrd")
    assert sorted(ds.InstanceNumber for ds in headers(tmp_path / "out")) == [1, 2, 3, 4]
    for phase in (1, 2):
        converted = read_scan("out", phase=phase)
        assert (converted - read_scan(f"out_phase{phase}.nrrd")).abs().max() <= 0.5
        assert abs(float((converted - read_scan("in", phase=phase)).mean())) < 1


def series(**options):
    return lambda folder: write_series(folder, **options)


def edited(edit):
    return series(edit=lambda ds, index: index == 2 and edit(ds))


def truncated(folder):
    last = write_series(folder) / "2.dcm"
    last.write_bytes(last.read_bytes()[:-100])


def lying_jpeg_2000(ds):
    ds.compress(uid.JPEG2000Lossless)
    ds.Rows = 4000


BAD_INPUT = {
    "missing": (lambda folder: None, "no such file"),
    "empty": (lambda folder: folder.mkdir(), "no DICOM"),
    "truncated": (truncated, "2.dcm: the file is truncated"),
    "mixed series": (edited(lambda ds: setattr(ds, "SeriesInstanceUID", "1.9")), "2 series"),
    "MR": (lambda folder: shutil.copy(get_testdata_file("MR_small.dcm"), folder), "MR, not CT"),
    "localizer": (series(ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]), "localizer"),
    "no spacing": (edited(lambda ds: delattr(ds, "PixelSpacing")), "PixelSpacing"),
    "zero spacing": (series(PixelSpacing=[0, 0]), "PixelSpacing"),
    "no position": (edited(lambda ds: delattr(ds, "ImagePositionPatient")), "ImagePositionPatient"),
    "NaN slope": (edited(lambda ds: setattr(ds, "RescaleSlope", float("nan"))), "RescaleSlope"),
    "iodine map": (series(RescaleType="MGML"), "not HU"),
    "absurd size": (series(Rows=65535, Columns=65535), "limit"),
    "absurd frames": (series(NumberOfFrames=2_000_000_000), "limit"),
    "too few rows": (series(Rows=20), "bytes of pixels"),
    "compressed size": (edited(lying_jpeg_2000), "4000 x 48"),
    "other kernel": (series(ConvolutionKernel="BONE"), "--force"),
    "one slice in another kernel": (edited(lambda ds: setattr(ds, "ConvolutionKernel", "BONE")), "BONE"),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_gets_its_cause_and_leaves_nothing(kernel, tmp_path, case):
    prepare, cause = BAD_INPUT[case]
    prepare(tmp_path / "in")
    before = snapshot(tmp_path)
    result = kernel("in", "new/out", exit_code=2)
    assert result.stderr.startswith("Error: in")
    assert cause in result.stderr
    assert (result.stdout, snapshot(tmp_path)) == ("", before)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["taken"], "already exists"),
        (["in", "--overwrite"], "overlaps the input"),
        (["in/sub"], "overlaps the input"),
        ([".", "--overwrite"], "overlaps the input"),
        (["taken/file/out"], "not a folder"),
        (["out.png"], "cannot be written"),
        (["out.nii"], "uneven"),
        (["out", "--device", "abacus"], "device"),
        (["out", "--series", "7"], "no series match"),
        (["out", "--profile", "taken/file"], "broken profile"),
        (["out", "--all", "--profile", "taken/file"], "broken profile"),
        (["out", "--bundle", "taken"], "not a bundle"),
    ],
)
def test_bad_options(kernel, tmp_path, arguments, cause):
    write_series(tmp_path / "in", heights=[0, 2, 6])
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/file").write_text("{")
    before = snapshot(tmp_path)
    assert cause in kernel("in", *arguments, exit_code=2).stderr
    assert snapshot(tmp_path) == before


class LeavesATrace:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda weights: {**weights, "unroll_context": torch.zeros(2, 2)}, "has shape (2, 2)"),
        (lambda weights: {}, "is missing"),
        (lambda weights: {name: value * torch.nan for name, value in weights.items()}, "NaN"),
        (lambda weights: LeavesATrace(), "more than tensors"),
    ],
)
def test_wrong_weights(kernel, tmp_path, spoil, cause):
    write_series(tmp_path / "in")
    path = shutil.copytree(find_bundle("ct_kernel_synthesis"), tmp_path / "bundle") / "models/model.pt"
    torch.save(spoil(torch.load(path)), path)
    assert cause in kernel("in", "out", "--bundle", "bundle", exit_code=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bundle", "in"]


@pytest.mark.parametrize("output", ["out", "out.nii", "out.nrrd", "out.mha"])
def test_a_write_that_fails_half_way_gives_one_line_and_no_output(tmp_path, profile_file, output):
    write_series(tmp_path / "in")
    script = """
import resource
from monai_blurct.cli.app import app
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
app()
"""
    command = [sys.executable, "-B", "-c", script, "kernel", "in", output, "--profile", profile_file]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1), result.stderr
    assert "cannot be written" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
