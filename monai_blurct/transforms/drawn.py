"""Random transforms that only draw a deterministic one."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from monai.config import NdarrayOrTensor
from monai.data import get_track_meta
from monai.transforms import RandomizableTransform, Transform
from monai.utils import TransformBackends, convert_to_tensor
from torch import Tensor


class DrawnTransform(RandomizableTransform):
    """``drawn`` is the transform of the latest call, or None if that call was left out."""

    backend = [TransformBackends.TORCH]
    drawn: Transform | None = None

    @abstractmethod
    def draw(self) -> Transform:
        """From ``self.R`` alone."""

    def otherwise(self, img: NdarrayOrTensor) -> Tensor:
        unchanged: Tensor = convert_to_tensor(img, track_meta=get_track_meta())
        return unchanged

    def randomize(self, data: Any = None) -> None:
        super().randomize(None)
        self.drawn = self.draw() if self._do_transform else None

    def __call__(self, img: NdarrayOrTensor, randomize: bool = True) -> Tensor:
        if randomize:
            self.randomize()
        result: Tensor = self.otherwise(img) if self.drawn is None else self.drawn(img)
        return result
