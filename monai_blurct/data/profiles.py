"""Kernel profiles as JSON files."""

from __future__ import annotations

import os
from pathlib import Path

from monai_blurct.data.stored import parse_json, save_json
from monai_blurct.errors import InputError
from monai_blurct.physics.profile import KernelProfile
from monai_blurct.text_files import read_text

ProfileLike = KernelProfile | str | os.PathLike[str]


def load_profile(profile: ProfileLike) -> KernelProfile:
    """Read a profile's file; a profile itself is returned as it is."""
    if isinstance(profile, KernelProfile):
        return profile
    content = read_text(Path(profile))
    try:
        return KernelProfile.from_dict(parse_json(content))
    except InputError as error:
        raise InputError(f"{profile}: broken profile: {error}; make one with 'blurct calibrate pair'") from error


def save_profile(profile: KernelProfile, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """As versioned JSON."""
    save_json(profile.to_dict(), path, overwrite)
