"""Fitting a geometry file to the images that are there, or saying why it does not fit."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from monai_blurct.data.projections.geometry_files import build_geometry, listed_angles
from monai_blurct.data.projections.raw import RawStack
from monai_blurct.data.projections.settings import FROM_NAMES
from monai_blurct.errors import InputError
from monai_blurct.tomography.geometry import ScanGeometry

logger = logging.getLogger(__name__)


def upright(image: np.ndarray, stack: RawStack, settings: Mapping[str, Any]) -> np.ndarray:
    """The stored image with its rows along the rotation axis."""
    if settings.get("uses_origin"):
        image = image[:: -1 if stack.flips[1] else 1, :: -1 if stack.flips[0] else 1]
    image = np.rot90(image, -1) if settings.get("axis") == "horizontal" else image
    return image[:, ::-1] if settings.get("mirror") else image


def match_geometry(stack: RawStack, settings: Mapping[str, Any]) -> ScanGeometry:
    """It may leave out the last image, where that repeats the first."""
    order = -1 if settings.get("axis") == "horizontal" else 1
    size, values = stack.shape[:0:-1][::order], dict(settings)
    stated = _listed(values.get("detector_px"))
    if stated is not None and stated != list(size):
        hint = (
            "give it as [columns, rows], with the rows along the axis"
            if stated == list(size[::-1])
            else "check that both are of one scan"
        )
        raise InputError(
            f"the geometry's detector has {stated} pixels and the images have {list(size)}; "
            f"{hint}{_axes_hint(stack, values)}"
        )
    header_mm = stack.pixel_mm and stack.pixel_mm[::order]
    if "pixel_mm" not in values and (header_mm or stack.settings.get("beam") == values.get("beam") == "parallel"):
        values["pixel_mm"] = header_mm or 1.0
        if not header_mm:
            logger.warning("The file gives no pixel size, so 1 mm is assumed and values are per pixel; set --pixel-mm.")
    geometry = build_geometry(values | {"detector_px": size}, _angles(stack, values))
    used = list(geometry.per_view("pixel_mm")[0])
    if (
        header_mm
        and header_mm != (1, 1)
        and not np.allclose(header_mm[: min(size[1], 2)], used[: min(size[1], 2)], rtol=1e-3)
    ):
        raise InputError(
            f"the images' header gives {header_mm[0]:g} x {header_mm[1]:g} mm pixels, not {used[0]:g} x "
            f"{used[1]:g}; correct one"
        )
    if settings.get("uses_origin") and header_mm:
        if stack.centre_mm is None:
            raise InputError(
                "the stack's header turns the detector; save it with an identity direction, and use InPlaneAngle"
            )
        if order < 0 or not np.allclose(header_mm[0], used[0]):
            raise InputError(
                "with RTK's XML the stack's header places the detector; correct the header, not the options"
            )
        offsets = (geometry.per_view("detector_offset_mm") + stack.centre_mm).round(9)
        geometry = replace(geometry, detector_offset_mm=offsets.tolist())
    return geometry


def _listed(value: Any) -> list[Any] | None:
    return None if value is None else [int(n) if n == int(n) else n for n in np.ravel(value).tolist()]


def _angles(stack: RawStack, settings: Mapping[str, Any]) -> np.ndarray:
    count = len(stack)
    if isinstance(settings.get("angles_deg"), str) and stack.numbers:
        settings = {**settings, "angles_deg": stack.numbers}
    elif "angles_deg" not in settings:
        _check_numbering(stack)
    angles = listed_angles(settings, count)
    if len(angles) > 2 and _is_full_turn(angles):
        is_counted = {"angles_deg", "views", "step_deg", "end_deg"} & set(settings)
        if not is_counted and _repeats_first(stack):
            angles = listed_angles(settings, count - 1)
        if count == len(angles) + 1 and (settings.get("has_spare_view") or _repeats_first(stack)):
            logger.warning(
                "The last of the %d views is taken to repeat the first, a full turn later, and is left out.", count
            )
            return angles
    if len(angles) != count:
        raise InputError(
            f"there are {count} views and {len(angles)} angles; give one angle for each "
            f"view{_axes_hint(stack, settings, len(angles))}"
        )
    if "arc_deg" in settings and not {"views", "step_deg"} & set(settings) and count > 30 and count % 10 == 1:
        logger.warning(
            "The %d views are taken to stop one step short of %g°. If the last one lies there, use end_deg.",
            count,
            settings["arc_deg"],
        )
    return angles


def _is_full_turn(angles: np.ndarray) -> bool:
    step = abs(angles[-1] - angles[0]) / (len(angles) - 1)
    return bool(np.allclose(np.abs(np.diff(angles)), step, rtol=0.05) and abs(step * len(angles) - 360) < step / 2)


def _repeats_first(stack: RawStack) -> bool:
    """Whether the last view is much more like the first than like its own neighbour."""
    first, second, before_last, last = (
        np.nan_to_num(stack.read(n % len(stack)).astype(float), posinf=0, neginf=0) for n in (0, 1, -2, -1)
    )
    # Noise is the same in all three differences, and averaging along the rows lowers it.
    across, *steps = (
        np.square(_smooth(a - b)).mean() for a, b in ((first, last), (first, second), (before_last, last))
    )
    return bool(across < 0.4 * min(steps))


def _smooth(image: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(image, 5)


def _check_numbering(stack: RawStack) -> None:
    """Evenly spaced angles would hide a missing file, and misplace every view after it."""
    if len(stack.numbers) < 3:
        return
    steps = np.diff(stack.numbers)
    usual = float(np.median(steps))
    # Angles that were rounded for the names step unevenly, by one unit of their last digit.
    odd = np.flatnonzero((steps > 1.6 * usual) | (steps == 0))
    if odd.size and (odd.size < len(steps) / 5 or not steps.all()):
        raise InputError(
            f"the files' numbering breaks between {stack.names[odd[0]]} and {stack.names[odd[0] + 1]}, so a view is "
            f"missing or doubled; mend that, or list the angles (angles_deg, which may be {FROM_NAMES})"
        )


def _axes_hint(stack: RawStack, settings: Mapping[str, Any], views: int | None = None) -> str:
    if (
        not stack.names
        and (views or settings.get("views") or np.size(settings.get("angles_deg", ()))) in stack.shape[1:]
    ):
        return ". If the array is not stored as (view, row, column), state its order in array_axes"
    return ""
