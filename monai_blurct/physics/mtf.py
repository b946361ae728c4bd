"""Modulation transfer functions of reconstruction kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from monai_blurct.errors import InputError


def checked_curve(name: str, values: Iterable[float], length: int | None = None) -> tuple[float, ...]:
    """``values`` as finite, non-negative floats."""
    try:
        if isinstance(values, str | dict):
            raise TypeError
        curve = tuple(float(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list of numbers") from None
    if not all(0 <= value < math.inf for value in curve):
        raise InputError(f"{name} must be finite and not negative")
    if length is not None and len(curve) != length:
        raise InputError(f"{name} has {len(curve)} values for {length} frequencies")
    return curve


def checked_frequencies(values: Iterable[float]) -> tuple[float, ...]:
    frequency = checked_curve("frequency_per_mm", values)
    if len(frequency) < 2 or frequency[0] != 0 or (np.diff(frequency) <= 0).any():
        raise InputError("frequency_per_mm must start at 0 and rise, with at least two values")
    return frequency


@dataclass(frozen=True)
class MTF:
    """A radial MTF, tabulated from 0 cycles/mm, where it is 1.

    Between points it is a monotone cubic, flat at 0. Past the last point it falls off like a Gaussian.

    >>> round(MTF.from_mtf50(0.35, mtf10_per_mm=0.59).frequency_at(0.1), 3)
    0.59
    """

    frequency_per_mm: tuple[float, ...]
    values: tuple[float, ...]
    name: str = ""
    origin: str = ""

    def __post_init__(self) -> None:
        frequency = checked_frequencies(self.frequency_per_mm)
        values = checked_curve("the MTF", self.values, len(frequency))
        if abs(values[0] - 1) > 1e-6:
            raise InputError(f"an MTF is 1 at frequency 0, not {values[0]:g}; divide the curve by that value")
        object.__setattr__(self, "frequency_per_mm", frequency)
        object.__setattr__(self, "values", values)

    @classmethod
    def from_mtf50(cls, mtf50_per_mm: float, mtf10_per_mm: float | None = None, name: str = "") -> MTF:
        """The curve ``exp(-(f / a)^p)`` through the 50% and 10% points; a Gaussian if only the first is given."""
        if mtf10_per_mm is None:
            return cls.from_shape(mtf50_per_mm, name=name)
        if not 0 < mtf50_per_mm < mtf10_per_mm < math.inf:
            raise InputError(f"MTF50 ({mtf50_per_mm}) must be positive and below MTF10 ({mtf10_per_mm})")
        steepness = math.log(math.log2(10)) / math.log(mtf10_per_mm / mtf50_per_mm)
        return cls.from_shape(mtf50_per_mm, steepness, name=name)

    @classmethod
    def from_shape(cls, mtf50_per_mm: float, steepness: float = 2.0, boost: float = 0.0, name: str = "") -> MTF:
        """``(1 + boost · u²) · exp(-u^steepness)``, with ``u`` scaled to put the 50% point at ``mtf50_per_mm``.

        A positive ``boost`` gives the overshoot of lung and bone kernels; a negative one sags at low frequencies.
        """
        if not (0 < mtf50_per_mm < math.inf and 0.5 <= steepness < math.inf and -1 < boost < math.inf):
            raise InputError("an MTF's shape needs mtf50_per_mm > 0, steepness >= 0.5 and boost > -1")
        u = np.linspace(0, 1, 257) ** 1.5 * 16 ** (1 / steepness)
        low_frequency = 1 + boost * u**2 if boost >= 0 else np.exp(boost * u**2)
        values = low_frequency * np.exp(-(u**steepness))
        return cls(tuple(u * mtf50_per_mm / _last_crossing(u, values, 0.5)), tuple(values), name)

    def __call__(self, frequency_per_mm: Tensor) -> Tensor:
        frequency, values = self._dense
        wanted = frequency_per_mm.detach().abs().cpu().numpy()
        return torch.as_tensor(np.interp(wanted, frequency, values, right=0.0)).to(frequency_per_mm)

    def frequency_at(self, level: float) -> float:
        """Where the curve falls through ``level`` for the last time, in cycles/mm."""
        if not 0 < level < 1:
            raise InputError(f"the level must be between 0 and 1, not {level}")
        return _last_crossing(*self._dense, level)

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        frequency, values = np.array(self.frequency_per_mm), np.array(self.values)
        even = PchipInterpolator(np.r_[-frequency[:0:-1], frequency], np.r_[values[:0:-1], values])
        inside = np.linspace(0, frequency[-1], 2048)
        beyond = np.linspace(1, 4, 513)[1:]
        tail = values[-1] * min(values[-1], 0.5) ** (beyond**2 - 1)
        return np.r_[inside, beyond * frequency[-1]], np.r_[even(inside).clip(min=0), tail[:-1], 0.0]


def _last_crossing(frequency: np.ndarray, values: np.ndarray, level: float) -> float:
    last = int(np.flatnonzero(values >= level)[-1])
    return float(np.interp(level, values[[last + 1, last]], frequency[[last + 1, last]]))


def random_mtf(random: np.random.RandomState, mtf50_range_per_mm: tuple[float, float] = (0.22, 1.05)) -> MTF:
    """A plausible kernel: the sharper ones end more steeply and overshoot more often."""
    mtf50 = math.exp(random.uniform(*np.log(mtf50_range_per_mm)))
    sharpness = float(np.clip((mtf50 - 0.25) / 0.45, 0.05, 1))
    steepness = random.uniform(1.8, 3.2 + 3 * sharpness)
    boosted = random.rand() < 0.75 * sharpness
    return MTF.from_shape(mtf50, steepness, random.uniform(0, 3.5 * sharpness) if boosted else -random.uniform(0, 0.8))
