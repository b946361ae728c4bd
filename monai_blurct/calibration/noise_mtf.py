"""A kernel's MTF estimated from the noise in patient scans, where no phantom scan or pair exists."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from monai.data import MetaTensor
from scipy import ndimage
from scipy.optimize import least_squares, nnls

from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.mtf import MTF
from monai_blurct.physics.noise import ct_noise_power

_PATCH_PX = 24
_SOFT_TISSUE_HU = (-160.0, 260.0)
_WINDOW = np.outer(*[np.hanning(_PATCH_PX + 2)[1:-1]] * 2)


def estimate_mtf_from_noise(scans: Sequence[MetaTensor]) -> MTF:
    """Fit one kernel to the spectra of the flattest soft tissue in axial scans of any doses and pixel sizes.

    Each scan's spectrum is modelled as aliased noise ``f · MTF²`` plus low-frequency anatomy, with two free levels.
    Noise does not pass the focal spot's blur, and denoising reshapes it, so only a ratio of two estimates holds.
    """
    measured = [(spectrum, scan.pixdim[:2]) for scan in scans if (spectrum := _flat_spectrum(scan)) is not None]
    if not measured:
        raise InputError("the scans show no uniform soft tissue to take noise from")

    def misfit(shape: np.ndarray) -> np.ndarray:
        mtf = MTF.from_shape(*shape)
        return np.concatenate([_log_misfit(spectrum, mtf, tuple(map(float, mm))) for spectrum, mm in measured])

    fits = [
        least_squares(misfit, start, bounds=([0.15, 1.5, -0.9], [1.5, 7, 8]), diff_step=1e-2, max_nfev=25)
        for start in ([0.38, 2.5, 0.2], [0.65, 3.5, 1.5])
    ]
    return MTF.from_shape(*min(fits, key=lambda fit: fit.cost).x)


def relative_to(known: MTF, its_estimate: MTF, other_estimate: MTF, nyquist_per_mm: float) -> MTF:
    """The other kernel's MTF: the known one times the ratio of the estimates, held where the pixels stop showing it."""
    frequency = torch.linspace(0, 1.2 * known.frequency_at(0.002), 61, dtype=torch.float64)
    seen = frequency.clamp(max=nyquist_per_mm)
    values = known(frequency) * other_estimate(seen) / its_estimate(seen)
    return MTF(tuple(frequency.round(decimals=5).tolist()), tuple(values.round(decimals=5).tolist()))


def _flat_spectrum(scan: MetaTensor) -> np.ndarray | None:
    patches, unevenness = [], []
    for image in scan.as_tensor()[0].movedim(-1, 0).numpy():
        smooth = ndimage.gaussian_filter(image, 1.5 / float(scan.pixdim[0]))
        tiles, means = (np.lib.stride_tricks.sliding_window_view(x, _WINDOW.shape)[::8, ::8] for x in (image, smooth))
        inside = (means.min((2, 3)) > _SOFT_TISSUE_HU[0]) & (means.max((2, 3)) < _SOFT_TISSUE_HU[1])
        patches.append(tiles[inside])
        unevenness.append(means[inside].std((1, 2)))
    flattest = np.concatenate(patches)[np.argsort(np.concatenate(unevenness))]
    flattest = flattest[: len(flattest) // 10]
    if len(flattest) < 30:
        return None
    centred = flattest - np.average(flattest, (1, 2), _WINDOW)[:, None, None]
    power: np.ndarray = (np.abs(np.fft.rfft2(centred * _WINDOW)) ** 2).mean(0) / (_WINDOW**2).sum()
    return power


def _log_misfit(measured: np.ndarray, mtf: MTF, spacing_mm: tuple[float, ...]) -> np.ndarray:
    grid = FourierGrid((2 * _PATCH_PX,) * 2, spacing_mm, margin_px=0)
    frequency = grid.radial_frequency_per_mm()
    # Were anatomy shaped by the fitted kernel too, a sharper kernel could pass noise off as anatomy.
    anatomy = torch.exp(-((frequency / 0.25) ** 2)) / (frequency**2 + 0.05**2)
    parts = torch.stack([ct_noise_power(grid, mtf), anatomy]).numpy()
    # The window blurs the measured spectrum, so it is applied to the model too.
    overlap = np.fft.irfft2(np.abs(np.fft.rfft2(_WINDOW, grid.shape)) ** 2) / (_WINDOW**2).sum()
    parts = np.fft.rfft2(np.fft.irfft2(parts) * overlap).real[:, ::2, ::2]
    # Next to frequency 0 the mean was removed; below a thousandth of the peak lie rounding and streaks.
    used = (frequency[::2, ::2].numpy() * spacing_mm[0] > 1.9 / _PATCH_PX) & (measured > 1e-3 * measured.max())
    levels = nnls((parts[:, used] / measured[used]).T, np.ones(used.sum()))[0]
    floor = 0.01 * measured[used].max()
    misfit: np.ndarray = np.log((levels @ parts[:, used] + floor) / (measured[used] + floor))
    return misfit
