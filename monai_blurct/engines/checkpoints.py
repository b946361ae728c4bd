"""Validating, saving and resuming a training run."""

from __future__ import annotations

import logging
import time
from pathlib import Path
from typing import Any, Protocol

from ignite.engine import Events
from torch import Tensor, nn

from monai_blurct.data.scans import PathLike
from monai_blurct.data.weights import read_checkpoint, write_checkpoint
from monai_blurct.engines.trainer import RestorationTrainer
from monai_blurct.errors import InputError
from monai_blurct.progress import status

logger = logging.getLogger(__name__)
FORMAT_VERSION = 1


class Validation(Protocol):
    def __call__(self, network: nn.Module) -> float:
        """The error on held-out data; lower is better."""


class TrainingCheckpoints:
    """Writes ``checkpoint.pt`` as training goes, resumes from it, and writes ``model.pt`` at the end.

    With a ``validation``, ``model.pt`` holds the weights that scored best, which may be those that training began with.

    Args:
        every_seconds: the most training that a kill can lose.
    """

    def __init__(self, output_dir: PathLike, validation: Validation | None = None, every_seconds: float = 15.0) -> None:
        self.folder, self.validation, self.every_seconds = Path(str(output_dir)), validation, every_seconds
        self.history: list[tuple[int, float]] = []
        """(iteration, validation error), from the starting weights on."""
        self.resumed_at = 0
        self._best: dict[str, Tensor] = {}
        self._losses: list[float] = []
        self._saved_at = self._validated_at = time.monotonic()
        self._validation_seconds = 0.0

    def attach(self, trainer: RestorationTrainer) -> None:
        trainer.add_event_handler(Events.STARTED, self._start)
        if trainer.state.rank == 0:
            trainer.add_event_handler(Events.ITERATION_COMPLETED, self._step)
            trainer.add_event_handler(Events.EPOCH_COMPLETED, self._log)
            trainer.add_event_handler(Events.COMPLETED, self._finish)

    def _start(self, trainer: RestorationTrainer) -> None:
        if (self.folder / "checkpoint.pt").exists():
            self._resume(trainer, self.folder / "checkpoint.pt")
        trainer.prepare_data()
        if trainer.state.rank == 0 and not self.resumed_at:
            self._validate(trainer)
            self._save(trainer)

    def _resume(self, trainer: RestorationTrainer, path: Path) -> None:
        saved = read_checkpoint(path)
        try:
            if saved["format_version"] != FORMAT_VERSION:
                raise ValueError(f"format version {saved['format_version']}")
            _bare(trainer.network).load_state_dict(saved["model"])
            trainer.optimizer.load_state_dict(saved["optimizer"])
            self.history, self._best = saved["history"], saved["best"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: it is the checkpoint of another kind of run; train into a new folder") from error
        self.resumed_at = saved["iteration"]
        trainer.resume(saved["iteration"], saved["seconds"])
        logger.info("Resuming after iteration %d.", self.resumed_at)

    def _step(self, trainer: RestorationTrainer) -> None:
        self._losses.append(trainer.state.output["loss"])
        # Validation takes at most a tenth of the time.
        if time.monotonic() - self._validated_at > max(self.every_seconds, 10 * self._validation_seconds):
            self._validate(trainer)
        if time.monotonic() - self._saved_at > self.every_seconds:
            self._save(trainer)
        best = f", best validation error {min(error for _, error in self.history):.2f}" if self.history else ""
        status(f"Training: {min(1.0, trainer.progress):.0%}, iteration {trainer.state.iteration}{best}")

    def _validate(self, trainer: RestorationTrainer) -> None:
        if self.validation is None:
            return
        started = time.monotonic()
        error = self.validation(_bare(trainer.network))
        if all(error < earlier for _, earlier in self.history):
            self._best = _weights(trainer.network)
        self.history.append((trainer.state.iteration, error))
        self._validated_at = time.monotonic()
        trainer.reserved_seconds = self._validation_seconds = self._validated_at - started

    def _save(self, trainer: RestorationTrainer) -> None:
        content: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "model": _weights(trainer.network),
            "optimizer": trainer.optimizer.state_dict(),
            "iteration": trainer.state.iteration,
            "seconds": trainer.seconds,
            "history": self.history,
            "best": self._best,
        }
        write_checkpoint(content, self.folder / "checkpoint.pt")
        self._saved_at = time.monotonic()

    def _log(self, trainer: RestorationTrainer) -> None:
        loss = sum(self._losses) / max(1, len(self._losses))
        logger.info("Iteration %d, %.1f min: mean loss %.4f", trainer.state.iteration, trainer.seconds / 60, loss)
        self._losses.clear()

    def _finish(self, trainer: RestorationTrainer) -> None:
        status("")
        self._validate(trainer)
        self._save(trainer)
        write_checkpoint(self._best or _weights(trainer.network), self.folder / "model.pt")


def _bare(network: nn.Module) -> nn.Module:
    return network.module if isinstance(network, nn.parallel.DistributedDataParallel) else network


def _weights(network: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().cpu().contiguous().clone() for name, value in _bare(network).state_dict().items()}
