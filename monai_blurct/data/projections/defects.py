"""Dead and stuck detector pixels."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_MOST_STUCK_SHARE = 0.1


def find_stuck(samples: np.ndarray, air: float | np.ndarray) -> np.ndarray:
    """Pixels of (view, row, column) that keep one value, not that of air, while most around them change.

    A wire on the axis of a noise-free scan keeps its value too, but so does what lies above and below it.
    """
    value, stuck = samples[0], np.zeros(samples.shape[1:], bool)
    is_constant = (samples == value).all(0)
    suspects = np.nonzero(is_constant & (np.abs(value - air) > 0.05 * np.abs(air) + 1e-6))
    if len(samples) >= 4 and 0 < len(suspects[0]) <= _MOST_STUCK_SHARE * value.size:
        around = _neighbours(suspects, value.shape, 2)
        usual = np.median(np.nan_to_num(samples[:: len(samples) // 4, *around]), axis=(0, 1))
        stuck[suspects] = (is_constant[around].mean(0) < 0.5) & (np.abs(value[suspects] - usual) > 0.1 * np.abs(usual))
    return stuck


def fill(image: np.ndarray, bad: np.ndarray) -> None:
    """In place: each bad pixel becomes the mean of its good neighbours, or else the nearest good pixel."""
    places = np.nonzero(bad)
    around = _neighbours(places, image.shape, 1)
    is_good = ~bad[around]
    counts = is_good.sum(0)
    if not counts.all():
        image[places] = image[
            tuple(
                index[places]
                for index in ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
            )
        ]
    means = np.where(is_good, image[around], 0).sum(0) / np.maximum(counts, 1)
    image[places] = np.where(counts > 0, means, image[places])


def _neighbours(places: tuple[np.ndarray, ...], shape: tuple[int, ...], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the square around each place, as (neighbour, place)."""
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1, 1)
    return (places[0] + rows).clip(0, shape[0] - 1), (places[1] + columns).clip(0, shape[1] - 1)
