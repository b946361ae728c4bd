"""The self-contained HTML report of a restoring command."""

from __future__ import annotations

import base64
import math
from collections.abc import Sequence
from html import escape
from io import BytesIO

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from monai_blurct import __version__
from monai_blurct.engines.findings import Finding
from monai_blurct.errors import InputError
from monai_blurct.metrics.nps import detrended, uniform_regions
from monai_blurct.metrics.volumes import Volume
from monai_blurct.report.pictures import Panel, panel_figure
from monai_blurct.report.plots import curve_figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1280px; margin: 2em auto;
       padding: 0 1em }
h2 { border-top: 1px solid #ccd; padding-top: 1em } p { max-width: 50em } img { max-width: 100% }
table { border-collapse: collapse; margin: 1em 0 } th, td { text-align: left; padding: .2em 1.5em .2em 0;
        vertical-align: top; overflow-wrap: anywhere; border-bottom: 1px solid #eef } th { white-space: nowrap }
.row { display: flex; flex-wrap: wrap; gap: 1em 2em; align-items: center } .row > * { flex: 1 1 24em; min-width: 0 }
"""
_DETAIL_PX = 128


def render_report(findings: Sequence[Finding]) -> str:
    sections = "".join(_section(finding, number, len(findings)) for number, finding in enumerate(findings, start=1))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>blurct report</title><style>{_STYLE}</style></head><body>
<h1>blurct report</h1>
<p>Made by monai-blurct {__version__}. It holds no names, IDs, dates or paths, but it does show anatomy.</p>
{sections}</body></html>
"""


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
        rows.append([Panel(f"{title}, enlarged", image[detail], levels) for title, image, levels in panels])
    curves = {name: (finding.frequency_per_mm, values) for name, values in finding.curves.items()}
    size = " × ".join(f"{mm:.3f}" for mm in finding.spacing_mm)
    facts = {**finding.facts, "Scan": f"{finding.slice_count} slices, {size} mm pixels"}
    residual_panel = Panel("Result blurred again, less the input", residual, _symmetric_window(residual))
    return f"""<h2>Scan {number} of {count}</h2>
{_table([[name, value] for name, value in facts.items() if value])}
<h3>Slice {finding.slice_numbers[shown]}</h3>
{_picture(panel_figure(rows), "Before, after and their difference")}
<div class="row"><div><h3>CT numbers and noise</h3>{_table(_statistics(finding), header=True)}
<p>From {len(body)} slices spread over the scan, without padding. Noise is the standard deviation in the input's
flattest squares, less their trend; in a patient it includes some texture.</p></div>
<div><h3>Transfer function</h3>{_picture(curve_figure(curves, "Ratio", log=True), "Transfer function")}</div></div>
<div class="row"><div><h3>Data consistency</h3>
<p>RMS residual: <b>{_rms(finding.residual):.1f} HU</b>.</p>
<p>A result that only undoes the blur gives the input back when it is blurred again. Grain here is noise that was
removed or reshaped, and thin outlines appear where the blur differs between edges and flat regions. Any other shape,
such as a spot or a vessel, was added or removed by the method: check it against the input.
Detail so fine that the blur erases it cannot show here.</p></div>
<div>{_picture(panel_figure([[residual_panel]]), "Data-consistency residual")}</div></div>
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


def _table(rows: Sequence[Sequence[str]], header: bool = False) -> str:
    def cell(text: str, is_title: bool) -> str:
        return f"<th>{escape(text)}</th>" if is_title else f"<td>{escape(text)}</td>"

    lines = (
        "".join(cell(text, x == 0 or (header and y == 0)) for x, text in enumerate(row)) for y, row in enumerate(rows)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _picture(figure: Figure, description: str) -> str:
    png = BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
