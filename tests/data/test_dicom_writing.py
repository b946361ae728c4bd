import subprocess

import numpy as np
import pydicom
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from monai.transforms import Flip
from pydicom import uid

from monai_blurct import InputError, __version__
from monai_blurct.data import read_scan, write_scan
from monai_blurct.transforms import KernelSynthesis
from tests.scans import anatomy, as_scan, headers, hounsfield, item, validator_errors, write_enhanced, write_series


def test_a_derived_series_in_the_same_study(tmp_path, profile):
    def add_stale(ds, index):
        ds.add_new("LargestImagePixelValue", "US", 1700)
        ds.add_new("SmallestImagePixelValue", "US", 3)
        ds.IconImageSequence = item(Rows=1)
        ds.private_block(0x0009, "VENDOR", create=True).add_new(1, "OB", b"thumbnail!")

    source = write_series(tmp_path / "in", heights=[4, 2.5, 0], edit=add_stale)
    write_scan(KernelSynthesis(profile)(read_scan(source, allow_uneven=True)), tmp_path / "out")
    derived = headers(tmp_path / "out")
    assert len({ds.SeriesInstanceUID for ds in derived}) == 1
    for old, new in zip(headers(source), derived, strict=True):
        kept = "StudyInstanceUID FrameOfReferenceUID PatientID ImagePositionPatient ImageOrientationPatient"
        assert all(new[key] == old[key] for key in [*kept.split(), "PixelSpacing", "SliceThickness", "InstanceNumber"])
        assert new.SeriesInstanceUID != old.SeriesInstanceUID
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID != old.SOPInstanceUID
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert (new.ImageType, new.ConvolutionKernel) == (["DERIVED", "SECONDARY", "AXIAL"], "SHARP")
        assert f"monai-blurct {__version__}, method ratio" in new.DerivationDescription
        assert not any(e.is_private or "Icon" in e.keyword or "ImagePixelValue" in e.keyword for e in new)


@given(st.floats(-40_000, 0), st.floats(0, 70_000), st.sampled_from([0.05, 1, 2]), st.booleans())
def test_values_neither_wrap_nor_clip(tmp_path_factory, lowest, highest, slope, signed):
    folder = tmp_path_factory.mktemp("s")
    options = {"slope": slope, "signed": signed, "intercept": 0 if signed else -1024, "bits": 16 if slope < 1 else 12}
    scan = read_scan(write_series(folder / "in", anatomy(2, 8, 8), **options))
    scan[0, 1, 1, 0], scan[0, 2, 2, 1] = lowest, highest
    write_scan(scan, folder / "out")
    step = float(headers(folder / "out")[0].RescaleSlope)
    assert step <= max(slope, 2 * (max(highest, 700) - min(lowest, -950)) / 65000)
    np.testing.assert_allclose(hounsfield(folder / "out"), scan[0].numpy().T, atol=0.51 * step)


@pytest.mark.parametrize(("vr", "value"), [("SS", -2000), ("US", 63536)])
def test_declared_padding_survives(tmp_path, profile, vr, value):
    volume = anatomy()
    volume[:, 15:20, 30:36] = -3024
    write_series(tmp_path / "in", volume, edit=lambda ds, _: ds.add_new("PixelPaddingValue", vr, value), signed=True)
    write_scan(KernelSynthesis(profile)(read_scan(tmp_path / "in")), tmp_path / "out")
    for ds in headers(tmp_path / "out"):
        np.testing.assert_array_equal(ds.pixel_array == ds.PixelPaddingValue, volume[0] == -3024)
        assert np.abs(ds.pixel_array[13:15, 30:36] - 1024).max() < 200


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian])
@pytest.mark.parametrize(
    ("character_set", "name"),
    [("ISO_IR 100", "Röntgen^Prüfkörper"), ("ISO_IR 192", "体模^测试"), (["", "ISO 2022 IR 87"], "試験^模型")],
)
def test_the_character_set_is_untouched(tmp_path, character_set, name, syntax):
    tags = {"SpecificCharacterSet": character_set, "PatientName": name, "SeriesDescription": name}
    write_series(tmp_path / "in", edit=lambda ds, _: setattr(ds.file_meta, "TransferSyntaxUID", syntax), **tags)
    write_scan(read_scan(tmp_path / "in"), tmp_path / "out")
    ds = headers(tmp_path / "out")[0]
    assert (ds.SpecificCharacterSet, ds.PatientName, ds.SeriesDescription) == (character_set, name, f"[blurct] {name}")


def test_big_endian_and_enhanced_sources_give_valid_images(tmp_path, tool):
    write_series(tmp_path / "plain", anatomy(1))
    subprocess.run([tool("dcmconv"), "+tb", tmp_path / "plain/0.dcm", tmp_path / "big"], check=True)
    write_enhanced(tmp_path / "enhanced", anatomy()[::-1], [4, 2, 0], [1, 0.5, 1])
    for name, volume in (("big", anatomy(1)), ("enhanced", anatomy())):
        write_scan(read_scan(tmp_path / name), tmp_path / f"{name}-out")
        np.testing.assert_array_equal(hounsfield(tmp_path / f"{name}-out"), volume)
        assert validator_errors(tool("dciodvfy"), tmp_path / f"{name}-out/CT000001.dcm") == set()
    assert [ds.SourceImageSequence[0].ReferencedFrameNumber for ds in headers(tmp_path / "enhanced-out")] == [3, 2, 1]


def test_a_volume_becomes_a_valid_new_study(tmp_path, tool):
    scan = as_scan(anatomy(), spacing=(0.5, 0.7, 3.0))
    write_scan(scan, tmp_path / "out")
    again = read_scan(tmp_path / "out")
    assert torch.equal(again, scan)
    torch.testing.assert_close(again.affine, scan.affine)
    assert validator_errors(tool("dciodvfy"), tmp_path / "out/CT000001.dcm") == set()


def test_headers_are_not_put_on_a_flipped_image(tmp_path):
    with pytest.raises(InputError, match="flipped"):
        write_scan(Flip(0)(read_scan(write_series(tmp_path / "in"))), tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_real_series_gain_no_validator_error(data, tool, tmp_path):
    folders = [*data.glob("dicom-forms/*"), *data.glob("pairs/*/test/*"), *data.glob("ct/*/*"), data / "phantoms/ge-qa"]
    for index, folder in enumerate(folders):
        source, output = min(folder.iterdir()), tmp_path / str(index)
        write_scan(read_scan(source), output)
        gained = validator_errors(tool("dciodvfy"), output / "CT000001.dcm") - validator_errors(
            tool("dciodvfy"), source
        )
        assert gained == set(), folder
        np.testing.assert_array_equal(headers(output)[0].pixel_array, pydicom.dcmread(source).pixel_array)
