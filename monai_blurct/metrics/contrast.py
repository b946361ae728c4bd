"""Local contrast normalisation, on which PIQE and NIQE both stand."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def normalised_contrast(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(image - local mean) / (local deviation + 1)`` in a 7 x 7 Gaussian window, and that deviation."""
    mean, square = (ndimage.gaussian_filter(x, 7 / 6, mode="nearest", radius=3) for x in (image, image**2))
    deviation = np.sqrt(np.abs(square - mean**2))
    return (image - mean) / (deviation + 1), deviation


def blocks(image: np.ndarray, size: int) -> np.ndarray:
    """The whole ``size`` x ``size`` blocks, along a new first axis."""
    rows, columns = (n // size for n in image.shape)
    return (
        image[: rows * size, : columns * size].reshape(rows, size, columns, size).swapaxes(1, 2).reshape(-1, size, size)
    )
