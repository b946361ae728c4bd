"""``blurct measure``."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import InputError, about

app = typer.Typer(no_args_is_help=True, help="Measure resolution, noise and image quality.")

Json = Annotated[bool, Option("--json", help="Print one JSON object, with any curves.")]
Window = Annotated[tuple[float, float], Option(metavar="LOW HIGH", help="The HU that count as black and white.")]

_LABELS = {
    "mtf50": "MTF50 (cycles/mm)",
    "mtf10": "MTF10 (cycles/mm)",
    "centre_voxel": "Found at (column, row, slice)",
    "radius_mm": "Radius (mm)",
    "contrast_hu": "Contrast (HU)",
    "peak": "Highest MTF",
    "slices": "Slices used",
    "std_hu": "Noise (HU)",
    "variance_hu2": "Variance (HU^2)",
    "integral_hu2": "Integral of the NPS (HU^2)",
    "mean_hu": "Mean (HU)",
    "peak_frequency_per_mm": "Peak frequency (cycles/mm)",
    "mean_frequency_per_mm": "Mean frequency (cycles/mm)",
    "regions": "Regions used",
    "rmse": "RMSE (HU)",
    "mean_difference_hu": "Mean difference (HU)",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "fsim": "FSIM",
    "entropy_ratio": "Entropy ratio",
    "piqe": "PIQE (lower is better)",
    "niqe": "NIQE against sharp CT (lower is better)",
    "dct_sharpness": "DCT sharpness (higher is sharper)",
}


def _print(figures: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        say(json.dumps({k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in figures.items()}))
        return
    for key, value in figures.items():
        if key in _LABELS:
            shown = f"{value:.4g}" if isinstance(value, float) else str(value)
            say(f"{_LABELS[key]}: {'not measurable' if shown in ('None', 'nan') else shown}")


def chosen_target(wire: bool, edge: bool) -> str:
    if wire == edge:
        raise InputError("say what the phantom holds: either --wire (a wire or bead) or --edge (a round insert)")
    return "wire" if wire else "edge"


@app.command()
def mtf(
    source: options.Input,
    wire: options.Wire = False,
    edge: options.Edge = False,
    across_planes: Annotated[
        bool, Option("--across-planes", help="Along the slice axis, on a bead or an insert's end face.")
    ] = False,
    at: options.At = None,
    wire_diameter_mm: options.WireDiameter = 0.0,
    plot: options.Plot = None,
    as_json: Json = False,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The modulation transfer function, from a phantom scan."""
    with reported():
        target = chosen_target(wire, edge)
        from monai_blurct.data.discovery import read_phantom
        from monai_blurct.metrics import measure_mtf
        from monai_blurct.report.plots import check_plot_destination, mtf_figure, save_figure

        check_plot_destination(plot, overwrite)
        scan = read_phantom(source, series, phase)
        with about(source):
            measured = measure_mtf(scan, target, at, across_planes, wire_diameter_mm)
        if plot:
            save_figure(mtf_figure({target + ", across planes" * across_planes: measured.mtf}), plot, overwrite)
        _print(measured.to_dict(), as_json)


@app.command()
def nps(
    source: options.Input,
    region_px: Annotated[int, Option(min=8, max=1024, help="The side of each square region.")] = 64,
    at: options.At = None,
    plot: options.Plot = None,
    as_json: Json = False,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The noise power spectrum of the scan's uniform regions."""
    with reported():
        from monai_blurct.data.discovery import read_phantom
        from monai_blurct.metrics import measure_nps
        from monai_blurct.report.plots import check_plot_destination, curve_figure, save_figure

        check_plot_destination(plot, overwrite)
        scan = read_phantom(source, series, phase)
        with about(source):
            measured = measure_nps(scan, region_px, at)
        if plot:
            curves = {f"noise of {measured.std_hu:.1f} HU": measured.radial()}
            save_figure(curve_figure(curves, "Noise power (HU² mm²)"), plot, overwrite)
        _print(measured.to_dict(), as_json)


@app.command()
def compare(
    source: options.Input,
    reference: Annotated[Path, Argument(metavar="REFERENCE", help="The truth, on the same grid.")],
    window_hu: Window = (-1000.0, 1000.0),
    as_json: Json = False,
    series: options.Series = None,
    reference_series: options.Series = None,
    phase: options.Phase = None,
) -> None:
    """RMSE, PSNR, SSIM, FSIM and the entropy ratio against a reference."""
    with reported():
        from monai_blurct.data import read_scan
        from monai_blurct.data.scans import choose_source
        from monai_blurct.metrics import compare_scans

        first = read_scan(source, series, phase, allow_uneven=True)
        second = read_scan(choose_source(reference, reference_series, phase, "--reference-series"), allow_uneven=True)
        with about(f"{source} and {reference}"):
            _print(compare_scans(first, second, window_hu), as_json)


@app.command()
def quality(
    source: options.Input,
    window_hu: Window = (-1000.0, 1000.0),
    as_json: Json = False,
    series: options.Series = None,
    phase: options.Phase = None,
) -> None:
    """PIQE, NIQE and DCT sharpness, which need no reference. NIQE's pristine model is fitted on sharp CT."""
    with reported():
        from monai_blurct.data import read_scan
        from monai_blurct.metrics import scan_quality

        scan = read_scan(source, series, phase, allow_uneven=True)
        with about(source):
            _print(scan_quality(scan, window_hu), as_json)
