"""What a scan may hold, checked before its pixels are read and after."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory

MAX_SIDE_PX = 4096
MAX_SLICES = 20_000
MAX_VOXELS = 2**31
MAX_ABS_HU = 1e6
SPACING_RANGE_MM = (1e-4, 1e3)


def check_size(shape: Sequence[int], name: object) -> None:
    """``shape`` is (columns, rows, slices)."""
    size = " x ".join(str(n) for n in shape)
    if min(shape) < 1:
        raise InputError(f"{name}: the header gives the size {size}, which holds no pixels; export the scan again")
    if max(shape[:2]) > MAX_SIDE_PX or shape[2] > MAX_SLICES or math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{name}: the size {size} is past the limit of {MAX_SIDE_PX} pixels a side, {MAX_SLICES} slices and "
            f"{MAX_VOXELS} voxels; if the header is right, split the scan"
        )
    check_memory(8 * math.prod(shape), f"{name}: the size {size}", "split the scan")


def is_spacing(values: Sequence[float]) -> bool:
    return all(SPACING_RANGE_MM[0] <= value <= SPACING_RANGE_MM[1] for value in values)


def check_values(pixels: np.ndarray, name: object) -> None:
    lowest, highest = float(pixels.min()), float(pixels.max())
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        raise InputError(f"{name}: it holds NaN or infinite values; replace them, for instance with -1024 HU")
    if max(-lowest, highest) > MAX_ABS_HU:
        raise InputError(f"{name}: values from {lowest:g} to {highest:g} are not CT numbers; check the file's scaling")
