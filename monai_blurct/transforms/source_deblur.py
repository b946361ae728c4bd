"""Removing the focal spot's blur from projections."""

from __future__ import annotations

import json
from collections.abc import Callable

import torch
from monai.config import KeysCollection, NdarrayOrTensor
from monai.data import MetaTensor, get_track_meta
from monai.transforms import Transform
from monai.utils import TransformBackends, convert_to_tensor
from torch import Tensor

from monai_blurct import keys
from monai_blurct.calibration.edge_spot import spot_from_edges
from monai_blurct.data.spot_files import SpotLike, as_spot
from monai_blurct.errors import InputError
from monai_blurct.tomography import DeblurredViews
from monai_blurct.tomography.kernels.linear import as_float
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.project import GeometryLike, as_geometry


class SourceDeblur(Transform):
    """``(C, column, row, view)`` line integrals as a point source would have made them.

    Args:
        spot: a ``FocalSpot``, its file, or a Gaussian's FWHM in mm. By default it is estimated from the scan's edges.
        network: ``load_network("microct_source_deblur")``. With None the result is the linear first estimate.
        geometry: for projections that do not carry theirs.
        intensities, slices: as for ``DeblurredViews``.
    """

    backend = [TransformBackends.TORCH]

    def __init__(
        self,
        spot: SpotLike | None = None,
        network: Callable[[Tensor], Tensor] | None = None,
        geometry: GeometryLike | None = None,
        intensities: bool = False,
        slices: bool = True,
    ) -> None:
        self.spot, self.geometry = (
            None if spot is None else as_spot(spot),
            None if geometry is None else as_geometry(geometry),
        )
        self.network, self.intensities, self.slices = network, intensities, slices

    def __call__(self, img: NdarrayOrTensor) -> Tensor:
        image = convert_to_tensor(img, track_meta=get_track_meta())
        stored = getattr(img, "meta", {}).get(keys.GEOMETRY, "")
        if image.ndim != 4 or not (self.geometry or stored):
            raise InputError(
                "expected projections as (C, column, row, view), with a geometry given or in their metadata"
            )
        geometry, channels = self.geometry or as_geometry(json.loads(stored)), []
        for channel in as_float(image):
            spot = self.spot or spot_from_edges(channel, geometry)
            views = DeblurredViews(channel, geometry, spot, self.network, self.intensities, self.slices, channel.device)
            channels.append(views.read().to(channel.device))
        result = torch.stack(channels)
        return MetaTensor(result).copy_meta_from(image) if isinstance(image, MetaTensor) else result


class SourceDeblurd(KeyedTransform):
    """Dictionary form of :class:`SourceDeblur`."""

    def __init__(
        self,
        keys: KeysCollection,
        spot: SpotLike | None = None,
        network: Callable[[Tensor], Tensor] | None = None,
        geometry: GeometryLike | None = None,
        intensities: bool = False,
        slices: bool = True,
        allow_missing_keys: bool = False,
    ) -> None:
        transform = SourceDeblur(spot, network, geometry, intensities, slices)
        super().__init__(keys, transform, allow_missing_keys)


SourceDeblurD = SourceDeblurDict = SourceDeblurd
