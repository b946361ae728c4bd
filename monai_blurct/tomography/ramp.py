"""The ramp filter and its windows."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from monai_blurct.errors import InputError

# Each takes the frequency as a share of the cutoff.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": lambda share: torch.sinc(share / 2),
    "cosine": lambda share: torch.cos(math.pi / 2 * share),
    "hamming": lambda share: 0.54 + 0.46 * torch.cos(math.pi * share),
    "hann": lambda share: 0.5 + 0.5 * torch.cos(math.pi * share),
}


def ramp_response(length: int, window: str, cutoff: float) -> Tensor:
    """For an ``rfft`` of this length, in cycles per pixel.

    It is the spectrum of the band-limited ramp's samples. Sampling |f| itself would lose the mean and cup the image.
    """
    if window not in WINDOWS:
        raise InputError(f"the filter must be one of {', '.join(WINDOWS)}, not {window!r}")
    if not 0 < cutoff <= 1:
        raise InputError(
            f"the cutoff is a share of the detector's Nyquist frequency, above 0 and up to 1, not {cutoff}"
        )
    lags = torch.arange(length, dtype=torch.float64)
    lags = torch.minimum(lags, length - lags)
    samples = torch.where(lags % 2 == 1, -1 / (math.pi * lags) ** 2, 0.25 * (lags == 0))
    share = 2 * torch.fft.rfftfreq(length, dtype=torch.float64) / cutoff
    response: Tensor = torch.fft.rfft(samples).real * WINDOWS[window](share) * (share <= 1 + 1e-9)
    return response
