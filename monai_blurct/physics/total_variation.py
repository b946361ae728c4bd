"""Isotropic total variation: its gradient and its proximal step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class TotalVariation:
    """The sum of the gradient's length over an image, in units of its finest spacing. Borders are free."""

    def __init__(self, shape: Sequence[int], spacing_mm: Sequence[float]) -> None:
        spacings = {axis: mm for axis, (n, mm) in enumerate(zip(shape, spacing_mm, strict=True)) if n > 1}
        self.weights = {axis: min(spacings.values()) / mm for axis, mm in spacings.items()}

    def differences(self, image: Tensor) -> list[Tensor]:
        """Forward differences along each axis, zero at its end."""
        fields = []
        for axis, weight in self.weights.items():
            field, count = torch.zeros_like(image), image.shape[axis] - 1
            torch.sub(image.narrow(axis, 1, count), image.narrow(axis, 0, count), out=field.narrow(axis, 0, count))
            fields.append(field if weight == 1 else field.mul_(weight))
        return fields

    def add_adjoint(self, image: Tensor, fields: Sequence[Tensor], factor: float = 1.0) -> Tensor:
        """In place: ``image`` plus ``factor`` times the adjoint of ``differences``."""
        for (axis, weight), field in zip(self.weights.items(), fields, strict=True):
            count = image.shape[axis] - 1
            image.sub_(field, alpha=factor * weight)
            image.narrow(axis, 1, count).add_(field.narrow(axis, 0, count), alpha=factor * weight)
        return image

    def gradient(self, image: Tensor, smoothing: float) -> Tensor:
        """Of the form in which a difference far below ``smoothing`` counts by its square."""
        fields = self.differences(image)
        scale = _squared_length(fields, image).add_(smoothing**2).rsqrt_()
        return self.add_adjoint(torch.zeros_like(image), [field.mul_(scale) for field in fields])

    def denoise(self, image: Tensor, weight: float, iterations: int = 10) -> Tensor:
        """Minimises ``|x - image|² / 2 + weight · TV(x)``, by Beck and Teboulle's fast gradient projection."""
        if weight <= 0 or not self.weights:
            return image
        step, momentum = 1 / (4 * weight * sum(w**2 for w in self.weights.values())), 1.0
        dual = ahead = [torch.zeros_like(image) for _ in self.weights]
        for _ in range(iterations):
            fields = self.differences(self.add_adjoint(image.clone(), ahead, -weight))
            fields = [field.mul_(step).add_(start) for field, start in zip(fields, ahead, strict=True)]
            scale = _squared_length(fields, image).clamp_(min=1).rsqrt_()
            last, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead = [
                old.lerp_(new.mul_(scale), 1 + (last - 1) / momentum) for old, new in zip(dual, fields, strict=True)
            ]
            dual = fields
        return self.add_adjoint(image.clone(), dual, -weight)


def _squared_length(fields: Sequence[Tensor], like: Tensor) -> Tensor:
    total = torch.zeros_like(like)
    for field in fields:
        total.addcmul_(field, field)
    return total
