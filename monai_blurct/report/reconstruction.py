"""The HTML report of a reconstruction."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.engines.reconstruction import Reconstruction
from monai_blurct.report.markup import page, picture, table
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.sampling import spread
from monai_blurct.tomography import Projector

_SINOGRAM_VIEWS = 360


def render_reconstruction(result: Reconstruction, scan: ProjectionFile) -> str:
    volume, (x, y, z) = result.volume, [n // 2 for n in result.grid.shape]
    planes = {"Across the axis (x, z)": volume[:, y], "Along it (x, y)": volume[..., z], "Along it (z, y)": volume[x].T}
    window = _window(volume[:, y])
    slices = [Panel(name, image, window, "1/mm") for name, image in planes.items() if min(image.shape) >= 8]

    is_sinogram = scan.shape[1] < 8
    views = spread(range(result.geometry.views), _SINOGRAM_VIEWS if is_sinogram else 3)
    measured, computed = scan.read(views), Projector(result.geometry.subset(views), result.grid)(volume)
    shown, again = (p[:, p.shape[1] // 2] if is_sinogram else p[..., len(views) // 2] for p in (measured, computed))
    reach = max(map(abs, _window(again - shown)))
    fit = [
        Panel("Measured sinogram" if is_sinogram else "A measured view", shown, _window(shown), ""),
        Panel("The volume projected again", again, _window(shown), ""),
        Panel("Their difference", again - shown, (-reach, reach), ""),
    ]
    residual = float((computed - measured).square().mean().sqrt())
    return page(f"""<h2>Reconstruction</h2>
{table(list(result.facts.items()))}
{picture(panel_figure([slices]), "The middle slices") if slices else ""}
<h3>Data consistency</h3>
<p>RMS residual of the line integrals: <b>{residual:.3g}</b>, against an RMS value of
{float(measured.square().mean().sqrt()):.3g}, over {len(views)} views.</p>
<p>Grain here is noise. A light edge beside a dark one points to a wrong centre or to motion. A broad shade comes from
what lies outside the grid, or from the grid's corners, which not every view sees.</p>
{picture(panel_figure([fit]), "Measured and computed projections")}
""")


def _window(image: Tensor) -> tuple[float, float]:
    low, high = (float(f"{value:.2g}") for value in np.quantile(image.numpy(), [0.01, 0.998]))
    return low, max(high, low + 1e-9)
