"""The periodic grid on which an image is filtered."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from monai_blurct.errors import InputError

Device = torch.device | str | None


def fast_length(length: int) -> int:
    """The next multiple of 8 (for three U-Net halvings) that the FFT is quick at."""
    return 8 * int(next_fast_len(math.ceil(length / 8), real=True))


@dataclass(frozen=True)
class FourierGrid:
    """An image's last ``len(shape)`` axes, with a margin that keeps opposite borders apart.

    The margin holds the mirror image of each border, faded into that of the opposite border, so the
    extended image is periodic without a step. With ``margin_px=0`` the image itself is taken as periodic.
    """

    shape: tuple[int, ...]
    spacing_mm: tuple[float, ...]
    margin_px: int = 24

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "spacing_mm", tuple(float(s) for s in self.spacing_mm))
        if not self.shape or min(self.shape) < 1 or self.margin_px < 0:
            raise InputError(f"a grid needs positive sizes and a margin of 0 or more, not {self}")
        if len(self.spacing_mm) != len(self.shape) or not all(0 < s < math.inf for s in self.spacing_mm):
            raise InputError(f"spacing_mm needs one positive value per axis of {self.shape}, not {self.spacing_mm}")

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @cached_property
    def extended_shape(self) -> tuple[int, ...]:
        return tuple(fast_length(n + 2 * self.margin_px) for n in self.shape) if self.margin_px else self.shape

    def frequencies_per_mm(self) -> tuple[Tensor, ...]:
        """One broadcastable float64 tensor per axis, in the layout of ``rfftn`` of the extended image."""
        axes = []
        for dim in self.dims:
            bins = torch.fft.rfftfreq if dim == -1 else torch.fft.fftfreq
            frequency = bins(self.extended_shape[dim], self.spacing_mm[dim], dtype=torch.float64)
            axes.append(frequency.reshape(-1, *[1] * (-dim - 1)))
        return tuple(axes)

    def radial_frequency_per_mm(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self.frequencies_per_mm())).square().sum(0).sqrt()

    def filter(self, extended: Tensor, response: Tensor) -> Tensor:
        """Multiply the spectrum of an already extended image by ``response``."""
        spectrum = torch.fft.rfftn(extended, dim=self.dims)
        response = response.to(spectrum.device, spectrum.dtype if response.is_complex() else extended.dtype)
        filtered: Tensor = torch.fft.irfftn(spectrum * response, s=self.extended_shape, dim=self.dims)
        return filtered

    def extend(self, image: Tensor) -> Tensor:
        if tuple(image.shape[-len(self.shape) :]) != self.shape:
            raise InputError(f"the grid is for images of shape {self.shape}, not {tuple(image.shape)}")
        for dim in self.dims if self.margin_px else ():
            near, far, fade = self._mirrors(dim, image)
            before, outside = self._offset(dim), len(near) - self.shape[dim]
            near, far, fade = (torch.cat([x[:before], x[before + self.shape[dim] :]]) for x in (near, far, fade))
            margins = torch.lerp(image.index_select(dim, near), image.index_select(dim, far), fade)
            first, last = margins.split([before, outside - before], dim)
            image = torch.cat([first, image, last], dim)
        return image

    def extend_adjoint(self, extended: Tensor) -> Tensor:
        for dim in self.dims if self.margin_px else ():
            near, far, fade = self._mirrors(dim, extended)
            folded = torch.zeros_like(extended.narrow(dim, 0, self.shape[dim]))
            extended = folded.index_add(dim, near, extended * (1 - fade)).index_add(dim, far, extended * fade)
        return extended

    def crop(self, extended: Tensor) -> Tensor:
        for dim in self.dims:
            extended = extended.narrow(dim, self._offset(dim), self.shape[dim])
        return extended

    def crop_adjoint(self, image: Tensor) -> Tensor:
        """The image in a margin of zeros."""
        widths: list[int] = []
        for dim in reversed(self.dims):
            widths += [self._offset(dim), self.extended_shape[dim] - self.shape[dim] - self._offset(dim)]
        return torch.nn.functional.pad(image, widths)

    def _offset(self, dim: int) -> int:
        return (self.extended_shape[dim] - self.shape[dim]) // 2

    def _mirrors(self, dim: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Per extended sample: its mirror at the nearer border, that at the other, and the other's share."""
        near, far, fade = _mirror_tables(self.shape[dim], self.extended_shape[dim])
        indices = (torch.from_numpy(index).to(like.device) for index in (near, far))
        return next(indices), next(indices), torch.from_numpy(fade).to(like).reshape(-1, *[1] * (-dim - 1))


@lru_cache(maxsize=32)
def _mirror_tables(size: int, total: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    position = np.arange(total) - (total - size) // 2
    outside = np.maximum(-0.5 - position, position - size + 0.5).clip(min=0)
    # The first fifth of the margin is a pure mirror, so that no trace of the opposite border touches the image.
    fade = np.sin(((outside / (total - size) - 0.2) / 0.6).clip(min=0) * math.pi / 2) ** 2
    near, far = (index % (2 * size) for index in (position, np.where(position < 0, position + total, position - total)))
    return np.minimum(near, 2 * size - 1 - near), np.minimum(far, 2 * size - 1 - far), fade.astype(np.float32)


def resample_periodic(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Sinc-resample the last axes of a periodic image to ``shape``; the first sample stays in place."""
    for dim, size in enumerate(shape, start=-len(shape)):
        if size != image.shape[dim]:
            # The Nyquist term is ambiguous between the two grids, so it is left out.
            kept = (min(size, image.shape[dim]) + 1) // 2
            spectrum = torch.fft.rfft(image, dim=dim, norm="forward").narrow(dim, 0, kept)
            image = torch.fft.irfft(spectrum, n=size, dim=dim, norm="forward")
    return image
