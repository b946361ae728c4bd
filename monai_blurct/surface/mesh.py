"""Closed isosurfaces in patient millimetres, by marching cubes and by Zhang et al.'s GI-MC."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from monai.data import MetaTensor
from skimage.measure import marching_cubes

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.tomography.kernels.compiled import kernel, run_in_parts

VERTICES = ("linear", "golden")
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
_MOST_LABELS = 256


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles that are anticlockwise from outside, with smoothed unit normals at their vertices."""

    vertices_mm: np.ndarray
    faces: np.ndarray
    normals: np.ndarray

    @property
    def volume_ml(self) -> float:
        a, b, c = (self.vertices_mm - self.vertices_mm.mean(0))[self.faces.T].astype(float)
        return float((a * np.cross(b, c)).sum()) / 6000


def extract_mesh(
    scan: MetaTensor, level: float | None = None, vertices: str = "linear", label: int | None = None, ras: bool = False
) -> Mesh:
    """The surface around what lies above ``level``, closed where that meets the volume's border.

    Args:
        level: a mask needs none.
        vertices: "linear" interpolates along each edge; "golden" takes its golden section, as GI-MC does.
        label: of a mask with several, the one to take; by default all.
        ras: give NIfTI's coordinates, not DICOM's (LPS).
    """
    if vertices not in VERTICES or (level is not None and (label is not None or not math.isfinite(level))):
        raise InputError("the vertices are linear or golden; and give a finite level or a label, not both")
    if not isinstance(scan, MetaTensor) or scan.ndim != 4 or len(scan) != 1:
        raise InputError("meshing takes one channel-first 3D MetaTensor")
    if uneven := scan.meta.get(keys.UNEVEN):
        raise InputError(f"{uneven}, so a mesh would be distorted; export the whole series")
    # In the order of memory, which the loops below then follow.
    order = sorted(range(3), key=lambda axis: -scan.stride(axis + 1))
    values = scan.as_tensor().detach()[0].permute(order).cpu()
    array = (values if not values.is_floating_point() else values.float()).numpy()
    lowest, highest = float(array.min()), float(array.max())
    if level is None:
        sample = array[::3, ::3, ::3]
        if (
            (lowest != 0 and (lowest != highest or lowest < 0))
            or len(np.unique(sample[sample != 0][: 10**5])) > _MOST_LABELS
            or highest % 1
        ):
            raise InputError(
                f"its values run from {lowest:g} to {highest:g}, so it is no mask; give --level, such as 300 for bone"
            )
        array, level, span = (array != 0 if label is None else array == label), 0.5, 1.0
    elif not lowest < level < highest:
        raise InputError(f"its values run from {lowest:g} to {highest:g}, so the level {level:g} gives no surface")
    else:
        span = highest - lowest
    array = array.view(np.uint8) if array.dtype == bool else array
    inside = array > level
    flat = np.asarray(inside.any(0))
    hits = [np.flatnonzero(found) for found in (inside.reshape(len(inside), -1).any(1), flat.any(1), flat.any(0))]
    if not len(hits[0]):
        raise InputError(
            "the mask is empty" + f" at the label {label}" * (label is not None) + ", so it has no surface"
        )
    first, stop = np.array([max(0, hit[0] - 1) for hit in hits]), np.minimum([hit[-1] + 2 for hit in hits], array.shape)
    check_memory(16 * np.prod(stop - first + 2), "meshing it", "crop the volume")
    padded = np.empty(stop - first + 2, np.float32)
    part = array[tuple(map(slice, first, stop))]
    run_in_parts(_fill_relative, len(padded), padded.size, padded, part, level, 1e-3 * span if span != 1 else 0.0)

    points, faces = marching_cubes(padded, 0.0)[:2]
    affine = (np.eye(4) if ras else np.diag([-1.0, -1, 1, 1])) @ scan.affine.cpu().numpy()[:, [*order, 3]]
    placed, faces = (
        np.empty((len(points), 3)),
        np.ascontiguousarray(faces[:, ::-1] if np.linalg.det(affine[:3, :3]) > 0 else faces),
    )
    _place(points, placed, first - 1.0, np.array(array.shape), affine, vertices == "golden")
    return Mesh(placed, faces, _smoothed_normals(placed, faces))


@kernel
def _fill_relative(padded: np.ndarray, values: np.ndarray, level: float, gap: float, begin: int, end: int) -> None:
    """The values less the level, in a border that lies below it.

    None stays within ``gap`` of the level, since vertices would then coincide, and a file's reader would join them.
    """
    for i in range(begin, end):
        padded[i] = -1 - 1e3 * gap
        for j in range(values.shape[1] if 0 < i <= len(values) else 0):
            source, target = values[i - 1, j], padded[i, j + 1, 1:]
            for k in range(len(source)):
                value = source[k] - level
                target[k] = max(value, gap) if value > 0 else min(value, -gap)


@kernel
def _place(
    points: np.ndarray, placed: np.ndarray, offset: np.ndarray, shape: np.ndarray, affine: np.ndarray, is_golden: bool
) -> None:
    """From padded indices to millimetres. The caps at the border lie on the outer voxels' faces."""
    for n in range(len(points)):
        x, y, z = affine[0, 3], affine[1, 3], affine[2, 3]
        for axis in range(3):
            index = points[n, axis] + offset[axis]
            if index < 0 or index > shape[axis] - 1:
                index = -0.5 if index < 0 else shape[axis] - 0.5
            elif is_golden and index != math.floor(index):
                index = math.floor(index) + _GOLDEN_SECTION
            x, y, z = x + affine[0, axis] * index, y + affine[1, axis] * index, z + affine[2, axis] * index
        placed[n, 0], placed[n, 1], placed[n, 2] = x, y, z


@kernel
def _smoothed_normals(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Equation 11: each face takes the mean normal of those that touch it, renormalised; each vertex that of
    its faces.
    """
    around, normals = np.zeros(points.shape, np.float32), np.zeros(points.shape, np.float32)
    for is_second in (False, True):
        sums = normals if is_second else around
        for face in range(len(faces)):
            a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
            if is_second:
                x, y, z = (
                    around[a, 0] + around[b, 0] + around[c, 0],
                    around[a, 1] + around[b, 1] + around[c, 1],
                    around[a, 2] + around[b, 2] + around[c, 2],
                )
            else:
                ux, uy, uz = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]
                vx, vy, vz = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1], points[c, 2] - points[a, 2]
                x, y, z = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
            scale = 1 / math.sqrt(x * x + y * y + z * z + 1e-36)
            for corner in (a, b, c):
                sums[corner, 0] += x * scale
                sums[corner, 1] += y * scale
                sums[corner, 2] += z * scale
    for n in range(len(normals)):
        # Around a single voxel the wider mean can cancel.
        chosen = normals if abs(normals[n, 0]) + abs(normals[n, 1]) + abs(normals[n, 2]) > 1e-3 else around
        x, y, z = chosen[n, 0], chosen[n, 1], chosen[n, 2]
        scale = 1 / math.sqrt(x * x + y * y + z * z + 1e-36)
        normals[n, 0], normals[n, 1], normals[n, 2] = x * scale, y * scale, z * scale
    return normals
