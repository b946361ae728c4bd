"""The trainer that every learned method shares."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from monai.engines import SupervisedTrainer
from monai.engines.utils import IterationEvents
from monai.inferers import Inferer
from torch import Tensor, nn

from monai_blurct.errors import InputError

_WARM_UP_ITERATIONS = 50
_DECAY_SHARE = 0.6


class RestorationTrainer(SupervisedTrainer):
    """Trains on batches with ``image`` and ``label``; NaN in the label marks pixels that do not count.

    ``scale_hu`` or ``weight`` in a batch goes to the loss, ``floor_hu`` clips the prediction as the label was
    clipped, and all
    other entries go to the network by name. The learning rate warms up, holds, then falls linearly over the last
    60% of the iterations or of ``minutes``, whichever runs out first.

    Args:
        bfloat16: run convolutions in bfloat16; by default, where the device has instructions for it.
        schedule: "cosine" lets the rate fall to a tenth along half a cosine instead.
    """

    def __init__(
        self,
        device: str | torch.device,
        max_epochs: int,
        epoch_length: int,
        train_data_loader: Iterable[dict[str, Tensor]],
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        loss_function: Callable[..., Tensor],
        inferer: Inferer | None = None,
        train_handlers: Sequence[Any] | None = None,
        minutes: float | None = None,
        bfloat16: bool | None = None,
        schedule: str = "linear",
    ) -> None:
        if schedule not in ("linear", "cosine"):
            raise InputError(f"the schedule is linear or cosine, not {schedule!r}")
        self.schedule = schedule
        self.minutes, self._failed_steps = minutes, 0
        self.bfloat16 = _has_bfloat16(torch.device(device)) if bfloat16 is None else bfloat16
        self.peak_rates = [group["lr"] for group in optimizer.param_groups]
        self.earlier_seconds, self._started = 0.0, math.inf
        self.reserved_seconds = 0.0
        """Kept back from ``minutes`` for the last validation."""
        super().__init__(
            device,
            max_epochs,
            train_data_loader,
            network,
            optimizer,
            loss_function,
            epoch_length=epoch_length,
            inferer=inferer,
            train_handlers=train_handlers,
            decollate=False,
        )

    def run(self) -> None:  # type: ignore[override]
        self._started = time.monotonic()
        super().run()

    def prepare_data(self) -> None:
        """Read the data here, once, where its errors can be reported, and not in each worker."""
        getattr(getattr(self.data_loader, "dataset", None), "prepare", lambda: None)()

    def resume(self, iteration: int, seconds: float) -> None:
        self.state.iteration, self.state.epoch = iteration, iteration // self.state.epoch_length
        self.earlier_seconds = seconds
        loader: Any = self.data_loader
        if hasattr(loader.dataset, "start"):
            loader.dataset.start = iteration * loader.batch_size

    @property
    def seconds(self) -> float:
        """Time spent, including that before a resume."""
        return self.earlier_seconds + max(0.0, time.monotonic() - self._started)

    @property
    def progress(self) -> float:
        by_count: float = self.state.iteration / (self.state.max_epochs * self.state.epoch_length)
        return (
            by_count
            if self.minutes is None
            else max(by_count, (self.seconds + self.reserved_seconds) / (60 * self.minutes))
        )

    def _iteration(self, engine: SupervisedTrainer, batchdata: dict[str, Tensor]) -> dict[str, Any]:
        device, progress = self.state.device, self.progress
        if torch.distributed.is_initialized():
            # All ranks must take the same step, and stop together.
            shared = torch.tensor(progress, device=device)
            torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MAX)
            progress = float(shared)
        remaining = max(0.0, 1 - progress) / _DECAY_SHARE + 0.01
        if self.schedule == "cosine":
            remaining = 0.55 + 0.45 * math.cos(math.pi * min(1.0, progress))
        for group, peak in zip(self.optimizer.param_groups, self.peak_rates, strict=True):
            group["lr"] = peak * min(1.0, self.state.iteration / _WARM_UP_ITERATIONS, remaining)

        batch = {name: value.to(device) for name, value in batchdata.items()}
        image, label, floor = batch.pop("image"), batch.pop("label"), batch.pop("floor_hu", None)
        loss_arguments = [batch.pop(name) for name in ("scale_hu", "weight") if name in batch]
        self.network.train()
        with torch.autocast(device.type, torch.bfloat16, enabled=self.bfloat16):
            pred = self.inferer(image, self.network, **batch)
        pred = pred if floor is None else torch.maximum(pred, floor)
        unscored = label.isnan()
        loss = self.loss_function(pred.masked_fill(unscored, 0), label.masked_fill(unscored, 0), *loss_arguments)
        self.optimizer.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            self._failed_steps += 1
            if self._failed_steps > 10:
                raise InputError(f"training diverged at iteration {self.state.iteration}; lower learning_rate")
        else:
            self.optimizer.step()
        output = self.state.output = {"image": image, "label": label, "pred": pred.detach(), "loss": loss.item()}
        self.fire_event(IterationEvents.MODEL_COMPLETED)
        if progress >= 1:
            self.terminate()
        return output


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported())
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())
