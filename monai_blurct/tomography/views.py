"""Projections that are read a few views at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.kernels.linear import as_float


@runtime_checkable
class ViewStream(Protocol):
    """Line integrals that need not fit in memory."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(columns, rows, views)."""

    def read(self, views: Sequence[int]) -> Tensor:
        """Those views, as (column, row, view)."""


def check_views(projections: Tensor | ViewStream, geometry: ScanGeometry) -> None:
    shape = tuple(projections.shape)
    if len(shape) == 3 and shape[:2] == geometry.shape[:2] and shape[2] != geometry.views:
        raise InputError(f"there are {shape[2]} views and {geometry.views} angles; give one angle for each view")
    if shape != geometry.shape:
        raise InputError(f"the projections must have the shape {geometry.shape}, as (column, row, view), not {shape}")
    if not isinstance(projections, ViewStream) and not torch.as_tensor(projections[:1, :1, :1]).is_floating_point():
        raise InputError("the projections are integers, so they are raw intensities; pass -log(intensity / air)")


def read_views(projections: Tensor | ViewStream, views: Sequence[int]) -> Tensor:
    """As (view, row, column), in at least float32."""
    if isinstance(projections, ViewStream):
        values = as_float(projections.read(views))
    elif isinstance(views, range) and views.step > 0:
        values = as_float(projections[..., views.start : views.stop : views.step])
    else:
        values = as_float(projections[..., list(views)])
    if not values.is_meta and not values.sum().isfinite():
        raise InputError(
            "the projections hold NaN or infinite values, as the log of a zero intensity gives; "
            "raise zeros to a small positive value before the log"
        )
    return values.permute(2, 1, 0)
