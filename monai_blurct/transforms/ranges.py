"""Ranges that random transforms draw from."""

from __future__ import annotations

import math
from collections.abc import Sequence

from monai_blurct.errors import InputError


def checked_range(name: str, values: Sequence[float], least: float) -> tuple[float, float]:
    if not isinstance(values, Sequence) or len(values) != 2 or not least <= values[0] <= values[1] < math.inf:
        raise InputError(f"{name} must be (low, high) with {least:g} <= low <= high, not {values}")
    return float(values[0]), float(values[1])
