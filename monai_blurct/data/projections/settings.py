"""Our own geometry file, in YAML or JSON: its keys, and the checks on their spelling and values."""

from __future__ import annotations

import difflib
import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from monai_blurct.data.stored import parse_json
from monai_blurct.errors import InputError
from monai_blurct.text_files import parse_yaml, read_text
from monai_blurct.tomography.geometry import BEAMS, MAX_VIEWS, PAIRS, SINGLES

FORMAT_VERSION = 1
FROM_NAMES = "from-names"
ANGLE_KEYS = ("angles_deg", "start_deg", "step_deg", "arc_deg", "end_deg", "views")
OFFSETS_PX = ("detector_offset_px", "axis_offset_px")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_OTHER_NAMES = {
    **dict.fromkeys(("sod", "dso", "sid", "source_to_axis", "source_to_object", "source_origin"), "sad_mm"),
    **dict.fromkeys(("dsd", "source_to_detector", "source_detector"), "sdd_mm"),
    **dict.fromkeys(("cor", "centre_of_rotation", "center_of_rotation"), "axis_offset_mm or axis_offset_px"),
    **dict.fromkeys(("pixel_size", "pixel_pitch", "detector_pixel"), "pixel_mm"),
}


def number(key: str, value: Any) -> float:
    text = str(value).strip().replace("−", "-")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"{key} must be a number with a decimal point and no unit, not {text[:40]!r}")
    return float(text)


def whole(key: str, value: Any) -> int:
    if not 1 <= (count := number(key, value)) <= MAX_VIEWS or count % 1:
        raise InputError(f"{key} must be a whole number from 1 to {MAX_VIEWS}, not {count:g}")
    return int(count)


def _numbers(key: str, value: Any, depth: int = 2) -> Any:
    return (
        [_numbers(key, entry, depth - 1) for entry in value]
        if isinstance(value, list) and depth
        else number(key, value)
    )


def _choice(*options: str) -> Callable[[str, Any], str]:
    def check(key: str, value: Any) -> str:
        if (word := str(value).strip().lower().replace("_", "-")) not in options:
            raise InputError(f"{key} must be {' or '.join(options)}, not {str(value)[:40]!r}")
        return word

    return check


def _axes(key: str, value: Any) -> list[str]:
    return [_choice("view", "row", "column")(key, axis) for axis in (value if isinstance(value, list) else [value])]


_READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys((*SINGLES, *PAIRS, *OFFSETS_PX, "pixel_mm", "detector_px"), _numbers),
    **dict.fromkeys(("start_deg", "step_deg", "arc_deg", "end_deg", "air_level"), number),
    **dict.fromkeys(
        ("angles_deg", "angles_rad"), lambda key, value: value if isinstance(value, str) else _numbers(key, value, 1)
    ),
    "format_version": whole,
    "views": whole,
    "beam": _choice(*BEAMS),
    "axis": _choice("vertical", "horizontal"),
    "mirror": lambda key, value: _choice("true", "false", "yes", "no")(key, value) in ("true", "yes"),
    "values": _choice("intensity", "line-integral"),
    "array_axes": _axes,
}


def parse_settings(text: str, folder: Path) -> dict[str, Any]:
    """Checked values under their keys, with any list of angles in degrees. ``folder`` is where the file lies."""
    given = parse_json(text) if re.match(r'\s*\{\s*"', text) else parse_yaml(text, 3, "sad_mm: 500")
    if not isinstance(given, dict):
        raise InputError("it does not hold lines such as 'sad_mm: 500'; see the manual's page on reconstruction")
    if "format_version" in given and whole("format_version", given["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"its format_version is {given['format_version']}, and this release reads {FORMAT_VERSION}; upgrade"
        )
    settings: dict[str, Any] = {}
    for written, value in given.items():
        if (key := written.strip().lower()) not in _READERS:
            raise InputError(f"the key {written[:40]!r} is unknown; {_suggestion(key)}")
        if key in settings:
            raise InputError(f"the key {key!r} is given twice")
        if value is not None:
            settings[key] = _READERS[key](key, value)
    for one, other in (("angles_deg", "angles_rad"), *((key[:-2] + "mm", key) for key in OFFSETS_PX)):
        if one in settings and other in settings:
            raise InputError(f"it has both {one} and {other}; keep one")
    for key in ("angles_deg", "angles_rad"):
        if isinstance(name := settings.get(key), str) and (key, name) != ("angles_deg", FROM_NAMES):
            settings[key] = _read_angles(key, folder / name)
    if "angles_rad" in settings:
        radians = settings.pop("angles_rad")
        if not isinstance(radians, list) or max(radians, default=0) - min(radians, default=0) > 6 * math.pi:
            raise InputError(
                "angles_rad must be a list that spans three turns at most; if it is in degrees, name it angles_deg"
            )
        settings["angles_deg"] = [math.degrees(angle) for angle in radians]
    return settings


def _read_angles(key: str, path: Path) -> list[float]:
    if not path.is_file():
        raise InputError(
            f"{key} must be a list such as [0, 1.5, 3], {FROM_NAMES} or a file, and there is no file {path}"
        )
    # A # starts a comment, unless it starts a spreadsheet's error such as #REF!.
    uncommented = re.sub(r"#(?![A-Z/0]{3,}[!?]?\W*$).*", "", read_text(path, any_code_page=True), flags=re.M)
    lines = [text for line in uncommented.splitlines() if (text := line.strip(' \t;,"'))]
    lines = list(itertools.dropwhile(lambda line: not re.match(r"[-+−]?\.?\d|#|(nan|inf|n/a)$", line, re.I), lines))
    if len(lines) == 1:
        lines = re.split(r"[\s;]+" if ";" in lines[0] else r"[\s,]+", lines[0])
    elif not any("." in line for line in lines) and not all(
        line.startswith((f"{n},", f"{n + 1},")) for n, line in enumerate(lines)
    ):
        # Decimal commas, unless the part before the comma counts the lines, as an index column would.
        lines = [line.replace(",", ".") for line in lines]
    return [number(f"each line of {path.name}", line) for line in lines]


def _suggestion(key: str) -> str:
    stem = re.sub(r"_(mm|cm|um|m|px|pixels|deg|degrees|rad|radians)$", "", key.replace("-", "_").replace(" ", "_"))
    if with_unit := [known for known in _READERS if re.fullmatch(re.escape(stem) + "_(mm|px|deg|rad)", known)]:
        return f"keys carry their unit, so write {' or '.join(with_unit)}"
    if close := [_OTHER_NAMES[stem]] if stem in _OTHER_NAMES else difflib.get_close_matches(key, _READERS, 2):
        return f"did you mean {' or '.join(close)}?"
    return f"the keys are {', '.join(sorted(_READERS))}"
