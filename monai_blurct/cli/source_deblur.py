"""``blurct source-deblur``."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say_result


class Method(StrEnum):
    sunet = "sunet"
    wiener = "wiener"


def source_deblur(
    source: options.Projections,
    output: Annotated[
        Path,
        Argument(metavar="OUT", help="Ends in .mha, .mhd, .nrrd, .tif or .npy; with no ending, a folder of TIFFs."),
    ],
    geometry: options.Geometry = None,
    spot_mm: options.SpotWidth = None,
    spot_along_mm: options.SpotLength = None,
    spot: options.Spot = None,
    spot_pixel_mm: options.SpotPixel = None,
    method: Annotated[Method, Option(help="The network, or the linear first estimate alone.")] = Method.sunet,
    intensities: Annotated[
        bool, Option("--intensities", help="Restore intensities, not their log: closer at very dense edges.")
    ] = False,
    flats: options.Flats = None,
    darks: options.Darks = None,
    values: options.Values = None,
    air_level: options.AirLevel = None,
    axis: options.Axis = None,
    pixel_mm: options.PixelSize = None,
    binning: options.Binning = 1,
    report: options.Report = None,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Remove the focal spot's blur from projections.

    OUT holds line integrals in IN's shape, with the geometry beside.
    """
    with reported():
        from monai_blurct.bundle.running import run_job

        reading = {"geometry": geometry, "flats": flats, "darks": darks, "values": values and values.value}
        reading |= {"air_level": air_level, "axis": axis and axis.value, "pixel_mm": pixel_mm, "bin": binning}  # type: ignore[dict-item]
        blur = {"spot": spot, "spot_mm": options.spot_size(spot_mm, spot_along_mm), "spot_pixel_mm": spot_pixel_mm}
        run = {
            "method": method.value,
            "intensities": intensities,
            "report": report,
            "device": device,
            "overwrite": overwrite,
        }
        job = run_job(bundle or "microct_source_deblur", source, output, reading | blur | run)
        say_result(job.facts, job.written)
