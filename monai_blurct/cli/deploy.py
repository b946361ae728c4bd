"""``blurct serve``, ``blurct batch`` and ``blurct export``."""

from __future__ import annotations

import hashlib
import logging
import signal
import threading
from collections.abc import Sequence
from contextlib import chdir, closing
from enum import Enum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from monai_blurct.cli import options
from monai_blurct.cli.outcome import reported, say
from monai_blurct.deploy.recipe import Recipe
from monai_blurct.errors import InputError, about

_BUNDLES = {
    "kernel": "ct_kernel_synthesis",
    "motion": "ct_motion_deblur",
    "deconvolve": "cbct_focal_spot_deconvolution",
}
_CONFIG_IDS = {"to_kernel": "to", "from_kernel": "from"}
_FOR_ONE_RUN = {
    "series": "--series",
    "all_series": "--all",
    "phase": "--phase",
    "report": "--report",
    "overwrite": "--overwrite",
}
_MAY_BE_FILES = ("profile", "psf", "spot", "bundle", "to", "from")


def serve(
    config: Annotated[Path, Argument(metavar="CONFIG.yaml", help="The node's address, spool and routes.")],
    check: Annotated[bool, Option("--check", help="Check the config and load its models, then stop.")] = False,
    retry: Annotated[bool, Option("--retry", help="Try the series that were set aside again.")] = False,
) -> None:
    """Run a DICOM node that receives series, restores them, and sends the derived series on."""
    with reported("Stopped before it listened."):
        from monai_blurct.deploy import node
        from monai_blurct.deploy.node_config import read_node_config

        settings = read_node_config(config, parse_recipe)
        with about(config):
            worker = node.load_routes(settings)
        with closing(worker):
            if check:
                say(f"{config} is sound. Its routes: {', '.join(settings.routes)}.")
                return
            stop, log, handler = threading.Event(), logging.getLogger("monai_blurct.deploy"), logging.StreamHandler()
            handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
            log.addHandler(handler)
            log.setLevel(logging.INFO)
            log.propagate = False
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: stop.set())
            node.serve(settings, worker, stop, retry)


def batch(
    archive: Annotated[
        Path, Argument(metavar="ARCHIVE", help="A folder of DICOM series and volume files, at any depth.")
    ],
    output: Annotated[Path, Argument(metavar="OUT", help="A folder for the results, laid out as ARCHIVE.")],
    command: Annotated[
        list[str], Argument(metavar="COMMAND...", help="kernel, motion or deconvolve, with its options.")
    ],
) -> None:
    """Convert each series of an archive, skipping what is done. Under torchrun the ranks share them out.

    It goes on past a series that fails, and then exits with 1.
    """
    with reported("Interrupted; run the same command to go on."):
        recipe = parse_recipe(command, Path.cwd())
        from monai_blurct.deploy.batch import SUMMARY, convert_archive

        summary = convert_archive(archive, output, recipe)
    if summary:
        say(f"{summary}\nWrote {output / SUMMARY}")
        raise typer.Exit(int(summary.counts["failed"] > 0))


def export(
    bundle: Annotated[
        str, Argument(metavar="BUNDLE", help="A name from 'blurct bundles', or a trusted bundle's folder.")
    ],
    output: Annotated[Path, Argument(metavar="OUT", help="Ends in .ts or .pt for TorchScript, or in .onnx.")],
    method: Annotated[
        options.MotionNetwork | None, Option(help="Of the motion bundle: the network. Default: model.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Export a bundle's network, and compare it with the original at two image sizes."""
    with reported():
        from monai_blurct.bundle import export_network

        difference = export_network(bundle, output, overwrite, method=method and method.value)
        say(f"It differs from the original by at most {difference:.1g} of the largest value.\nWrote {output}")


def parse_recipe(words: Sequence[str], folder: Path) -> Recipe:
    """A restoring command without its IN and OUT, read by that command's own parser."""
    from monai_blurct.cli.app import app

    if not words or words[0] not in _BUNDLES:
        raise InputError(f"the command must be {', '.join(_BUNDLES)}, not {' '.join(words[:1])[:40]!r}")
    commands: Any = typer.main.get_command(app)
    try:
        given = (
            commands.commands[words[0]].make_context(words[0], ["IN", "OUT", *words[1:]], help_option_names=[]).params
        )
    except Exception as error:
        message = getattr(error, "format_message", error.__str__)()
        raise InputError(
            f"{words[0]}: {message.rstrip('.')}; see 'blurct {words[0]} --help', and leave out IN and OUT"
        ) from error
    if unwanted := [flag for name, flag in _FOR_ONE_RUN.items() if given.get(name)]:
        raise InputError(f"{unwanted[0]} is for a single run; drop it")
    settings: dict[str, Any] = {
        _CONFIG_IDS.get(name, name): value.value
        if isinstance(value, Enum)
        else list(value)
        if isinstance(value, tuple)
        else value
        for name, value in given.items()
        if name not in ("source", "output", *_FOR_ONE_RUN) and value not in (None, ()) and value is not False
    }
    # Results are told apart by what the files hold, wherever they lie. Where the work runs does not matter.
    identity = {name: value for name, value in settings.items() if name != "device"}
    with chdir(folder):
        for name in settings.keys() & _MAY_BE_FILES:
            if (path := Path(settings[name]).expanduser()).exists() or name not in ("to", "from", "bundle"):
                settings[name], identity[name] = str(path.resolve()), _digest(path)
    return Recipe(str(settings.pop("bundle", _BUNDLES[words[0]])), settings, repr((words[0], sorted(identity.items()))))


def _digest(path: Path) -> str:
    files = (
        sorted([*path.glob("configs/*.json"), *path.glob("models/*.pt")]) if path.is_dir() else [path] * path.is_file()
    )
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    return digest.hexdigest()
