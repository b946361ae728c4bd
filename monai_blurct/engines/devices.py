"""Choosing where to compute."""

from __future__ import annotations

import os

import torch

from monai_blurct.errors import InputError


def choose_device(name: object = None) -> torch.device:
    """The named device, checked to work; by default the GPU if there is one."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(str(name))
        torch.zeros(1, device=device).cpu()
    except Exception as error:
        raise InputError(f"the device {str(name)!r} is unknown or not available here; try --device cpu") from error
    return device


def join_process_group() -> torch.device:
    """Under ``torchrun``: join the other ranks, over NCCL with GPUs and gloo without, and return this rank's device."""
    if "LOCAL_RANK" not in os.environ:
        raise InputError("distributed training must be started with torchrun")
    has_gpu = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if has_gpu else torch.device("cpu")
    if has_gpu:
        torch.cuda.set_device(device)
    if not torch.distributed.is_initialized():
        torch.distributed.init_process_group("nccl" if has_gpu else "gloo")
    return device
