"""``blurct train``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say

app = typer.Typer(no_args_is_help=True, help="Fine-tune a shipped network on local scans, into a new bundle.")
Minutes = Annotated[float, Option(help="The time to spend, reading and validation included.")]
Seed = Annotated[int, Option(min=0, max=2**31, help="Seeds the training patches.")]


@app.command()
def kernel(
    data: Annotated[Path, Argument(metavar="DATA", help="A folder of scans: sharp ones, or the pairs' sources.")],
    output: Annotated[Path, Argument(metavar="OUT", help="The bundle to write.")],
    target: Annotated[Path | None, Option(metavar="DIR", help="The same scans in the wanted kernel.")] = None,
    minutes: Minutes = 10.0,
    seed: Seed = 0,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fine-tune kernel synthesis. After an interruption, the same command resumes."""
    _fine_tune(bundle or "ct_kernel_synthesis", data, output, target, minutes, overwrite, seed=seed, device=device)


@app.command()
def motion(
    data: Annotated[Path, Argument(metavar="DATA", help="A folder of scans without motion.")],
    output: Annotated[Path, Argument(metavar="OUT", help="The bundle to write.")],
    method: options.MotionMethod = options.MotionNetwork.model,
    minutes: Minutes = 10.0,
    seed: Seed = 0,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fine-tune one of the motion networks on simulated smears. After an interruption, the same command resumes."""
    _fine_tune(
        bundle or "ct_motion_deblur",
        data,
        output,
        None,
        minutes,
        overwrite,
        seed=seed,
        device=device,
        method=method.value,
    )


@app.command()
def source_deblur(
    data: Annotated[Path, Argument(metavar="DATA", help="A folder of sharp scans or reconstructed volumes.")],
    output: Annotated[Path, Argument(metavar="OUT", help="The bundle to write.")],
    minutes: Minutes = 10.0,
    penumbra_px: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="The penumbras to train for. Default: 1 to 16.")
    ] = None,
    seed: Seed = 0,
    bundle: options.Bundle = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fine-tune SU-net on simulated projections of your objects. After an interruption, the same command resumes."""
    settings = {"seed": seed, "device": device, "penumbra_range_px": penumbra_px and list(penumbra_px)}
    _fine_tune(bundle or "microct_source_deblur", data, output, None, minutes, overwrite, **settings)


def _fine_tune(
    bundle: str | Path,
    data: Path,
    output: Path,
    target: Path | None,
    minutes: float,
    overwrite: bool,
    **settings: object,
) -> None:
    with reported(on_interrupt="Interrupted; run the same command to resume."):
        from monai_blurct.bundle import fine_tune

        report = fine_tune(bundle, data, output, target, minutes, overwrite, **settings)
        if report.resumed_at:
            say(f"Resumed after iteration {report.resumed_at}.")
        say(f"{report}\nWrote {output}")
