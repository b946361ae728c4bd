"""The perception-based image quality evaluator (Venkatanath et al., 2015)."""

from __future__ import annotations

import numpy as np

from monai_blurct.metrics.contrast import blocks, normalised_contrast

_BLOCK_PX, _SEGMENT_PX = 16, 6
_ACTIVE_VARIANCE, _FLAT_DEVIATION = 0.1, 0.1


def piqe(image: np.ndarray) -> float:
    """From 0 (best) to 100, for a (row, column) image with grey values from 0 to 255. A blank image scores 100."""
    padded = np.pad(image.astype(float), [(0, -n % _BLOCK_PX) for n in image.shape], mode="symmetric")
    tiles = blocks(normalised_contrast(np.round(255 * padded / max(padded.max(), 1e-9)))[0], _BLOCK_PX)
    tiles = tiles[tiles.var((1, 2), ddof=1) > _ACTIVE_VARIANCE]
    variance = tiles.var((1, 2), ddof=1)

    edges = np.stack([tiles[:, 0], tiles[:, -1], tiles[:, :, 0], tiles[:, :, -1]], 1)
    segments = np.lib.stride_tricks.sliding_window_view(edges, _SEGMENT_PX, axis=-1)
    has_artefact = (segments.std(-1, ddof=1) < _FLAT_DEVIATION).any((1, 2))

    # The surround lacks columns 7 and 9, not 7 and 8, as in the authors' code, which published scores come from.
    centre, surround = tiles[:, :, 7:9], np.delete(tiles, [7, 9], axis=2)
    contrast = centre.std((1, 2), ddof=1) / np.maximum(surround.std((1, 2), ddof=1), 1e-12)
    deviation = np.sqrt(variance)
    is_noisy = deviation > 2 * np.abs(deviation - contrast) / np.maximum(deviation, contrast)
    distortion = (has_artefact * (1 - variance) + is_noisy * variance).sum()
    return float(100 * (distortion + 1) / (len(tiles) + 1))
