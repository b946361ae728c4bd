"""How a neural field is fitted to a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass

from monai_blurct.errors import InputError


@dataclass(frozen=True)
class FieldSettings:
    """The defaults are the lean preset for a CPU. The bundle's ``paper.json`` has the paper's.

    Args:
        rays: for each pixel; 0 is NAF, with no ray correction.
        wpn: weigh the rays by the WPN, which sees ``wpn_samples`` of each ray; else by a branch of the RCN.
        start: "voxels" first fits a voxel grid as ``fit_blind`` does, with the blur unless ``rays`` is 0, and copies
            both into the networks. "fdk" copies FDK's volume, and "scratch" nothing.
        strength, blur_px: as for ``fit_blind``. ``strength`` also scales the field's total variation.
        iterations, batch_pixels: the steps, and the pixels in each.
        samples: along each ray; by default the grid's voxels a side.
        warm_up_share: the share of the steps that fit the field alone. A start from voxels with their blur needs none.
        learning_rate, final_learning_rate: the ends of the field's cosine schedule. It starts by default at 0.0002
            after a start from voxels, and else at 0.01.
        ray_learning_rate: where that of the RCN and WPN starts; by default at 0.0003 or 0.003.
        constraint_weight: of the loss that holds the first ray in place.
        smoothing: the weight of the field's total variation, over that of the voxel fit. The paper has none.
        minutes: a budget for the whole fit. The schedule is shortened to end within it.
    """

    rays: int = 5
    wpn: bool = True
    wpn_samples: int = 8
    start: str = "voxels"
    strength: float = 1.0
    blur_px: float | None = None
    iterations: int = 500
    batch_pixels: int = 256
    samples: int | None = None
    warm_up_share: float = 0.1
    learning_rate: float | None = None
    final_learning_rate: float = 1e-6
    ray_learning_rate: float | None = None
    constraint_weight: float = 0.1
    smoothing: float = 1.0
    minutes: float | None = None
    seed: int = 0

    @property
    def peak_rates(self) -> tuple[float, float]:
        """Of the field, and of the RCN and WPN."""
        field, rays = (2e-4, 3e-4) if self.start == "voxels" else (1e-2, 3e-3)
        return self.learning_rate or field, self.ray_learning_rate or rays

    def __post_init__(self) -> None:
        if self.start not in ("voxels", "fdk", "scratch"):
            raise InputError(f"start is voxels, fdk or scratch, not {self.start!r}")
        for name in (
            "wpn_samples",
            "iterations",
            "batch_pixels",
            "samples",
            "learning_rate",
            "ray_learning_rate",
            "minutes",
        ):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive, not {value}")
        for name in ("rays", "strength", "blur_px", "final_learning_rate", "constraint_weight", "smoothing", "seed"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, not {value}")
        if not 0 <= self.warm_up_share < 1:
            raise InputError(f"warm_up_share must be from 0 to below 1, not {self.warm_up_share}")
