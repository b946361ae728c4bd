"""A Gaussian blur and a shift of its own for each view."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError


@dataclass(frozen=True, eq=False)
class ViewBlur:
    """Equation 12 of DeblurTomo, on ``(..., column, row, view)``. Images are mirrored at the detector's edges.

    Args:
        variance_px2: (view, 2), along the columns and the rows, in pixels squared.
        shift_px: (view, 2), how far each image moves towards higher indices.

    >>> dot = torch.zeros(9, 1, 1).index_fill(0, torch.tensor(3), 1)
    >>> int(ViewBlur([[0, 0]], [[2, 0]])(dot).argmax())
    5
    """

    variance_px2: np.ndarray
    shift_px: np.ndarray

    def __post_init__(self) -> None:
        variance, shift = (np.array(values, dtype=float) for values in (self.variance_px2, self.shift_px))
        if variance.ndim != 2 or variance.shape[1] != 2 or shift.shape != variance.shape:
            raise InputError(f"variances and shifts must both be (view, 2), not {variance.shape} and {shift.shape}")
        if not (np.isfinite([variance, shift]).all() and (variance >= 0).all()):
            raise InputError("variances must be 0 or more, and shifts finite")
        object.__setattr__(self, "variance_px2", variance)
        object.__setattr__(self, "shift_px", shift)

    @classmethod
    def uniform(cls, views: int, variance_px2: float | np.ndarray = 0.0) -> ViewBlur:
        return cls(np.zeros((views, 2)) + variance_px2, np.zeros((views, 2)))

    def __call__(self, projections: Tensor) -> Tensor:
        across, along = (self.matrices(axis, projections) for axis in (0, 1))
        return (across @ projections.movedim(-1, -3) @ along.mT).movedim(-3, -1)

    def adjoint(self, projections: Tensor) -> Tensor:
        across, along = (self.matrices(axis, projections) for axis in (0, 1))
        return (across.mT @ projections.movedim(-1, -3) @ along).movedim(-3, -1)

    def matrices(self, axis: int, like: Tensor, derivative: int = 0) -> Tensor:
        """(view, n, n): the blur along one axis; with ``derivative``, followed by that many of the image's."""
        if like.shape[-1] != len(self.shift_px):
            raise InputError(f"the blur is of {len(self.shift_px)} views, and the projections have {like.shape[-1]}")
        count = like.shape[axis - 3]
        key = axis, count, like.dtype, like.device
        if derivative or key not in self._cache:
            frequency = 2 * math.pi * np.fft.rfftfreq(2 * count)
            exponent = (
                -0.5 * self.variance_px2[:, axis, None] * frequency**2 - 1j * self.shift_px[:, axis, None] * frequency
            )
            kernels = np.fft.irfft(np.exp(exponent) * (1j * frequency) ** derivative, 2 * count)
            # Values far below rounding would be denormal in float32, and slow the products a hundredfold.
            repeated = torch.from_numpy(np.tile(kernels * (np.abs(kernels) > 1e-12), 2)).to(like.device, like.dtype)
            windows = repeated.unfold(1, count, 1)
            matrices = windows[:, count + 1 : 2 * count + 1].flip(2) + windows[:, 1 : count + 1]
            if derivative:
                return matrices
            self._cache[key] = matrices
        return self._cache[key]

    def __str__(self) -> str:
        across, along = np.sqrt(self.variance_px2.mean(0))
        return (
            f"a Gaussian with σ = {across:.2f} pixels across the axis and {along:.2f} along it on average, and shifts "
            f"of {np.sqrt((self.shift_px**2).mean()):.2f} pixels RMS"
        )

    @cached_property
    def _cache(self) -> dict[tuple[object, ...], Tensor]:
        return {}
