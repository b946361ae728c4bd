"""From stored values to line integrals: flats and darks, the log, and defects."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from monai_blurct.data.projections.defects import fill, find_stuck
from monai_blurct.data.projections.levels import INTENSITY, choose_kind, find_air_level
from monai_blurct.data.projections.raw import RawStack
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
_LEAST_TRANSMISSION = 1e-12
_LEVEL_PIXELS = 2**21


def mean_image(stack: RawStack, shape: tuple[int, ...], orient: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Of flats or darks for stored images of ``shape``. A file with a single image reads as a sinogram."""
    if stack.shape == (shape[0], 1, shape[1]) and shape[0] > 1:
        return orient(np.concatenate([stack.read(row) for row in range(len(stack))]).astype(np.float32))
    if stack.shape[1:] != shape:
        raise InputError(
            f"{stack.path}: its images have {stack.shape[2]} x {stack.shape[1]} pixels and the projections "
            f"{shape[1]} x {shape[0]}; give flats and darks of the same scan"
        )
    total = sum((stack.read(index) for index in range(len(stack))), np.zeros(shape))
    return orient((total / len(stack)).astype(np.float32))


class Correction:
    """Decided once from a few views, ``samples`` as (view, row, column), and then applied to each."""

    def __init__(
        self,
        samples: np.ndarray,
        flat: np.ndarray | None = None,
        dark: np.ndarray | None = None,
        values: str | None = None,
        air_level: float | None = None,
        far_side: int = 0,
    ) -> None:
        is_integer, samples = samples.dtype.kind != "f", samples.astype(np.float32, copy=False)
        some_rows = slice(None, None, max(1, samples.size // _LEVEL_PIXELS))
        has_reference = flat is not None or dark is not None or air_level is not None
        if has_reference and values not in (None, INTENSITY):
            raise InputError(
                "flats, darks and the air level apply to intensities, and the values are line integrals; drop one"
            )
        self.kind = choose_kind(samples[:, some_rows], is_integer, far_side, INTENSITY if has_reference else values)
        self.dark, self.filled_pixels = 0.0 if dark is None else dark, 0
        self.air: float | np.ndarray = 0.0
        self.description = "line integrals"
        if self.kind != INTENSITY:
            self.dead = find_stuck(samples, 0.0)
            return
        if flat is not None:
            self.air, self.description = flat - self.dark, "intensities, with flats" + " and darks" * (dark is not None)
        elif air_level is not None:
            self.air, self.description = air_level - self.dark, f"intensities, with air at {air_level:g}"
        else:
            self.air = find_air_level((samples - self.dark)[:, some_rows])
            self.description = f"intensities, with air found at {self.air:.5g}"
            logger.warning(
                "The values are taken as raw intensities, and their brightest level, %.5g, as air. "
                "If no ray misses the object, give --flats or --air-level.",
                self.air,
            )
        gain = np.nan_to_num(np.broadcast_to(self.air, samples.shape[1:]), posinf=0)
        self.dead = (gain <= max(0.0, 0.002 * float(np.median(gain)))) | find_stuck(samples, self.air + self.dark)
        self.air = np.where(self.dead, 1, gain).astype(np.float32)
        if (
            self.dead.mean() > 0.5
            or np.nanmedian(
                (samples[:, some_rows] - np.broadcast_to(self.dark, gain.shape)[some_rows]) / self.air[some_rows]
            )
            > 3
        ):
            raise InputError(
                "the air level or the flats are darker than the darks or the projections; check that they "
                "are not swapped"
            )
        # Below half a count a value says only that almost nothing arrived.
        self.floor = 0.5 / self.air if is_integer else np.float32(_LEAST_TRANSMISSION)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        values = image.astype(np.float32)
        bad = self.dead | ~np.isfinite(values)
        if self.kind == INTENSITY:
            values -= self.dark
            values /= self.air
            bad |= ~(values > 0)
            values = -np.log(np.maximum(values, self.floor, out=values), out=values)
        if count := int(np.count_nonzero(bad)):
            if count > 0.7 * bad.size:
                raise InputError(
                    f"{count / bad.size:.0%} of it is zero, below the dark level or not a number; remove it "
                    "and its angle"
                )
            fill(values, bad)
            self.filled_pixels = max(self.filled_pixels, count)
        return values
