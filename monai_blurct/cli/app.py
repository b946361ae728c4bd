"""The ``blurct`` command. Commands import torch only when they run, so that --help is quick."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct import __version__
from monai_blurct.cli import calibrate, options
from monai_blurct.cli.outcome import reported, say

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(calibrate.app, name="calibrate")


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
    profile: Annotated[Path, Option(metavar="FILE", help="A kernel profile from 'blurct calibrate pair'.")],
    method: Annotated[KernelMethod, Option(help="The network, or the linear filter alone.")] = KernelMethod.modl,
    force: Annotated[bool, Option("--force", help="Convert even if the kernel is not the profile's source.")] = False,
    series: options.Series = None,
    all_series: options.AllSeries = False,
    phase: options.Phase = None,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Convert a CT scan to another reconstruction kernel."""
    with reported():
        from monai_blurct.bundle import run_bundle

        settings = {"profile": profile, "method": method.value, "force": force, "device": device}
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
def bundles() -> None:
    """List the bundles that ship, and where they are."""
    with reported():
        from monai_blurct.bundle.finding import read_config, shipped_bundles

        for name, root in shipped_bundles().items():
            metadata = read_config(root / "configs" / "metadata.json")
            say(f"{name} {metadata['version']}: {metadata['task']}\n  {root}")
