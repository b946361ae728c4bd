"""Source deblurring of a whole scan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from monai.inferers import Inferer
from torch import Tensor

from monai_blurct.calibration.edge_spot import spot_from_edges
from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.data.scans import PathLike
from monai_blurct.data.spot_files import choose_spot
from monai_blurct.errors import InputError, about
from monai_blurct.tomography import DeblurredViews, ScanGeometry

METHODS = ("sunet", "wiener")


@dataclass(frozen=True)
class SourceDeblurring:
    """The views, which are restored as they are read."""

    views: DeblurredViews
    values: str
    weights_name: str

    @property
    def facts(self) -> dict[str, str]:
        weights = f" ({self.weights_name})" if self.weights_name and not self.views.is_unchanged else ""
        return {
            "Values": self.values,
            "Spot": str(self.views.penumbra.spot),
            "Source blur": self.views.description + weights,
        }


class SourceDeblurInferer(Inferer):
    """Takes an open ``ProjectionFile``. With neither ``spot`` nor ``spot_mm``, the spot is estimated from the
    scan's edges.

    Args:
        spot, spot_pixel_mm: a focal spot's map, and its pixel size if the file states none.
        spot_mm: a Gaussian's FWHM: one value, or across the axis and along it.
        method: "sunet", or "wiener" for the linear first estimate alone.
        intensities, slices: as for ``DeblurredViews``.
    """

    def __init__(
        self,
        spot: PathLike | None = None,
        spot_mm: float | Sequence[float] | None = None,
        spot_pixel_mm: float | None = None,
        method: str = "sunet",
        intensities: bool = False,
        slices: bool = True,
        device: str | torch.device | None = None,
        weights_name: str = "",
    ) -> None:
        if method not in METHODS:
            raise InputError(f"the method {method!r} is unknown; choose from {', '.join(METHODS)}")
        self.spot, self.method, self.device, self.weights_name = (
            (spot, spot_mm, spot_pixel_mm),
            method,
            device,
            weights_name,
        )
        self.intensities, self.slices = intensities, slices

    def __call__(  # type: ignore[override]
        self, inputs: ProjectionFile, network: Callable[[Tensor], Tensor], geometry: ScanGeometry | None = None
    ) -> SourceDeblurring:
        geometry, is_learned = geometry or inputs.geometry, self.method == "sunet"
        given: Any = self.spot
        spot = None if given[0] is None and given[1] is None else choose_spot(*given)
        with about(inputs.path):
            spot = spot or spot_from_edges(inputs, geometry)
            views = DeblurredViews(
                inputs, geometry, spot, network if is_learned else None, self.intensities, self.slices, self.device
            )
        return SourceDeblurring(views, inputs.description, self.weights_name * is_learned)
