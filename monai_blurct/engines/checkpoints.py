"""Saving and resuming a training run."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from ignite.engine import Events
from torch import Tensor, nn

from monai_blurct.data.scans import PathLike
from monai_blurct.data.weights import read_checkpoint, write_checkpoint
from monai_blurct.engines.trainer import RestorationTrainer
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
FORMAT_VERSION = 1


class TrainingCheckpoints:
    """Writes ``checkpoint.pt`` after each epoch, resumes from it, and writes ``model.pt`` at the end."""

    def __init__(self, output_dir: PathLike) -> None:
        self.folder = Path(str(output_dir))
        self._losses: list[float] = []

    def attach(self, trainer: RestorationTrainer) -> None:
        trainer.add_event_handler(Events.STARTED, self._resume)
        trainer.add_event_handler(Events.ITERATION_COMPLETED, lambda: self._losses.append(trainer.state.output["loss"]))
        if trainer.state.rank == 0:
            trainer.add_event_handler(Events.EPOCH_COMPLETED, self._save)
            trainer.add_event_handler(Events.COMPLETED, self._finish)

    def _resume(self, trainer: RestorationTrainer) -> None:
        path = self.folder / "checkpoint.pt"
        if not path.exists():
            return
        saved = read_checkpoint(path)
        try:
            if saved["format_version"] != FORMAT_VERSION:
                raise ValueError(f"format version {saved['format_version']}")
            _bare(trainer.network).load_state_dict(saved["model"])
            trainer.optimizer.load_state_dict(saved["optimizer"])
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: it is the checkpoint of another kind of run; train into a new folder") from error
        trainer.state.epoch, trainer.state.iteration = saved["epoch"], saved["iteration"]
        trainer.earlier_seconds = saved["seconds"]
        loader: Any = trainer.data_loader
        if hasattr(loader.dataset, "start"):
            loader.dataset.start = saved["iteration"] * loader.batch_size
        logger.info("Resuming after iteration %d.", saved["iteration"])

    def _save(self, trainer: RestorationTrainer) -> None:
        state = trainer.state
        content = {
            "format_version": FORMAT_VERSION,
            "model": _weights(trainer.network),
            "optimizer": trainer.optimizer.state_dict(),
            "epoch": state.epoch,
            "iteration": state.iteration,
            "seconds": trainer.seconds,
        }
        write_checkpoint(content, self.folder / "checkpoint.pt")
        loss = sum(self._losses) / max(1, len(self._losses))
        logger.info("Iteration %d, %.1f min: mean loss %.4f", state.iteration, trainer.seconds / 60, loss)
        self._losses.clear()

    def _finish(self, trainer: RestorationTrainer) -> None:
        write_checkpoint(_weights(trainer.network), self.folder / "model.pt")


def _bare(network: nn.Module) -> nn.Module:
    return network.module if isinstance(network, nn.parallel.DistributedDataParallel) else network


def _weights(network: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().cpu().contiguous().clone() for name, value in _bare(network).state_dict().items()}
