"""Which plane of a volume the kernel acted in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def slice_axis(affine: np.ndarray, shape: Sequence[int]) -> int:
    """The last axis, unless the volume was reoriented so that another runs head to foot between square pixels."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    axial = int(np.argmax(np.abs(affine[2, :3]) / spacing))
    first, second = (axis for axis in range(3) if axis != axial)
    is_square = abs(spacing[first] / spacing[second] - 1) < 0.01 and min(shape[first], shape[second]) >= 16
    return axial if is_square else 2
