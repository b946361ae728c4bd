"""The liver from five seeds, a sphere's mesh, and meshing speed."""

import itertools

import numpy as np
import torch
from monai.data import MetaTensor
from skimage.measure import marching_cubes
from torch.nn import functional

from benchmarks.common import DATA, OUTPUT, fastest, table
from monai_blurct.data import read_scan
from monai_blurct.report.mesh_picture import mesh_figure
from monai_blurct.report.pictures import outline_figure
from monai_blurct.surface import extract_mesh, segment_liver
from tests.shapes import LIVER_SEEDS, SPHERE_CENTRE_MM, dice, sphere


def liver(scan: MetaTensor) -> MetaTensor:
    found = [segment_liver(scan, seed) for seed in LIVER_SEEDS]
    rows = [
        [seed, "{:.0f} to {:.0f}".format(*one.thresholds_hu), round(one.volume_ml)]
        for seed, one in zip(LIVER_SEEDS, found, strict=True)
    ]
    table("liver-009", ["seed", "thresholds, HU", "mL"], rows)
    print(f"\nLeast Dice between them: {min(dice(a.mask, b.mask) for a, b in itertools.combinations(found, 2)):.4f}")
    outline_figure(scan.as_tensor()[0], found[0].mask.as_tensor()[0]).savefig(OUTPUT / "liver.png")
    mesh_figure(extract_mesh(found[0].mask)).savefig(OUTPUT / "liver-mesh.png")
    return found[0].mask


def spheres() -> None:
    rows, grey = [], sphere(np.diag([0.7, 0.7, 2.5]))
    for (kind, scan, level), vertices in itertools.product(
        (("grey values", grey, 0), ("mask", grey > 0, None)), ("linear", "golden")
    ):
        mesh = extract_mesh(scan, level, vertices, ras=True)
        error_mm = np.sqrt(np.mean((np.linalg.norm(mesh.vertices_mm - SPHERE_CENTRE_MM, axis=1) - 25) ** 2))
        rows.append([kind, vertices, f"{mesh.volume_ml / (4 / 3 * np.pi * 2.5**3) - 1:+.2%}", f"{error_mm:.3f}"])
    table(
        "A 50 mm sphere on 0.7 x 0.7 x 2.5 mm voxels", ["from", "vertices", "volume's error", "RMS distance, mm"], rows
    )


def speed(scan: MetaTensor, mask: MetaTensor) -> None:
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    rows = []
    for name, source, level, mode in (
        ("bone at 300 HU", scan, 300, "trilinear"),
        ("liver mask", mask, None, "nearest"),
    ):
        values = functional.interpolate(
            source.as_tensor().float().permute(0, 3, 2, 1)[None], (135, 512, 512), mode=mode
        )[0].contiguous()
        image, edges = vtk.vtkImageData(), vtk.vtkFlyingEdges3D()
        image.SetDimensions(512, 512, 135)
        image.GetPointData().SetScalars(numpy_to_vtk(values.numpy().ravel()))
        edges.SetInputData(image)
        edges.SetValue(0, level or 0.5)
        theirs = fastest(lambda v=values, x=level: marching_cubes(v[0].numpy(), x or 0.5), 3)[0]
        ours = fastest(lambda v=values, x=level: extract_mesh(MetaTensor(v.permute(0, 3, 2, 1)), x), 3)[0]
        flying = fastest(lambda e=edges: (e.Modified(), e.Update()), 3)[0]
        rows.append([name, theirs, ours, ours / theirs, flying])
    table("Meshing 512 x 512 x 135, seconds", ["surface", "scikit-image", "ours", "ratio", "VTK's flying edges"], rows)


@torch.no_grad()
def main() -> None:
    scan = read_scan(DATA / "ct/val/liver-009")
    mask = liver(scan)
    spheres()
    speed(scan, mask)
