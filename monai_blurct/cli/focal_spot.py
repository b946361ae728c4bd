"""``blurct deconvolve``, ``blurct calibrate spot`` and ``blurct calibrate psf``."""

from __future__ import annotations

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import InputError, about

_DEFAULT_DETECTOR_PX = 512


class Method(StrEnum):
    wiener = "wiener"
    paper = "paper"
    tv = "tv"


def deconvolve(
    source: options.Input,
    output: options.Output,
    psf: Annotated[Path | None, Option(metavar="FILE", help="A kernel from 'blurct calibrate psf'.")] = None,
    spot: options.Spot = None,
    spot_mm: options.SpotSize = None,
    spot_pixel_mm: options.SpotPixel = None,
    sad_mm: options.SourceToAxis = None,
    sdd_mm: options.SourceToDetector = None,
    method: Annotated[Method | None, Option(help="Default: wiener. paper is equation 11; tv keeps edges.")] = None,
    noise_increase: Annotated[float | None, Option(help="The share by which noise may rise. Default: 0.05.")] = None,
    epsilon: Annotated[float | None, Option(help="Fixes the strength of wiener or paper; smaller is sharper.")] = None,
    tv_weight: Annotated[float | None, Option(help="Fixes the strength of tv, in the volume's unit.")] = None,
    rotation_axis: Annotated[
        int | None, Option(min=0, max=2, help="Default: 2, the slices, for HU; 1 for attenuation.")
    ] = None,
    series: options.Series = None,
    all_series: options.AllSeries = False,
    phase: options.Phase = None,
    report: options.Report = None,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Remove the focal spot's blur from a volume, as far as its noise allows."""
    with reported():
        from monai_blurct.bundle import run_bundle

        kernel = {"psf": psf, "spot": spot, "spot_mm": spot_mm and list(spot_mm), "spot_pixel_mm": spot_pixel_mm}
        scanner = {"sad_mm": sad_mm, "sdd_mm": sdd_mm, "rotation_axis": rotation_axis}
        strength = {
            "method": method and method.value,
            "noise_increase": noise_increase,
            "epsilon": epsilon,
            "tv_weight": tv_weight,
        }
        job = {
            "series": series,
            "all": all_series,
            "phase": phase,
            "overwrite": overwrite,
            "device": device,
            "report": report,
        }
        if any(path and path.resolve() == output.resolve() for path in (psf, spot)):
            raise InputError(f"{output}: it is an input, which is never changed; write elsewhere")
        for path in run_bundle(
            bundle or "cbct_focal_spot_deconvolution", source, output, **kernel, **scanner, **strength, **job
        ):
            say(f"Wrote {path}")


def spot(
    source: Annotated[Path, Argument(metavar="IN", help="The radiograph: TIFF, PNG, DICOM, MetaImage, NRRD or .npy.")],
    output: Annotated[Path, Argument(metavar="SPOT", help="The map to write: .nrrd, .mha or .tif.")],
    ball_mm: options.BallDiameter,
    sod_mm: options.SourceToBall,
    sdd_mm: Annotated[float, Option(help="From the source to the detector.")],
    pixel_mm: options.PixelSize = None,
    flats: options.Flats = None,
    darks: options.Darks = None,
    air_level: options.AirLevel = None,
    axis: options.Axis = None,
    detector_blur_mm: Annotated[float, Option(min=0, help="The FWHM of the detector's own blur, to leave out.")] = 0.0,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="The picture. Default: beside SPOT.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the focal spot from one radiograph of a ball bearing near the source."""
    with reported(), ExitStack() as staging:
        import numpy as np

        from monai_blurct.calibration import calibrate_spot
        from monai_blurct.data import read_radiograph, save_spot
        from monai_blurct.data.spot_files import check_spot_ending
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.report.plots import check_plot_destination
        from monai_blurct.report.spot_figure import spot_figure

        plot = plot or output.with_suffix(".png")
        check_spot_ending(output)
        check_destinations(output, False, [plot], overwrite, [path for path in (source, flats, darks) if path])
        check_plot_destination(plot, overwrite)
        transmission, stated_mm = read_radiograph(source, flats, darks, air_level)
        if not (size_mm := (pixel_mm, pixel_mm) if pixel_mm else stated_mm):
            raise InputError(f"{source}: it does not state its pixel size; give it with --pixel-mm")
        if axis == "horizontal":
            transmission, size_mm = np.rot90(transmission.T, -1).T, (size_mm[1], size_mm[0])
        with about(source):
            found = calibrate_spot(transmission, size_mm, ball_mm, sod_mm, sdd_mm, detector_blur_mm)
        spot_figure(found.spot).savefig(staging.enter_context(staged(plot)))
        save_spot(found.spot, output, overwrite)
        staging.close()
        say(
            f"Ball at column {found.centre_px[0]}, row {found.centre_px[1]}\nFWHM: {found.spot}\nWrote "
            f"{output}\nWrote {plot}"
        )


def psf(
    output: Annotated[Path, Argument(metavar="PSF", help="The kernel to write: .nrrd, .mha, .nii or .nii.gz.")],
    spot: options.Spot = None,
    spot_mm: options.SpotSize = None,
    spot_pixel_mm: options.SpotPixel = None,
    geometry: Annotated[Path | None, Option(metavar="FILE", help="The scanner; or give its two distances.")] = None,
    sad_mm: options.SourceToAxis = None,
    sdd_mm: options.SourceToDetector = None,
    pixel_mm: options.PixelSize = None,
    detector_px: options.DetectorSize = None,
    voxel_mm: Annotated[float | None, Option(help="Of your volumes. Default: a pixel's size at the isocentre.")] = None,
    slice_mm: Annotated[float | None, Option(help="Their spacing along the axis, if not --voxel-mm.")] = None,
    window: options.Filter = None,
    cutoff: options.Cutoff = None,
    radius_mm: Annotated[
        float | None, Option(help="How far out it must hold. Default: 80% of the field of view.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make the 3D kernel of a spot for your scanner, filter and voxels, and show how it varies with radius."""
    with reported():
        from monai_blurct.calibration import calibrate_psf
        from monai_blurct.data import read_geometry, save_psf
        from monai_blurct.data.spot_files import check_psf_ending, choose_spot
        from monai_blurct.data.staging import check_destination
        from monai_blurct.tomography import ScanGeometry

        check_psf_ending(output)
        check_destination(output, False, overwrite, [path for path in (spot, geometry) if path])
        size = detector_px or (_DEFAULT_DETECTOR_PX,) * 2
        if geometry and not (sad_mm or sdd_mm):
            scanner = read_geometry(geometry, size, pixel_mm, views=360)
        elif sad_mm and sdd_mm and pixel_mm and not geometry:
            scanner = ScanGeometry(range(360), size, pixel_mm, sad_mm, sdd_mm)
        else:
            raise InputError("give the scanner either as --geometry, or as --sad-mm, --sdd-mm and --pixel-mm")
        across = float(scanner.per_view("pixel_mm")[0, 0]) / scanner.magnification if voxel_mm is None else voxel_mm
        voxels, ramp = (
            (across, across, across if slice_mm is None else slice_mm),
            (window.value if window else "ramp", 1.0 if cutoff is None else cutoff),
        )
        found = calibrate_psf(choose_spot(spot, spot_mm, spot_pixel_mm), scanner, voxels, *ramp, radius_mm)
        save_psf(found.psf, output, overwrite)
        say(f"MTF50 in cycles/mm; along the axis it is {found.axial_mtf50:.3g}\n  radius, mm   radial   tangential")
        for radius, radial, tangential in zip(found.radii_mm, found.radial_mtf50, found.tangential_mtf50, strict=True):
            say(f"{radius:12.3g} {radial:8.3f} {tangential:12.3f}")
        say(f"It varies by {found.variation:.1%} with radius.\nWrote {output}")
