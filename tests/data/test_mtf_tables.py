import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_blurct import InputError
from monai_blurct.data import read_mtf, save_mtf

POINTS = [(0, 1), (0.2, 1.25), (0.4, 0.58), (0.6, 0.21), (0.8, 0.046)]


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "B99.csv").write_bytes(content.encode(encoding))
    return read_mtf(tmp_path / "B99.csv", **options)


def assert_is_the_curve(mtf):
    assert list(zip(mtf.frequency_per_mm, mtf.values, strict=True)) == [pytest.approx(point) for point in POINTS]


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", ", ", " | "])
@given(
    comma=st.booleans(),
    per_cm=st.booleans(),
    percent=st.sampled_from(["", "title", "cell"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from(["", "Prüfkörper, 120 kV, slice 5 mm\n\n", "# exported 2024\n"]),
    swapped=st.booleans(),
    falling=st.booleans(),
)
def test_every_spelling_gives_the_same_curve(
    tmp_path_factory, separator, comma, per_cm, percent, encoding, newline, above, swapped, falling
):
    def number(value):
        text = f"{value:g}".replace(".", "," if comma else ".")
        return f'"{text}"' if comma and "," in separator else text

    rows = [[number(f * (10 if per_cm else 1)), number(m * (100 if percent else 1))] for f, m in POINTS]
    rows = [[f, m + "%" * (percent == "cell")] for f, m in rows[:: -1 if falling else 1]]
    rows.insert(0, [f"Frequency (lp/{'cm' if per_cm else 'mm'})", "MTF (%)" if percent == "title" else "MTF"])
    content = above + "".join(separator.join(row[:: -1 if swapped else 1]) + "\n" for row in rows)
    assert_is_the_curve(read(tmp_path_factory.mktemp("t"), content.replace("\n", newline), encoding))


@pytest.mark.parametrize(
    "content",
    [
        "frequency_per_mm,mtf\n.2,1.25\n.4,.58\n6e-1,0.21\n0.8,4.6E-02\n",
        "MTF in cycles/mm\n0;1\n0,2;1,25\n;\n0,4;0,58\n0,6;0,21\n0,8;0,046\nMTF50;0,44\n",
        ",f [cm⁻¹],MTF,note\n0,0,1,\n1,2,1.25,peak\n2,4,0.58,\n3,6,0.21,\n4,8,0.046,\n",
        "lp/cm\t0\t2\t4\t6\t8\nMTF\t100\t125\t58\t21\t4.6\n",
        "Frequency;MTF\n1/mm;%\n0;100\n0,2;125\n0,4;58\n0,6;21\n0,8;4,6\n",
        "2 lp/cm: 125 %\n4 lp/cm: 58 %\n6 lp/cm: 21 %\n8 lp/cm: 4.6 %\n",
        "# freq_mm^-1 mtf\n  0.0   1.0\n  0.2   1.25\n# 0.3 9\n  0.4   0.58\n  0.6   0.21\n  0.8   0.046\n",
    ],
)
def test_other_layouts(tmp_path, content):
    assert_is_the_curve(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("f,MTF\n0,1\n4,0.5\n8,0.1", "unit of its frequencies cannot be told"),
        ("lp/mm or lp/cm\n0,1\n4,0.5\n8,0.1", "cannot be told"),
        ("cycles/pixel,MTF\n0,1\n0.2,0.5\n0.4,0.1", "per pixel"),
        ("lp/mm,MTF\n0,1\n0.2,n/a\n0.4,0.5\n0.8,0.1", "line 3"),
        ("lp/mm,MTF\n0,1\n0.2,0.8\n0.4,0.5\n0.8,", "line 5"),
        ("lp/mm,MTF\n0,1\n0.4,0.5\n0.4,0.6\n0.8,0.1", "second MTF"),
        ("lp/mm,MTF\n0,0,1,0\n0,4,0,5\n0,8,0,1", "Decimal commas"),
        ("lp/mm,MTF\n0,1\n0.2,0.9\n0.4,0.8", "must fall"),
        ("lp/mm,MTF\n0,7\n0.2,3\n0.4,0.1", "normalise"),
        ("", "no table"),
        ("PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_what_cannot_be_told_is_asked_for(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"B99\.csv.*{cause}"):
        read(tmp_path, content)


def test_unit_and_column_options(tmp_path):
    bare = "".join(f"{10 * f:g},{m}\n" for f, m in POINTS)
    assert_is_the_curve(read(tmp_path, bare, unit="lp/cm"))
    with pytest.raises(InputError, match="contradicts"):
        read(tmp_path, "lp/mm,MTF\n" + bare, unit="lp/cm")
    two = "lp/mm,B30,B70\n" + "".join(f"{f},{m / 2},{m}\n" for f, m in POINTS)
    assert_is_the_curve(read(tmp_path, two, column="B70"))
    with pytest.raises(InputError, match="--column"):
        read(tmp_path, two)


def test_a_version_1_mtf_file_opens_whole(tmp_path):
    stored = {"format": "blurct-kernel-mtf", "format_version": 1, "kernel": "Hr60", "origin": "a wire"}
    stored |= {"frequency_per_mm": [0.0, 0.5, 1.0], "mtf": [1.0, 0.5, 0.0]}
    save_mtf(read(tmp_path, json.dumps(stored)), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == stored
