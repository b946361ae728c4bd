"""The blur operator shared by every method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid


@dataclass(frozen=True, eq=False)
class FourierBlur:
    """A shift-invariant blur ``y = crop(F⁻¹ Λ F extend(x))`` in any number of dimensions, with mirrored borders.

    ``transfer`` is Λ, real or complex, sampled at ``grid.frequencies_per_mm()``.

    >>> grid = FourierGrid((64, 64), spacing_mm=(0.5, 0.5))
    >>> blur = FourierBlur(grid, torch.exp(-4 * grid.radial_frequency_per_mm() ** 2))
    >>> water = torch.full((64, 64), 1000.0)
    >>> torch.allclose(blur.solve(blur.forward(water), weight=0.01), water)
    True
    """

    grid: FourierGrid
    transfer: Tensor

    def __post_init__(self) -> None:
        *full, last = self.grid.extended_shape
        expected = (*full, last // 2 + 1)
        if tuple(self.transfer.shape[-len(expected) :]) != expected:
            raise InputError(f"the transfer function has shape {tuple(self.transfer.shape)}; the grid needs {expected}")

    @classmethod
    def from_psf(cls, psf: Tensor, shape: tuple[int, ...], spacing_mm: tuple[float, ...]) -> FourierBlur:
        """Convolution with ``psf``, which is sampled like the image and centred on index ``size // 2``."""
        if psf.ndim != len(shape):
            raise InputError(f"a {psf.ndim}D PSF cannot blur a {len(shape)}D image")
        grid = FourierGrid(shape, spacing_mm, margin_px=max(24, *psf.shape))
        placed = psf.new_zeros(grid.extended_shape)
        placed[tuple(slice(n) for n in psf.shape)] = psf
        return cls(grid, torch.fft.rfftn(placed.roll([-(n // 2) for n in psf.shape], grid.dims)))

    def forward(self, image: Tensor) -> Tensor:
        return self.grid.crop(self.grid.filter(self.grid.extend(image), self.transfer))

    def adjoint(self, blurred: Tensor) -> Tensor:
        return self.grid.extend_adjoint(self.grid.filter(self.grid.crop_adjoint(blurred), self.transfer.conj()))

    def solve(self, blurred: Tensor, weight: float, prior: Tensor | None = None, iterations: int = 0) -> Tensor:
        """Minimise ``|Hx - y|² + weight · |x - prior|²``.

        The prior defaults to ``y`` itself, which keeps the mean where Tikhonov's zero would shrink it.
        The closed form is exact away from the borders; ``iterations`` of conjugate gradients make it so there too.
        """
        if not weight > 0:
            raise InputError(f"the regularisation weight must be positive, not {weight}")
        prior = blurred if prior is None else prior
        residual = blurred - self.forward(prior)
        inverse = self.transfer.conj() / (self.transfer.abs() ** 2 + weight)
        step = self.grid.crop(self.grid.filter(self.grid.extend(residual), inverse))
        if iterations:
            step = conjugate_gradients(
                lambda x: self.adjoint(self.forward(x)) + weight * x,
                self.adjoint(residual),
                step,
                iterations,
                self.grid.dims,
            )
        return prior + step


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], target: Tensor, start: Tensor, iterations: int, dims: tuple[int, ...]
) -> Tensor:
    """Solve ``apply(x) = target`` for a symmetric positive operator, separately for each image over ``dims``."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(dims, keepdim=True)

    tiny = 1e-12
    solution = start
    direction = residual = target - apply(start)
    energy = dot(residual, residual)
    for _ in range(iterations):
        applied = apply(direction)
        length = energy / (dot(direction, applied) + tiny)
        solution, residual = solution + length * direction, residual - length * applied
        last_energy, energy = energy, dot(residual, residual)
        direction = residual + energy / (last_energy + tiny) * direction
    return solution
