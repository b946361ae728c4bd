"""A process of its own for the models, so that a decoder that crashes on one series takes nothing else with it."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal

from monai_blurct.deploy.recipe import Recipe
from monai_blurct.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """``reason`` may quote a header, so it is not for logs."""

    kind: Literal["done", "skipped", "failed", "crashed"]
    reason: str = ""


class Worker:
    """Loads each recipe once, and again only after a crash."""

    def __init__(self, recipes: Mapping[str, Recipe]) -> None:
        self.recipes = dict(recipes)
        self._process: Any = None

    def start(self) -> None:
        """It returns when the models are loaded, and raises if one cannot be."""
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self.recipes), daemon=True)
        self._process.start()
        theirs.close()
        if (outcome := self._answer()).kind != "done":
            self.close()
            raise InputError(outcome.reason)

    def convert(self, name: str, files: Sequence[Path], output: Path, skips_misfits: bool = False) -> Outcome:
        if self._process is None or not self._process.is_alive():
            self.start()
        self._connection.send((name, list(files), output, skips_misfits))
        return self._answer()

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()

    def _answer(self) -> Outcome:
        try:
            outcome: Outcome = self._connection.recv()
        except (EOFError, OSError):
            self._process.join()
            cause = "a damaged compressed image or a lack of memory can do that"
            return Outcome("crashed", f"the process that converts it ended with code {self._process.exitcode}; {cause}")
        return outcome


def _serve(connection: Connection, recipes: Mapping[str, Recipe]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Libraries' warnings quote header values.
    logging.disable(logging.CRITICAL)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    from monai_blurct.deploy.conversion import Converter

    converters = {}
    for name, recipe in recipes.items():
        try:
            converters[name] = Converter(recipe)
        except Exception as error:
            connection.send(Outcome("failed", f"{name}: {_reason(error)}"))
            return
    connection.send(Outcome("done"))
    while True:
        name, *task = connection.recv()
        try:
            skipped = converters[name](*task)
            connection.send(Outcome("skipped", skipped) if skipped else Outcome("done"))
        except Exception as error:
            connection.send(Outcome("failed", _reason(error)))


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError | OSError) else "".join(traceback.format_exception(error))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
