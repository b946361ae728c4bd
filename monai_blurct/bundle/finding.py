"""Where the bundles are."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from monai_blurct.data.scans import PathLike
from monai_blurct.errors import InputError
from monai_blurct.text_files import read_text

_PACKAGE = Path(__file__).resolve().parent.parent


def shipped_bundles() -> dict[str, Path]:
    """The bundles that come with the package, by name: inside it when installed, beside it in a checkout."""
    root = _PACKAGE / "bundles" if (_PACKAGE / "bundles").is_dir() else _PACKAGE.parent / "bundles"
    return {file.parents[1].name: file.parents[1] for file in sorted(root.glob("*/configs/metadata.json"))}


def find_bundle(bundle: PathLike) -> Path:
    """The folder of a shipped bundle, if ``bundle`` is text that names one; else ``bundle`` itself, checked."""
    root = shipped_bundles().get(bundle, Path(bundle)) if isinstance(bundle, str) else Path(bundle)
    for name in ("metadata.json", "inference.json"):
        if not (root / "configs" / name).is_file():
            raise InputError(f"{root}: it is not a bundle, since configs/{name} is missing; give the bundle's folder")
    return root


def read_config(path: Path) -> dict[str, Any]:
    content = read_text(path)
    try:
        config = json.loads(content)
    except ValueError as error:
        raise InputError(f"{path}: it is not valid JSON ({error}); repair the bundle") from error
    if not isinstance(config, dict):
        raise InputError(f"{path}: it is not a bundle config; repair the bundle")
    return config
