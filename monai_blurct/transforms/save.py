"""Saving CT scans. The class names contain "SaveImage", which is how MONAI Deploy knows to skip them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform, Transform
from monai.utils import ensure_tuple

from monai_blurct.data.scans import Destination, PathLike, write_scan, write_unstaged
from monai_blurct.errors import InputError


class SaveImageCT(Transform):
    """Saves a scan as ``write_scan`` does, and returns it."""

    def __init__(self, overwrite: bool = False) -> None:
        self.overwrite = overwrite

    def __call__(self, img: MetaTensor, destination: PathLike | Destination) -> MetaTensor:  # type: ignore[override]
        if isinstance(destination, Destination):
            write_unstaged(img, destination)
        else:
            write_scan(img, destination, self.overwrite)
        return img


class SaveImageCTd(MapTransform):
    """Dictionary form of :class:`SaveImageCT`. Each key is saved to the path under its destination key."""

    def __init__(
        self,
        keys: KeysCollection,
        destination_keys: KeysCollection = "destination",
        overwrite: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.destination_keys = ensure_tuple(destination_keys)
        if len(self.destination_keys) != len(self.keys):
            raise InputError("give one destination key for each key")
        self.saver = SaveImageCT(overwrite)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key, destination_key in self.key_iterator(result, self.destination_keys):
            self.saver(result[key], result[destination_key])
        return result


SaveImageCTD = SaveImageCTDict = SaveImageCTd
