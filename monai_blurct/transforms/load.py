"""Loading CT scans. The class names contain "LoadImage", which is how MONAI Deploy knows to skip them."""

from __future__ import annotations

from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import Transform

from monai_blurct.data.scans import PathLike, ScanSource, read_scan
from monai_blurct.transforms.keyed import KeyedTransform


class LoadImageCT(Transform):
    """Loads a scan as channel-first HU, ordered by position. The arguments are those of ``read_scan``."""

    def __init__(self, series: str | None = None, phase: int | None = None, allow_uneven: bool = False) -> None:
        self.series, self.phase, self.allow_uneven = series, phase, allow_uneven

    def __call__(self, source: PathLike | ScanSource) -> MetaTensor:
        return read_scan(source, self.series, self.phase, self.allow_uneven)


class LoadImageCTd(KeyedTransform):
    """Dictionary form of :class:`LoadImageCT`."""

    def __init__(
        self,
        keys: KeysCollection,
        series: str | None = None,
        phase: int | None = None,
        allow_uneven: bool = False,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, LoadImageCT(series, phase, allow_uneven), allow_missing_keys)


LoadImageCTD = LoadImageCTDict = LoadImageCTd
