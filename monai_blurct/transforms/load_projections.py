"""Loading projections. The class names contain "LoadImage", which is how MONAI Deploy knows to skip them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from monai.config import KeysCollection
from monai.transforms import Transform
from torch import Tensor

from monai_blurct.data.projections.geometry_files import PathLike
from monai_blurct.data.projections.reader import ProjectionFile
from monai_blurct.tomography import find_centre
from monai_blurct.transforms.keyed import KeyedTransform
from monai_blurct.transforms.project import GeometryLike, as_geometry, as_projections


class LoadImageProjections(Transform):
    """Loads a whole scan as ``(1, column, row, view)`` line integrals that carry their geometry.

    Args:
        geometry: a ``ScanGeometry``, a dictionary of its arguments, or a geometry file; by default the scan's own.
        centre: correct the geometry with ``find_centre``.
        options: further arguments of ``ProjectionFile``, such as ``{"flats": "flat.tif"}``.
    """

    def __init__(
        self, geometry: GeometryLike | None = None, centre: bool = False, options: Mapping[str, Any] | None = None
    ) -> None:
        self.geometry = as_geometry(geometry) if isinstance(geometry, Mapping) else geometry
        self.centre, self.options = centre, dict(options or {})

    def __call__(self, source: PathLike) -> Tensor:
        with ProjectionFile(source, self.geometry, **self.options) as scan:
            values = scan.read()
        geometry = find_centre(values, scan.geometry).geometry if self.centre else scan.geometry
        return as_projections(values[None], geometry, {"filename_or_obj": str(source)})


class LoadImageProjectionsd(KeyedTransform):
    """Dictionary form of :class:`LoadImageProjections`."""

    def __init__(
        self,
        keys: KeysCollection,
        geometry: GeometryLike | None = None,
        centre: bool = False,
        options: Mapping[str, Any] | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, LoadImageProjections(geometry, centre, options), allow_missing_keys)


LoadImageProjectionsD = LoadImageProjectionsDict = LoadImageProjectionsd
