"""The HTML report of source deblurring."""

from __future__ import annotations

from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.engines.source_inferer import SourceDeblurring
from monai_blurct.report.markup import page, picture, table
from monai_blurct.report.pictures import Panel, panel_figure, usual_window
from monai_blurct.tomography import VoxelGrid, fdk

_DETAIL_PX = 256


def render_source_deblurring(result: SourceDeblurring, scan: ProjectionFile) -> str:
    if result.views.penumbra.is_radiograph or scan.geometry.views < 16:
        subject, unit, view = "A view", "", [scan.geometry.views // 2]
        before, after = (views.read(view)[..., 0] for views in (scan, result.views))
    else:
        covering, subject, unit = VoxelGrid.covering(scan.geometry), "The middle slice, by FBP", "1/mm"
        grid = VoxelGrid((covering.shape[0], 1, covering.shape[2]), covering.voxel_mm)
        before, after = (fdk(views, scan.geometry, grid, "shepp-logan")[:, 0] for views in (scan, result.views))
    window, reach = usual_window(after), max(map(abs, usual_window(after - before)))
    middle = tuple(slice(max(0, n - _DETAIL_PX) // 2, (n + _DETAIL_PX) // 2) for n in after.shape)
    parts = [(subject, (slice(None),) * 2)] + [("Its centre", middle)] * (max(after.shape) > 1.5 * _DETAIL_PX)
    rows = [
        [
            Panel(f"{title}, before", before[part], window, unit),
            Panel("After", after[part], window, unit),
            Panel("The change", (after - before)[part], (-reach, reach), unit),
        ]
        for title, part in parts
    ]
    return page(f"""<h2>Source deblurring</h2>
{table(list(result.facts.items()))}
{picture(panel_figure(rows), "Before and after")}
<p>The change should lie at edges. A dark line beside every bright edge means that the stated spot is too large.
Detail finer than about half the penumbra is inferred from the edges around it, not measured.</p>
""")
