"""Turning HU back into stored values, with neither wrap-around nor clipping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydicom import Dataset
from pydicom.valuerep import format_number_as_ds

from monai_blurct.data.dicom.frames import stored_padding


@dataclass(frozen=True)
class Encoding:
    """``HU = stored · slope + intercept``, in ``bits`` of a 16-bit word."""

    slope: float
    intercept: float
    bits: int
    signed: bool

    @classmethod
    def of(cls, header: Dataset) -> Encoding:
        bits = header.BitsStored if 12 <= header.BitsStored <= 16 else 16
        return cls(float(header.RescaleSlope), float(header.RescaleIntercept), bits, bool(header.PixelRepresentation))

    def stored(self, hu: np.ndarray | Sequence[float]) -> np.ndarray:
        stored: np.ndarray = np.rint((np.asarray(hu, dtype=np.float64) - self.intercept) / self.slope)
        return stored

    def holds(self, hu: Sequence[float]) -> bool:
        stored, lowest = self.stored(hu), -(2 ** (self.bits - 1)) if self.signed else 0
        return bool(lowest <= stored.min() and stored.max() < lowest + 2**self.bits)


def choose_encodings(sources: Sequence[Encoding], ranges_hu: Sequence[tuple[float, float]]) -> list[Encoding]:
    """The source's encoding where the whole stack fits it; else all 16 bits; else a new scale."""
    for candidates in (
        list(sources),
        [replace(source, bits=16, signed=True) for source in sources],
        [replace(source, bits=16, signed=False) for source in sources],
    ):
        if all(encoding.holds(span) for encoding, span in zip(candidates, ranges_hu, strict=True)):
            return candidates
    lowest, highest = float(np.min(ranges_hu)), float(np.max(ranges_hu))
    slope = min(abs(source.slope) for source in sources)
    while (highest - lowest) / slope > 2**16 - 8:
        slope *= 2
    intercept = round((lowest + highest) / 2 / slope) * slope
    return [Encoding(float(format_number_as_ds(slope)), float(format_number_as_ds(intercept)), 16, True)] * len(sources)


def set_pixels(header: Dataset, hu: np.ndarray, encoding: Encoding) -> None:
    """Store a (row, column) slice, and restate the header's scale and padding in the new encoding."""
    source, padding = Encoding.of(header), stored_padding(header)
    stored = encoding.stored(hu)
    for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        header.pop(keyword, None)
    padding_hu = [value * source.slope + source.intercept for value in padding or ()]
    if padding_hu and encoding.holds(padding_hu):
        lowest, highest = sorted(int(value) for value in encoding.stored(padding_hu))
        vr = "SS" if encoding.signed else "US"
        inverted = header.PhotometricInterpretation == "MONOCHROME1"
        header.add_new("PixelPaddingValue", vr, highest if inverted else lowest)
        if highest > lowest:
            header.add_new("PixelPaddingRangeLimit", vr, lowest if inverted else highest)
    if (encoding.slope, encoding.intercept) != (source.slope, source.intercept):
        header.RescaleSlope = format_number_as_ds(encoding.slope)
        header.RescaleIntercept = format_number_as_ds(encoding.intercept)
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, encoding.bits, encoding.bits - 1
    header.PixelRepresentation = int(encoding.signed)
    header.add_new("PixelData", "OW", stored.astype("<i2" if encoding.signed else "<u2").tobytes())
