"""Kernel profiles as JSON files."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from monai_blurct.data.staging import write_file
from monai_blurct.data.text_files import read_text
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile

ProfileLike = KernelProfile | str | os.PathLike[str]


def load_profile(profile: ProfileLike) -> KernelProfile:
    """Read a profile's file; a profile itself is returned as it is."""
    if isinstance(profile, KernelProfile):
        return profile
    content = read_text(Path(profile))
    try:
        return KernelProfile.from_dict(json.loads(content, object_pairs_hook=_without_repeats))
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, InputError) else f"it is not valid JSON ({error})"
        raise InputError(f"{profile}: broken profile: {cause}; make one with 'blurct calibrate pair'") from error


def save_profile(profile: KernelProfile, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in profile.to_dict().items())
    write_file(Path(path), lambda file: file.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8"), overwrite)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise InputError(f"the key {key!r} is given twice")
    return values
