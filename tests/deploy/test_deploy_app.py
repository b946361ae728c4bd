import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.scans import anatomy, headers, hounsfield, write_series

APP = Path(__file__).parents[2] / "examples" / "deploy_app" / "app.py"


@pytest.mark.deploy
@pytest.mark.parametrize(
    ("bundle", "options", "command"),
    [
        ("ct_kernel_synthesis", {"from": "B40", "to": "B70"}, ("kernel", "--from", "B40", "--to", "B70")),
        ("ct_motion_deblur", {"length": 9, "angle": 30}, ("motion", "--length", 9, "--angle", 30)),
    ],
)
def test_the_apps_pixels_are_the_commands(bundle, options, command, blurct, tmp_path):
    source = write_series(tmp_path / "in", anatomy(4), [4.0, 0.0, 6.0, 2.0])
    arguments = ["-i", source, "-o", tmp_path / "app", "--bundle", bundle, "--options", json.dumps(options)]
    run = subprocess.run([sys.executable, APP, *arguments], capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    blurct(command[0], source, tmp_path / "command", *command[1:])
    np.testing.assert_array_equal(hounsfield(tmp_path / "app" / "series1"), hounsfield(tmp_path / "command"))
    assert {image.StudyInstanceUID for image in headers(tmp_path / "app" / "series1")} == {"1.2.3.1"}
