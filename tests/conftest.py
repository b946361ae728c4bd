import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from monai_blurct.bundle import load_network
from monai_blurct.cli.app import app
from monai_blurct.data import save_profile
from monai_blurct.physics import KernelProfile
from tests.scans import SHARP, SOFT

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("BLURCT_FORBID_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped where nothing may be: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    path = Path(os.environ.get("BLURCT_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
    if not (path / "pairs").is_dir():
        pytest.skip(f"the real scans are not at {path}; set BLURCT_DATA")
    return path


@pytest.fixture(scope="session")
def tool():
    def find(name):
        # pynetdicom installs programs with DCMTK's names beside Python, and Debian puts Orthanc in sbin.
        folders = [folder for folder in os.get_exec_path() if not Path(folder, "qrscp").exists()]
        found = shutil.which(name, path=os.pathsep.join([*folders, "/usr/sbin"]))
        return found or pytest.skip(f"{name} is not installed (Debian: dicom3tools, dcmtk, orthanc, openssl)")

    return find


@pytest.fixture(scope="session")
def network():
    return load_network()


@pytest.fixture(scope="session")
def profile():
    return KernelProfile.from_mtfs(SOFT, SHARP)


@pytest.fixture(scope="session")
def profile_file(profile, tmp_path_factory):
    path = tmp_path_factory.mktemp("profile") / "profile.json"
    save_profile(profile, path)
    return path


@pytest.fixture(scope="session")
def blurct():
    """Runs the command in this process, and checks its exit code."""

    def run(*arguments, exit_code=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        return result

    return run
