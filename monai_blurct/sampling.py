"""Choosing a few of many slices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most ``most`` of the items, each from the middle of an equal share."""
    count = min(most, len(items))
    return [items[int((n + 0.5) * len(items) / count)] for n in range(count)]
