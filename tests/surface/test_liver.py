import numpy as np
import pytest
import torch
from monai.data import MetaTensor

from monai_blurct.data import read_scan, write_scan
from monai_blurct.surface import segment_liver
from tests.shapes import LIVER_SEEDS, dice

SPACING = (1.5, 1.5, 3.0)


def abdomen(liver_hu=105, noise_hu=15):
    """A liver with a vessel and a lesion, joined to a heart of its own value and lying against muscle."""
    x, y, z = (index * mm for index, mm in zip(np.indices((130, 100, 56)), SPACING, strict=True))

    def ball(centre, *radii):
        return sum(((axis - c) / r) ** 2 for axis, c, r in zip((x, y, z), centre, np.resize(radii, 3), strict=True)) < 1

    liver, values = ball((70, 75, 65), 55, 50, 45), np.full(x.shape, -100.0)
    values[(x > 7) & (x < 16)] = min(55, liver_hu)
    values[liver | ball((135, 75, 125), 28) | ((np.hypot(y - 75, z - x + 8) < 6) & (x > 80) & (x < 130))] = liver_hu
    values[liver & (np.hypot(x - 60, z - 60) < 4)] = liver_hu + 70
    values[ball((85, 80, 55), 11)] = liver_hu - 55
    values[y > 140] = -1000
    values += np.random.default_rng(0).normal(0, noise_hu, x.shape)
    return MetaTensor(
        torch.from_numpy(values).float()[None], affine=torch.diag(torch.tensor([*SPACING, 1.0]))
    ), torch.from_numpy(liver)


@pytest.mark.parametrize(("liver_hu", "noise_hu"), [(105, 15), (55, 30), (150, 0)])
def test_leaks_are_cut_and_vessels_and_lesions_kept(liver_hu, noise_hu):
    scan, truth = abdomen(liver_hu, noise_hu)
    found = segment_liver(scan, (35, 50, 24))
    assert dice(found.mask[0], truth) > 0.96 and found.mask[0, 57, 53, 18] and not found.mask[0, 90, 50, 42]
    assert found.volume_ml == pytest.approx(int(truth.sum()) * np.prod(SPACING) / 1000, rel=0.06)


def test_the_real_liver_does_not_depend_on_the_seed(data):
    scan = read_scan(data / "ct/val/liver-009")
    masks = [segment_liver(scan, seed).mask for seed in LIVER_SEEDS[::2]]
    assert min(dice(masks[0], other) for other in masks[1:]) > 0.95
    spleen, aorta, stomach = (415, 280, 30), (262, 292, 38), (365, 200, 38)
    assert all(masks[0][0, *seed] for seed in LIVER_SEEDS) and not any(
        masks[0][0, *v] for v in (spleen, aorta, stomach)
    )


def test_the_command_writes_the_mask_and_names_a_bad_seed(blurct, tmp_path):
    write_scan(abdomen()[0], tmp_path / "ct.nii.gz")
    command = ("segment", tmp_path / "ct.nii.gz", tmp_path / "mask.nii.gz", "--seed")
    for seed, cause in (((35, 50, 56), "outside"), ((35, 98, 24), "in air"), ((120, 20, 5), "in fat")):
        assert cause in blurct(*command, *seed, exit_code=2).stderr and not (tmp_path / "mask.nii.gz").exists()
    result = blurct(*command, 35, 50, 24, "--picture", tmp_path / "p.png")
    mask = read_scan(tmp_path / "mask.nii.gz")
    assert f"{float(mask.sum()) * np.prod(SPACING) / 1000:.1f} mL" in result.stdout and mask.unique().tolist() == [0, 1]
