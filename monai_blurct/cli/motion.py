"""``blurct motion``, ``blurct segment`` and ``blurct mesh``."""

from __future__ import annotations

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import InputError, about


class Vertices(StrEnum):
    linear = "linear"
    golden = "golden"


def motion(
    source: options.Input,
    output: options.Output,
    method: options.MotionMethod = options.MotionNetwork.model,
    length: options.SmearLength = None,
    angle: options.SmearAngle = None,
    series: options.Series = None,
    all_series: options.AllSeries = False,
    phase: options.Phase = None,
    report: options.Report = None,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find a straight motion smear in each slice, and remove it. Slices without one are left alone."""
    with reported():
        from monai_blurct.bundle import run_bundle

        settings = {"method": method.value, "length": length, "angle": angle, "device": device, "report": report}
        selection = {"series": series, "all": all_series, "phase": phase, "overwrite": overwrite}
        for path in run_bundle(bundle or "ct_motion_deblur", source, output, **settings, **selection):
            say(f"Wrote {path}")


def segment(
    source: options.Input,
    output: Annotated[Path, Argument(metavar="OUT", help="The mask: .nii, .nii.gz, .nrrd or .mha.")],
    seed: Annotated[tuple[int, int, int], Option(metavar="I J K", help="In the liver: column, row, slice, from 0.")],
    thresholds: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="In HU. Default: from the histogram.")
    ] = None,
    neck_mm: Annotated[
        float, Option(help="Connections thinner than twice this are cut. Raise it against leaks.")
    ] = 9.0,
    picture: Annotated[Path | None, Option(metavar="FILE.png", help="Also draw the outline on some slices.")] = None,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Segment the liver from one seed, and print its volume."""
    with reported(), ExitStack() as staging:
        from monai_blurct.data import read_scan, write_scan
        from monai_blurct.data.scans import volume_ending
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.report.pictures import outline_figure
        from monai_blurct.report.plots import check_plot_destination
        from monai_blurct.surface import segment_liver

        if not volume_ending(output):
            raise InputError(f"{output}: a mask is written as .nii, .nii.gz, .nrrd or .mha; change the ending")
        check_destinations(output, False, [picture], overwrite, [source])
        check_plot_destination(picture, overwrite)
        scan = read_scan(source, series, phase)
        with about(source):
            found = segment_liver(scan, seed, thresholds, neck_mm)
        if picture:
            outline_figure(scan.as_tensor()[0], found.mask.as_tensor()[0]).savefig(
                staging.enter_context(staged(picture))
            )
        write_scan(found.mask, output, overwrite)
        staging.close()
        say("Volume: {:.1f} mL\nThresholds: {:.0f} to {:.0f} HU".format(found.volume_ml, *found.thresholds_hu))
        say("\n".join(f"Wrote {path}" for path in (output, picture) if path))


def mesh(
    source: options.Input,
    output: Annotated[Path, Argument(metavar="OUT", help="Ends in .stl, .ply, .obj or .glb.")],
    level: Annotated[float | None, Option(metavar="HU", help="The surface's value. A mask needs none.")] = None,
    label: Annotated[int | None, Option(help="Of a mask with several labels, the one to take.")] = None,
    vertices: Annotated[Vertices, Option(help="Interpolated, or at the golden section as in GI-MC.")] = Vertices.linear,
    ras: Annotated[bool, Option("--ras", help="Write RAS coordinates, not DICOM's LPS.")] = False,
    picture: Annotated[Path | None, Option(metavar="FILE.png", help="Also draw it, shaded, from three sides.")] = None,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a closed surface in patient millimetres from a mask, or from a scan at a level."""
    with reported(), ExitStack() as staging:
        from monai_blurct.data import read_scan
        from monai_blurct.data.staging import check_destinations, staged
        from monai_blurct.report.mesh_picture import mesh_figure
        from monai_blurct.report.plots import check_plot_destination
        from monai_blurct.surface import encode_mesh, extract_mesh
        from monai_blurct.surface.mesh_files import check_mesh_ending

        check_mesh_ending(output)
        check_destinations(output, False, [picture], overwrite, [source])
        check_plot_destination(picture, overwrite)
        scan = read_scan(source, series, phase)
        with about(source):
            surface = extract_mesh(scan, level, vertices.value, label, ras)
        staging.enter_context(staged(output)).write_bytes(encode_mesh(surface, output))
        if picture:
            mesh_figure(surface, ras).savefig(staging.enter_context(staged(picture)))
        staging.close()
        say(f"Volume: {surface.volume_ml:.1f} mL, in {len(surface.faces)} triangles")
        say("\n".join(f"Wrote {path}" for path in (output, picture) if path))
