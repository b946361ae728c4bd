"""The focal-spot transforms with a random spot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from monai.config import KeysCollection, NdarrayOrTensor
from monai.transforms import Transform
from torch import Tensor

from monai_blurct.physics.focal_spot import FocalSpot
from monai_blurct.transforms.drawn import DrawnTransform
from monai_blurct.transforms.focal_spot import FocalSpotBlur, FocalSpotDeconvolution, FocalSpotProjection, Voxel
from monai_blurct.transforms.keyed import RandKeyedTransform
from monai_blurct.transforms.project import GeometryLike, Project, as_geometry
from monai_blurct.transforms.ranges import checked_range


class _RandSpot(DrawnTransform):
    def __init__(self, prob: float, fwhm_range_mm: Sequence[float], two_lobed_prob: float) -> None:
        super().__init__(prob)
        self.fwhm_range_mm, self.two_lobed_prob = checked_range("fwhm_range_mm", fwhm_range_mm, 1e-5), two_lobed_prob

    def _spot(self) -> FocalSpot:
        across, along = self.R.uniform(*self.fwhm_range_mm, 2).tolist()
        if self.R.rand() < self.two_lobed_prob:
            return FocalSpot.two_lobed(across, along, self.R.uniform(0.3, 0.55), 1.4 ** self.R.uniform(-1, 1))
        return FocalSpot.gaussian(across, along)


class RandFocalSpotBlur(_RandSpot):
    """:class:`FocalSpotBlur` with each of the spot's two widths drawn evenly from ``fwhm_range_mm``."""

    def __init__(
        self,
        sad_mm: float,
        sdd_mm: float,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        super().__init__(prob, fwhm_range_mm, two_lobed_prob)
        self.settings: dict[str, Any] = {
            "sad_mm": sad_mm,
            "sdd_mm": sdd_mm,
            "rotation_axis": rotation_axis,
            "voxel_mm": voxel_mm,
        }

    def draw(self) -> Transform:
        return FocalSpotBlur(self._spot(), **self.settings)


class RandFocalSpotDeconvolution(_RandSpot):
    """:class:`FocalSpotDeconvolution` with a random spot and noise increase, as a sharpening augmentation."""

    def __init__(
        self,
        sad_mm: float,
        sdd_mm: float,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        noise_increase_range: Sequence[float] = (0.05, 0.5),
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        super().__init__(prob, fwhm_range_mm, two_lobed_prob)
        self.noise_increase_range = checked_range("noise_increase_range", noise_increase_range, 0)
        self.settings: dict[str, Any] = {
            "sad_mm": sad_mm,
            "sdd_mm": sdd_mm,
            "rotation_axis": rotation_axis,
            "voxel_mm": voxel_mm,
        }

    def draw(self) -> Transform:
        return FocalSpotDeconvolution(
            self._spot(), noise_increase=self.R.uniform(*self.noise_increase_range), **self.settings
        )


class RandFocalSpotProjection(_RandSpot):
    """:class:`FocalSpotProjection` with a random spot.

    It always projects; ``prob`` is that of a spot and not a point.
    """

    def __init__(
        self,
        geometry: GeometryLike,
        prob: float = 1.0,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        exact: bool = True,
        points_per_side: int | None = None,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        super().__init__(prob, fwhm_range_mm, two_lobed_prob)
        self.geometry, self.exact, self.points_per_side = as_geometry(geometry), exact, points_per_side
        self.settings: dict[str, Any] = {
            "water_per_mm": water_per_mm,
            "rotation_axis": rotation_axis,
            "voxel_mm": voxel_mm,
        }

    def draw(self) -> Transform:
        return FocalSpotProjection(self.geometry, self._spot(), self.exact, self.points_per_side, **self.settings)

    def otherwise(self, img: NdarrayOrTensor) -> Tensor:
        return Project(self.geometry, **self.settings)(img)


class RandFocalSpotBlurd(RandKeyedTransform):
    """Dictionary form of :class:`RandFocalSpotBlur`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        sad_mm: float,
        sdd_mm: float,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandFocalSpotBlur(sad_mm, sdd_mm, prob, fwhm_range_mm, two_lobed_prob, rotation_axis, voxel_mm)
        super().__init__(keys, transform, allow_missing_keys)


RandFocalSpotBlurD = RandFocalSpotBlurDict = RandFocalSpotBlurd


class RandFocalSpotDeconvolutiond(RandKeyedTransform):
    """Dictionary form of :class:`RandFocalSpotDeconvolution`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        sad_mm: float,
        sdd_mm: float,
        prob: float = 0.1,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        noise_increase_range: Sequence[float] = (0.05, 0.5),
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandFocalSpotDeconvolution(
            sad_mm, sdd_mm, prob, fwhm_range_mm, two_lobed_prob, noise_increase_range, rotation_axis, voxel_mm
        )
        super().__init__(keys, transform, allow_missing_keys)


RandFocalSpotDeconvolutionD = RandFocalSpotDeconvolutionDict = RandFocalSpotDeconvolutiond


class RandFocalSpotProjectiond(RandKeyedTransform):
    """Dictionary form of :class:`RandFocalSpotProjection`; all keys get the same draw."""

    def __init__(
        self,
        keys: KeysCollection,
        geometry: GeometryLike,
        prob: float = 1.0,
        fwhm_range_mm: Sequence[float] = (0.3, 1.2),
        two_lobed_prob: float = 0.5,
        exact: bool = True,
        points_per_side: int | None = None,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = RandFocalSpotProjection(
            geometry, prob, fwhm_range_mm, two_lobed_prob, exact, points_per_side, water_per_mm, rotation_axis, voxel_mm
        )
        super().__init__(keys, transform, allow_missing_keys)


RandFocalSpotProjectionD = RandFocalSpotProjectionDict = RandFocalSpotProjectiond
