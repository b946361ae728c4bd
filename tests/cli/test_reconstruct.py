from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from scipy import io, ndimage

from monai_blurct.data import read_geometry, read_scan, write_projections
from monai_blurct.tomography import VoxelGrid, project_solids
from tests.cone_scans import BALLS, error_in_water, scanner

SMALL = scanner(detector_px=(64, 60), pixel_mm=2.5)
GRID = ("--size", 40, "--voxel-mm", 2.4)
CYLINDER = "sad_mm: 308.7\nsdd_mm: 457.7\npixel_mm: 0.3703\nangles_deg: from-names\n"


def array(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


@pytest.fixture(scope="module")
def views(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "views.mha"
    write_projections(project_solids(BALLS, SMALL, 2), SMALL, path)
    return path


@pytest.mark.parametrize(
    "method", [("fdk", "--filter", "cosine"), ("sart-tv", "--iterations", 4), ("asd-pocs", "--iterations", 6)]
)
def test_each_method_gives_the_balls(method, views, blurct, tmp_path):
    result = blurct(
        "reconstruct", views, tmp_path / "v.nii.gz", *GRID, "--method", *method, "--report", tmp_path / "r.html"
    )
    assert error_in_water(array(tmp_path / "v.nii.gz").T, VoxelGrid(40, 2.4)) < 0.02
    assert "Note" not in result.stderr and (tmp_path / "r.html").read_text().count("<img") == 2


def test_a_ct_volume_comes_back_in_hu_the_right_way_round(blurct, tmp_path):
    blurct("simulate", "phantom", "balls", tmp_path / "ct.nii.gz", "--size", 40, "--voxel-mm", 2.4)
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(tmp_path / "ct.nii.gz"), "SRA"), tmp_path / "turned.nrrd")
    blurct(
        "simulate",
        "scan",
        tmp_path / "turned.nrrd",
        tmp_path / "p.tif",
        "--views",
        90,
        "--photons",
        1e6,
        "--intensities",
    )
    for name in ("dicom", "hu.tif"):
        blurct("reconstruct", tmp_path / "p.tif", tmp_path / name, *GRID, "--water-per-mm", 0.02)
    before, after = read_scan(tmp_path / "ct.nii.gz"), read_scan(tmp_path / "dicom")
    torch.testing.assert_close(after.affine, before.affine, atol=1e-3, rtol=0)
    inside = torch.from_numpy(ndimage.binary_erosion(before[0] > -500, iterations=2))
    assert (after - before)[0][inside].abs().mean() < 25 and (after - before)[0][inside].mean().abs() < 5
    np.testing.assert_allclose(tifffile.imread(tmp_path / "hu.tif").T, after[0], atol=0.51)


def test_a_simulated_phantom_reconstructs_to_its_truth(blurct, tmp_path):
    blurct("simulate", "scan", "shepp-logan", tmp_path / "p.npy", "--beam", "fan", "--truth", tmp_path / "t.mha")
    blurct("reconstruct", tmp_path / "p.npy", tmp_path / "v.mha")
    assert np.corrcoef(array(tmp_path / "v.mha").ravel(), array(tmp_path / "t.mha").ravel())[0, 1] > 0.97


def test_a_wrong_centre_is_noticed_and_then_corrected(blurct, tmp_path):
    write_projections(project_solids(BALLS, replace(SMALL, detector_offset_mm=(-7.5, 0))), SMALL, tmp_path / "p.npy")
    assert "+3.0" in blurct("reconstruct", tmp_path / "p.npy", tmp_path / "a.mha", *GRID).stderr
    blurct(
        "reconstruct",
        tmp_path / "p.npy",
        tmp_path / "b.mha",
        *GRID,
        "--find-centre",
        "--save-geometry",
        tmp_path / "g.yaml",
    )
    assert error_in_water(array(tmp_path / "b.mha").T, VoxelGrid(40, 2.4)) < 0.01
    blurct("reconstruct", tmp_path / "p.npy", tmp_path / "c.mha", *GRID, "--geometry", tmp_path / "g.yaml")
    np.testing.assert_array_equal(array(tmp_path / "b.mha"), array(tmp_path / "c.mha"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["v.mha", "--size", 9000], "GiB of memory"),
        (["v.mha", "--voxel-mm", 1e-5], "GiB of memory"),
        (["v.mha", "--voxel-mm", 0], "positive"),
        (["v.mha", "--size", 50, "--voxel-mm", 100], "reaches the X-ray source"),
        (["dicom"], "--water-per-mm"),
        (["v.png"], "cannot be written"),
        (["v.mha", "--iterations", 3], "does not apply"),
        (["v.mha", "--cutoff", 2], "Nyquist"),
        (["v.mha", "--geometry", "absent.yaml"], "absent.yaml"),
        (["v.mha", "--save-geometry", "g.xml"], "YAML or JSON"),
        (["v.mha", "--report", "v.mha"], "another output"),
    ],
)
def test_bad_input_leaves_nothing(arguments, cause, views, blurct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in blurct("reconstruct", views, *arguments, exit_code=2).stderr
    assert not list(tmp_path.iterdir())


def test_helsinki_s_scan_gives_its_reference(data, blurct, tmp_path):
    folder = data / "projections/htc2022"
    result = blurct("reconstruct", folder / "htc2022_ta_full.mat", tmp_path / "v.nrrd")
    reference = io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"] / 0.14832232
    ours = array(tmp_path / "v.nrrd")[24:-24, 0, 24:-24]
    assert np.corrcoef(ours.ravel(), reference.ravel())[0, 1] > 0.999 and "Note" not in result.stderr
    assert ours.mean() == pytest.approx(reference.mean(), rel=1e-3)


def test_the_tooth_is_sharpest_at_the_centre_that_is_found(data, blurct, tmp_path):
    blurct(
        "reconstruct",
        data / "projections/tooth.h5",
        tmp_path / "0.npy",
        "--find-centre",
        "--save-geometry",
        tmp_path / "g.json",
        "--size",
        440,
        "--voxel-mm",
        1,
    )
    found = read_geometry(tmp_path / "g.json").detector_offset_mm[0]
    for error in (-1.5, 1.5):
        (tmp_path / "g.yaml").write_text(f"detector_offset_px: [{found + error}, 0]")
        blurct(
            "reconstruct",
            data / "projections/tooth.h5",
            tmp_path / f"{error}.npy",
            "--geometry",
            tmp_path / "g.yaml",
            "--size",
            440,
            "--voxel-mm",
            1,
        )
    # A wrong centre draws dark arcs in the air.
    darkness = [-ndimage.gaussian_filter(np.load(tmp_path / f"{e}.npy"), 1).clip(max=0).sum() for e in (0, -1.5, 1.5)]
    assert darkness[0] < min(darkness[1:])


def test_the_cylinder_s_bead_comes_into_focus(data, blurct, tmp_path):
    (tmp_path / "g.yaml").write_text(CYLINDER)
    common = (
        "reconstruct",
        data / "projections/cylinder",
        tmp_path / "v.npy",
        "--geometry",
        tmp_path / "g.yaml",
        "--bin",
        2,
        "--overwrite",
    )
    assert "--axis" in blurct(*common, "--size", 16).stderr
    peaks = []
    for flags in ((), ("--find-centre",)):
        result = blurct(*common, "--axis", "horizontal", "--size", 64, "--slices", 120, "--voxel-mm", 0.5, *flags)
        assert ("--find-centre" in result.stderr) != bool(flags) and "--axis" not in result.stderr
        peaks.append(np.load(tmp_path / "v.npy").max())
    assert peaks[1] > 1.3 * peaks[0]
