"""A lopsided focal spot, and how alike two spots are."""

import numpy as np
from scipy import ndimage

from monai_blurct.physics import FocalSpot

_X, _Y = np.meshgrid(*[np.linspace(-1, 1, 161)] * 2, indexing="ij")
LOPSIDED = FocalSpot(
    np.exp(-(((_X + 0.15) / 0.14) ** 2) - ((_Y + 0.12) / 0.3) ** 2)
    + 0.6 * np.exp(-(((_X - 0.2) / 0.16) ** 2) - ((_Y - 0.15) / 0.18) ** 2),
    0.0125,
)


def correlation(truth, found, mirrored=False):
    sign = -1 if mirrored else 1
    indices = [(sign * truth.positions_mm[k] - found.positions_mm[k][0]) / found.pixel_mm[k] for k in (0, 1)]
    resampled = ndimage.map_coordinates(found.intensity, np.meshgrid(*indices, indexing="ij"), order=1)
    return np.corrcoef(truth.intensity.ravel(), resampled.ravel())[0, 1]
