"""A focal spot's blur in a volume and in its projections, and its removal."""

from __future__ import annotations

from collections.abc import Sequence

from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor
from monai.transforms import Transform
from monai.utils import TransformBackends
from torch import Tensor

from monai_blurct import __version__, keys
from monai_blurct.data.spot_files import PSFLike, SpotLike, as_spot
from monai_blurct.physics.deconvolution import Deconvolution, Deconvolved
from monai_blurct.physics.psf import PSF
from monai_blurct.physics.volume_filter import filter_volume
from monai_blurct.tomography import Projector, VoxelGrid
from monai_blurct.tomography.spot_projection import project_through_spot
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.project import GeometryLike, Project
from monai_blurct.transforms.volumewise import KernelSource, Volumes

Voxel = float | Sequence[float] | None


class FocalSpotBlur(Transform):
    """Blurs a 2D or 3D image as a focal spot blurs a reconstruction. Padding is left as it is.

    Args:
        spot: a ``FocalSpot``, its file, or a Gaussian's FWHM in mm, (across the rotation axis, along it).
        sad_mm, sdd_mm: from the source to the axis, and to the detector.
        psf: in place of those three, a ``PSF`` or its file.
        rotation_axis: the image's axis that the scan turned about. By default the slice axis for HU, and 1 for
            attenuation, as reconstructions have it.
        voxel_mm: for images that are not MetaTensors.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        spot: SpotLike | None = None,
        sad_mm: float | None = None,
        sdd_mm: float | None = None,
        psf: PSFLike | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        self.kernel, self.rotation_axis, self.voxel_mm = (
            KernelSource(spot, sad_mm, sdd_mm, psf),
            rotation_axis,
            voxel_mm,
        )

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        volumes = Volumes(img, self.voxel_mm, self.rotation_axis)
        psf = self.kernel.psf_for(volumes)
        return volumes.map(lambda volume: filter_volume(volume, volumes.voxel_mm, psf))


class FocalSpotDeconvolution(Transform):
    """Removes that blur. The arguments that it shares with :class:`FocalSpotBlur` mean the same.

    Args:
        method: "wiener"; "paper", which is equation 11 of Hu et al.; or "tv", with a total-variation prior.
        noise_increase: the share by which the image's measured noise may rise. A noise-free image is sharpened fully.
        epsilon, tv_weight: fix the strength instead, for the linear methods and for "tv".
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        spot: SpotLike | None = None,
        sad_mm: float | None = None,
        sdd_mm: float | None = None,
        psf: PSFLike | None = None,
        method: str = "wiener",
        noise_increase: float = 0.05,
        epsilon: float | None = None,
        tv_weight: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        self.kernel, self.rotation_axis, self.voxel_mm = (
            KernelSource(spot, sad_mm, sdd_mm, psf),
            rotation_axis,
            voxel_mm,
        )
        self.deconvolve = Deconvolution(method, noise_increase, epsilon, tv_weight)

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        volumes = Volumes(img, self.voxel_mm, self.rotation_axis)
        return deconvolved(volumes, self.kernel.psf_for(volumes), self.deconvolve)[0]


def deconvolved(
    volumes: Volumes, psf: PSF, deconvolve: Deconvolution, in_place: bool = False, device: object = None
) -> tuple[Tensor, Deconvolved]:
    """The image, with its derivation recorded, and what was done to its first channel."""
    outcomes: list[Deconvolved] = []

    def operation(volume: Tensor) -> Tensor:
        outcomes.append(deconvolve(volume, volumes.voxel_mm, psf, in_place, None if device is None else str(device)))
        return outcomes[-1].volume

    image = volumes.map(operation, in_place)
    if isinstance(image, MetaTensor):
        image.meta[keys.DERIVATION] = (
            f"Focal-spot deconvolution by monai-blurct {__version__}, {outcomes[0].description}, no weights; "
            "kernel from "
            f"{psf.origin or 'an array'}. Not reconstructed from raw data."
        )
    return image, outcomes[0]


class FocalSpotProjection(Project):
    """:class:`Project`, summed over the points of a focal spot.

    Args:
        exact: add the points' intensities and take the log, as a detector does. Else add their line integrals.
        points_per_side: by default neighbours' shadows lie a pixel apart, with at most 11 x 11 points, or 64 for a fan.
    """

    def __init__(
        self,
        geometry: GeometryLike,
        spot: SpotLike,
        exact: bool = True,
        points_per_side: int | None = None,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
    ) -> None:
        super().__init__(geometry, water_per_mm, rotation_axis, voxel_mm)
        self.spot, self.exact, self.points_per_side = as_spot(spot), exact, points_per_side

    def _project(self, volume: Tensor, grid: VoxelGrid) -> Tensor:
        return project_through_spot(
            lambda moved: Projector(moved, grid)(volume), self.geometry, self.spot, self.exact, self.points_per_side
        )


class FocalSpotBlurd(KeyedTransform):
    """Dictionary form of :class:`FocalSpotBlur`."""

    def __init__(
        self,
        keys: KeysCollection,
        spot: SpotLike | None = None,
        sad_mm: float | None = None,
        sdd_mm: float | None = None,
        psf: PSFLike | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = FocalSpotBlur(spot, sad_mm, sdd_mm, psf, rotation_axis, voxel_mm)
        super().__init__(keys, transform, allow_missing_keys)


FocalSpotBlurD = FocalSpotBlurDict = FocalSpotBlurd


class FocalSpotDeconvolutiond(KeyedTransform):
    """Dictionary form of :class:`FocalSpotDeconvolution`."""

    def __init__(
        self,
        keys: KeysCollection,
        spot: SpotLike | None = None,
        sad_mm: float | None = None,
        sdd_mm: float | None = None,
        psf: PSFLike | None = None,
        method: str = "wiener",
        noise_increase: float = 0.05,
        epsilon: float | None = None,
        tv_weight: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = FocalSpotDeconvolution(
            spot, sad_mm, sdd_mm, psf, method, noise_increase, epsilon, tv_weight, rotation_axis, voxel_mm
        )
        super().__init__(keys, transform, allow_missing_keys)


FocalSpotDeconvolutionD = FocalSpotDeconvolutionDict = FocalSpotDeconvolutiond


class FocalSpotProjectiond(KeyedTransform):
    """Dictionary form of :class:`FocalSpotProjection`."""

    def __init__(
        self,
        keys: KeysCollection,
        geometry: GeometryLike,
        spot: SpotLike,
        exact: bool = True,
        points_per_side: int | None = None,
        water_per_mm: float | None = None,
        rotation_axis: int | None = None,
        voxel_mm: Voxel = None,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = FocalSpotProjection(geometry, spot, exact, points_per_side, water_per_mm, rotation_axis, voxel_mm)
        super().__init__(keys, transform, allow_missing_keys)


FocalSpotProjectionD = FocalSpotProjectionDict = FocalSpotProjectiond
