"""One kernel's MTF as a file: our JSON, or a user's table."""

from __future__ import annotations

import os
from pathlib import Path

from monai_blurct.data.mtf_tables import read_mtf_table
from monai_blurct.data.stored import parse_json, save_json
from monai_blurct.errors import InputError
from monai_blurct.physics.mtf import MTF
from monai_blurct.text_files import read_text

FORMAT = "blurct-kernel-mtf"
FORMAT_VERSION = 1
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn", ".xls", ".xlsx", ".ods")


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (".json", *TABLE_ENDINGS) and not path.is_dir()


def read_mtf(path: str | os.PathLike[str], unit: str | None = None, column: str | None = None) -> MTF:
    """An MTF from its JSON file, or from a table."""
    if not read_text(Path(path), any_code_page=True).lstrip().startswith("{"):
        return read_mtf_table(Path(path), unit, column)
    content = read_text(Path(path))
    try:
        stored = parse_json(content)
        if stored.get("format") != FORMAT:
            raise InputError(f'"format" is not "{FORMAT}" (a profile of two kernels goes to --profile)')
        if stored.get("format_version") != FORMAT_VERSION:
            raise InputError(f"its format_version is {stored.get('format_version')!r}, which needs a later release")
        if missing := sorted({"kernel", "frequency_per_mm", "mtf"} - stored.keys()):
            raise InputError(f"it lacks the key {missing[0]!r}")
        return MTF(stored["frequency_per_mm"], stored["mtf"], str(stored["kernel"]), str(stored.get("origin", "")))
    except InputError as error:
        raise InputError(f"{path}: broken MTF file: {error}; make one with 'blurct calibrate phantom'") from error


def save_mtf(mtf: MTF, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """As versioned JSON."""
    names = {"format": FORMAT, "format_version": FORMAT_VERSION, "kernel": mtf.name, "origin": mtf.origin}
    save_json({**names, "frequency_per_mm": mtf.frequency_per_mm, "mtf": mtf.values}, path, overwrite)
