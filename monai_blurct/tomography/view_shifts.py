"""The part of the views' shifts that only moves the object."""

from __future__ import annotations

import numpy as np

from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry


def without_translation(shift_px: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
    """(view, 2) shifts, less those that moving the object would cause, which no scan can tell from them."""
    matrices = Frames.of(geometry).matrices()
    depth = matrices[:, 2:, 3:]
    moves = matrices[:, :2, :3] / depth - matrices[:, :2, 3:] * matrices[:, 2:, :3] / depth**2
    if geometry.beam == "fan":
        moves[:, 1] = matrices[:, 1, :3]
    moves = moves.reshape(-1, 3)
    rest: np.ndarray = shift_px - (moves @ np.linalg.lstsq(moves, shift_px.ravel(), rcond=1e-6)[0]).reshape(-1, 2)
    return rest
