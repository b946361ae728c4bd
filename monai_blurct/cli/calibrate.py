"""``blurct calibrate``."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.measure import chosen_target
from monai_blurct.cli.outcome import reported, say
from monai_blurct.errors import about

app = typer.Typer(no_args_is_help=True, help="Measure a scanner's blur from its own scans.")


@app.command()
def pair(
    source: Annotated[Path, Argument(metavar="FROM", help="The scan in the kernel that you have.")],
    target: Annotated[Path, Argument(metavar="TO", help="The same scan in the kernel that you want.")],
    profile: Annotated[Path, Argument(metavar="PROFILE.json", help="The profile to write.")],
    source_kernel: Annotated[str | None, Option("--from", help="FROM's kernel. Default: its header's.")] = None,
    target_kernel: Annotated[str | None, Option("--to", help="TO's kernel. Default: its header's.")] = None,
    from_series: options.Series = None,
    to_series: options.Series = None,
    phase: options.Phase = None,
    force: Annotated[bool, Option("--force", help="Ignore headers that say the scans differ.")] = False,
    bundle: options.Bundle = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a kernel profile from one scan stored in two kernels. One slice is enough.

    The bundle's network is tried on the pair, and later used only as far as it proved right.
    """
    with reported():
        from monai_blurct.bundle import load_network
        from monai_blurct.calibration import calibrate_pair
        from monai_blurct.data import read_scan, save_profile
        from monai_blurct.data.scans import choose_source
        from monai_blurct.data.staging import check_destination

        check_destination(profile, False, overwrite, [path for path in (source, target) if path.is_file()])
        sources = (
            choose_source(source, from_series, phase, "--from-series"),
            choose_source(target, to_series, phase, "--to-series"),
        )
        first, second = (read_scan(found, allow_uneven=True) for found in sources)
        measured = calibrate_pair(
            first, second, source_kernel, target_kernel, force, load_network(bundle or "ct_kernel_synthesis")
        )
        save_profile(measured, profile, overwrite)
        say(f"Wrote {profile}: {measured.source_kernel} to {measured.target_kernel}, {measured.origin}")


@app.command()
def phantom(
    source: Annotated[Path, Argument(metavar="IN", help="A phantom scan, or an MTF table as CSV or text.")],
    output: Annotated[Path, Argument(metavar="MTF.json", help="The MTF file to write, for --to and --from.")],
    wire: options.Wire = False,
    edge: options.Edge = False,
    at: options.At = None,
    wire_diameter_mm: options.WireDiameter = 0.0,
    name: Annotated[str | None, Option(help="The kernel's name. Default: the header's, or the file's.")] = None,
    unit: options.Unit = None,
    column: Annotated[str | None, Option(help="The title of the table's MTF column, if it has several.")] = None,
    plot: options.Plot = None,
    series: options.Series = None,
    phase: options.Phase = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a kernel's MTF file. Without --wire or --edge, a wire is looked for first, then a round insert."""
    with reported():
        target = chosen_target(wire, edge) if wire or edge else None
        from monai_blurct.calibration import calibrate_phantom
        from monai_blurct.data import read_mtf, save_mtf
        from monai_blurct.data.discovery import read_phantom
        from monai_blurct.data.mtf_files import is_table
        from monai_blurct.data.staging import check_destination, staged
        from monai_blurct.report.plots import check_plot_destination, mtf_figure

        check_destination(output, False, overwrite, [source] if source.is_file() else [])
        check_plot_destination(plot, overwrite)
        if is_table(source):
            mtf = read_mtf(source, unit, column)
        else:
            scan = read_phantom(source, series, phase)
            with about(source):
                mtf = calibrate_phantom(scan, target, at, wire_diameter_mm)
        mtf = replace(mtf, name=name or mtf.name or output.stem, origin=mtf.origin or "a table")
        with ExitStack() as outputs:
            if plot:
                mtf_figure({mtf.name: mtf}).savefig(outputs.enter_context(staged(plot)))
            save_mtf(mtf, output, overwrite)
        levels = f"MTF50 {mtf.frequency_at(0.5):.3f} and MTF10 {mtf.frequency_at(0.1):.3f} cycles/mm"
        say(f"Wrote {output}: {mtf.name}, {levels}; {mtf.origin}")
