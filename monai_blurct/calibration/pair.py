"""A kernel profile from one scan stored in two kernels."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from monai.data import MetaTensor
from scipy import ndimage

from monai_blurct import __version__, keys
from monai_blurct.calibration.matching import MatchedSlices, match_slices, not_one_acquisition
from monai_blurct.calibration.network_check import with_network_share
from monai_blurct.calibration.spectra import fit_profile
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile

MOST_SLICES = 32
# Every kernel passes this band, so there two reconstructions of one scan agree.
_COMMON_BAND_PER_MM = (0.06, 0.16)
_LEAST_COHERENCE = 0.85
_MOST_OFFSET_HU = 25.0


def calibrate_pair(
    source: MetaTensor,
    target: MetaTensor,
    source_kernel: str | None = None,
    target_kernel: str | None = None,
    force: bool = False,
    network: torch.nn.Module | None = None,
) -> KernelProfile:
    """Measure how to get from ``source`` to ``target``, two ``(1, column, row, slice)`` scans in HU.

    Kernel names default to the headers'. ``force`` ignores headers that say the scans differ; the pixels must
    still show one acquisition. A ``network`` is tried on the pair, and the profile records how far to trust it.
    """
    try:
        matched = match_slices(source, target, MOST_SLICES, trust_headers=not force)
        names = (
            source_kernel or source.meta.get(keys.KERNEL) or "source",
            target_kernel or target.meta.get(keys.KERNEL) or "target",
        )
        profile = profile_of_matched(matched, *names)
        return profile if network is None else with_network_share(profile, matched, network)
    except InputError as error:
        files = " and ".join(str(scan.meta.get("filename_or_obj", "a scan")) for scan in (source, target))
        raise InputError(f"{files}: {error}") from error


def profile_of_matched(matched: MatchedSlices, source_kernel: str, target_kernel: str) -> KernelProfile:
    profile = fit_profile(matched.pairs, matched.spacing_mm, source_kernel, target_kernel)
    _check_one_acquisition(matched, profile)
    # Interpolation adds no frequencies that the coarser scan lacked.
    highest = math.sqrt(0.5) / matched.coarsest_spacing_mm
    kept = slice(max(2, int(np.searchsorted(profile.frequency_per_mm, highest))))
    count = len(matched.pairs)
    return replace(
        profile,
        frequency_per_mm=profile.frequency_per_mm[kept],
        ratio=profile.ratio[kept],
        coherence=profile.coherence[kept],
        noise_power_hu2_mm2=profile.noise_power_hu2_mm2[kept],
        origin=(
            f"measured by monai-blurct {__version__} from {count} slice{'s' * (count > 1)} of one scan in both "
            f"kernels, at {matched.coarsest_spacing_mm:.3f} mm pixels"
        ),
    )


def _check_one_acquisition(matched: MatchedSlices, profile: KernelProfile) -> None:
    coherence = np.interp(np.linspace(*_COMMON_BAND_PER_MM, 9), profile.frequency_per_mm, profile.coherence).mean()
    if coherence < _LEAST_COHERENCE:
        raise not_one_acquisition(f"their coarse structure differs (coherence {coherence:.2f})")
    offset = float(torch.stack([(source - target).nanmean() for source, target in matched.pairs]).nanmean())
    if abs(offset) > _MOST_OFFSET_HU:
        raise not_one_acquisition(f"their mean CT numbers differ by {abs(offset):.0f} HU")
    source_power, target_power, cross_power = _noise_powers(matched)
    # Noise in one image alone is another matter: the profile then asks for it to be removed.
    both_noisy = min(source_power, target_power) > max(0.02, 0.3 * max(source_power, target_power))
    if both_noisy and cross_power < 0.35 * math.sqrt(source_power * target_power):
        raise not_one_acquisition("their noise is unrelated, as in two exposures of one object")


def _noise_powers(matched: MatchedSlices) -> np.ndarray:
    """Power and cross-power of coarse noise, in the flattest half of the object."""
    sums, count = np.zeros(3), 0
    width = 1.0 / np.array(matched.spacing_mm)
    for pair in matched.pairs[:: max(1, len(matched.pairs) // 4)]:
        smooth = [ndimage.gaussian_filter(image.numpy(), width) for image in pair]
        source, target = (image - ndimage.gaussian_filter(image, 1.5 * width) for image in smooth)
        # The sum and the difference weigh alike here, so choosing quiet pixels does not bias their correlation.
        activity = ndimage.gaussian_filter(source**2 + target**2, 3 * width)
        inside = np.isfinite(activity) & (smooth[0] > -500)
        if inside.sum() > 500:
            flat = inside & (activity <= np.median(activity[inside]))
            source, target = source[flat], target[flat]
            sums += [source @ source, target @ target, source @ target]
            count += len(source)
    return sums / max(count, 1)
