"""What C and C++ libraries print. Some report damaged data there alone, and return an image regardless."""

from __future__ import annotations

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def captured_stderr() -> Iterator[list[str]]:
    """Yields a list that holds the lines printed, once the block has ended."""
    lines: list[str] = []
    with _ONE_AT_A_TIME, tempfile.TemporaryFile() as capture:
        sys.stderr.flush()
        original = os.dup(2)
        os.dup2(capture.fileno(), 2)
        try:
            yield lines
        finally:
            os.dup2(original, 2)
            os.close(original)
            capture.seek(0)
            lines += capture.read().decode("utf-8", "replace").splitlines()
