"""The description of a circular scan, in RTK's frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from monai_blurct.errors import InputError

PerView = float | Sequence[float]
PairPerView = Sequence[float] | Sequence[Sequence[float]]

BEAMS = ("cone", "fan", "parallel")
MAX_VIEWS = 100_000
MAX_DETECTOR_PX = 16_384
TILTS = ("detector_roll_deg", "detector_pitch_deg", "detector_yaw_deg", "in_plane_deg", "out_of_plane_deg")
SINGLES = ("sad_mm", "sdd_mm", "axis_offset_mm", *TILTS)
PAIRS = ("detector_offset_mm", "source_offset_mm")
_WIDEST_FAN_DEG = 130.0
_LARGEST_VALUE = 1e9


@dataclass(frozen=True)
class ScanGeometry:
    """A scan about the y axis with a flat detector.

    At 0° the source is on +z, columns run along +x and rows along +y; at 90° the source is on +x. Pairs are
    (across the axis, along it). Each distance, offset and tilt is one value, or one per view.

    Args:
        angles_deg: the gantry angle of each view, in any order.
        detector_px: (columns, rows).
        pixel_mm: the pixel pitch on the detector; one value or a pair.
        sad_mm, sdd_mm: from the source to the axis, and to the detector. A parallel beam has neither.
        beam: "cone", "parallel", or "fan", where each row is a scan of its own slice.
        detector_offset_mm: the detector's centre, from the line that runs from the nominal source through the axis.
        axis_offset_mm: the axis, from the line between the nominal source and detector centre.
        source_offset_mm: the source point, from its nominal place.
        detector_roll_deg, detector_pitch_deg, detector_yaw_deg: the detector alone turns about its centre,
            right-handed about z, x and y as they lie at 0°.
        in_plane_deg, out_of_plane_deg: RTK's angles, which turn source and detector together against the axis.

    >>> ScanGeometry(range(0, 360, 2), (256, 128), pixel_mm=0.5, sad_mm=500, sdd_mm=1000).magnification
    2.0
    """

    angles_deg: Sequence[float]
    detector_px: Sequence[int]
    pixel_mm: float | Sequence[float]
    sad_mm: PerView | None = None
    sdd_mm: PerView | None = None
    beam: str = "cone"
    detector_offset_mm: PairPerView = (0.0, 0.0)
    axis_offset_mm: PerView = 0.0
    source_offset_mm: PairPerView = (0.0, 0.0)
    detector_roll_deg: PerView = 0.0
    detector_pitch_deg: PerView = 0.0
    detector_yaw_deg: PerView = 0.0
    in_plane_deg: PerView = 0.0
    out_of_plane_deg: PerView = 0.0

    def __post_init__(self) -> None:
        if self.beam not in BEAMS:
            raise InputError(f"beam must be one of {', '.join(BEAMS)}, not {self.beam!r}")
        angles = numbers("angles_deg", self.angles_deg)
        if angles.ndim != 1 or not 1 <= len(angles) <= MAX_VIEWS:
            raise InputError(f"angles_deg must be a list of 1 to {MAX_VIEWS} angles")
        size, pixel = numbers("detector_px", self.detector_px), numbers("pixel_mm", self.pixel_mm)
        if size.shape != (2,) or (size % 1).any() or size.min() < 1 or size.max() > MAX_DETECTOR_PX:
            raise InputError(f"detector_px must be (columns, rows), each from 1 to {MAX_DETECTOR_PX}")
        if pixel.shape not in ((), (2,)) or pixel.min() < 1e-7:
            raise InputError(f"pixel_mm must be one positive value or two, not {pixel.tolist()}")
        self._store("angles_deg", angles)
        self._store("detector_px", size.astype(int))
        self._store("pixel_mm", np.broadcast_to(pixel, 2))
        for name in (*SINGLES, *PAIRS):
            if getattr(self, name) is not None or name not in ("sad_mm", "sdd_mm"):
                self._store(name, self._one_or_per_view(name))
        self._check_distances()
        self._check_tilts()

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of its projections: (columns, rows, views)."""
        return self.detector_px[0], self.detector_px[1], self.views

    @property
    def magnification(self) -> float:
        return 1.0 if self.beam == "parallel" else float(np.mean(self.per_view("sdd_mm") / self.per_view("sad_mm")))

    def per_view(self, name: str) -> np.ndarray:
        """A field with one entry for each view."""
        shape = (self.views, 2) if name in (*PAIRS, "pixel_mm") else (self.views,)
        return np.broadcast_to(np.asarray(getattr(self, name), dtype=float), shape)

    def subset(self, views: Sequence[int] | np.ndarray | slice) -> Self:
        """The same scanner with some of the views."""
        chosen: Any = views if isinstance(views, slice) else np.asarray(views, dtype=int)
        varying = [name for name in (*SINGLES, *PAIRS) if np.ndim(getattr(self, name)) > (name in PAIRS)]
        changes: dict[str, Any] = {name: self.per_view(name)[chosen] for name in ("angles_deg", *varying)}
        return replace(self, **changes)

    def _store(self, name: str, values: np.ndarray) -> None:
        plain = values.tolist()
        frozen = plain if values.ndim == 0 else tuple(map(tuple, plain)) if values.ndim == 2 else tuple(plain)
        object.__setattr__(self, name, frozen)

    def _one_or_per_view(self, name: str) -> np.ndarray:
        values, shape = numbers(name, getattr(self, name)), (2,) if name in PAIRS else ()
        if values.shape == (self.views, *shape):
            return np.asarray(values[0]) if (values == values[0]).all() else values
        if values.shape != shape:
            one = "a pair (across the axis, along it)" if shape else "one value"
            raise InputError(f"{name} must be {one}, or one for each of the {self.views} views")
        return values

    def _check_distances(self) -> None:
        if self.beam == "parallel":
            if self.sad_mm is not None or self.sdd_mm is not None or np.any(self.source_offset_mm):
                raise InputError("a parallel beam has no sad_mm, sdd_mm or source_offset_mm; remove them")
            return
        if self.sad_mm is None or self.sdd_mm is None:
            raise InputError(f"a {self.beam} beam needs sad_mm (source to axis) and sdd_mm (source to detector)")
        sad, sdd = self.per_view("sad_mm"), self.per_view("sdd_mm")
        if min(sad.min(), sdd.min()) <= 0:
            raise InputError("sad_mm and sdd_mm must be positive")
        if (sdd < sad).any():
            view = int(np.argmax(sad - sdd))
            raise InputError(
                f"the source-to-detector distance ({sdd[view]:g} mm) is less than the source-to-axis distance "
                f"({sad[view]:g} mm); they are probably swapped, or the first was measured from the axis"
            )
        width = float((self.per_view("pixel_mm")[0] * self.detector_px).max())
        if (fan_deg := 2 * math.degrees(math.atan(width / 2 / sdd.min()))) > _WIDEST_FAN_DEG:
            raise InputError(
                f"a {width:g} mm detector {sdd.min():g} mm from the source makes a {fan_deg:.0f}° beam; "
                "give the pixel size and both distances in millimetres"
            )

    def _check_tilts(self) -> None:
        for name in ("detector_pitch_deg", "detector_yaw_deg", "out_of_plane_deg"):
            if np.abs((self.per_view(name) + 180) % 360 - 180).max() > 75:
                raise InputError(f"{name} must lie within ±75°")
        tilted = [name for name in TILTS if name != "detector_yaw_deg" and (self.per_view(name) % 360).any()]
        if tilted and (self.beam == "fan" or self.detector_px[1] == 1):
            raise InputError(f"a fan beam or a single row lies in its slice, so {tilted[0]} must be 0")


def numbers(name: str, values: object) -> np.ndarray:
    try:
        array = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold numbers, evenly nested") from error
    if not (np.abs(array) <= _LARGEST_VALUE).all():
        raise InputError(f"{name} must hold finite numbers below {_LARGEST_VALUE:g}")
    return array
