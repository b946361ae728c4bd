"""The MTF of a scan, from a wire, a bead or a round insert: in the plane, or across planes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.metrics.radial_fit import fit_radial_mtf
from monai_blurct.metrics.targets import Target, find_target, surroundings
from monai_blurct.metrics.volumes import Volume
from monai_blurct.physics.mtf import MTF

_WORST_MISFIT = 0.3


@dataclass(frozen=True)
class MTFMeasurement:
    """The curve, and the object that it came from: its voxel index, its radius (0 for a wire) and its contrast."""

    mtf: MTF
    centre_voxel: tuple[float, ...]
    radius_mm: float
    contrast_hu: float
    slices: int

    @property
    def mtf50(self) -> float | None:
        """In cycles/mm; None if the curve ends above that level, as it can across thick slices."""
        return self._reached(0.5)

    @property
    def mtf10(self) -> float | None:
        return self._reached(0.1)

    def _reached(self, level: float) -> float | None:
        return self.mtf.frequency_at(level) if self.mtf.values[-1] < level else None

    def to_dict(self) -> dict[str, Any]:
        found = {"centre_voxel": self.centre_voxel, "radius_mm": self.radius_mm, "contrast_hu": self.contrast_hu}
        curve = {"frequency_per_mm": self.mtf.frequency_per_mm, "mtf": self.mtf.values}
        return {
            "mtf50": self.mtf50,
            "mtf10": self.mtf10,
            "peak": max(self.mtf.values),
            **found,
            "slices": self.slices,
            **curve,
        }


def measure_mtf(
    scan: Tensor,
    target: str = "wire",
    at: Sequence[float] | None = None,
    across_planes: bool = False,
    wire_diameter_mm: float = 0.0,
    spacing_mm: Sequence[float] | None = None,
) -> MTFMeasurement:
    """Measure the MTF of a ``(1, column, row[, slice])`` phantom scan in HU.

    Args:
        target: "wire" for a wire or bead, "edge" for a round insert.
        at: a voxel index at the wire or inside the insert. By default the cleanest one is found.
        across_planes: measure along the slice axis, on a bead or on the insert's end face.
        wire_diameter_mm: corrects the in-plane curve for the wire's own width.
        spacing_mm: the voxel size, for images that are not MetaTensors.
    """
    if target not in ("wire", "edge"):
        raise InputError(f'the target must be "wire" or "edge", not {target!r}')
    if not 0 <= wire_diameter_mm <= 3:
        raise InputError(f"the wire's diameter must be from 0 to 3 mm, not {wire_diameter_mm}")
    volume, is_wire = Volume.of(scan, spacing_mm), target == "wire"
    if across_planes and (uneven := getattr(scan, "meta", {}).get(keys.UNEVEN)):
        raise InputError(f"{uneven}, so there is no MTF across planes; export the whole series")
    found = find_target(volume, is_wire, at)
    if across_planes:
        mtf, slices = _across_planes(volume, found, is_wire)
        centre, radius, contrast = found.centre_mm, found.radius_mm, found.contrast_hu
    else:
        fit = fit_radial_mtf(volume, found, is_wire, wire_diameter_mm)
        if not fit.misfit < _WORST_MISFIT:
            raise InputError("the object found is not round, or is too noisy to measure; point to another with --at")
        mtf, slices, centre, radius, contrast = fit.mtf, fit.slices, fit.centre_mm, fit.radius_mm, fit.contrast_hu
    voxel = volume.scan_index(
        found.index, *(float(mm / step) for mm, step in zip(centre, volume.spacing_mm, strict=True))
    )
    return MTFMeasurement(mtf, voxel, 0.0 if is_wire else float(radius), float(contrast), slices)


def _across_planes(volume: Volume, target: Target, is_wire: bool) -> tuple[MTF, int]:
    """The Fourier transform of a bead's profile along the slices, or of the slope at an insert's end."""
    radius = target.radius_mm
    inner = max(1.5 * radius, max(volume.spacing_mm)) if is_wire else 0.6 * radius
    profile = np.array(
        [surroundings(image, volume.spacing_mm, target.centre_mm, 0, inner)[1].mean() for image in volume.values]
    )
    ends_within = "the object does not end within the slices; scan a bead, or an insert with its end face"
    if len(profile) < 7:
        raise InputError(ends_within)
    if is_wire:
        spread, middle = profile - np.median(profile), target.index
        middle += int(np.argmax(spread[max(0, middle - 3) : middle + 4])) - min(3, middle)
    else:
        # The end face is where the profile, on either side, first leaves the insert's level by half its contrast.
        left = np.abs(profile - profile[target.index]) > abs(target.contrast_hu) / 2
        faces = np.flatnonzero(left[1:] != left[:-1])
        faces = np.r_[faces[faces < target.index][-1:], faces[faces >= target.index][:1]]
        if not len(faces):
            raise InputError(ends_within)
        middle = int(max(faces, key=lambda face: min(face, len(profile) - 2 - face)))
        spread = np.diff(profile) * np.sign(profile[middle + 1] - profile[middle])
    low = np.flatnonzero(spread < spread[middle] / 2)
    before, after = low[low < middle], low[low > middle]
    if (
        not len(before)
        or not len(after)
        or (is_wire and spread[middle] < 0.2 * (profile[middle] - _around(volume, target)))
    ):
        raise InputError(ends_within)
    reach = 3 * (after[0] - before[-1] - 1) + 1
    if not is_wire and len(faces) == 2:
        reach = min(reach, max(2, (faces[1] - faces[0]) // 2))
    positions = np.arange(max(0, middle - reach), min(len(spread), middle + reach + 1))
    spread = spread[positions]
    if is_wire:
        tails = np.abs(positions - middle) > 0.7 * reach
        spread = spread - (spread[tails].mean() if tails.any() else 0)
    cycles = np.linspace(0, 0.5, 101)
    curve = np.abs(np.exp(-2j * math.pi * cycles[:, None] * positions) @ spread)
    # A difference of neighbours is a slope averaged over one step.
    curve = curve / curve[0] / (1 if is_wire else np.sinc(cycles))
    end = np.flatnonzero((curve[1:] > curve[:-1]) & (curve[:-1] < 0.1))
    count = int(end[0]) + 1 if len(end) else len(curve)
    return MTF(tuple(cycles[:count] / volume.step_mm), tuple(curve[:count])), len(positions)


def _around(volume: Volume, target: Target) -> float:
    ring = (4 * target.radius_mm, 6 * target.radius_mm + 2 * max(volume.spacing_mm))
    return float(np.median(surroundings(volume.values[target.index], volume.spacing_mm, target.centre_mm, *ring)[1]))
