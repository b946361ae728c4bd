"""Refusing work that cannot fit in memory, before it starts."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path

from monai_blurct.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(needed_bytes: float, subject: str, remedy: str) -> None:
    if needed_bytes > (memory := _memory_bytes()):
        raise InputError(
            f"{subject} needs {needed_bytes / 2**30:.1f} GiB of memory and this computer has "
            f"{memory / 2**30:.1f}; {remedy}"
        )


def _memory_bytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
