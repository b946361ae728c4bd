"""The self-contained HTML report of a restoring command."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from monai_blurct.engines.findings import Finding
from monai_blurct.errors import InputError
from monai_blurct.metrics.nps import detrended, uniform_regions
from monai_blurct.metrics.volumes import Volume
from monai_blurct.report.markup import page, picture, table
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.report.plots import curve_figure

_DETAIL_PX = 128


def render_report(findings: Sequence[Finding]) -> str:
    sections = "".join(_section(finding, number, len(findings)) for number, finding in enumerate(findings, start=1))
    return page(sections)


def _section(finding: Finding, number: int, count: int) -> str:
    body = finding.before > -500
    shown = int(body.sum((1, 2)).argmax()) if not body[len(body) // 2].any() else len(body) // 2
    before, after, residual = (images[shown] for images in (finding.before, finding.after, finding.residual))
    window, change = _fitting_window(before), _symmetric_window(after - before)
    centre = _busiest_spot(after - before)
    detail = tuple(slice(max(0, c - _DETAIL_PX // 2), max(_DETAIL_PX, c + _DETAIL_PX // 2)) for c in centre)
    panels = [
        Panel("Before", before, window),
        Panel("After", after, window),
        Panel("Difference", after - before, change),
    ]
    rows = [panels]
    if min(before.shape) > 1.5 * _DETAIL_PX:
        rows.append([Panel(f"{title}, enlarged", image[detail], levels) for title, image, levels, _ in panels])
    curves = {name: (finding.frequency_per_mm, values) for name, values in finding.curves.items()}
    size = " × ".join(f"{mm:.3f}" for mm in finding.spacing_mm)
    facts = {**finding.facts, "Scan": f"{finding.slice_count} slices, {size} mm pixels"}
    residual_panel = Panel("Result blurred again, less the input", residual, _symmetric_window(residual))
    return f"""<h2>Scan {number} of {count}</h2>
{table([[name, value] for name, value in facts.items() if value])}
<h3>Slice {finding.slice_numbers[shown]}</h3>
{picture(panel_figure(rows), "Before, after and their difference")}
<div class="row"><div><h3>CT numbers and noise</h3>{table(_statistics(finding), header=True)}
<p>From {len(body)} of the scan's slices, without padding. Noise is the standard deviation in the input's
flattest squares, less their trend; in a patient it includes some texture.</p></div>
<div><h3>Transfer function</h3>{picture(curve_figure(curves, "Ratio", log=True), "Transfer function")}</div></div>
<div class="row"><div><h3>Data consistency</h3>
<p>RMS residual: <b>{_rms(finding.residual):.1f} HU</b>.</p>
<p>A result that only undoes the blur gives the input back when it is blurred again. Grain here is noise that was
removed or reshaped, and thin outlines appear where the blur differs between edges and flat regions. Any other shape,
such as a spot or a vessel, was added or removed by the method: check it against the input.
Detail so fine that the blur erases it cannot show here.</p></div>
<div>{picture(panel_figure([[residual_panel]]), "Data-consistency residual")}</div></div>
{"<h3>Each slice</h3>" + table(finding.slice_table, header=True) if finding.slice_table else ""}
"""


def _statistics(finding: Finding) -> list[list[str]]:
    both = (finding.before, finding.after)
    body = finding.before > -500
    rows = {"Mean (HU)": [float(images.nanmean()) for images in both]}
    size = min(24, *finding.before.shape[1:])
    try:
        volume = Volume(finding.before.numpy(), (1.0, 1.0), 1.0, 2, [])
        corners = uniform_regions(volume, size) if size >= 8 and body.any() else []
    except InputError:
        corners = []
    if corners:
        squares = [np.stack([images[i, x : x + size, y : y + size].numpy() for i, x, y in corners]) for images in both]
        rows["Mean in flat regions (HU)"] = [float(regions.mean()) for regions in squares]
        rows["Noise in flat regions (HU)"] = [float(detrended(regions).std()) for regions in squares]
    lines = [[name, f"{old:z.1f}", f"{new:z.1f}", f"{new - old:+z.1f}"] for name, (old, new) in rows.items()]
    return [["", "Before", "After", "Change"], *lines, *([] if corners else [["Noise", "no flat region", "", ""]])]


def _fitting_window(image: Tensor) -> tuple[float, float]:
    """Spans the object's values, lungs included, without the air around it or a few pixels of metal."""
    values = image[image > -950]
    values = values if values.numel() > 50 else image.nan_to_num(-1000.0).flatten()
    low, high = np.quantile(values.numpy(), [0.08, 0.99])
    margin = max(50.0, 0.1 * (high - low))
    return 10 * math.floor((low - margin) / 10), 10 * math.ceil((high + margin) / 10)


def _symmetric_window(difference: Tensor) -> tuple[float, float]:
    reach = max(5, 5 * math.ceil(float(np.quantile(difference.nan_to_num().abs().numpy(), 0.995)) / 5))
    return -reach, reach


def _busiest_spot(difference: Tensor) -> list[int]:
    energy = difference.nan_to_num().abs()[None]
    energy = torch.nn.functional.avg_pool2d(energy, min(_DETAIL_PX // 2, *difference.shape), stride=8)[0]
    return [8 * int(index) + _DETAIL_PX // 4 for index in np.unravel_index(int(energy.argmax()), energy.shape)]


def _rms(images: Tensor) -> float:
    return float(images.square().nanmean().sqrt())
