"""The one error that users are meant to see."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the remedy."""


@contextmanager
def about(name: object) -> Iterator[None]:
    """Name the file in errors from code that only sees tensors."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(name)):
            raise
        raise InputError(f"{name}: {error}") from error
