"""How well the rays of a sinogram agree with those that run back along them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from monai_blurct.sampling import spread
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.kernels.bilinear import sample


class OppositeRays:
    """For views at rising ``positions`` along their arc, in radians."""

    def __init__(self, frames: Frames, positions: np.ndarray, is_closed: bool) -> None:
        self.positions, self.columns = positions, frames.columns
        # Wide enough for any shift. The scanner is taken as rigid, at its mean.
        self.table = np.arange(-2.0 * frames.columns, 3.0 * frames.columns)
        some = frames[np.array(spread(range(len(frames)), 24))]
        self.distances_mm = some.axis_distances_mm(self.table).mean((0, 1))
        radius_mm = math.inf if frames.beam == "parallel" else np.hypot(*some.sources[:, ::2].T).mean()
        self.fan = np.arcsin((self.distances_mm / radius_mm).clip(-1, 1))
        self.sign = 1 if self.distances_mm[2 * frames.columns + 1] > self.distances_mm[2 * frames.columns] else -1
        self.pixel_mm = self.sign * float(np.linalg.norm(frames.pixels[0, 1]))
        self.axis_column = float(np.interp(0, self.sign * self.distances_mm, self.table))
        self.is_closed = is_closed
        before = positions[-1] - 2 * math.pi if is_closed else 2 * positions[0] - positions[1]
        after = positions[0] + 2 * math.pi if is_closed else 2 * positions[-1] - positions[-2]
        self.extended = np.array([before, *positions, after])

    def prepare(self, sinograms: np.ndarray) -> Tensor:
        """With one more view at each end. Half a turn has no opposite rays until it is extrapolated by a step."""
        s = torch.from_numpy(sinograms)
        ends = (s[:, -1:], s[:, :1]) if self.is_closed else (2 * s[:, :1] - s[:, 1:2], 2 * s[:, -1:] - s[:, -2:-1])
        return torch.cat([ends[0], s, ends[1]], 1)

    def mismatch(
        self, sinograms: Tensor, shift_px: float, direction: int, stride: int, most_views: int, lag: int = 0
    ) -> float:
        """0 where the pairs agree and 1 where they are unrelated; ``lag`` compares differences instead."""
        # Sampling at fixed distances from the axis smooths both rays of a pair alike, whatever the shift.
        ours = self.axis_column + np.arange(-self.columns, self.columns, stride) + 0.5
        distances = np.interp(ours, self.table, self.distances_mm)
        theirs = np.interp(-self.sign * distances, self.sign * self.distances_mm, self.table)
        seen = (np.minimum(ours, theirs) + shift_px >= 1) & (np.maximum(ours, theirs) + shift_px <= self.columns - 2)
        ours, theirs, fan = ours[seen] + shift_px, theirs[seen] + shift_px, np.interp(ours[seen], self.table, self.fan)
        count, start = len(self.positions), self.extended[0] - 1e-4
        views = np.array(sorted({*spread(range(count), most_views), 0, count - 1}))
        opposite = (self.positions[views, None] + math.pi - 2 * direction * fan - start) % (2 * math.pi) + start
        is_measured = opposite <= self.extended[-1] + 1e-4
        is_used = torch.from_numpy(is_measured[:, lag:] & is_measured[:, :-lag] if lag else is_measured)
        if is_used.sum() < 4:
            return 1.0
        points = np.empty((2, *opposite.shape, 2), np.float32)
        points[0, ..., 0], points[0, ..., 1] = views[:, None] + 1, ours
        points[1, ..., 0], points[1, ..., 1] = np.interp(opposite, self.extended, np.arange(count + 2)), theirs
        pairs = sample(sinograms.expand(2, -1, -1, -1), torch.from_numpy(points).flatten(1, 2)).unflatten(
            2, opposite.shape
        )
        pairs = (pairs[..., lag:] - pairs[..., :-lag] if lag else pairs).flatten(2)
        one, other = pairs if is_used.all() else pairs[..., is_used.flatten()]
        # The floor keeps a stretch of noise-free air from counting as agreement.
        floor = (1e-6 if lag else 1e-3) * float(sinograms[:, :: max(1, count // 16)].var()) + 1e-20
        return float(((one - other).square().mean() + floor) / ((one.var(1) + other.var(1)).mean() + floor))
