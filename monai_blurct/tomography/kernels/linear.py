"""Autograd for a linear map that knows its adjoint, and the choice of implementation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.precision import full_precision

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, forward
        with full_precision():
            # Autograd forbids in-place changes to a view that a custom function returns.
            return forward(values.detach()).detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradients[0], *ctx.maps), None, None


def apply_linear(values: Tensor, forward: Map, adjoint: Map) -> Tensor:
    """Nothing is saved for the backward pass, which is the adjoint, to any order."""
    result: Tensor = _Linear.apply(values, forward, adjoint)
    return result


def uses_numba(backend: str, device: torch.device) -> bool:
    if backend not in ("auto", "numba", "torch"):
        raise InputError(f"backend must be auto, numba or torch, not {backend!r}")
    if backend == "numba" and device.type != "cpu":
        raise InputError(f"the numba backend runs on the CPU, and the data are on {device}; use auto")
    return backend != "torch" and device.type == "cpu"


def as_float(values: Tensor) -> Tensor:
    """A plain tensor of at least float32."""
    plain = torch.as_tensor(values).as_subclass(Tensor)
    return plain.to(torch.promote_types(plain.dtype, torch.float32))
