"""Text files as people save them."""

from __future__ import annotations

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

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


def parse_yaml(text: str, deepest: int, example: str) -> Any:
    """Every value stays text, since YAML would read 010 as 8 and 1e-3 as a word."""
    try:
        # Comments in a legacy code page may decode to control characters.
        text = re.sub("[\x7f-\xa0]", " ", text.replace("\t", "  "))
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > deepest:
                raise InputError("it uses a YAML alias or deep nesting; write plain numbers and lists")
        _check_keys(yaml.compose(text, yaml.BaseLoader))
        return yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(
            f"it is not valid YAML ({' '.join(str(error).split())[:200]}); write lines such as '{example}'"
        ) from error


def _check_keys(node: yaml.Node | None) -> None:
    """YAML's reader would silently keep the last of two alike keys."""
    if isinstance(node, yaml.MappingNode):
        keys = Counter(str(key.value) for key, _ in node.value)
        if len(keys) < len(node.value):
            raise InputError(f"the key {keys.most_common(1)[0][0]!r} is given twice")
    for child in node.value if isinstance(node, yaml.CollectionNode) else ():
        _check_keys(child[1] if isinstance(child, tuple) else child)
