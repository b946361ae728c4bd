"""A sampled point-spread function, and the one that a focal spot gives a reconstruction."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from monai_blurct.errors import InputError
from monai_blurct.physics.focal_spot import FocalSpot

MAX_PSF_PX = 255
_TAIL_PX = 6


@dataclass(frozen=True, eq=False)
class PSF:
    """A 2D or 3D kernel, centred on index ``size // 2`` and scaled to sum to 1.

    Args:
        rotation_axis: for a scanner's kernel, which of its axes the scan turns about; it is then turned to fit each
            volume. With None its axes are the volume's own.
    """

    values: Tensor
    voxel_mm: Sequence[float]
    rotation_axis: int | None = None
    origin: str = ""

    def __post_init__(self) -> None:
        values, voxel = (
            torch.as_tensor(self.values).detach().as_subclass(Tensor).cpu().double(),
            np.ravel(self.voxel_mm),
        )
        if values.ndim not in (2, 3) or not 0 < min(values.shape) <= max(values.shape) <= MAX_PSF_PX:
            raise InputError(
                f"a PSF has two or three axes of up to {MAX_PSF_PX} samples, not the shape {tuple(values.shape)}"
            )
        if not values.isfinite().all() or values.sum() <= 0.02 * values.abs().sum():
            raise InputError("a PSF must be finite and sum to a positive value; give the kernel, not a scan")
        if len(voxel) not in (1, values.ndim) or not all(0 < mm < math.inf for mm in voxel):
            raise InputError(f"a PSF needs one positive voxel size, or one per axis, not {voxel.tolist()}")
        values = values if values.ndim == 3 else values[..., None]
        object.__setattr__(self, "values", (values / values.sum()).float())
        object.__setattr__(self, "voxel_mm", tuple(np.resize(voxel, 3).astype(float).tolist()))

    @classmethod
    def from_transfer(
        cls, transfer: Callable[..., np.ndarray], reach_mm: Sequence[float], voxel_mm: Sequence[float], origin: str
    ) -> PSF:
        """The band-limited kernel of a scanner's ``transfer(f0, f1, f2)``; its last axis is the rotation axis."""
        sizes = [2 * (math.ceil(reach / mm) + _TAIL_PX) + 1 for reach, mm in zip(reach_mm, voxel_mm, strict=True)]
        if max(sizes) > MAX_PSF_PX:
            raise InputError(
                f"the blur spans {max(sizes)} voxels, and the limit is {MAX_PSF_PX}; check that the spot, "
                "the distances "
                "and the voxels are all in millimetres"
            )
        spectrum = transfer(*(np.fft.fftfreq(n, mm) for n, mm in zip(sizes, voxel_mm, strict=True)))
        return cls(torch.from_numpy(np.fft.fftshift(np.fft.ifftn(spectrum).real)), voxel_mm, 2, origin)

    @classmethod
    def from_spot(cls, spot: FocalSpot, sad_mm: float, sdd_mm: float, voxel_mm: float | Sequence[float]) -> PSF:
        """The spot's share of the blur at the isocentre of a full turn, without that of the detector and the filter.

        The spot is mirrored and scaled by (SDD - SAD) / SDD. Opposite views make it symmetric across the axis.
        """
        scale = isocentre_scale(sad_mm, sdd_mm)

        def transfer(first: np.ndarray, second: np.ndarray, along: np.ndarray) -> np.ndarray:
            radii, which = np.unique(np.hypot(first[:, None], second), return_inverse=True)
            rings: np.ndarray = spot.waves(0, scale * radii).real @ (spot.intensity @ spot.waves(1, -scale * along).T)
            return rings[which.reshape(len(first), len(second))]

        reach_mm = [scale * spot.reach_mm[axis] for axis in (0, 0, 1)]
        origin = f"a spot of {spot}, at {sad_mm:g} and {sdd_mm:g} mm"
        return cls.from_transfer(transfer, reach_mm, np.resize(voxel_mm, 3).tolist(), origin)

    def waves(self, axis: int, frequency_per_mm: Tensor) -> Tensor:
        """(frequency, sample): the Fourier transform along one axis, as a matrix. An axis of one sample has no blur."""
        size, cycles = self.values.shape[axis], frequency_per_mm.flatten().double() * self.voxel_mm[axis]
        waves = torch.exp(-2j * math.pi * cycles[:, None] * (torch.arange(size) - size // 2))
        return (waves * ((cycles.abs() <= 0.51) | (size == 1))[:, None]).to(torch.complex64)

    def transfer(self, *frequencies_per_mm: Tensor) -> Tensor:
        """On the lattice of three lists of frequencies."""
        spectrum = self.values.to(torch.complex64)
        for axis, frequency in enumerate(frequencies_per_mm):
            spectrum = torch.tensordot(spectrum, self.waves(axis, frequency), ([0], [1]))
        return spectrum

    def half_widths_mm(self) -> list[float]:
        """Per axis, the distance from the centre that holds 95% of its weight."""
        widths = []
        for axis, (size, mm) in enumerate(zip(self.values.shape, self.voxel_mm, strict=True)):
            profile, offsets = (
                self.values.movedim(axis, 0).flatten(1).sum(1).abs(),
                (torch.arange(size) - size // 2).abs(),
            )
            held = torch.bincount(offsets, profile).cumsum(0)
            widths.append(mm * int((held < 0.95 * held[-1]).sum()))
        return widths

    def flipped(self, axes: Sequence[int]) -> PSF:
        # An even size has its centre off the middle, so it gets one more sample first.
        widths = [width for size in self.values.shape[::-1] for width in (0, 1 - size % 2)]
        return replace(self, values=torch.nn.functional.pad(self.values, widths).flip(list(axes)))

    def check_resolves(self, voxel_mm: Sequence[float]) -> None:
        """A kernel serves any coarser voxels. It serves finer ones only if it passes nothing that it cannot hold."""
        for axis, (own, wanted) in enumerate(zip(self.voxel_mm, voxel_mm, strict=True)):
            if wanted < 0.99 * own and self.values.shape[axis] > 1:
                at_nyquist = self.transfer(*(torch.tensor([0.5 / own * (other == axis)]) for other in range(3)))
                if at_nyquist.abs().max() > 0.03:
                    raise InputError(
                        f"the kernel was made for {own:g} mm voxels and says nothing of the detail in {wanted:g} mm "
                        "ones; make one for this voxel size with 'blurct calibrate psf'"
                    )


def isocentre_scale(sad_mm: float, sdd_mm: float) -> float:
    if not 0 < sad_mm < sdd_mm < math.inf:
        raise InputError(
            f"the source-to-detector distance ({sdd_mm:g} mm) must exceed the source-to-axis distance ({sad_mm:g} mm), "
            "and both be positive; check that they are not swapped"
        )
    return (sdd_mm - sad_mm) / sdd_mm
