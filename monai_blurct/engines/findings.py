"""What an inferer keeps of a scan for the report. It holds nothing that identifies a patient."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Finding:
    """A few (column, row) slices of one scan, stacked along the first axis, with NaN for padding."""

    slice_numbers: list[int]
    slice_count: int
    spacing_mm: tuple[float, ...]
    before: Tensor
    after: Tensor
    residual: Tensor
    """The result blurred again, less the input."""
    frequency_per_mm: np.ndarray
    curves: dict[str, np.ndarray]
    facts: dict[str, str] = field(default_factory=dict)
    slice_table: list[list[str]] = field(default_factory=list)
    """What was found in each slice, under a row of titles."""
