"""Copying a voxel volume into a neural field."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor
from torch.nn import functional

from monai_blurct.networks.deblurtomo import DeblurTomo
from monai_blurct.progress import with_progress

_BATCH_POINTS = 2**13
_VISITS_PER_VOXEL = 30


def copy_volume(model: DeblurTomo, volume: Tensor, seed: int, seconds: float = math.inf) -> None:
    """Fit the field to (x, y, z) values that fill the model's box, read linearly, in at most about that time."""
    generator, started = torch.Generator().manual_seed(seed), time.monotonic()
    optimizer = field_optimizer(model)
    steps = min(max(200, _VISITS_PER_VOXEL * volume.numel() // _BATCH_POINTS), 6000)
    count, shape = min(_BATCH_POINTS, max(512, volume.numel() // 2)), torch.tensor(volume.shape)
    for step in with_progress(range(steps), "Starting the field"):
        if (progress := max(step / steps, (time.monotonic() - started) / seconds)) >= 1:
            break
        optimizer.param_groups[0]["lr"] = 0.02 * min(1.0, (step + 1) / 10, 1.5 * (1 - progress))
        # Half are voxel centres, where the field will be read; the rest keep it linear in between.
        places = torch.rand(count, 3, generator=generator)
        places[::2] = ((places[::2] * shape).floor() + 0.5) / shape
        places = (2 * places - 1).to(volume.device)
        wanted = functional.grid_sample(
            volume[None, None], places.flip(1)[None, None, None], "bilinear", "border", False
        )
        optimizer.zero_grad()
        functional.mse_loss(model.field(places * model.half_box + 0.5)[:, 0], wanted.flatten()).backward()
        optimizer.step()


def field_optimizer(model: DeblurTomo) -> torch.optim.Adam:
    """The field's parameters are the first group, the table of offsets the second, and the other networks the third."""
    field = list(model.field.parameters())
    table = [model.rcn.table] if model.rcn else []
    rest = [parameter for parameter in model.parameters() if all(parameter is not other for other in field + table)]
    is_fused = field[0].device.type in ("cpu", "cuda")
    return torch.optim.Adam(
        [{"params": group} for group in (field, table, rest)], betas=(0.9, 0.99), eps=1e-15, fused=is_fused
    )
