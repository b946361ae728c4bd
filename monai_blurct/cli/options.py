"""Arguments that several commands share."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from monai_blurct.errors import InputError

Input = Annotated[Path, Argument(metavar="IN", help="A DICOM folder or file, NIfTI, NRRD or MetaImage.")]
Output = Annotated[
    Path, Argument(metavar="OUT", help="Ends in .nii, .nii.gz, .nrrd, .mha or .mhd; with no ending, a DICOM folder.")
]
Series = Annotated[str | None, Option(help="The series to take, by number, UID or description.")]
Phase = Annotated[int | None, Option(min=1, help="The phase to take, from 1, where a series has several.")]
AllSeries = Annotated[bool, Option("--all", help="Take each series that fits, into a folder or file of its own.")]
Bundle = Annotated[
    Path | None, Option(metavar="DIR", help="Use this bundle. Its config is executable code, so it must be trusted.")
]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1 and so on. Default: the GPU if there is one.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a self-contained before-and-after page.")]
Wire = Annotated[bool, Option("--wire", help="Measure on a wire or bead.")]
Edge = Annotated[bool, Option("--edge", help="Measure on the edge of a round insert.")]
At = Annotated[
    tuple[int, int, int] | None, Option(metavar="COLUMN ROW SLICE", help="Where to measure, from 0. Default: found.")
]
WireDiameter = Annotated[float, Option(help="Corrects for the wire's own width.")]
Plot = Annotated[Path | None, Option(metavar="FILE.png", help="Also draw the curve, as PNG, SVG or PDF.")]
Unit = Annotated[str | None, Option(metavar="lp/mm|lp/cm", help="The frequency unit of an MTF table that states none.")]


class Window(StrEnum):
    ramp = "ramp"
    shepp_logan = "shepp-logan"
    cosine = "cosine"
    hamming = "hamming"
    hann = "hann"


class ValueKind(StrEnum):
    intensity = "intensity"
    line_integral = "line-integral"


class AxisDirection(StrEnum):
    vertical = "vertical"
    horizontal = "horizontal"


Projections = Annotated[
    Path, Argument(metavar="IN", help="A folder of TIFF or PNG views; or .tif, .mha, .nrrd, .npy, .h5, .mat, .xtekct.")
]
Geometry = Annotated[
    Path | None, Option(metavar="FILE", help="Our YAML or JSON, RTK's XML or a Nikon .xtekct. Default: the scan's own.")
]
Flats = Annotated[Path | None, Option(metavar="PATH", help="Images of the beam without the object.")]
Darks = Annotated[Path | None, Option(metavar="PATH", help="Images without the beam.")]
Values = Annotated[ValueKind | None, Option(help="What the pixels hold. Default: told from their values.")]
AirLevel = Annotated[float | None, Option(help="The intensity through air. Default: the flats', or found.")]
Axis = Annotated[AxisDirection | None, Option(help="How the rotation axis lies in the images. Default: vertical.")]
PixelSize = Annotated[float | None, Option(min=1e-7, help="The detector's pixel pitch, where no file gives it.")]
SourceToAxis = Annotated[float | None, Option(min=1e-6, help="From the source to the rotation axis.")]
SourceToDetector = Annotated[float | None, Option(min=1e-6, help="From the source to the detector.")]
Filter = Annotated[
    Window | None, Option("--filter", help="FDK: the ramp filter's window. Default: ramp, which is none.")
]
Cutoff = Annotated[float | None, Option(help="FDK: where the window ends, as a share of the Nyquist frequency.")]
DetectorSize = Annotated[tuple[int, int] | None, Option(metavar="COLUMNS ROWS", help="Where no file gives it.")]
Spot = Annotated[Path | None, Option(metavar="FILE", help="A focal spot's map, as from 'blurct calibrate spot'.")]
SpotSize = Annotated[
    tuple[float, float] | None,
    Option(metavar="ACROSS ALONG", help="A Gaussian spot's FWHM, across and along the axis."),
]
SpotPixel = Annotated[float | None, Option(min=1e-9, help="The pixel size of a map that states none.")]
BallDiameter = Annotated[float, Option(help="The ball's diameter.")]
SourceToBall = Annotated[float, Option(help="From the source to the ball's centre.")]


class MotionNetwork(StrEnum):
    model = "model"
    gan = "gan"


MotionMethod = Annotated[MotionNetwork, Option(help="The unrolled network with the estimated smear, or the GAN.")]
SmearLength = Annotated[float | None, Option(metavar="PX", help="The smear's length.")]
SmearAngle = Annotated[float | None, Option(metavar="DEG", help="Its angle, counter-clockwise from the horizontal.")]
Binning = Annotated[int, Option("--bin", min=1, help="Average this many detector pixels a side.")]
SpotWidth = Annotated[
    float | None, Option(metavar="FWHM", help="A Gaussian focal spot's size. Default: estimated from the scan's edges.")
]
SpotLength = Annotated[float | None, Option(metavar="FWHM", help="Its size along the axis, if not --spot-mm.")]
Water = Annotated[
    float | None, Option(help="Water's attenuation, near 0.02. Given, the result is in HU, in axial slices.")
]
Volume = Annotated[
    Path, Argument(metavar="OUT", help="Ends in .nii, .nii.gz, .nrrd, .mha, .mhd, .tif or .npy; or a DICOM folder.")
]


def spot_size(across_mm: float | None, along_mm: float | None) -> list[float] | None:
    if across_mm is None and along_mm is not None:
        raise InputError("--spot-along-mm goes with --spot-mm, the size across the axis; give both")
    return None if across_mm is None else [across_mm, across_mm if along_mm is None else along_mm]
