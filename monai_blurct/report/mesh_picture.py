"""A shaded picture of a mesh, drawn without a display."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure

from monai_blurct.surface.mesh import Mesh
from monai_blurct.tomography.kernels.compiled import kernel

_SIDE_PX = 900
_COLOUR = np.array([0.86, 0.62, 0.5])
# In DICOM's axes: the picture's right, its down, and the way that the eye looks.
_VIEWS = {
    "From the front": ((1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "From the patient's right": ((0, -1, 0), (0, 0, -1), (1, 0, 0)),
    "From the feet": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
}


def mesh_figure(mesh: Mesh, is_ras: bool = False) -> Figure:
    figure, to_lps = Figure(figsize=(13.5, 4.9), dpi=110, layout="constrained"), (-1, -1, 1) if is_ras else (1, 1, 1)
    low, high = mesh.vertices_mm.min(0), mesh.vertices_mm.max(0)
    width_mm = 1.06 * float((high - low).max())
    for axes, (title, basis) in zip(figure.subplots(1, len(_VIEWS)), _VIEWS.items(), strict=True):
        turn = (np.array(basis, float) * to_lps).T
        points = ((mesh.vertices_mm - (low + high) / 2) @ turn / width_mm + 0.5) * _SIDE_PX
        lit = (mesh.normals @ turn @ np.array([-0.35, -0.45, -0.82])).clip(min=0)
        shade = _rasterise(points, mesh.faces, 0.2 + 0.8 * lit + 0.15 * lit**30)[..., None]
        axes.imshow(np.where(shade > 0, shade * _COLOUR, 1).clip(0, 1))
        axes.set_title(f"{title}, {width_mm:.0f} mm wide", fontsize=10)
        axes.set_axis_off()
    return figure


@kernel
def _rasterise(points: np.ndarray, faces: np.ndarray, shades: np.ndarray) -> np.ndarray:
    """A depth buffer, with the vertices' shades blended over each triangle."""
    image, depths = np.zeros((_SIDE_PX, _SIDE_PX)), np.full((_SIDE_PX, _SIDE_PX), 1e30)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, bx, by, cx, cy = points[a, 0], points[a, 1], points[b, 0], points[b, 1], points[c, 0], points[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        for y in range(math.ceil(min(ay, by, cy)), math.floor(max(ay, by, cy)) + 1 if area else 0):
            for x in range(math.ceil(min(ax, bx, cx)), math.floor(max(ax, bx, cx)) + 1):
                s, t = (
                    ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) / area,
                    ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) / area,
                )
                depth = (1 - s - t) * points[a, 2] + s * points[b, 2] + t * points[c, 2]
                if min(s, t, 1 - s - t) >= -1e-9 and depth < depths[y, x]:
                    depths[y, x], image[y, x] = depth, (1 - s - t) * shades[a] + s * shades[b] + t * shades[c]
    return image
