"""RTK's geometry XML and Nikon's .xtekct, as the keys of our own geometry file."""

from __future__ import annotations

import logging
import math
from typing import Any
from xml.etree import ElementTree

from monai_blurct.data.projections.settings import number, whole
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
_RTK_TAGS = """GantryAngle SourceToIsocenterDistance SourceToDetectorDistance ProjectionOffsetX ProjectionOffsetY
    SourceOffsetX SourceOffsetY InPlaneAngle OutOfPlaneAngle RadiusCylindricalDetector""".split()


def parse_rtk(text: str) -> dict[str, Any]:
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which RTK never writes; export it again")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is not valid XML ({error}); export it again") from error
    if root.tag != "RTKThreeDCircularGeometry" or root.get("version") not in ("2", "3"):
        raise InputError("it is not an RTKThreeDCircularGeometry of version 2 or 3; convert it with RTK's tools")
    # As in RTK, a value holds until it is given again, whether at the top or within a projection.
    current, views = dict.fromkeys(_RTK_TAGS, 0.0), []
    for element in root:
        for entry in element if element.tag == "Projection" else [element]:
            if entry.tag in current:
                current[entry.tag] = number(entry.tag, entry.text or "")
            elif entry.tag != "Matrix" and not entry.tag.startswith("Collimation"):
                raise InputError(f"RTK has no element <{entry.tag}>; check its spelling")
        if element.tag == "Projection":
            views.append(list(current.values()))
    if not views:
        raise InputError("it lists no projections; export it again")
    angles, sad, sdd, u, v, source_x, source_y, in_plane, out_of_plane, radius = zip(*views, strict=True)
    if any(radius):
        raise InputError(
            "its detector is cylindrical, and only flat ones are supported; resample the views onto a plane"
        )
    settings = {"angles_deg": angles, "detector_offset_mm": list(zip(u, v, strict=True)), "uses_origin": True}
    settings |= {"in_plane_deg": in_plane, "out_of_plane_deg": out_of_plane}
    if not any(sdd):
        return {**settings, "beam": "parallel"}
    return {
        **settings,
        "beam": "cone",
        "sad_mm": sad,
        "sdd_mm": sdd,
        "source_offset_mm": list(zip(source_x, source_y, strict=True)),
    }


def parse_nikon(text: str) -> dict[str, Any]:
    """The signs are those of the Core Imaging Library's reader, since Nikon publishes none."""
    fields, section = {}, ""
    for line in map(str.strip, text.splitlines()):
        if line.startswith("["):
            section = line.lower()
        elif section == "[xtekct]" and "=" in line:
            key, _, value = line.partition("=")
            fields[key.strip().lower()] = value.strip()

    def get(key: str, default: float | None = None) -> float:
        if fields.get(key.lower()):
            # Windows may write a decimal comma, and nothing here groups thousands.
            return number(key, fields[key.lower()].replace(",", "."))
        if default is None:
            raise InputError(f"its [XTekCT] section has no {key}; give the file that the scanner wrote")
        return default

    if fields.get("units", "mm").lower() != "mm":
        raise InputError(f"its distances are in {fields['units']!r}; state them in mm")
    sad, sdd = get("SrcToObject"), get("SrcToDetector")
    size, pixel = ([get(f"Detector{name}{axis}") for axis in "XY"] for name in ("Pixels", "PixelSize"))
    top, bottom = get("CentreOfRotationTop", 0), get("CentreOfRotationBottom", 0)
    offset = [get("DetectorOffsetX", 0), get("DetectorOffsetY", 0)]
    if any(offset):
        logger.warning("The sign of Nikon's DetectorOffset is not documented; confirm it with --find-centre.")
    settings = {"beam": "cone", "sad_mm": sad, "sdd_mm": sdd, "detector_px": size, "pixel_mm": pixel}
    settings |= {
        "views": whole("Projections", get("Projections")),
        "has_spare_view": True,
        "start_deg": 180 - get("InitialAngle", 0),
        "step_deg": -get("AngularStep"),
        "detector_offset_mm": offset,
        "axis_offset_mm": get("ObjectOffsetX", (top + bottom) / 2 * sad / (sdd or 1)),
        "in_plane_deg": get("ObjectRoll", math.degrees(math.atan2(bottom - top, size[1] * pixel[1]))),
        "out_of_plane_deg": 0.0 - get("ObjectTilt", 0),
    }
    return settings | ({"air_level": level} if (level := get("WhiteLevel", 0)) > 0 else {})
