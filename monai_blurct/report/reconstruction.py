"""The HTML report of a reconstruction."""

from __future__ import annotations

from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.engines.reconstruction import Reconstruction
from monai_blurct.physics import ViewBlur
from monai_blurct.report.blur_figure import blur_figure
from monai_blurct.report.markup import page, picture, table
from monai_blurct.report.pictures import Panel, panel_figure, usual_window
from monai_blurct.sampling import spread
from monai_blurct.tomography import Projector

_SINOGRAM_VIEWS = 360


def render_reconstruction(result: Reconstruction, scan: ProjectionFile) -> str:
    volume, (x, y, z) = result.volume, [n // 2 for n in result.grid.shape]
    planes = {"Across the axis (x, z)": volume[:, y], "Along it (x, y)": volume[..., z], "Along it (z, y)": volume[x].T}
    window = usual_window(volume[:, y])
    slices = [Panel(name, image, window, "1/mm") for name, image in planes.items() if min(image.shape) >= 8]

    is_sinogram = scan.shape[1] < 8
    views = spread(range(result.geometry.views), _SINOGRAM_VIEWS if is_sinogram else 3)
    measured, computed = scan.read(views), Projector(result.geometry.subset(views), result.grid)(volume)
    blur = ""
    if result.fit and "Blur" in result.facts:
        computed = ViewBlur(result.fit.blur.variance_px2[views], result.fit.blur.shift_px[views])(computed)
        figure = blur_figure(result.fit, result.geometry.per_view("angles_deg"))
        blur = f"""<h3>The blur that was found</h3>
{picture(figure, "Each view's blur and shift")}
<p>An ellipse marks one σ about where a point is imaged. Red dots, if any, are the rays of the detector's middle pixel,
sized by their weights. The volume below is projected through these blurs.</p>"""
    shown, again = (p[:, p.shape[1] // 2] if is_sinogram else p[..., len(views) // 2] for p in (measured, computed))
    reach = max(map(abs, usual_window(again - shown)))
    fit = [
        Panel("Measured sinogram" if is_sinogram else "A measured view", shown, usual_window(shown), ""),
        Panel("The volume projected again", again, usual_window(shown), ""),
        Panel("Their difference", again - shown, (-reach, reach), ""),
    ]
    residual = float((computed - measured).square().mean().sqrt())
    return page(f"""<h2>Reconstruction</h2>
{table(list(result.facts.items()))}
{picture(panel_figure([slices]), "The middle slices") if slices else ""}
{blur}
<h3>Data consistency</h3>
<p>RMS residual of the line integrals: <b>{residual:.3g}</b>, against an RMS value of
{float(measured.square().mean().sqrt()):.3g}, over {len(views)} views.</p>
<p>Grain here is noise. A light edge beside a dark one points to a wrong centre or to motion. A broad shade comes from
what lies outside the grid, or from the grid's corners, which not every view sees.</p>
{picture(panel_figure([fit]), "Measured and computed projections")}
""")
