import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch

from monai_blurct.bundle import find_bundle
from monai_blurct.data import ProjectionFile, save_geometry, save_spot, write_projections
from monai_blurct.tomography import DeblurredViews, VoxelGrid, fdk
from tests.micro_scans import CONE, FAN, SPOT, projections, slice_error
from tests.scans import rms, write_series

WIENER = ("--spot-mm", 0.04, "--method", "wiener")


def read(path):
    with ProjectionFile(path) as scan:
        return scan.read(), scan.geometry


@pytest.fixture(scope="module")
def sinogram(tmp_path_factory):
    path = tmp_path_factory.mktemp("fan") / "$scan.npy"
    np.save(path, projections(FAN, SPOT)[:, 0].T.numpy())
    save_geometry(FAN, path.with_suffix(".geometry.yaml"))
    return path


def test_the_command_and_the_bundle_give_the_same_sharper_sinogram(sinogram, blurct, tmp_path):
    result = blurct("source-deblur", sinogram, tmp_path / "a.npy", "--spot-mm", 0.04, "--report", tmp_path / "r.html")
    assert "7.6 pixels was removed by SU-net" in result.stdout and "<img" in (tmp_path / "r.html").read_text()
    lines, geometry = read(tmp_path / "a.npy")
    assert geometry == FAN and np.load(tmp_path / "a.npy").shape == (300, 224)
    assert slice_error(lines) < 0.5 * slice_error(projections(FAN, SPOT))
    root = find_bundle("microct_source_deblur")
    run = [
        sys.executable,
        "-m",
        "monai.bundle",
        "run",
        "--config_file",
        root / "configs/inference.json",
        "--bundle_root",
        root,
    ]
    subprocess.run(
        [*run, "--dataset_dir", sinogram, "--output_dir", tmp_path / "b.npy", "--spot_mm", "0.04"],
        check=True,
        capture_output=True,
    )
    torch.testing.assert_close(read(tmp_path / "b.npy")[0], lines, atol=1e-6, rtol=0)


@pytest.mark.parametrize("spot", ["size", "map", "edges"])
def test_reconstruct_does_both_steps(spot, sinogram, blurct, tmp_path):
    save_spot(SPOT, tmp_path / "spot.nrrd")
    option = {"size": ("--spot-mm", 0.04), "map": ("--spot", tmp_path / "spot.nrrd"), "edges": ("--source-deblur",)}[
        spot
    ]
    blurct("reconstruct", sinogram, tmp_path / "v.npy", "--size", 200, "--voxel-mm", 0.005, *option)
    truth = fdk(projections(), FAN, VoxelGrid((200, 1, 200), 0.005))
    assert rms(np.load(tmp_path / "v.npy").T - truth.numpy()) < 0.6 * slice_error(projections(FAN, SPOT))


@pytest.mark.parametrize("name", ["o.mha", "o.mhd", "o.nrrd", "o.nhdr", "o.tif", "o.npy", "folder"])
def test_each_format_holds_the_views_and_their_geometry(name, blurct, tmp_path):
    write_projections(projections(CONE, SPOT), CONE, tmp_path / "in.mha")
    for again in ((), ("--overwrite",)):
        blurct("source-deblur", tmp_path / "in.mha", tmp_path / name, *WIENER, *again)
    lines, geometry = read(tmp_path / name)
    assert geometry == CONE
    torch.testing.assert_close(lines, DeblurredViews(projections(CONE, SPOT), CONE, SPOT, None).read())
    if name[2:] in ("mha", "mhd", "nrrd", "nhdr"):
        before, after = (sitk.ReadImage(tmp_path / file) for file in ("in.mha", name))
        assert after.GetSpacing() == before.GetSpacing() and after.GetOrigin() == pytest.approx(before.GetOrigin())
        np.testing.assert_array_equal(sitk.GetArrayFromImage(after).T, lines)


@pytest.mark.parametrize("ending", [".npy", ".tif"])
@pytest.mark.parametrize(
    ("settings", "store"),
    [
        ("array_axes: [row, view, column]", lambda views: views.transpose(1, 0, 2)),
        ("axis: horizontal\nmirror: true", lambda views: np.rot90(views[..., ::-1], 1, (1, 2))),
    ],
)
def test_the_output_lies_as_the_input_does(settings, store, ending, blurct, tmp_path):
    np.save(tmp_path / "in.npy", store(projections(CONE, SPOT).numpy().T).copy())
    (tmp_path / "g.yaml").write_text(f"sad_mm: 10\nsdd_mm: 200\npixel_mm: 0.2\narc_deg: 360\n{settings}")
    blurct("source-deblur", tmp_path / "in.npy", tmp_path / f"out{ending}", "--geometry", tmp_path / "g.yaml", *WIENER)
    expected = DeblurredViews(projections(CONE, SPOT), CONE, SPOT, None).read()
    stored = (np.load if ending == ".npy" else tifffile.imread)(tmp_path / f"out{ending}")
    np.testing.assert_allclose(stored, store(expected.numpy().T), atol=1e-5)
    torch.testing.assert_close(read(tmp_path / f"out{ending}")[0], expected)


def test_a_small_spot_returns_the_input_and_says_so(sinogram, blurct, tmp_path):
    assert "unchanged" in blurct("source-deblur", sinogram, tmp_path / "o.npy", "--spot-mm", 0.005).stderr
    np.testing.assert_array_equal(np.load(tmp_path / "o.npy"), np.load(sinogram))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("o.npy", ("--spot-mm", 40), "millimetres"),
        ("o.npy", ("--spot-mm", "nan"), "millimetres"),
        ("o.npy", ("--spot-along-mm", 0.04), "goes with"),
        ("o.npy", ("--spot", "absent.tif"), "absent.tif"),
        ("o.npy", ("--spot-mm", 0.04, "--bundle", find_bundle("ct_motion_deblur")), "for this method"),
        ("o.nii", ("--spot-mm", 0.04), "change the ending"),
    ],
)
def test_bad_input_leaves_nothing(name, options, cause, sinogram, blurct, tmp_path):
    assert cause in blurct("source-deblur", sinogram, tmp_path / name, *options, exit_code=2).stderr
    assert not list(tmp_path.iterdir())


def test_fine_tuning_writes_a_bundle_that_runs(sinogram, blurct, tmp_path):
    for patient in (1, 2):
        write_series(tmp_path / "data" / str(patient), PatientID=f"P{patient}", SeriesInstanceUID=f"1.2.{patient}")
    result = blurct(
        "train", "source-deblur", tmp_path / "data", tmp_path / "tuned", "--minutes", 0.01, "--penumbra-px", 6, 9
    )
    assert "Validation" in result.stdout
    blurct("source-deblur", sinogram, tmp_path / "o.npy", "--spot-mm", 0.04, "--bundle", tmp_path / "tuned")
    assert slice_error(read(tmp_path / "o.npy")[0]) < 0.5 * slice_error(projections(FAN, SPOT))
