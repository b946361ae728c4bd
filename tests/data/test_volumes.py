import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from monai_blurct import InputError
from monai_blurct.data import read_scan, write_scan
from tests.scans import anatomy, as_scan

ENDINGS = [".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd"]


@given(
    st.sampled_from([*ENDINGS, ".NII.GZ", ".NRRD"]), st.integers(0, 99), st.sampled_from([0, 0.3]), st.integers(1, 3)
)
def test_round_trip_keeps_values_geometry_and_kernel(tmp_path_factory, ending, seed, shear, slices):
    scan = as_scan(anatomy(slices, 5, 7) + 0.25, kernel="Br38f\\3")
    steps = Rotation.random(random_state=seed).as_matrix() @ [[-0.5, 0, 0], [0, 0.7, shear], [0, 0, 2]]
    scan.affine = torch.tensor(np.r_[np.c_[steps, [3, -4, 5]], [[0, 0, 0, 1]]])
    path = tmp_path_factory.mktemp("v") / f"scan{ending}"
    write_scan(scan, path)
    again = read_scan(path)
    assert torch.equal(again, scan)
    assert again.meta["kernel"] == "Br38f\\3"
    torch.testing.assert_close(again.affine, scan.affine, atol=1e-5, rtol=0)


def itk_file(path, volume=None, compress=False):
    image = sitk.GetImageFromArray((anatomy() if volume is None else volume).astype(np.float32))
    image.SetSpacing((0.5, 0.7, 2))
    image.SetOrigin((1, 2, 3))
    sitk.WriteImage(image, str(path), compress)
    return path


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_from_itk_come_out_in_ras(tmp_path, ending):
    scan = read_scan(itk_file(tmp_path / f"a{ending}", compress=True))
    np.testing.assert_array_equal(scan[0].numpy().T, anatomy())
    np.testing.assert_allclose(scan.affine.numpy() @ [2, 10, 1, 1], [-2, -9, 5, 1], atol=1e-5)


def test_nifti_scaling_units_and_a_spare_axis(tmp_path):
    image = nibabel.Nifti1Image(np.full((4, 5, 3, 1), 100, np.uint8), np.diag([500, 500, 900, 1]))
    image.header.set_xyzt_units("micron")
    image.header.set_slope_inter(2, -1000)
    image.to_filename(tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    assert (scan.unique().tolist(), scan.pixdim.tolist()) == ([-800], pytest.approx([0.5, 0.5, 0.9]))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".nrrd", ".mha"])
def test_truncation_and_nan_are_never_read_as_water(tmp_path, ending, compress):
    path = itk_file(tmp_path / f"a{ending}", compress=compress)
    whole = path.read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 40):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"truncated|header"):
            read_scan(path)
    volume = anatomy()
    volume[1, 2, 3] = np.nan
    with pytest.raises(InputError, match="NaN"):
        read_scan(itk_file(path, volume, compress))


def test_missing_spacing_is_not_taken_for_a_millimetre(tmp_path):
    image = nibabel.Nifti1Image(np.zeros((4, 4, 4), np.int16), None)
    content = bytearray(image.to_bytes())
    content[80:92] = bytes(12)
    (tmp_path / "a.nii").write_bytes(content)
    (tmp_path / "a.nrrd").write_bytes(
        b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 2 2 2\nencoding: raw\n\n" + bytes(8)
    )
    header = b"NDims = 3\nDimSize = 2 2 2\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(header + bytes(8))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="spacing"):
            read_scan(path)


def test_absurd_sizes_are_refused_from_the_header(tmp_path):
    header = b"NDims = 3\nDimSize = 90000 90000 90000\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    (tmp_path / "a.mha").write_bytes(header)
    nifti = nibabel.Nifti1Header()
    nifti.set_data_shape((30000, 30000, 30000))
    (tmp_path / "a.nii").write_bytes(nifti.binaryblock + bytes(99))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="limit"):
            read_scan(path)
