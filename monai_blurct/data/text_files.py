"""Text files as people save them."""

from __future__ import annotations

import codecs
from pathlib import Path

from monai_blurct.errors import InputError

MAX_TEXT_BYTES = 4 * 2**20


def read_text(path: Path, any_code_page: bool = False, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    A legacy code page cannot be told from another, so it is for files of which only the ASCII matters.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: it is not a file; give the file itself")
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}); check the path") from error
    if len(raw) > most_bytes:
        raise InputError(f"{path}: it is larger than {most_bytes // 2**20} MiB, so it is not the file meant")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "latin-1"] if any_code_page else ["utf-8-sig"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path}: it is not Unicode text; save it as UTF-8")
