import json
from pathlib import Path

import pytest
import torch

from monai_blurct import InputError
from monai_blurct.data import load_profile, save_profile

STORED = Path(__file__).with_name("profile-version-1.json")


def test_a_version_1_file_opens_whole(tmp_path):
    profile = load_profile(STORED)
    assert (profile.source_kernel, profile.target_kernel, profile.floor_hu) == ("B30f", "B70f", -1024)
    assert float(profile.gain(torch.tensor(0.5))) == pytest.approx(0.9 / 0.25)
    save_profile(profile, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(STORED.read_text())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_as_windows_editors_save_it(tmp_path, encoding):
    (tmp_path / "p.json").write_bytes(STORED.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_profile(tmp_path / "p.json") == load_profile(STORED)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "later"),
        ({"format": None}, "not a kernel profile"),
        ({"ratio": [1, 0.5]}, "2 values for 3"),
        ({"ratio": [1, float("nan"), 1]}, "finite"),
        ({"ratio": [1, 0, 1]}, "positive"),
        ({"ratio": [1.1, 1, 1]}, "CT numbers would shift"),
        ({"ratio": "111"}, "list of numbers"),
        ({"ratio": [1, 1e-6, 1]}, "amplify"),
        ({"frequency_per_mm": [0, 2, 1]}, "rise"),
        ({"coherence": [1, 2, 1]}, "at most 1"),
        ({"source_kernel": 3}, "source_kernel"),
        ({"floor_hu": 0}, "floor_hu"),
        ({"local_gain": {}}, "local_gain"),
        ({"ration": []}, "unknown key 'ration'"),
    ],
)
def test_a_broken_profile_is_refused_with_its_cause(tmp_path, change, cause):
    (tmp_path / "p.json").write_text(json.dumps({**json.loads(STORED.read_text()), **change}))
    with pytest.raises(InputError, match=rf"p\.json.*{cause}"):
        load_profile(tmp_path / "p.json")
