"""Checkpoints, loaded strictly and without unpickling anything but tensors."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from monai_blurct.data.staging import write_file
from monai_blurct.errors import InputError


def read_checkpoint(path: str | os.PathLike[str]) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError as error:
        raise InputError(f"{path}: the weights are missing; give a complete bundle") from error
    except Exception as error:
        raise InputError(f"{path}: the weights are damaged or hold more than tensors; save a state_dict") from error


def write_checkpoint(content: Any, path: Path) -> None:
    def write(file: Path) -> None:
        # Through a Python file, a full disk raises OSError, and the file's name stays out of the archive.
        with file.open("wb") as opened:
            torch.save(content, opened)

    write_file(path, write, overwrite=True)


def load_weights(network: nn.Module, path: str | os.PathLike[str] | None) -> nn.Module:
    """Load a ``state_dict`` that fits ``network`` exactly, and return the network. With no path it is left as is."""
    if path is None:
        return network
    weights, expected = read_checkpoint(path), network.state_dict()
    if isinstance(weights, dict) and isinstance(weights.get("model"), dict):
        weights = weights["model"]
    if problem := _misfit(weights if isinstance(weights, dict) else {}, expected):
        raise InputError(f"{path}: the weights do not fit the network ({problem}); use those trained for this config")
    network.load_state_dict(weights)
    return network


def describe_weights(path: str | os.PathLike[str]) -> str:
    """The file's name and the start of its SHA-256."""
    with open(path, "rb") as file:
        return f"{Path(path).name} sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"


def _misfit(weights: dict[Any, Any], expected: dict[str, torch.Tensor]) -> str:
    for name, wanted in expected.items():
        found = weights.get(name)
        if not isinstance(found, torch.Tensor):
            return f"{name} is missing"
        if found.shape != wanted.shape:
            return f"{name} has shape {tuple(found.shape)}, not {tuple(wanted.shape)}"
        if not found.isfinite().all():
            return f"{name} holds NaN or infinity"
    return next((f"{name} is not part of it" for name in weights if name not in expected), "")
