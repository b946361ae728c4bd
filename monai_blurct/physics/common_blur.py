"""The blur that all views share, from their spectrum."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import optimize, signal
from torch import Tensor

_SECTORS = 6
_RINGS = 40
_SOFT_OBJECT_PX2 = 0.6
# Between that of a slab's straight edges, 3, and of a ball's, 4.
_EDGE_SLOPE = 3.7


def common_variance_px2(views: Tensor) -> np.ndarray:
    """The variances, across the axis and along it, of the Gaussian that blurs (view, row, column) images.

    No fit of a volume can tell this blur from a blurry object. The prior here is that the object has edges, whose
    projections have a power-law spectrum; a fall that is faster than that is put down to blur.
    """
    if views.shape[2] < 16:
        return np.zeros(2)
    across, along, power, sector = _cells(views.detach().cpu().double())
    if not power.min() > 0:
        return np.zeros(2)
    measured, frequency = np.log(power / power.max()), np.hypot(across, along)
    octaves, squares = np.log(frequency / frequency.min()), 4 * math.pi**2 * np.stack([across, along], 1) ** 2
    sectors = np.unique(sector, return_inverse=True)[1]

    def misfit(guess: np.ndarray) -> np.ndarray:
        variances, slope, noise, levels = guess[:2], guess[2], guess[3], guess[4:]
        model = np.logaddexp(levels[sectors] - slope * octaves - squares @ variances, noise)
        # Sources are roughly round, and an object's own spectrum differs by direction.
        priors = [0.05 * (slope - _EDGE_SLOPE), 0.6 * (variances[0] - variances[1]) / (variances.sum() + 1)]
        return np.append((model - measured) / math.sqrt(len(measured)), priors)

    start = np.array([1, 1, _EDGE_SLOPE, measured.min(), *np.zeros(sectors.max() + 1)])
    lower = np.array([0, 0, 0, *np.full(len(start) - 3, -np.inf)])
    variances: np.ndarray = optimize.least_squares(misfit, start, bounds=(lower, np.inf), max_nfev=200).x
    # So slight a blur is as likely to be the object's own softness.
    variances = (variances - _SOFT_OBJECT_PX2 * (1 - variances / 3).clip(0)).clip(0)
    return variances[:2] * (True, views.shape[1] >= 16)


def _cells(views: Tensor) -> tuple[np.ndarray, ...]:
    """The mean frequencies and power in rings of even ratio, by sector. Differences keep the window from leaking."""
    if views.shape[1] < 16:
        values = views.reshape(-1, 1, views.shape[2]).diff(2)
    else:
        values = views.diff(2, 2)[:, 1:-1] + views.diff(2, 1)[..., 1:-1]
    rows, columns = values.shape[1:]
    window = torch.from_numpy(np.outer(signal.windows.tukey(rows, 0.3), signal.windows.tukey(columns, 0.3)))
    power = (sum(torch.fft.rfft2(view * window).abs().square() for view in values) / len(values)).numpy()  # type: ignore[union-attr]
    along, across = np.abs(np.meshgrid(np.fft.fftfreq(rows), np.fft.rfftfreq(columns), indexing="ij"))
    frequency, lowest = np.hypot(across, along), max(3 / columns, 0.01)
    is_used = (frequency >= lowest) & (frequency <= 0.5)
    across, along, frequency, power = (x[is_used] for x in (across, along, frequency, power))
    power = power / (4 * np.sin(math.pi * across) ** 2 + 4 * np.sin(math.pi * along) ** 2) ** 2
    sector = np.minimum((np.arctan2(along, across) * 2 / math.pi * _SECTORS).astype(int), _SECTORS - 1)
    ring = (np.log(frequency / lowest) / math.log(0.5 / lowest) * _RINGS).astype(int)
    cells, which, counts = np.unique(ring * _SECTORS + sector, return_inverse=True, return_counts=True)
    across, along, logs = (np.bincount(which, x) / counts for x in (across, along, np.log(power + 1e-300)))
    return across, along, np.exp(logs) * (logs > -600), cells % _SECTORS
