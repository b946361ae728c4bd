"""How a kernel pair departs from one ratio, with the local contrast and CT number."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid

_NEIGHBOURHOOD_MM = 0.9
_MAX_KNOTS = 32


@dataclass(frozen=True)
class LocalGain:
    """Extra gain per frequency band: ``by_contrast[band](contrast) + by_level[band](CT number)``.

    Iterative reconstruction smooths flat regions and spares edges, so two real kernels are a different ratio
    apart in the liver and at a rib. Both tables are linear between their knots and constant outside them.
    Band ``i`` peaks at ``band_per_mm[i + 1]``; below ``band_per_mm[0]`` nothing changes, which keeps CT numbers.
    """

    band_per_mm: tuple[float, ...] = (0.04, 0.15, 0.3, 0.45, 0.6, 0.8)
    contrast_hu: tuple[float, ...] = (1.5, 4.0, 10.0, 25.0, 70.0, 200.0)
    level_hu: tuple[float, ...] = (-1000.0, -800.0, -100.0, 100.0, 600.0)
    by_contrast: tuple[tuple[float, ...], ...] = ((0.0,) * 6,) * 5
    by_level: tuple[tuple[float, ...], ...] = ((0.0,) * 5,) * 5

    def __post_init__(self) -> None:
        for name in ("band_per_mm", "contrast_hu", "level_hu"):
            knots = self._numbers(name)
            positive = name == "level_hu" or (knots > 0).all()
            if knots.ndim != 1 or not 2 <= len(knots) <= _MAX_KNOTS or (np.diff(knots) <= 0).any() or not positive:
                raise InputError(f"local_gain's {name} must be 2 to {_MAX_KNOTS} rising values")
            object.__setattr__(self, name, tuple(knots.tolist()))
        for name, columns in (("by_contrast", len(self.contrast_hu)), ("by_level", len(self.level_hu))):
            table = self._numbers(name)
            if table.shape != (len(self.band_per_mm) - 1, columns) or np.abs(table).max() > 10:
                raise InputError(f"local_gain's {name} needs a row per band and a value within ±10 per knot")
            object.__setattr__(self, name, tuple(map(tuple, table.tolist())))

    def _numbers(self, name: str) -> np.ndarray:
        try:
            return np.asarray_chkfinite(getattr(self, name), dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"local_gain's {name} must hold finite numbers") from None

    def terms(self, source: Tensor, gain: Tensor, grid: FourierGrid) -> tuple[Tensor, Tensor]:
        """The bands of the ratio filter's result, and each pixel's share in each knot, along a new first axis.

        ``source`` is periodic on ``grid``, and ``gain`` is that filter.
        """
        frequency = grid.radial_frequency_per_mm().float()
        smooth = torch.exp(-2 * (math.pi * _NEIGHBOURHOOD_MM * frequency) ** 2)
        level = grid.filter(source, smooth)
        contrast = (grid.filter((source - level) ** 2, smooth).clamp(min=0) + 0.01).log() / 2
        shares = torch.cat([_hats(contrast, np.log(self.contrast_hu)), _hats(level, np.array(self.level_hu))])
        responses = _hats(frequency, np.array(self.band_per_mm))[1:] * gain
        return grid.filter(source[..., None, :, :], responses).movedim(-3, 0), shares

    def __call__(self, source: Tensor, gain: Tensor, grid: FourierGrid) -> Tensor:
        """What to add to the ratio filter's result."""
        bands, shares = self.terms(source, gain, grid)
        table = torch.cat([source.new_tensor(self.by_contrast), source.new_tensor(self.by_level)], 1)
        correction = (torch.tensordot(table, shares, 1) * bands).sum(0)
        # A gain that follows the CT number rectifies noise into an offset, which this takes out again.
        frequency = grid.radial_frequency_per_mm()
        return grid.filter(correction, 1 - torch.exp(-((frequency / self.band_per_mm[0]) ** 2)))


def _hats(values: Tensor, knots: np.ndarray) -> Tensor:
    """Linear interpolation weights, one per knot along a new first axis."""
    shape = (-1, *[1] * values.ndim)
    starts, widths = (values.new_tensor(v).reshape(shape) for v in (knots[:-1], np.diff(knots)))
    passed = ((values - starts) / widths).clamp(0, 1)
    return torch.cat([1 - passed[:1], passed[:-1] - passed[1:], passed[-1:]])
