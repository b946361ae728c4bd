import subprocess
import sys

import pytest

from monai_blurct import InputError
from monai_blurct.data import read_scan, write_scan
from monai_blurct.data.staging import staged
from tests.scans import anatomy, as_scan, write_series


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_failure_leaves_nothing_not_even_parent_folders(tmp_path):
    with pytest.raises(ZeroDivisionError), staged(tmp_path / "a/b/out", is_folder=True) as folder:
        (folder / "half").write_text(str(1 / 0))
    assert names(tmp_path) == []


def test_overwriting_replaces_our_slices_and_keeps_other_files(tmp_path):
    write_scan(as_scan(anatomy(3)), tmp_path / "out")
    write_scan(as_scan(anatomy(2)), tmp_path / "out", overwrite=True)
    assert names(tmp_path / "out") == ["CT000001.dcm", "CT000002.dcm"]
    (tmp_path / "out/notes.txt").write_text("mine")
    write_scan(as_scan(anatomy(1)), tmp_path / "out", overwrite=True)
    assert (names(tmp_path / "out"), names(tmp_path)) == (["CT000001.dcm", "notes.txt"], ["out"])


def test_a_scanners_files_are_never_overwritten(tmp_path):
    with pytest.raises(InputError, match="did not write"):
        write_scan(as_scan(anatomy()), write_series(tmp_path / "original"), overwrite=True)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_detached_header_does_not_take_over_the_inputs_pixels(tmp_path, overwrite):
    write_scan(as_scan(anatomy()), tmp_path / "a.nhdr")
    with pytest.raises(InputError, match=r"a\.raw"):
        write_scan(read_scan(tmp_path / "a.nhdr") + 1, tmp_path / "a.mhd", overwrite)


def test_the_working_directory_is_filled_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(as_scan(anatomy(1)), ".")
    assert names(tmp_path) == ["CT000001.dcm"]


def test_a_kill_leaves_no_series_and_the_next_run_tidies_up(tmp_path):
    script = """
import os, pathlib, signal, sys
from monai_blurct.data import write_scan
from tests.scans import anatomy, as_scan
write = pathlib.Path.write_bytes
pathlib.Path.write_bytes = lambda p, b: os.kill(os.getpid(), signal.SIGKILL) if "3" in p.name else write(p, b)
write_scan(as_scan(anatomy(4)), sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "out"]).returncode == -9
    assert [name[:16] for name in names(tmp_path)] == [".blurct-partial-"]
    with pytest.raises(InputError, match="no DICOM"):
        read_scan(tmp_path)
    write_scan(as_scan(anatomy()), tmp_path / "out")
    assert names(tmp_path) == ["out"]


def test_a_running_neighbour_is_not_tidied_up(tmp_path):
    with staged(tmp_path / "first") as first:
        first.write_text("1")
        with staged(tmp_path / "second") as second:
            second.write_text("2")
    assert names(tmp_path) == ["first", "second"]
