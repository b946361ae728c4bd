"""Telling one set of weights from another."""

from __future__ import annotations

import hashlib

from torch import nn


def fingerprint(network: object) -> str:
    """A digest of the values alone, whatever their device or file; "" for anything that has none."""
    if not isinstance(network, nn.Module) or any(value.is_meta for value in network.state_dict().values()):
        return ""
    digest = hashlib.sha256()
    for value in network.state_dict().values():
        digest.update(value.float().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]
