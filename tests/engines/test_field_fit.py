from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from monai_blurct import InputError
from monai_blurct.data import read_field, save_field, write_projections
from monai_blurct.engines import FieldSettings, field_fit, fit_field
from monai_blurct.losses import RayConstraintLoss
from monai_blurct.networks import AttenuationField, DeblurTomo
from monai_blurct.tomography import Projector, VoxelGrid, sart_tv, voxelize
from tests.cone_scans import BALLS, PARALLEL, blurry_scan, psnr, scanner

GRID = VoxelGrid(24, 4)
TRUTH = voxelize(BALLS, GRID)
QUICK = FieldSettings(start="scratch", iterations=12, batch_pixels=64)


@pytest.fixture(scope="module")
def scan():
    return blurry_scan(12)


class Bump(AttenuationField):
    def with_features(self, points):
        values = torch.exp(-((points - torch.tensor([0.6, 0.45, 0.4])) / 0.1).square().sum(-1, keepdim=True))
        return values, values.expand(*points.shape[:-1], 32)


@pytest.mark.parametrize(
    "changes", [{}, {"beam": "fan"}, PARALLEL | {"pixel_mm": 6}, {"detector_roll_deg": 20, "axis_offset_mm": 5}]
)
def test_rendering_agrees_with_the_projector(changes):
    geometry = scanner(**{"angles_deg": [0, 50, 200], "detector_px": (16, 14), "pixel_mm": 8} | changes)
    grid, axis = VoxelGrid((64, 56, 64), 1.5, (3, -2, 1)), (torch.arange(64) + 0.5) / 64
    volume = Bump()(torch.stack(torch.meshgrid(axis, axis[4:-4], axis, indexing="ij"), -1))[..., 0]
    pixels = torch.ones(geometry.shape).nonzero()
    rendered = DeblurTomo(Bump(), geometry, grid, rays=0)(pixels, torch.full((len(pixels), 64), 0.5)).values
    torch.testing.assert_close(96 * rendered.view(geometry.shape), Projector(geometry, grid)(volume), atol=0.2, rtol=0)


def test_offsets_are_those_of_the_source_and_the_pixel():
    geometry, view, place = scanner(), torch.tensor([7]), torch.tensor([[40.0, 50]])
    moved = replace(geometry, source_offset_mm=(3 * 1.7, -1.7), detector_offset_mm=(1.7, 2 * 1.7))
    ours = DeblurTomo(Bump(), geometry, GRID).segments(view, place, torch.tensor([[[1.0, 2, 3, -1, 0]]]))
    torch.testing.assert_close(
        ours, DeblurTomo(Bump(), moved, GRID).segments(view, place, torch.zeros(1, 1, 5)), atol=1e-4, rtol=0
    )


def test_the_constraint_is_equation_11():
    assert float(RayConstraintLoss()(torch.tensor([[[1.0, -2, 3, -4, 5], [9, 9, 9, 9, 9]]]))) == 3 + 70 + 5


def test_ray_correction_alone_learns_the_shifts(scan):
    lines, geometry, true = scan
    fits = [
        fit_field(lines, geometry, GRID, replace(QUICK, iterations=250, batch_pixels=128, rays=rays)) for rays in (5, 0)
    ]
    assert np.corrcoef(fits[0].blur.shift_px.ravel(), true.shift_px.ravel())[0, 1] > 0.9
    assert psnr(fits[0].field.sample(), TRUTH) > psnr(fits[1].field.sample(), TRUTH) + 0.5
    np.testing.assert_allclose(fits[0].weights.sum(1), 1, atol=1e-5)


def test_the_command_beats_sart_tv_and_its_field_samples_at_any_size(scan, blurct, tmp_path):
    write_projections(scan[0], scan[1], tmp_path / "p.mha")
    more = ("--iterations", 30, "--save-field", tmp_path / "f.pt", "--report", tmp_path / "r.html")
    result = blurct(
        "reconstruct",
        tmp_path / "p.mha",
        tmp_path / "v.npy",
        "--method",
        "deblurtomo",
        "--size",
        24,
        "--voxel-mm",
        4,
        *more,
    )
    volume = np.load(tmp_path / "v.npy").T
    assert psnr(volume, TRUTH) > psnr(sart_tv(*scan[:2], GRID), TRUTH) + 1
    assert "Blur: a Gaussian" in result.stdout and "The blur that was found" in (tmp_path / "r.html").read_text()
    assert not list(tmp_path.glob(".*"))
    blurct("sample-field", tmp_path / "f.pt", tmp_path / "fine.npy", "--size", 72)
    np.testing.assert_allclose(np.load(tmp_path / "fine.npy").T[1::3, 1::3, 1::3], volume, atol=1e-5)


def test_a_seed_decides_the_result_even_across_a_kill(scan, tmp_path, monkeypatch):
    whole, other = (fit_field(*scan[:2], GRID, replace(QUICK, seed=seed)).field.sample() for seed in (0, 1))

    def killed(line):
        if line.startswith("Fitting: 50%"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(field_fit, "_SAVE_SECONDS", 0), patch.setattr(field_fit, "status", killed)
        fit_field(*scan[:2], GRID, QUICK, checkpoint=tmp_path / "c.pt")
    resumed = fit_field(*scan[:2], GRID, QUICK, checkpoint=tmp_path / "c.pt")
    assert resumed.resumed_at == 6 and torch.equal(resumed.field.sample(), whole) and not torch.equal(whole, other)
    assert fit_field(2 * scan[0], scan[1], GRID, QUICK, checkpoint=tmp_path / "c.pt").resumed_at == 0


def test_a_time_budget_ends_the_fit(scan):
    assert 0 < fit_field(*scan[:2], GRID, replace(QUICK, iterations=10**7, minutes=0.005)).iterations < 10**4


def test_divergence_keeps_the_last_good_state(scan, tmp_path):
    wild = replace(QUICK, iterations=60, learning_rate=1e4)
    with pytest.raises(InputError, match=r"diverged.*c\.pt"):
        fit_field(*scan[:2], GRID, wild, checkpoint=tmp_path / "c.pt")
    assert read_field(tmp_path / "c.pt").sample().max() < 0.1
    assert fit_field(*scan[:2], GRID, replace(wild, learning_rate=0.01), checkpoint=tmp_path / "c.pt").iterations == 60


@pytest.mark.parametrize(
    ("encoder", "changes"), [("frequency", {}), ("hash", {"wpn": False, "rays": 2}), ("hash", {"rays": 1})]
)
def test_each_ablation_saves_and_loads(scan, encoder, changes, tmp_path):
    field = fit_field(*scan[:2], GRID, replace(QUICK, **changes), AttenuationField(encoder)).field
    save_field(field, tmp_path / "f.pt")
    assert torch.equal(read_field(tmp_path / "f.pt").sample(), field.sample())


def test_a_field_of_format_1_opens():
    field = read_field(Path(__file__).parents[1] / "data" / "field-version-1.pt")
    assert field.grid == GRID and psnr(field.sample(), TRUTH) > 20


def test_files_that_are_no_fields_are_refused(tmp_path):
    stored = torch.load(Path(__file__).parents[1] / "data" / "field-version-1.pt")
    shifted = stored["weights"] | {"encoding.layout": stored["weights"]["encoding.layout"] + 1}
    for content, cause in (
        ({}, "no saved field"),
        (stored | {"format_version": 2}, "upgrade"),
        (stored | {"weights": shifted}, "damaged"),
    ):
        torch.save(content, tmp_path / "f.pt")
        with pytest.raises(InputError, match=cause):
            read_field(tmp_path / "f.pt")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--method", "naf", "--blur-px", 2), "does not apply"),
        (("--method", "blind", "--save-field", "f.pt"), "--save-field does not apply"),
        (("--method", "deblurtomo", "--minutes", 0), "must be positive"),
        (("--method", "blind", "--spot-mm", 1), "not told the blur"),
        (("--method", "deblurtomo", "--size", 20000), "memory"),
    ],
)
def test_bad_options_leave_nothing(options, cause, scan, blurct, tmp_path):
    write_projections(scan[0], scan[1], tmp_path / "p.mha")
    assert cause in blurct("reconstruct", tmp_path / "p.mha", tmp_path / "out" / "v.mha", *options, exit_code=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options",
    [
        ("blind", "--iterations", 10),
        ("naf", "--start", "fdk", "--iterations", 5),
        ("deblurtomo", "--preset", "paper", "--iterations", 2),
    ],
)
def test_the_other_routes_run(options, scan, blurct, tmp_path):
    write_projections(scan[0], scan[1], tmp_path / "p.mha")
    blurct("reconstruct", tmp_path / "p.mha", tmp_path / "v.npy", "--size", 16, "--voxel-mm", 6, "--method", *options)
    volume = np.load(tmp_path / "v.npy")
    assert volume.shape == (16, 16, 16) and 0 <= volume.min() < volume.max() < 0.1
