"""The ``blurct`` command. Commands import torch only when they run, so that --help is quick."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct import __version__
from monai_blurct.cli import (
    calibrate,
    deploy,
    focal_spot,
    measure,
    motion,
    options,
    reconstruct,
    simulate,
    source_deblur,
    train,
)
from monai_blurct.cli.outcome import reported, say

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(calibrate.app, name="calibrate")
app.add_typer(measure.app, name="measure")
app.add_typer(simulate.app, name="simulate")
app.add_typer(train.app, name="train")
app.command()(reconstruct.reconstruct)
app.command()(reconstruct.sample_field)
app.command()(source_deblur.source_deblur)
app.command()(focal_spot.deconvolve)
app.command()(motion.motion)
app.command()(motion.segment)
app.command()(motion.mesh)
app.command()(deploy.serve)
app.command(context_settings={"allow_interspersed_args": False})(deploy.batch)
app.command()(deploy.export)
calibrate.app.command()(focal_spot.spot)
calibrate.app.command()(focal_spot.psf)


class KernelMethod(StrEnum):
    modl = "modl"
    ratio = "ratio"


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"monai-blurct {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, Option("--version", callback=_print_version, is_eager=True, help="Print it.")] = False,
) -> None:
    """Model and remove CT blur. Exit 0 is success; exit 2 is bad input, and leaves no output."""


@app.command()
def kernel(
    source: options.Input,
    output: options.Output,
    profile: Annotated[Path | None, Option(metavar="FILE", help="A profile from 'blurct calibrate pair'.")] = None,
    to_kernel: Annotated[
        str | None, Option("--to", metavar="KERNEL", help="A name from 'blurct kernels', an MTF file or a table.")
    ] = None,
    from_kernel: Annotated[
        str | None, Option("--from", metavar="KERNEL", help="With --to: IN's kernel. Default: its header's.")
    ] = None,
    unit: options.Unit = None,
    method: Annotated[KernelMethod, Option(help="The network, or the linear filter alone.")] = KernelMethod.modl,
    force: Annotated[bool, Option("--force", help="Convert even if the kernel is not the profile's source.")] = False,
    series: options.Series = None,
    all_series: options.AllSeries = False,
    phase: options.Phase = None,
    report: options.Report = None,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Convert a CT scan to another reconstruction kernel."""
    with reported():
        from monai_blurct.bundle import run_bundle

        kernels = {"profile": profile, "to": to_kernel, "from": from_kernel, "unit": unit, "force": force}
        settings = {**kernels, "method": method.value, "device": device, "report": report}
        selection = {"series": series, "all": all_series, "phase": phase, "overwrite": overwrite}
        for path in run_bundle(bundle or "ct_kernel_synthesis", source, output, **settings, **selection):
            say(f"Wrote {path}")


@app.command()
def demo(
    output: Annotated[Path, Argument(metavar="[OUT]", help="The folder to write.")] = Path("blurct-demo"),
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Convert a real CT slice and a simulated phantom. Needs no data."""
    with reported():
        from monai_blurct.cli.demo import run_demo

        say("\n".join(run_demo(output, overwrite, device)))


@app.command()
def kernels() -> None:
    """List the kernels that --to and --from know, and where each comes from."""
    with reported():
        from monai_blurct.data import kernel_catalogue

        for entry in kernel_catalogue():
            if entry.mtf:
                curve = f"MTF50 {entry.mtf.frequency_at(0.5):.2f}, MTF10 {entry.mtf.frequency_at(0.1):.2f} cycles/mm"
            else:
                curve = f"to and from {entry.partner} only"
            say(f"{entry.name:<9} {entry.vendor or 'neutral':<8} {entry.evidence:<10} {curve}\n    {entry.origin}")


@app.command()
def bundles() -> None:
    """List the bundles that ship, and where they are."""
    with reported():
        from monai_blurct.bundle.finding import read_config, shipped_bundles

        for name, root in shipped_bundles().items():
            metadata = read_config(root / "configs" / "metadata.json")
            say(f"{name} {metadata['version']}: {metadata['task']}\n  {root}")
