"""A kernel's MTF from a phantom scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from monai.data import MetaTensor

from monai_blurct import keys
from monai_blurct.errors import InputError
from monai_blurct.metrics.mtf import measure_mtf
from monai_blurct.physics.mtf import MTF


def calibrate_phantom(
    scan: MetaTensor, target: str | None = None, at: Sequence[float] | None = None, wire_diameter_mm: float = 0.0
) -> MTF:
    """The scan's MTF, named after its kernel. With no ``target``, a wire is looked for first, then a round insert."""
    if target is None:
        try:
            return calibrate_phantom(scan, "wire", at, wire_diameter_mm)
        except InputError as no_wire:
            try:
                return calibrate_phantom(scan, "edge", at)
            except InputError as no_insert:
                raise InputError(f"{str(no_wire).partition(';')[0]}, and {no_insert}") from no_insert
    measured = measure_mtf(scan, target, at, wire_diameter_mm=wire_diameter_mm)
    kind = "a wire or bead" if target == "wire" else f"the edge of a {2 * measured.radius_mm:.0f} mm disc"
    origin = f"measured on {kind} of {measured.contrast_hu:.0f} HU, at {float(scan.pixdim[0]):.3f} mm pixels"
    return replace(measured.mtf, name=scan.meta.get(keys.KERNEL, ""), origin=origin)
