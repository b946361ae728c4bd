"""An optimiser for short training budgets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


class ConvMuon(torch.optim.Optimizer):
    """Muon (orthogonalised momentum) for convolution kernels, and AdamW for everything else.

    ``torch.optim.Muon`` takes matrices only. Updates are scaled so that both rules share one learning rate.
    Muon steps at full size even on noisy gradients, so without a strong ``weight_decay`` its kernels grow until a
    network with no normalisation saturates. The other parameters decay a tenth as fast.
    """

    def __init__(self, params: Iterable[Tensor], lr: float = 1e-3, weight_decay: float = 0.3) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    # Output layers, with few rows and unlike scales between them, do better with Adam.
                    is_hidden_kernel = parameter.ndim >= 4 and len(parameter) > 16
                    update = (_muon if is_hidden_kernel else _adam)(parameter.grad, self.state[parameter])
                    decay = group["weight_decay"] * (1 if is_hidden_kernel else 0.1)
                    parameter.mul_(1 - group["lr"] * decay).sub_(update, alpha=group["lr"])


def _muon(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    momentum = state.setdefault("momentum", torch.zeros_like(gradient)).lerp_(gradient, 0.05)
    matrix = gradient.lerp(momentum, 0.95).flatten(1)
    matrix = matrix / (matrix.norm() + 1e-12)
    # Five Newton-Schulz steps bring all singular values close to 1.
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    update: Tensor = 0.2 * max(matrix.shape) ** 0.5 * matrix.reshape(gradient.shape)
    return update


def _adam(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    steps = state["steps"] = state.get("steps", 0) + 1
    mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 0.1)
    square = state.setdefault("square", torch.zeros_like(gradient)).lerp_(gradient**2, 0.01)
    update: Tensor = mean / (1 - 0.9**steps) / ((square / (1 - 0.99**steps)).sqrt() + 1e-8)
    return update
