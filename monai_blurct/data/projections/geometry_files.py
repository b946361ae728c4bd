"""Geometry files, and the geometry that one makes together with a stack of images."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np

from monai_blurct.data.projections.settings import ANGLE_KEYS, FORMAT_VERSION, FROM_NAMES, parse_settings
from monai_blurct.data.projections.vendor_geometry import parse_nikon, parse_rtk
from monai_blurct.data.staging import write_file
from monai_blurct.errors import InputError, about
from monai_blurct.text_files import read_text
from monai_blurct.tomography.geometry import ScanGeometry, numbers

PathLike = str | os.PathLike[str]
# RTK writes some 400 bytes a view.
_MAX_BYTES = 2**24


def read_settings(path: Path) -> dict[str, Any]:
    ending = path.suffix.lower()
    text = read_text(path, any_code_page=True, most_bytes=_MAX_BYTES)
    with about(path):
        if text.lstrip().startswith("<"):
            return parse_rtk(text)
        return (
            parse_nikon(text) if ending == ".xtekct" or "[XTekCT]" in text[:200] else parse_settings(text, path.parent)
        )


def read_geometry(
    path: PathLike,
    detector_px: Sequence[int] | None = None,
    pixel_mm: float | Sequence[float] | None = None,
    views: int | None = None,
) -> ScanGeometry:
    """From our YAML or JSON, RTK's XML or a Nikon .xtekct. The arguments supply what the file leaves out."""
    fallback = {
        key: value for key, value in (("detector_px", detector_px), ("pixel_mm", pixel_mm)) if value is not None
    }
    settings = fallback | read_settings(Path(path))
    with about(path):
        return build_geometry(settings, listed_angles(settings, views))


def save_geometry(geometry: ScanGeometry, path: PathLike, overwrite: bool = False) -> None:
    """As JSON if the name ends so, else as YAML."""
    write_file(Path(path), lambda file: write_settings(geometry_settings(geometry), file), overwrite)


def geometry_settings(geometry: ScanGeometry) -> dict[str, Any]:
    """What differs from the defaults, with the long list of angles last."""
    values = {
        f.name: getattr(geometry, f.name)
        for f in fields(geometry)
        if f.default is MISSING or getattr(geometry, f.name) != f.default
    }
    angles = values.pop("angles_deg")
    return {"format_version": FORMAT_VERSION, "beam": geometry.beam, **values, "angles_deg": angles}


def write_settings(settings: Mapping[str, Any], path: Path) -> None:
    if path.suffix.lower() in (".xml", ".xtekct"):
        raise InputError(f"{path.name}: a geometry is saved as YAML or JSON; change the ending")
    if path.suffix.lower() == ".json":
        text = "{\n" + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in settings.items()) + "\n}"
    else:
        text = "\n".join(f"{key}: {json.dumps(value)}".replace('"', "") for key, value in settings.items())
    path.write_text(text + "\n", encoding="utf-8")


def listed_angles(settings: Mapping[str, Any], views: int | None = None) -> np.ndarray:
    """The angles that the settings spell out. ``views`` counts them where they do not."""
    given = [key for key in ANGLE_KEYS if key in settings and key not in ("start_deg", "views")]
    if not given:
        raise InputError("the angles are not given; add arc_deg, step_deg, end_deg or a list angles_deg")
    if "angles_deg" in given:
        if len(given) > 1 or "start_deg" in settings:
            raise InputError("angles_deg lists every angle; remove start_deg, step_deg, arc_deg and end_deg")
        if isinstance(settings["angles_deg"], str):
            raise InputError(f"angles_deg: {FROM_NAMES} needs a folder of pictures whose names differ in one number")
        angles = np.atleast_1d(numbers("angles_deg", settings["angles_deg"]))
        if settings.get("views", len(angles)) != len(angles):
            raise InputError(f"views is {settings['views']}, and there are {len(angles)} angles; correct one")
        return angles
    start, step = settings.get("start_deg", 0.0), settings.get("step_deg")
    if "arc_deg" in given and "end_deg" in given:
        raise InputError("it has both arc_deg and end_deg; keep one")
    # An arc stops one step short of its end, as a full turn does. end_deg is the last view's own angle.
    span, extra = (settings["end_deg"] - start, 1) if "end_deg" in given else (settings.get("arc_deg"), 0)
    count = settings.get("views", views)
    if step is not None and span is not None:
        spanned = round(abs(span / step)) + extra if abs(step) > 1e-4 else 0
        if not spanned or settings.get("views", spanned) != spanned:
            raise InputError(f"steps of {step:g}° over {span:g}° make {spanned} views, not {count}; correct one")
        count, step = min(spanned, 10**6), float(np.copysign(step, span if extra else span * step))
    if count is None:
        raise InputError("the number of views is not given; add views")
    angles = start + np.arange(count) * ((span or 0) / max(1, count - extra) if step is None else step)
    return np.asarray(angles)


def build_geometry(settings: Mapping[str, Any], angles_deg: np.ndarray) -> ScanGeometry:
    for key, meaning in (("pixel_mm", "the pixel size"), ("detector_px", "the detector's size, [columns, rows],")):
        if key not in settings:
            option = {"pixel_mm": "--pixel-mm", "detector_px": "--detector-px"}[key]
            raise InputError(f"{meaning} is not given; add {key} to the geometry file, or use {option}")
    known = {f.name: settings[f.name] for f in fields(ScanGeometry) if f.name in settings}
    known["angles_deg"] = angles_deg
    geometry = ScanGeometry(**known)
    pixel_mm = geometry.per_view("pixel_mm")[0]
    if "detector_offset_px" in settings:
        if np.shape(offset := numbers("detector_offset_px", settings["detector_offset_px"]))[-1:] != (2,):
            raise InputError("detector_offset_px must be a pair (across the axis, along it)")
        known["detector_offset_mm"] = offset * pixel_mm
    if "axis_offset_px" in settings:
        known["axis_offset_mm"] = (
            numbers("axis_offset_px", settings["axis_offset_px"]) * pixel_mm[0] / geometry.magnification
        )
    return ScanGeometry(**known)
