"""Batches of whole scans. MONAI's collation copies the pixels, which a large scan has no memory to spare for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from monai.data import MetaTensor, list_data_collate
from torch import Tensor

from monai_blurct.errors import InputError


def as_batch(scans: Sequence[Tensor]) -> Tensor:
    if len(scans) > 1 or not isinstance(scan := scans[0], MetaTensor):
        stacked: Tensor = list_data_collate(list(scans))
        return stacked
    collated = list_data_collate([MetaTensor(torch.zeros(1)).copy_meta_from(scan)])
    batch: MetaTensor = MetaTensor(scan.as_tensor()[None]).copy_meta_from(collated)
    return batch


def unbatched(batch: Tensor) -> list[MetaTensor]:
    if not isinstance(batch, MetaTensor):
        raise InputError("the scans have no pixel spacing; pass a batch of MetaTensors")
    return [batch[index] for index in range(len(batch))]  # type: ignore[misc]


def collate_scans(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Batches tensors, and lists everything else."""
    columns = {key: [item[key] for item in items] for key in items[0]}
    return {key: as_batch(values) if isinstance(values[0], Tensor) else values for key, values in columns.items()}
