"""What to do to a series, and the names that follow from it."""

from __future__ import annotations

import hashlib
import uuid
from dataclasses import dataclass, field
from typing import Any

_NAMESPACE = uuid.UUID("6f0c1f0e-52a7-4c0b-9d57-7b1e3c9a44d2")


@dataclass(frozen=True)
class Recipe:
    """A bundle with its options.

    Args:
        identity: text that stands for both. With a source's UID it decides that of the derived object.
        kernels: header kernels that it will meet, to be checked when it is loaded.
    """

    bundle: str
    options: dict[str, Any] = field(default_factory=dict)
    identity: str = ""
    kernels: tuple[str, ...] = ()

    def derived_uid(self, *source: object) -> str:
        """The same source and recipe give the same UID, so work that is done twice makes no second copy."""
        return f"2.25.{uuid.uuid5(_NAMESPACE, repr((self.identity, *map(str, source)))).int}"


def key_of(text: str) -> str:
    """A name for paths and logs that is safe whatever the text, and does not reveal it."""
    return hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()[:32]
