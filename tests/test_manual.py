"""The manual's examples run as they are printed, on small stand-ins for the files that they name."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from benchmarks import api_reference
from monai_blurct.data import save_profile, save_spot, write_scan
from monai_blurct.physics import FocalSpot, KernelProfile, ct_noise, solid_phantom
from monai_blurct.physics.phantoms import disc_image, resolution_phantom
from monai_blurct.tomography import ScanGeometry, project_solids, project_through_spot
from tests.micro_scans import specimen
from tests.scans import SHARP, SOFT, anatomy, write_pair, write_series
from tests.surface.test_liver import abdomen

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
# Later options win, so these shorten a run and change nothing else.
SHORTER = {"--minutes": ["--minutes", "0.01"], "deblurtomo": ["--iterations", "5"]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    for block in (block for page in PAGES for block in blocks(page, "yaml")):
        (folder / block.split()[1]).write_text(block)
    write_pair(folder / "soft_scan", folder / "sharp_scan")
    write_series(folder / "patient", anatomy(4, 112, 112), ConvolutionKernel="B40")
    shutil.copytree(folder / "patient", folder / "archive" / "patient")
    save_profile(KernelProfile.from_mtfs(SOFT, SHARP), folder / "p.json")
    slices = disc_image(resolution_phantom(0), 256, 0.75, SOFT) + ct_noise((8, 256, 256), (0.75, 0.75), SOFT, 8)
    write_series(folder / "phantom", slices.numpy(), signed=True, PixelSpacing=[0.75, 0.75])
    write_scan(abdomen()[0], folder / "abdomen")

    micro, spot = ScanGeometry(range(0, 360, 2), (224, 1), 0.1, 30, 600, "fan"), FocalSpot.gaussian(0.05)
    np.save(
        folder / "sinogram.npy",
        project_through_spot(lambda views: project_solids(specimen(True), views), micro, spot)[:, 0].T.numpy(),
    )
    save_spot(spot, folder / "micro-spot.nrrd")
    (folder / "views").mkdir()
    cone = ScanGeometry(range(0, 360, 6), (48, 40), 0.3703, 308.7, 457.7)
    for number, view in enumerate(project_solids(solid_phantom("balls", 4.5, 0.1), cone).numpy().T):
        tifffile.imwrite(folder / "views" / f"{number}.tif", view)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.stem)
def test_the_examples_run(page, inputs, blurct, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    lines = [
        shlex.split(line, comments=True)
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    for program, *words in filter(None, lines):
        assert program in ("blurct", "make", "pip")
        if program == "blurct":
            assert blurct(*words, *(more for word in words for more in SHORTER.get(word, ()))).stdout
    for block in blocks(page, "python"):
        exec(block, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                target,
                anchor,
            )


def test_the_api_reference_is_current():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.page(), "run python -m benchmarks.api_reference"
