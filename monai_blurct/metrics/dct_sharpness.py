"""Sharpness from the histogram of DCT coefficients (Marichal, Ma and Zhang, 1999)."""

from __future__ import annotations

import numpy as np
from scipy.fft import dctn

from monai_blurct.metrics.contrast import blocks

_VISIBLE_COEFFICIENT, _RARE_SHARE = 8.0, 0.1


def dct_sharpness(image: np.ndarray) -> float:
    """From 0 to 1: the share of the 8 x 8 DCT's frequencies that occur in the image, with diagonals weighing most.

    A frequency occurs if it exceeds 8 grey levels in at least a tenth as many blocks as the mean does.
    """
    counts = (np.abs(dctn(blocks(image.astype(float), 8), axes=(1, 2), norm="ortho")) > _VISIBLE_COEFFICIENT).sum(0)
    weights = 8 - np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    return float(weights[counts >= max(1, _RARE_SHARE * counts[0, 0])].sum() / weights.sum())
