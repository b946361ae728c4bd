"""The JSON files that users keep."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from monai_blurct.data.staging import write_file
from monai_blurct.errors import InputError


def parse_json(content: str) -> Any:
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error


def save_json(values: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """One key a line, so that long curves do not bury the names."""
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    write_file(Path(path), lambda file: file.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8"), overwrite)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values and values[key] != value:
            raise InputError(f"the key {key!r} is given twice")
        values[key] = value
    return values
