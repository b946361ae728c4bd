import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_blurct.data import read_geometry, save_geometry
from monai_blurct.errors import InputError
from monai_blurct.tomography import ScanGeometry, VoxelGrid

BASE = "sad_mm: 600\nsdd_mm: 900\npixel_mm: 0.5\ndetector_px: [40, 36]\n"
TURN = BASE + "arc_deg: 360\nviews: 4\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "scan.yaml").write_text(text, encoding)
    return read_geometry(tmp_path / "scan.yaml")


def test_a_version_1_file_opens():
    expected = ScanGeometry(
        [0, 120, 240], (40, 36), (4, 3.5), 600, [900, 901, 902], "cone", (1.5, -2), 0.25, detector_roll_deg=0.5
    )
    assert read_geometry(Path(__file__).with_name("geometry-version-1.yaml")) == expected


@given(
    st.lists(st.floats(-720, 720), min_size=1, max_size=6), st.floats(-1e-7, 9), st.sampled_from(["a.yaml", "a.json"])
)
def test_a_saved_geometry_comes_back_exactly(tmp_path, angles, value, name):
    geometry = ScanGeometry(
        angles, (9, 7), 0.1, 50, 70, source_offset_mm=[(a / 100, value) for a in angles], in_plane_deg=value
    )
    save_geometry(geometry, tmp_path / name, overwrite=True)
    assert read_geometry(tmp_path / name) == geometry


@pytest.mark.parametrize(
    "angles",
    [
        "arc_deg: 360\nviews: 4",
        "arc_deg: 360\nstep_deg: 90",
        "end_deg: 270\nviews: 4",
        "start_deg: 0\nend_deg: 270\nstep_deg: 90",
        "Step_Deg: 9e1  # in °\nviews: 004",
        "angles_deg:\n\t- 0\n\t- 090\n\t- 180\n\t- 270",
        f"angles_rad: {[n * math.pi / 2 for n in range(4)]}",
        "angles_deg: column.txt",
        "angles_deg: row.csv",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_ways_to_give_the_angles(angles, encoding, tmp_path):
    (tmp_path / "column.txt").write_text(
        "Scan 7\r\nWinkel (°)\r\n0,0;\r\n90,0 # a\r\n\r\n180,0\r\n270,0\r\n\r\n", encoding
    )
    (tmp_path / "row.csv").write_text("0,90,180.0,270\n", encoding)
    assert read(tmp_path, BASE + angles, encoding).angles_deg == pytest.approx((0, 90, 180, 270))


@pytest.mark.parametrize("first", ["#REF!", "NaN", "1;0.5"])
def test_a_broken_angle_is_not_taken_for_a_title(first, tmp_path):
    (tmp_path / "a.csv").write_text(f"angle\n{first}\n90\n180\n")
    with pytest.raises(InputError, match=r"each line of a\.csv"):
        read(tmp_path, BASE + "angles_deg: a.csv")


def test_offsets_in_pixels(tmp_path):
    geometry = read(tmp_path, TURN + "detector_offset_px: [4, -2]\naxis_offset_px: 3")
    assert geometry.detector_offset_mm == (2, -1) and geometry.axis_offset_mm == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TURN + "detector_offset: [4, 0]", "detector_offset_mm or detector_offset_px"),
        (TURN + "detector_ofset_mm: [4, 0]", "did you mean detector_offset_mm"),
        (TURN + "DSO: 4", "did you mean sad_mm"),
        (TURN + "sad_mm: 500", "given twice"),
        (TURN + "axis_offset_mm: 1\naxis_offset_px: 1", "keep one"),
        (TURN + "axis_offset_mm: 1,5", "decimal point"),
        (TURN + "axis_offset_mm: 3 px", "no unit"),
        (TURN + "axis_offset_mm: .nan", "must be a number"),
        (TURN + "step_deg: 10", "make 36 views, not 4"),
        (TURN + "format_version: 2", "upgrade"),
        (TURN + "axis_offset_mm: !!python/object/apply:os.getpid []", "axis_offset_mm must be one value"),
        (TURN.replace("600", "&a 600").replace("900", "*a"), "alias"),
        (TURN.replace("600", "1200"), "swapped"),
        (BASE + "angles_rad: [0, 90, 180]", "name it angles_deg"),
        (BASE + "angles_deg: 0, 90, 180", "must be a list"),
        (BASE, "angles are not given"),
        ("sad_mm = 600", "lines such as"),
        ("[" * 5000, "deep nesting"),
        ("sad_mm: [600", "not valid YAML"),
        ("", "lines such as"),
        ('<RTKThreeDCircularGeometry version="3"><Projection><GantryAngel>', "not valid XML"),
        ('<RTKThreeDCircularGeometry version="3"><Angle>1</Angle></RTKThreeDCircularGeometry>', "no element <Angle>"),
    ],
    ids=lambda value: value[-24:],
)
def test_mistakes_are_named(text, cause, tmp_path):
    with pytest.raises(InputError, match=f"scan.yaml: .*{cause}"):
        read(tmp_path, text)


def test_nikon_s_file_gives_nikon_s_own_grid(data):
    geometry = read_geometry(data / "projections/nikon.xtekct")
    assert geometry.shape == (2000, 2000, 3142) and geometry.sdd_mm == 1127.464
    assert abs(geometry.angles_deg[-1] - geometry.angles_deg[0]) == pytest.approx(360 * 3141 / 3142)
    grid = VoxelGrid.covering(geometry)
    assert grid.shape == (2000,) * 3 and grid.voxel_mm[0] == pytest.approx(0.0136091712918298)
