import numpy as np
import pytest
import torch
from monai.data import DataLoader, Dataset, MetaTensor
from monai.transforms import Compose

from monai_blurct.data import write_projections
from monai_blurct.errors import InputError
from monai_blurct.tomography import project_solids, voxelize
from monai_blurct.transforms import LoadImageProjectionsd, Project, Projectd, Reconstruct, Reconstructd
from tests.cone_scans import BALLS, GRID, error_in_water, scanner

GEOMETRY = scanner(angles_deg=range(0, 360, 6), detector_px=(64, 60), pixel_mm=2.5)


def blob(shape):
    """Off centre along each axis, so that any flip shows."""
    squares = sum(((index - 0.42 * n) / (0.13 * n)) ** 2 for index, n in zip(np.indices(shape), shape, strict=True))
    return torch.from_numpy(1000 * np.exp(-squares / 2) - 1000).float()[None]


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_reconstruct_undoes_project(axis):
    affine = torch.tensor([[-3, 0, 0, 7], [0, 2.5, 0, 8], [0, 0, 4, 9], [0, 0, 0, 1.0]])
    image = MetaTensor(blob((26, 30, 22)), affine=affine, meta={"kernel": "B30"})
    result = Compose([Projectd("image", GEOMETRY, 0.02, axis), Reconstructd("image")])({"image": image})["image"]
    assert result.shape == image.shape and (result - image).square().mean().sqrt() < 10
    assert torch.equal(result.affine, image.affine) and result.meta["kernel"] == "B30"


def test_a_slice_makes_a_sinogram_and_gradients_flow():
    geometry = {"angles_deg": list(range(0, 180, 3)), "detector_px": [60, 1], "pixel_mm": 2, "beam": "parallel"}
    image = blob((40, 36)).repeat(2, 1, 1).requires_grad_()
    sinogram = Project(geometry, 0.02, voxel_mm=2)(image)
    result = Reconstruct()(sinogram)
    assert sinogram.shape == (2, 60, 1, 60) and (result - image).abs().max() < 25
    result[0, 17, 15].backward()
    assert float(image.grad[0].sum()) == pytest.approx(1, abs=0.05) and not image.grad[1].any()


def test_projections_load_and_reconstruct_in_workers(tmp_path):
    write_projections(project_solids(BALLS, GEOMETRY, 2), GEOMETRY, tmp_path / "p.mha")
    steps = Compose([LoadImageProjectionsd("image"), Reconstructd("image", size=GRID.shape, voxel_mm=2)])
    here = steps({"image": tmp_path / "p.mha"})["image"]
    batch = next(iter(DataLoader(Dataset([{"image": tmp_path / "p.mha"}] * 2, steps), batch_size=2, num_workers=1)))
    assert error_in_water(here[0].as_tensor()) < 0.01
    torch.testing.assert_close(batch["image"][1].as_tensor(), here.as_tensor())
    again = Project(GEOMETRY)(MetaTensor(voxelize(BALLS, GRID)[None], affine=here.affine))[0].as_tensor()
    assert (again - project_solids(BALLS, GEOMETRY, 2)).norm() < 0.03 * again.norm()


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="set water_per_mm"):
        Project(GEOMETRY, voxel_mm=1)(blob((8, 8, 8)))
    with pytest.raises(InputError, match="no voxel size"):
        Project(GEOMETRY)(np.zeros((1, 8, 8, 8)))
    with pytest.raises(InputError, match="geometry"):
        Reconstruct()(torch.zeros(1, *GEOMETRY.shape))
