import re

import pytest
import torch

from monai_blurct.engines import KernelSynthesisInferer
from monai_blurct.engines.batches import as_batch
from monai_blurct.physics import KernelProfile, ct_noise
from monai_blurct.physics.phantoms import Disc, disc_image
from tests.scans import SHARP, SOFT, as_scan, hounsfield, write_series


def test_one_page_with_true_figures_no_identifiers_and_no_markup_from_headers(blurct, tmp_path):
    kernel, water = "<img src=x>", 40 + ct_noise((2, 200, 200), (0.6, 0.6), SOFT, 8).numpy()
    secrets = {
        "PatientName": "Secret^A",
        "PatientID": "Secret1",
        "SeriesDescription": "Secret",
        "StudyDate": "19990909",
    }
    source, output = write_series(tmp_path / "Secret", water, ConvolutionKernel=kernel, **secrets), tmp_path / "out"
    blurct("calibrate", "pair", source, source, tmp_path / "p.json")
    blurct("kernel", source, tmp_path / "same", "--profile", tmp_path / "p.json", "--report", tmp_path / "same.html")
    page = (tmp_path / "same.html").read_text()
    assert kernel not in page
    assert "&lt;img src=x&gt;" in page
    assert not re.search(r"Secret|19990909|1\.2\.3\.|<script|https?:", re.sub(r'base64,[^"]*', "", page))
    assert [source[:22] for source in re.findall(r'src="([^"]*)"', page)] == ["data:image/png;base64,"] * 3

    blurct("kernel", source, output, "--from", "B30", "--to", "D45", "--report", output / "report.html")
    page = (output / "report.html").read_text()
    (output / "report.html").unlink()
    for label, figure in (("Mean (HU)", "mean"), ("Noise in flat regions (HU)", "std")):
        shown = re.search(rf"{re.escape(label)}</th><td>(.*?)</td><td>(.*?)<", page).groups()
        expected = [getattr(hounsfield(folder), figure)() for folder in (source, output)]
        assert list(map(float, shown)) == pytest.approx(expected, rel=0.04)


def test_the_residual_shows_an_invented_lesion():
    lesion, findings = disc_image([Disc((0, 0), 3, 60)], 144, 0.5, SHARP, 0).roll((15, -10), (0, 1)), []
    scan = as_scan(disc_image([Disc((0, 0), 18, 300)], 96, 0.5, SOFT, 0)[None], (0.5, 0.5, 1))
    inferer = KernelSynthesisInferer(KernelProfile.from_mtfs(SOFT, SHARP), on_finding=findings.append)
    for invented in (0, lesion):
        inferer(as_batch([scan]), lambda y, h, c, *_, x=invented: torch.fft.irfft2(torch.fft.rfft2(y) * c / h) + x)
    assert findings[0].residual.nan_to_num().abs().max() < 2
    assert float(findings[1].residual[0, 63, 38]) == pytest.approx(60, abs=3)


@pytest.mark.parametrize(
    ("name", "cause"), [("taken.html", "exists"), ("report.txt", ".html"), ("taken.html/r.html", "folder")]
)
def test_a_report_that_cannot_be_written_leaves_no_series(blurct, tmp_path, profile_file, name, cause):
    (tmp_path / "taken.html").write_text("mine")
    arguments = write_series(tmp_path / "in"), tmp_path / "out", "--profile", profile_file, "--report", tmp_path / name
    assert cause in blurct("kernel", *arguments, exit_code=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "taken.html"]
