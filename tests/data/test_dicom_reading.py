import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from pydicom.data import get_testdata_file
from scipy.spatial.transform import Rotation

from monai_blurct import InputError
from monai_blurct.data import read_scan
from tests.scans import anatomy, hounsfield, write_enhanced, write_series


def values(path, **options):
    return read_scan(path, **options)[0].numpy().T


@given(st.permutations(range(5)), st.integers(0, 1000), st.floats(-0.5, 0.5))
def test_every_voxel_lies_where_its_header_puts_it(tmp_path_factory, order, seed, tilt):
    volume, axes = anatomy(5, 6, 8), Rotation.random(random_state=seed).as_matrix().T
    positions = [np.array([5, -7, 3]) + k * 1.5 * (axes[2] + tilt * axes[1]) for k in range(5)]

    def place(ds, index):
        ds.ImagePositionPatient = [f"{v:.6f}" for v in positions[order[index]]]
        ds.ImageOrientationPatient = [f"{v:.8f}" for v in axes[:2].ravel()]

    scan = read_scan(write_series(tmp_path_factory.mktemp("s"), volume[order], edit=place, PixelSpacing=[0.4, 0.9]))
    np.testing.assert_array_equal(scan[0].numpy().T, volume)
    lps = positions[4] + 7 * 0.9 * axes[0] + 5 * 0.4 * axes[1]
    np.testing.assert_allclose(scan.affine.numpy() @ [7, 5, 4, 1], [-lps[0], -lps[1], lps[2], 1], atol=1e-4)


@given(st.lists(st.tuples(st.sampled_from([0.25, 0.5, 1]), st.integers(-3000, -1024), st.booleans()), min_size=1))
def test_each_slice_has_its_own_scale_and_sign(tmp_path_factory, scales):
    folder, volume = tmp_path_factory.mktemp("s"), anatomy(len(scales), 8, 8)
    for index, (slope, intercept, signed) in enumerate(scales):
        options = {"slope": slope, "intercept": 0 if signed else intercept, "signed": signed}
        write_series(folder, volume[[index]], [index], prefix=f"{index}-", **options)
    np.testing.assert_array_equal(values(folder), volume)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    "command", ["dcmconv +ti", "dcmconv +tb", "dcmconv +td", "dcmconv +ti -F", "dcmcrle", "dcmcjpeg +e1", "dcmcjpls"]
)
def test_syntaxes_written_by_dcmtk(tmp_path, tool, command, signed):
    source = write_series(tmp_path / "plain", signed=signed, intercept=0 if signed else -1024)
    name, *flags = command.split()
    (tmp_path / "coded").mkdir()
    for file in source.iterdir():
        subprocess.run([tool(name), *flags, file, tmp_path / "coded" / file.stem], check=True)
    np.testing.assert_array_equal(values(tmp_path / "coded"), anatomy())


def test_a_jpeg_that_stops_early_behind_a_valid_end_marker_is_refused(tmp_path, tool, capfd):
    subprocess.run([tool("dcmcjpeg"), "+e1", write_series(tmp_path / "plain") / "0.dcm", tmp_path / "jpeg"], check=True)
    ds = pydicom.dcmread(tmp_path / "jpeg")
    frame = next(pydicom.encaps.generate_frames(ds.PixelData, number_of_frames=1))
    ds.PixelData = pydicom.encaps.encapsulate([frame[:600] + b"\xff\xd9"])
    ds.save_as(tmp_path / "jpeg")
    with pytest.raises(InputError, match="damaged"):
        read_scan(tmp_path / "jpeg")
    assert capfd.readouterr().err == ""


def test_jpeg_2000(tmp_path):
    write_series(tmp_path, edit=lambda ds, _: ds.compress(uid.JPEG2000Lossless), signed=True, intercept=0)
    np.testing.assert_array_equal(values(tmp_path), anatomy())


def test_enhanced_frames_out_of_order_with_their_own_slopes_and_phases(tmp_path):
    volume, order = anatomy(4), [2, 0, 3, 1]
    path = write_enhanced(tmp_path / "ct", volume[order], [0, 0, 2, 2], [1, 0.5, 0.25, 1], phases=[2, 1, 2, 1])
    np.testing.assert_array_equal(values(path, phase=1), volume[:2])
    scan = read_scan(path, phase=2)
    np.testing.assert_array_equal(scan[0].numpy().T, volume[2:])
    assert (scan.meta["kernel"], scan.pixdim.tolist()) == ("SOFT", pytest.approx([0.6, 0.5, 2]))


def test_an_untidy_export_just_works(tmp_path):
    write_series(tmp_path / "a b")
    (tmp_path / "deep/ü").mkdir(parents=True)
    (tmp_path / "a b/0.dcm").rename(tmp_path / "deep/ü/IM 9")
    shutil.copy(tmp_path / "a b/1.dcm", tmp_path / "1 - Copy.dcm")
    for name in ("rtplan.dcm", "rtstruct.dcm", "rtdose.dcm", "test-SR.dcm", "SC_rgb_rle.dcm", "DICOMDIR"):
        shutil.copy(get_testdata_file(name), tmp_path)
    for name, content in (("README.txt", b"hi"), ("._0.dcm", b"\0\5\26\7"), ("empty", b""), ("x.bin", bytes(999))):
        (tmp_path / name).write_bytes(content)
    (tmp_path / "loop").symlink_to(tmp_path)
    write_series(tmp_path, anatomy(1, 20, 20), prefix="scout", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    np.testing.assert_array_equal(values(tmp_path), anatomy())


@pytest.mark.parametrize("heights", [[0, 2, 6], [0, 1, 4]])
def test_uneven_slices_are_for_slicewise_use_only(tmp_path, heights):
    write_series(tmp_path, heights=heights)
    with pytest.raises(InputError, match="uneven"):
        read_scan(tmp_path)
    np.testing.assert_array_equal(values(tmp_path, allow_uneven=True), anatomy())


@pytest.mark.parametrize(
    ("heights", "acquisitions", "first_phase"),
    [
        ([0, 0, 2, 2], [2, 1, 2, 1], [1, 3]),
        ([0, 2, 0, 2], [1, 1, 1, 1], [0, 1]),
        ([0, 2, 1, 3], [1, 1, 2, 2], [0, 1]),
        ([0, 2, 0, 2], [1, 2, 3, 4], [0, 1]),
        ([0, 2, 4, 6], [1, 1, 2, 2], [0, 1, 2, 3]),
    ],
    ids=["repeated", "untagged", "offset", "one number a slice", "table steps are one phase"],
)
def test_phases_are_kept_apart(tmp_path, heights, acquisitions, first_phase):
    write_series(tmp_path, anatomy(4), heights, lambda ds, i: setattr(ds, "AcquisitionNumber", acquisitions[i]))
    np.testing.assert_array_equal(values(tmp_path, phase=1), anatomy(4)[first_phase])
    if len(first_phase) < 4:
        with pytest.raises(InputError, match="2 phase"):
            read_scan(tmp_path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("syntax", [None, uid.RLELossless, uid.JPEG2000Lossless])
def test_a_slice_cut_anywhere_is_refused(tmp_path, syntax):
    write_series(tmp_path, edit=lambda ds, _: syntax and ds.compress(syntax))
    whole = (tmp_path / "2.dcm").read_bytes()
    (tmp_path / "2.dcm").unlink()
    for length in [*range(1, 1100, 3), *range(1100, len(whole) - 8, 211)]:
        (tmp_path / "last").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"last|2 series"):
            read_scan(tmp_path)


def test_one_uid_for_two_different_images_is_refused(tmp_path):
    write_series(tmp_path, anatomy(2), [0, 0], SOPInstanceUID="1.2.9")
    with pytest.raises(InputError, match="other pixels"):
        read_scan(tmp_path)


@pytest.mark.parametrize(
    "folder", ["dicom-forms/implicit-vr-padded", "ct/val/chest-b31f-0001", "phantoms/catphan-cbct"]
)
def test_real_series_match_itk(data, folder):
    names = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(data / folder))
    image, scan = sitk.ReadImage(names), read_scan(data / folder)
    np.testing.assert_array_equal(scan[0].numpy().T, sitk.GetArrayFromImage(image))
    corner = np.multiply(image.TransformIndexToPhysicalPoint((500, 300, 2)), [-1, -1, 1])
    np.testing.assert_allclose((scan.affine.numpy() @ [500, 300, 2, 1])[:3], corner, atol=0.02)


def test_real_gantry_tilt_is_a_shear(data):
    folder = data / "dicom-forms/gantry-tilt"
    affine, header = read_scan(folder).affine.numpy(), pydicom.dcmread(next(folder.iterdir()))
    cosine = affine[:3, 1] @ affine[:3, 2] / np.linalg.norm(affine[:3, 1]) / np.linalg.norm(affine[:3, 2])
    assert abs(np.degrees(np.arcsin(cosine))) == pytest.approx(abs(header.GantryDetectorTilt), abs=0.1)


def test_real_phases(data):
    folder = data / "dicom-forms/three-phases-one-series"
    np.testing.assert_array_equal(np.concatenate([values(folder, phase=n) for n in (1, 2, 3)]), hounsfield(folder))
