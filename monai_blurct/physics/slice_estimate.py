"""The first estimate of a sinogram, seen as a slice."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from monai_blurct.physics.first_estimate import CUTOFF_PER_SAMPLE, Estimate, FirstEstimate, described


class SliceEstimate:
    """Features of the back-projected estimate, and the correction that they lead to, as an image to project.

    In a sinogram the traces of all edges along a ray overlap. In a slice they lie apart, which lets a network
    restore far more. The filters are those of ``first``, turned about the origin.

    Args:
        first: of a sinogram.
        views: how many the slice is made from, which sets its noise.
    """

    def __init__(self, first: FirstEstimate, views: float) -> None:
        self.first, self.views = first, views
        self.voxel_px = max(1.0, CUTOFF_PER_SAMPLE / first.cutoffs[0])
        frequency = np.fft.fftfreq(first.extended[0])
        self._frequency = frequency[frequency >= 0]
        self._filters = {name: values[frequency >= 0, 0] for name, values in first.filters.items()}

    def response(self, name: str, frequency_per_px: np.ndarray) -> np.ndarray:
        """One of ``first.filters``, at any frequencies."""
        return np.asarray(np.interp(frequency_per_px, self._frequency, self._filters[name]))

    def frequencies(self, side: int) -> np.ndarray:
        """Of a square slice's real FFT, in cycles per detector pixel."""
        return np.asarray(np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) / self.voxel_px)

    def __call__(self, carried: Tensor) -> Estimate:
        """From (N, side, side) slices, in 1/pixel, of the sinograms that the "carrier" filter gave."""
        side, carrier = carried.shape[-1], self._filters["carrier"]
        spectrum, frequency = torch.fft.rfft2(carried), self.frequencies(side)
        bands = []
        for name in ("detail", "bolder", "timid"):
            share = (self._filters[name] * carrier.conj()).real / (np.abs(carrier) ** 2 + 1e-30)
            bands.append(
                torch.fft.irfft2(
                    spectrum * torch.from_numpy(np.interp(frequency, self._frequency, share)).to(carried), (side, side)
                )
            )
        # Back-projection turns white noise of variance N into the spectrum π·f·N / views.
        shape = 2 * math.pi**2 * self._frequency**2 * np.abs(self._filters["detail"]) ** 2 / self.first.extended[0]
        noise = carried.new_full((len(carried), 1, side, side), self.first.spectrum.noise * shape.sum() / self.views)
        typical = bands[0].square().mean((1, 2))[:, None, None, None].sqrt() + 1e-18
        constants = [*self.first.constants(1 / self.voxel_px)[:2], _crispness(bands[0], bands[2]), -1.0]
        return described(carried, torch.stack(bands, 1) / typical, noise / typical**2, constants, typical)

    def correction(self, estimate: Estimate, output: Tensor) -> Tensor:
        """(N, side, side) in 1/pixel, sharpened by as much as the projector's linear reading will blur it."""
        side = output.shape[-1]
        steepest = np.maximum(np.abs(np.fft.fftfreq(side))[:, None], np.fft.rfftfreq(side))
        response = self.response("trust", self.frequencies(side)).real / np.sinc(steepest) ** 2
        image = (output.float() * estimate.unit)[:, 0]
        return torch.fft.irfft2(torch.fft.rfft2(image) * torch.from_numpy(response).to(image), (side, side))


def _crispness(detail: Tensor, finest: Tensor) -> float:
    """How strong the finest measured detail is over the whole slice, which tells sharp objects from soft ones."""
    return float(np.clip(math.log((float(finest.norm()) + 1e-30) / (float(detail.norm()) + 1e-30)) + 2, -3, 3))
