import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from monai_blurct.data import ProjectionFile, write_projections
from monai_blurct.errors import InputError
from monai_blurct.tomography import project_solids
from tests.cone_scans import BALLS, scanner

GEOMETRY = scanner(angles_deg=range(0, 360, 30), detector_px=(40, 36), pixel_mm=4)
LINES = project_solids(BALLS, GEOMETRY).numpy().T
COUNTS = np.rint(50_000 * np.exp(-LINES)).astype(np.uint16)
CONE = "sad_mm: 600\nsdd_mm: 900\npixel_mm: 4\n"


def load(path, geometry=GEOMETRY, **options):
    if isinstance(geometry, str):
        (path.parent / "scan.yaml").write_text(geometry)
        geometry = path.parent / "scan.yaml"
    with ProjectionFile(path, geometry, **options) as scan:
        return scan.read().numpy().T, scan.geometry


def npy(tmp_path, values, name="views.npy"):
    np.save(tmp_path / name, values)
    return tmp_path / name


def folder(path, images, name="view{}.tif", numbers=None):
    path.mkdir(exist_ok=True)
    for number, image in zip(numbers or range(len(images)), images, strict=True):
        Image.fromarray(image).save(path / name.format(number))
    return path


def itk_file(path, values, compress=False):
    image = sitk.GetImageFromArray(values)
    image.SetSpacing((4, 4, 1))
    sitk.WriteImage(image, path, compress)


def pages(path, values):
    Image.fromarray(values[0]).save(
        path, save_all=True, append_images=map(Image.fromarray, values[1:]), compression="tiff_lzw"
    )


def exchange(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=values.transpose(1, 0, 2), compression="gzip").attrs["axes"] = (
            "y:theta:x"
        )


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values)),
    "big-endian.npy": lambda path, values: np.save(path, values.astype(values.dtype.newbyteorder(">"))),
    "a.mha": itk_file,
    "a.mhd": itk_file,
    "a.nrrd": itk_file,
    "a.nhdr": itk_file,
    **{f"packed.{ending}": lambda path, values: itk_file(path, values, True) for ending in ("mha", "mhd", "nrrd")},
    "a.tif": tifffile.imwrite,
    "imagej.tif": lambda path, values: tifffile.imwrite(path, values, imagej=True, truncate=True, byteorder=">"),
    "lzw.TIFF": pages,
    "a.h5": exchange,
    "tiffs": folder,
}


@pytest.mark.parametrize("values", [LINES, COUNTS], ids=["line integrals", "counts"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_line_integrals(name, values, tmp_path):
    WRITERS[name](tmp_path / name, values)
    read, geometry = load(tmp_path / name, CONE + "arc_deg: 360")
    np.testing.assert_allclose(read, LINES, atol=2e-4)
    assert geometry == GEOMETRY


@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name and not name.endswith(("hd", "hdr"))])
@pytest.mark.parametrize("share", [0, 0.5, 0.95])
def test_a_truncated_file_is_refused(name, share, tmp_path):
    WRITERS[name](path := tmp_path / name, LINES)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        load(path, CONE + "arc_deg: 360")


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("p{}.png", range(5, 17)),
        ("scan_2024_{:04d}_b1.tif", range(995, 1007)),
        ("angle_{}.tif", [-90, -60, -30, 0, 30, 60, 90, 120, 150, 180, 210, 240]),
        ("a-{}.tif", [round(0.25 * n, 2) for n in range(12)]),
        ("v1.2.{}.tif", range(12)),
    ],
)
def test_files_come_in_the_order_of_their_numbers(name, numbers, tmp_path):
    path = folder(tmp_path / "views", COUNTS, name, numbers)
    (path / "._p5.png").write_bytes(b"junk")
    (path / "notes.txt").write_text("junk")
    np.testing.assert_allclose(load(path)[0], LINES, atol=2e-4)
    assert load(path, CONE + "angles_deg: from-names")[1].angles_deg == tuple(numbers)


def test_a_folder_that_is_not_one_whole_scan_is_refused(tmp_path):
    path = folder(tmp_path / "views", COUNTS)
    (path / "view5.tif").rename(path / "view12.tif")
    with pytest.raises(InputError, match=r"between view4\.tif and view6\.tif"):
        load(path, CONE + "arc_deg: 360")
    folder(path, [COUNTS[0, :9]], numbers=[12])
    with pytest.raises(InputError, match=r"view12\.tif.*40 x 9"):
        load(path)
    with pytest.raises(InputError, match="one scan in a folder"):
        load(folder(path, COUNTS[:6], "other{}.tif"))


@pytest.mark.parametrize("place", ["named", "subfolders", "options"])
def test_flats_and_darks_undo_the_detector(place, tmp_path):
    random = np.random.default_rng(0)
    gain, dark = random.uniform(2e4, 4e4, (36, 40)).astype("f4"), random.uniform(90, 400, (36, 40)).astype("f4")
    gain[18, 20] = 0
    path, options = folder(tmp_path / "views", gain * np.exp(-LINES) + dark), {}
    flats, darks = [gain + dark + 9, gain + dark - 9], [dark]
    if place == "options":
        options = {"flats": npy(tmp_path, flats, "f.npy"), "darks": folder(tmp_path, darks) / "view0.tif"}
    else:
        folder(path / "flats" if place == "subfolders" else path, flats, "FlatField_{}.tif")
        folder(path / "darks" if place == "subfolders" else path, darks, "di00000{}.tif")
    expected = LINES.copy()
    expected[:, 18, 20] = (LINES[:, 17:20, 19:22].sum((1, 2)) - LINES[:, 18, 20]) / 8
    np.testing.assert_allclose(load(path, **options)[0], expected, atol=1e-5)
    if options:
        with pytest.raises(InputError, match="swapped"):
            load(path, flats=options["darks"], darks=options["flats"])


def test_dead_and_stuck_pixels_are_filled_and_noisy_air_is_found(tmp_path):
    clean = np.random.default_rng(0).poisson(COUNTS / 5).astype(np.uint16)
    broken = clean.copy()
    broken[:, 17, 19], broken[:, :, 22], broken[:, 3, 3], broken[:, 14, 14], broken[5, 20, 16] = 0, 0, 65535, 7000, 0
    read = load(npy(tmp_path, broken))[0]
    assert abs(np.median(read[LINES == 0])) < 0.002
    assert np.abs(read - LINES)[broken != clean].mean() < 0.03 and np.abs(read - LINES).max() < 0.35
    np.testing.assert_allclose(read[broken == clean], load(npy(tmp_path, clean))[0][broken == clean], atol=1e-3)


def test_a_wire_on_the_axis_is_no_defect(tmp_path):
    values = LINES.copy()
    values[:, :, 20] = 3
    np.testing.assert_array_equal(load(npy(tmp_path, values))[0], values)


def test_infinities_are_filled_and_a_blank_view_is_named(tmp_path):
    values = LINES.copy()
    values[3, 18, 18], values[4, 2, 2] = np.inf, np.nan
    np.testing.assert_allclose(load(npy(tmp_path, values))[0], LINES, atol=0.1)
    with pytest.raises(InputError, match="view 8: 100% of it is zero"):
        load(npy(tmp_path, COUNTS * (np.arange(12) != 7)[:, None, None]))


@given(st.sampled_from([1, 255, 4e4]), st.floats(0.05, 4), st.sampled_from([0, 55]), st.floats(0, 0.004))
def test_intensities_are_told_from_line_integrals(tmp_path, air, density, offset_mm, noise):
    geometry = replace(GEOMETRY, detector_offset_mm=(offset_mm, 0))
    lines = density * (project_solids(BALLS, geometry) + noise * torch.randn(geometry.shape)).numpy().T
    for values in (lines, air * np.exp(-lines)):
        np.testing.assert_allclose(load(npy(tmp_path, values), geometry)[0], lines, atol=0.01)


def test_large_and_truncated_line_integrals_stay_as_they_are(tmp_path):
    np.testing.assert_allclose(load(npy(tmp_path, 150 * LINES))[0], 150 * LINES)
    inner = LINES[:, 12:24, 12:28]
    np.testing.assert_allclose(load(npy(tmp_path, inner), replace(GEOMETRY, detector_px=(16, 12)))[0], inner)


@pytest.mark.parametrize(
    ("values", "stated", "cause"),
    [
        (COUNTS, "line-integral", "need the log"),
        (np.exp(-LINES), "line-integral", "need the log"),
        (LINES, "intensity", "already taken"),
        ((1e4 * LINES).astype(np.uint16), None, "say which"),
        (LINES.astype(object), None, "not plain numbers"),
    ],
)
def test_values_that_contradict_or_puzzle_are_refused(values, stated, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load(npy(tmp_path, values), values=stated)


@pytest.mark.parametrize(
    ("stored", "key"),
    [
        (np.rot90(LINES, 1, (1, 2)), "axis: horizontal"),
        (LINES[..., ::-1], "mirror: true"),
        (LINES.transpose(1, 0, 2), "array_axes: [row, view, column]"),
        (LINES.transpose(2, 1, 0), "array_axes: [column, row, view]"),
    ],
)
def test_other_layouts(stored, key, tmp_path):
    np.testing.assert_array_equal(load(npy(tmp_path, stored.copy()), f"{CONE}arc_deg: 360\n{key}")[0], LINES)


@pytest.mark.parametrize("angles", ["arc_deg: 360", "step_deg: 30", "end_deg: 360", "arc_deg: 360\nviews: 12"])
def test_a_last_view_at_360_degrees_gets_its_angle(angles, tmp_path):
    read, geometry = load(npy(tmp_path, LINES[[*range(12), 0]]), CONE + angles)
    assert geometry.angles_deg == pytest.approx(30 * np.arange(len(read))) and len(read) >= 12


@pytest.mark.parametrize(
    ("stored", "text", "cause"),
    [
        (LINES[[6, *range(12)]], "step_deg: 30\nviews: 12", "13 views and 12 angles"),
        (LINES[:10], "step_deg: 30\nviews: 12", "10 views and 12 angles"),
        (LINES.transpose(1, 0, 2), "step_deg: 30\nviews: 12", "array_axes"),
        (LINES, "arc_deg: 360\ndetector_px: [36, 40]", r"as \[columns, rows\]"),
    ],
)
def test_a_geometry_of_another_scan_is_refused(stored, text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load(npy(tmp_path, stored), CONE + text)


def test_a_header_with_another_pixel_size_is_refused(tmp_path):
    itk_file(tmp_path / "a.mha", LINES)
    with pytest.raises(InputError, match="header gives 4 x 4"):
        load(tmp_path / "a.mha", replace(GEOMETRY, pixel_mm=3))


def test_binning_keeps_the_rays_in_place(tmp_path):
    read, geometry = load(npy(tmp_path, LINES), binning=3)
    np.testing.assert_allclose(read, project_solids(BALLS, geometry, 3).numpy().T, atol=1e-5)


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.tif", "a.npy"])
@pytest.mark.parametrize("rows", [1, 3])
def test_written_projections_come_back_with_their_geometry(name, rows, tmp_path):
    geometry = replace(GEOMETRY, detector_px=(40, rows), detector_offset_mm=[(n, 0.5) for n in range(12)])
    write_projections(lines := project_solids(BALLS, geometry), geometry, tmp_path / name)
    read, found = load(tmp_path / name, None)
    assert found == geometry and np.array_equal(read, lines.numpy().T)


def test_a_nikon_folder_with_its_spare_view(data, tmp_path):
    text = (data / "projections/nikon.xtekct").read_text()
    for old, new in (
        ("PixelsX=2000", "PixelsX=40"),
        ("PixelsY=2000", "PixelsY=36"),
        ("=3142", "=12"),
        ("=0.11457670273711", "=30"),
    ):
        text = text.replace(old, new)
    path = folder(tmp_path / "scan", COUNTS[[*range(12), 0]], "SNO_01_{:04d}.tif", range(1, 14))
    (path / "SNO_01.xtekct").write_text(text)
    for source in (path, path / "SNO_01.xtekct"):
        np.testing.assert_allclose(load(source, None)[0], LINES + np.log(60_000 / 50_000), atol=2e-4)
    shutil.copy(path / "SNO_01.xtekct", path / "second.xtekct")
    with pytest.raises(InputError, match="pick one"):
        load(path, None)
