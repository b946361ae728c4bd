"""A scan's projections as line integrals with their geometry, read a few views at a time."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from monai_blurct.data.projections.correction import Correction, mean_image
from monai_blurct.data.projections.formats import open_stack
from monai_blurct.data.projections.geometry_files import PathLike, geometry_settings, read_settings
from monai_blurct.data.projections.matching import match_geometry, upright
from monai_blurct.data.projections.raw import STANDARD_AXES, RawStack
from monai_blurct.data.projections.settings import ANGLE_KEYS
from monai_blurct.errors import InputError, about
from monai_blurct.memory import check_memory
from monai_blurct.sampling import spread
from monai_blurct.tomography.frames import Frames
from monai_blurct.tomography.geometry import ScanGeometry

logger = logging.getLogger(__name__)
FOLDER_GEOMETRY = "geometry.yaml"
_SAMPLE_PIXELS = 2**23


def geometry_beside(path: Path) -> Path:
    """Where ``write_projections`` puts the geometry."""
    return path.with_suffix(".geometry.yaml")


class ProjectionFile:
    """Projections on disk, as a ``ViewStream`` of line integrals. Use it in a ``with`` block.

    Args:
        path: a folder of TIFF or PNG files, a multi-page TIFF, MetaImage, NRRD, .npy, Data Exchange HDF5,
            a Helsinki .mat, or a Nikon .xtekct beside its images.
        geometry: a geometry or its file. By default the file's own, NAME.geometry.yaml beside it, or the folder's
            one .xtekct or its geometry.yaml.
        flats, darks: images without the object, and without the beam. By default those in the file or folder.
        values: "intensity" or "line-integral"; by default it is told from the values.
        air_level: the intensity where nothing is in the beam; by default it is found.
        axis: "horizontal" where the rotation axis runs along the stored rows.
        pixel_mm: for a geometry that gives none.
        binning: average this many pixels along each side.
    """

    def __init__(
        self,
        path: PathLike,
        geometry: ScanGeometry | PathLike | None = None,
        flats: PathLike | None = None,
        darks: PathLike | None = None,
        values: str | None = None,
        air_level: float | None = None,
        axis: str | None = None,
        pixel_mm: float | Sequence[float] | None = None,
        binning: int = 1,
    ) -> None:
        if values not in (None, "intensity", "line-integral") or axis not in (None, "vertical", "horizontal"):
            raise InputError("values is intensity or line-integral, and axis is vertical or horizontal")
        if binning < 1 or (air_level is not None and not 0 < air_level < math.inf):
            raise InputError("the binning and the air level must be positive")
        self.path, geometry = _located(Path(path), geometry)
        geometry_path = None if geometry is None or isinstance(geometry, ScanGeometry) else Path(geometry)
        self.inputs = [self.path, *(Path(other) for other in (geometry_path, flats, darks) if other is not None)]
        given = (
            geometry_settings(geometry)
            if isinstance(geometry, ScanGeometry)
            else read_settings(geometry_path)
            if geometry_path
            else {}
        )
        options = {"values": values, "air_level": air_level, "axis": axis, "pixel_mm": pixel_mm}
        with ExitStack() as closing:
            self._stack = stack = open_stack(self.path, closing, given.get("array_axes"))
            if geometry is None and not stack.settings:
                raise InputError(
                    f"{self.path}: it holds no geometry; give an RTK XML, a Nikon .xtekct or a YAML file "
                    "with --geometry"
                )
            self.settings = _merged(
                stack.settings, given, {key: value for key, value in options.items() if value is not None}
            )
            with about(f"{self.path} with {geometry_path}" if geometry_path else self.path):
                self.geometry = match_geometry(stack, self.settings)
            references = [
                own if other is None else open_stack(Path(other), closing, with_references=False)
                for own, other in ((stack.flats, flats), (stack.darks, darks))
            ]
            self._correction = self._calibrate(*references)
            self._bins = tuple(min(binning, n) for n in self.geometry.detector_px)
            whole, self.geometry = self.geometry, _binned(self.geometry, self._bins)
            moved = (self.geometry.per_view("detector_offset_mm") - whole.per_view("detector_offset_mm"))[0]
            across, along = (moved + (stack.centre_mm or 0)).tolist()
            self.centre_mm = across, along
            """Where the stack's header puts the detector's middle, which only RTK's XML follows."""
            self._closing = closing.pop_all()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.geometry.shape

    @property
    def stored_axes(self) -> tuple[str, ...]:
        return tuple(
            self.settings.get("array_axes") or (("view", "column") if self._stack.is_sinogram else STANDARD_AXES)
        )

    @property
    def description(self) -> str:
        """What the values were taken for, and what was mended in the views read so far."""
        filled = self._correction.filled_pixels
        return self._correction.description + f"; up to {filled} dead, zero or invalid pixels a view were filled in" * (
            filled > 0
        )

    @property
    def image_settings(self) -> dict[str, Any]:
        """The keys of a geometry file that say how the images are stored."""
        if self.settings.get("uses_origin") and any(self._stack.flips):
            raise InputError(
                f"{self.path}: its header flips the detector, which only RTK's XML follows; keep using that"
            )
        return {
            key: self.settings[key]
            for key in ("axis", "mirror", "array_axes", "values", "air_level")
            if key in self.settings
        }

    def read(self, views: Sequence[int] | None = None) -> Tensor:
        """Those views, or all, as float32 (column, row, view)."""
        views = range(self.geometry.views) if views is None else views
        (columns, rows, _), (across, along) = self.shape, self._bins
        check_memory(4 * columns * rows * len(views), f"{self.path}: reading {len(views)} views", "bin them")
        out = np.empty((len(views), rows, columns), np.float32)
        # In the order of the file, since a compressed one has to start again to go back.
        for slot in np.argsort(views):
            image, view = self._upright(self._stack.read(views[slot])), views[slot]
            with about(self.path / self._stack.names[view] if self._stack.names else f"{self.path}, view {view + 1}"):
                image = self._correction(image)
            if across * along > 1:
                image = image[: rows * along, : columns * across].reshape(rows, along, columns, across).mean((1, 3))
            out[slot] = image
        return torch.from_numpy(out).permute(2, 1, 0)

    def close(self) -> None:
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _upright(self, image: np.ndarray) -> np.ndarray:
        return upright(image, self._stack, self.settings)

    def _calibrate(self, flats: RawStack | None, darks: RawStack | None) -> Correction:
        stored_shape = self._stack.shape[1:]
        flat, dark = (
            None if stack is None else mean_image(stack, stored_shape, self._upright) for stack in (flats, darks)
        )
        views = spread(range(self.geometry.views), min(32, max(6, _SAMPLE_PIXELS // math.prod(stored_shape))))
        samples = np.stack([self._upright(self._stack.read(view)) for view in views])
        low, high = Frames.of(self.geometry).reach_mm()
        far_side = int(np.sign(low + high)) if abs(low + high) > 0.1 * (high - low) else 0
        with about(self.path):
            return Correction(
                samples, flat, dark, self.settings.get("values"), self.settings.get("air_level"), far_side
            )


def _located(path: Path, geometry: ScanGeometry | PathLike | None) -> tuple[Path, ScanGeometry | PathLike | None]:
    if path.suffix.lower() == ".xtekct" and path.is_file():
        return path.parent, geometry or path
    if geometry is not None:
        return path, geometry
    if not path.is_dir():
        return path, geometry_beside(path) if path.is_file() and geometry_beside(path).is_file() else None
    found = sorted(
        file for file in path.iterdir() if file.suffix.lower() == ".xtekct" and not file.name.startswith(".")
    )
    if len(found) > 1:
        raise InputError(f"{path}: it holds {' and '.join(file.name for file in found)}; pick one with --geometry")
    return path, found[0] if found else path / FOLDER_GEOMETRY if (path / FOLDER_GEOMETRY).is_file() else None


def _merged(own: dict[str, Any], given: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """A geometry file overrides what the projections' file says, and options override both."""
    own = dict(own)
    if set(given) & set(ANGLE_KEYS) - {"views"}:
        own.pop("angles_deg", None)
    if "sad_mm" in given and own.get("beam") == "parallel":
        del own["beam"]
    if options.get("values") == "line-integral":
        given = {key: value for key, value in given.items() if key != "air_level"}
    return own | given | options


def _binned(geometry: ScanGeometry, bins: Sequence[int]) -> ScanGeometry:
    """The pixels that fill no whole bin are dropped from the end, which moves the detector's centre."""
    if max(bins) == 1:
        return geometry
    size, pixel_mm = np.array(geometry.detector_px), geometry.per_view("pixel_mm")[0]
    offsets = geometry.per_view("detector_offset_mm") - size % bins * pixel_mm / 2
    return replace(
        geometry,
        detector_px=(size // bins).tolist(),
        pixel_mm=(pixel_mm * bins).tolist(),
        detector_offset_mm=offsets.tolist(),
    )
