import io

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from monai.data import MetaTensor

from monai_blurct.data import write_scan
from monai_blurct.surface import encode_mesh, extract_mesh
from tests.scans import write_series
from tests.shapes import SPHERE_CENTRE_MM, sphere

SPHERE_MM3 = 4 / 3 * np.pi * 25**3
AXES = {
    "anisotropic": np.diag([0.8, 0.8, 2.5]),
    "mirrored": np.diag([-1.2, 0.9, 1.5]),
    "permuted and sheared": np.array([[0, 1.2, 0], [1.1, 0, 0.3], [0, 0, 2.0]]),
}


def reread(mesh, name="a.stl"):
    return trimesh.load(io.BytesIO(encode_mesh(mesh, name)), file_type=name[2:], force="mesh")


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("is_mask", [False, True])
@pytest.mark.parametrize("vertices", ["linear", "golden"])
def test_a_sphere_is_watertight_outward_and_in_its_place(axes, is_mask, vertices):
    scan = sphere(AXES[axes])
    mesh = extract_mesh(scan > 0 if is_mask else scan.round(), None if is_mask else 0, vertices)
    read, centre = reread(mesh), SPHERE_CENTRE_MM * (-1, -1, 1)
    assert read.is_watertight and read.is_winding_consistent and read.volume == pytest.approx(SPHERE_MM3, rel=0.01)
    shift = 0.118 * AXES[axes].sum(1) * (-1, -1, 1) * (vertices == "golden")
    np.testing.assert_allclose(read.center_mass, centre + shift, atol=0.12)
    outward = (mesh.vertices_mm - centre) / 25
    assert (mesh.normals * outward).sum(1).mean() > 0.95 and np.allclose(
        np.linalg.norm(mesh.normals, axis=1), 1, atol=1e-5
    )


def test_smoothed_normals_are_truer_than_the_faces_own():
    mesh = extract_mesh(sphere(np.eye(3)) > 0, ras=True)
    outward, plain = (
        (mesh.vertices_mm - SPHERE_CENTRE_MM) / 25,
        trimesh.Trimesh(mesh.vertices_mm, mesh.faces, process=False),
    )
    assert np.linalg.norm(mesh.normals - outward) < 0.75 * np.linalg.norm(plain.vertex_normals - outward)


@given(st.tuples(*[st.integers(1, 6)] * 3), st.integers(0, 2**31))
def test_any_volume_gives_a_closed_surface_even_at_its_own_values(shape, seed):
    values = torch.randint(0, 4, (1, *shape, 2), generator=torch.Generator().manual_seed(seed)).flatten(-2)
    values[0, 0, 0, :2] = torch.tensor([0, 3])
    read = reread(extract_mesh(MetaTensor(100.0 * values), 100))
    assert read.is_watertight and read.volume > 0


def test_a_full_mask_is_capped_at_its_voxels_faces():
    mesh = extract_mesh(MetaTensor(torch.ones(1, 10, 20, 30, dtype=torch.uint8)), ras=True)
    assert mesh.vertices_mm.min(0).tolist() == [-0.5] * 3 and mesh.vertices_mm.max(0).tolist() == [9.5, 19.5, 29.5]


@pytest.mark.parametrize("ending", ["stl", "ply", "obj", "glb"])
def test_the_command_writes_each_format(ending, blurct, tmp_path):
    write_scan((sphere(AXES["mirrored"]) > 0).to(torch.uint8) * 3, tmp_path / "mask.nii.gz")
    result = blurct("mesh", tmp_path / "mask.nii.gz", tmp_path / f"m.{ending}", "--picture", tmp_path / "m.png")
    read = trimesh.load(tmp_path / f"m.{ending}", force="mesh")
    assert read.is_watertight and f"{read.volume / 1000:.1f} mL" in result.stdout and (tmp_path / "m.png").exists()


@pytest.mark.parametrize(
    ("options", "heights", "cause"),
    [
        ((), None, "give --level"),
        (("--level", 5000), None, "gives no surface"),
        (("--level", 300), [0, 2, 7], "no 3D volume"),
    ],
)
def test_bad_input_leaves_nothing(options, heights, cause, blurct, tmp_path):
    source = write_series(tmp_path / "in", heights=heights)
    assert cause in blurct("mesh", source, tmp_path / "m.stl", *options, exit_code=2).stderr
    assert not (tmp_path / "m.stl").exists()
