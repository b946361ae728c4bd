"""Kernel profiles: how one reconstruction kernel relates to another."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.grid import FourierGrid
from monai_blurct.physics.local_gain import LocalGain
from monai_blurct.physics.mtf import MTF, checked_curve, checked_frequencies

FORMAT = "blurct-kernel-profile"
FORMAT_VERSION = 1
MAX_GAIN = 1000.0
# Tabulated MTFs are not known to better than this, so they are not divided below it.
_MTF_UNCERTAINTY = 0.02
# Anatomy's power spectrum is close to this constant over f³, in HU² mm² with f in cycles/mm.
_ANATOMY_POWER = 150.0


class Response(NamedTuple):
    """A profile on one image's Fourier grid. ``noise_power`` is per pixel, in HU²."""

    transfer: Tensor
    coherence: Tensor
    noise_power: Tensor

    @property
    def gain(self) -> Tensor:
        """The least-squares (Wiener) filter from source to target."""
        return self.coherence / self.transfer


@dataclass(frozen=True)
class KernelProfile:
    """The model ``source = Λ · target + noise``, per radial frequency.

    Attributes:
        ratio: Λ, the source kernel's MTF over the target's.
        coherence: the share of the target's power that the source explains. Left out, it caps the gain near 16.
        noise_power_hu2_mm2: the power in the source that the target does not explain.
        origin: where the curves came from, in words.
        floor_hu: the value at which the scanner clips the target, if it does.
        local_gain: how the pair departs from one ratio. It starts the network; the ratio filter ignores it.
        network_share: by the weights' fingerprint, the share of a network's change that proved right; 1 for others.

    >>> profile = KernelProfile.from_mtfs(MTF.from_mtf50(0.35, name="soft"), MTF.from_mtf50(0.6, name="sharp"))
    >>> round(float(profile.gain(torch.tensor(0.35))), 1)
    1.6
    """

    source_kernel: str
    target_kernel: str
    frequency_per_mm: tuple[float, ...]
    ratio: tuple[float, ...]
    coherence: tuple[float, ...] = ()
    noise_power_hu2_mm2: tuple[float, ...] = ()
    origin: str = ""
    floor_hu: float | None = None
    local_gain: LocalGain | None = None
    network_share: dict[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in ("source_kernel", "target_kernel"):
            kernel = getattr(self, name)
            if not isinstance(kernel, str) or not kernel.strip() or not kernel.isprintable():
                raise InputError(f"{name} must be a kernel's name on one line, not {kernel!r}")
        if not isinstance(self.origin, str):
            raise InputError("origin must be text")
        if self.floor_hu is not None and not (isinstance(self.floor_hu, int | float) and -1e5 < self.floor_hu <= -900):
            raise InputError(f"floor_hu must be null or a value of air, -900 HU or lower, not {self.floor_hu!r}")
        shares = self.network_share.values() if isinstance(self.network_share, dict) else [None]
        if not all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares):
            raise InputError("network_share must map fingerprints to values from 0 to 1")
        frequency = checked_frequencies(self.frequency_per_mm)
        ratio = np.array(checked_curve("ratio", self.ratio, len(frequency)))
        if ratio.min() < 1e-9 or ratio.max() > 1e9:
            raise InputError("ratio must be positive, between 1e-9 and 1e9")
        coherence = np.array(checked_curve("coherence", self.coherence))
        if not coherence.size:
            coherence = np.minimum(1, ratio**2 * 1.001 / (ratio**2 + 0.001))
        checked_curve("coherence", coherence, len(frequency))
        if coherence.min() <= 0 or coherence.max() > 1 + 1e-6:
            raise InputError("coherence must be above 0 and at most 1")
        if abs(ratio[0] - 1) > 1e-6 or abs(coherence[0] - 1) > 1e-6:
            raise InputError("ratio and coherence must be 1 at frequency 0, or CT numbers would shift")
        if (coherence / ratio).max() > MAX_GAIN:
            raise InputError(f"coherence / ratio would amplify more than {MAX_GAIN:g} times")
        noise: Any = checked_curve("noise_power_hu2_mm2", self.noise_power_hu2_mm2)
        noise = noise or _anatomy_power(np.array(frequency)) * ratio**2 * (1 / coherence - 1).clip(min=0)
        object.__setattr__(self, "frequency_per_mm", frequency)
        object.__setattr__(self, "ratio", tuple(ratio.tolist()))
        object.__setattr__(self, "coherence", tuple(coherence.clip(max=1).tolist()))
        object.__setattr__(self, "noise_power_hu2_mm2", checked_curve("noise_power_hu2_mm2", noise, len(frequency)))

    @classmethod
    def from_spectra(
        cls,
        source_kernel: str,
        target_kernel: str,
        frequency_per_mm: np.ndarray,
        source_power: np.ndarray,
        target_power: np.ndarray,
        cross_power: np.ndarray,
    ) -> KernelProfile:
        """The profile of two images with these radial power spectra, in HU² mm²."""
        cross_power = np.maximum(cross_power, 0.01 * np.sqrt(source_power * target_power))
        ratio = cross_power / target_power
        coherence = np.minimum(ratio * cross_power / source_power, np.minimum(1, 0.99 * MAX_GAIN * ratio))
        ratio[0] = coherence[0] = 1
        curves = (frequency_per_mm, ratio, coherence, source_power * (1 - coherence))
        frequency, ratios, coherences, noise = (tuple(curve) for curve in curves)
        return cls(source_kernel, target_kernel, frequency, ratios, coherences, noise)

    @classmethod
    def from_mtfs(cls, source: MTF, target: MTF, noise_hu: float = 0.0) -> KernelProfile:
        """The profile between two known MTFs.

        ``noise_hu`` is the standard deviation of noise in the source that the result should not have.
        At 0, noise is converted with the image, as the scanner would.
        """
        if not 0 <= noise_hu < math.inf:
            raise InputError(f"noise_hu must be 0 or more, not {noise_hu}")
        highest = max(mtf.frequency_at(1.5 * _MTF_UNCERTAINTY) for mtf in (source, target))
        frequency = np.linspace(0, highest, 129)
        before, after = (mtf(torch.from_numpy(frequency)).numpy() for mtf in (source, target))
        texture = frequency * before**2
        noise = noise_hu**2 * texture / (2 * np.pi * (texture * frequency).sum() * frequency[1])
        anatomy, shared = _anatomy_power(frequency), _MTF_UNCERTAINTY**2
        profile = cls.from_spectra(
            source.name or "source",
            target.name or "target",
            frequency,
            anatomy * (before**2 + shared) + noise,
            anatomy * (after**2 + shared),
            anatomy * (before * after + shared),
        )
        return replace(profile, origin="ratio of two MTF curves")

    @classmethod
    def from_dict(cls, stored: Any) -> KernelProfile:
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise InputError(f'it is not a kernel profile: "format" is not "{FORMAT}"')
        if stored.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"its format_version is {stored.get('format_version')!r}, not the number {FORMAT_VERSION} "
                "(a later one needs a later monai-blurct)"
            )
        values = {key: value for key, value in stored.items() if key not in ("format", "format_version")}
        if unknown := sorted(values.keys() - {known.name for known in fields(cls)}):
            raise InputError(f"it has the unknown key {unknown[0]!r}")
        if missing := sorted({"source_kernel", "target_kernel", "frequency_per_mm", "ratio"} - values.keys()):
            raise InputError(f"it lacks the key {missing[0]!r}")
        if (local_gain := values.get("local_gain")) is not None:
            expected = sorted(known.name for known in fields(LocalGain))
            if not isinstance(local_gain, dict) or sorted(local_gain) != expected:
                raise InputError(f"local_gain must be null or have the keys {', '.join(expected)}")
            values["local_gain"] = LocalGain(**local_gain)
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}

    def gain(self, frequency_per_mm: Tensor) -> Tensor:
        """The linear filter from source to target at the given frequencies."""
        return self._sample(frequency_per_mm, 1.0).gain

    def response(self, grid: FourierGrid) -> Response:
        return self._sample(grid.radial_frequency_per_mm(), math.prod(grid.spacing_mm))

    def _sample(self, frequency_per_mm: Tensor, pixel_area_mm2: float) -> Response:
        wanted, known = frequency_per_mm.detach().abs().cpu().numpy(), np.array(self.frequency_per_mm)
        # Interpolating in f² keeps the curves flat at 0; a cusp there would shift large uniform regions.
        ratio, coherence = (
            np.exp(np.interp(wanted**2, known**2, np.log(curve))) for curve in (self.ratio, self.coherence)
        )
        noise = np.interp(wanted, known, self.noise_power_hu2_mm2) / pixel_area_mm2
        # Past the last known frequency softening goes on, but amplification fades out.
        fade = np.sin(np.pi / 2 * np.clip((wanted / known[-1] - 1) / 0.25, 0, 1)) ** 2
        coherence = coherence / np.maximum(1, coherence / ratio) ** fade
        return Response(*(torch.as_tensor(curve).to(frequency_per_mm) for curve in (ratio, coherence, noise)))


def _anatomy_power(frequency_per_mm: np.ndarray) -> np.ndarray:
    power: np.ndarray = _ANATOMY_POWER / np.maximum(frequency_per_mm, 1e-3) ** 3
    return power
