import pytest
import torch

from monai_blurct import InputError
from monai_blurct.calibration.noise_mtf import estimate_mtf_from_noise
from monai_blurct.data import catalogue_profile, load_mtf
from monai_blurct.data.catalogue import find_kernel
from monai_blurct.physics import MTF, ct_noise
from tests.scans import as_scan


@pytest.mark.parametrize(
    ("name", "mtf50", "mtf10"),
    [("B30", 0.35, 0.59), ("D45", 0.56, 0.94), ("B40", 0.44, 0.72), ("B70", 0.75, 0.94), ("D", 0.5, 0.91)],
)
def test_published_figures(name, mtf50, mtf10):
    assert [load_mtf(name).frequency_at(level) for level in (0.5, 0.1)] == pytest.approx([mtf50, mtf10], abs=0.025)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        *[("B30f", "B30"), ("b30s ", "B30"), ("Br38f\\3", "Br38"), ("STD+", "STANDARD"), ("GE Lung", "LUNG")],
        *[("blurct-soft", "soft"), ("B31f", None), ("I30f\\3", None), ("SOFT", None), ("soft", None), ("DETAIL", None)],
    ],
)
def test_header_spellings(spelling, name):
    assert getattr(find_kernel(spelling, from_header=True), "name", None) == name


def test_a_measured_pair_serves_its_partner_only():
    assert float(catalogue_profile("FC17", "FC56").gain(torch.tensor(0.62))) == pytest.approx(5.5, abs=0.6)
    assert float(catalogue_profile("UB", "YA").gain(torch.tensor(0.7))) > 20
    with pytest.raises(InputError, match=r"only relative to FC56.*calibrate"):
        catalogue_profile("FC17", "soft")


def test_lung_is_marked_as_an_estimate_and_is_sharper_than_standard():
    assert find_kernel("LUNG").evidence == "estimated"
    assert catalogue_profile("STANDARD", "LUNG").gain(torch.tensor([0.2, 0.4, 0.6])).min() > 1.1


def test_a_header_is_never_read_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "k.csv").write_text("lp/mm,MTF\n0,1\n0.4,0.5\n0.8,0.1")
    assert catalogue_profile("k.csv", "soft").source_kernel == "k"
    with pytest.raises(InputError, match="not in the catalogue"):
        catalogue_profile("k.csv", "soft", from_header=True)


def test_the_noise_estimator_recovers_a_simulated_kernel_through_aliasing():
    kernel = MTF.from_shape(0.65, steepness=3.5, boost=1.0)
    estimate = estimate_mtf_from_noise([as_scan(ct_noise((6, 256, 256), (0.7, 0.7), kernel, 25), (0.7, 0.7, 1))])
    assert estimate.frequency_at(0.5) == pytest.approx(0.65, rel=0.06)
