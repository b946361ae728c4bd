"""Single pictures: radiographs and spot maps."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
import tifffile
from scipy import ndimage

from monai_blurct.data.dicom.files import looks_like_dicom
from monai_blurct.data.projections.correction import mean_image
from monai_blurct.data.projections.defects import fill
from monai_blurct.data.projections.formats import ITK_ENDINGS, open_stack
from monai_blurct.data.projections.raw import RawStack, check_stack_size, from_array, reading
from monai_blurct.data.scans import PathLike
from monai_blurct.errors import InputError

_MILLIMETRES = {
    "mm": 1.0,
    "cm": 10.0,
    "um": 1e-3,
    "µm": 1e-3,
    "\\u00B5m": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}
_FULL_SCALES = {2**bits - 1 for bits in (8, 10, 12, 14, 16)}


@dataclass(frozen=True)
class Image:
    """One picture, or several frames of it."""

    stack: RawStack

    @property
    def shape(self) -> tuple[int, ...]:
        views, rows, columns = self.stack.shape
        return (views, columns) if rows == 1 else (rows, columns)

    @property
    def pixel_mm(self) -> tuple[float, float] | None:
        # ITK writes 1 mm where nobody set a spacing.
        return None if self.stack.pixel_mm == (1, 1) else self.stack.pixel_mm

    def mean(self) -> np.ndarray:
        return mean_image(self.stack, self.shape, np.asarray)

    def first(self) -> np.ndarray:
        return self.mean() if self.stack.shape[1] == 1 else self.stack.read(0)


def open_image(path: Path, closing: ExitStack) -> Image:
    if (
        path.is_file()
        and path.suffix.lower() not in (*ITK_ENDINGS, ".npy", ".png", ".tif", ".tiff")
        and looks_like_dicom(path)
    ):
        return Image(_read_dicom(path))
    stack = open_stack(path, closing, with_references=False)
    if path.suffix.lower() in (".tif", ".tiff") and path.is_file():
        stack.pixel_mm = _tiff_pixel_mm(path)
    return Image(stack)


def read_radiograph(
    path: PathLike, flats: PathLike | None = None, darks: PathLike | None = None, air_level: float | None = None
) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The (column, row) transmission, and the pixel size if the file states one. Several frames are averaged."""
    with ExitStack() as closing:
        image = open_image(Path(path), closing)
        others = [None if other is None else open_image(Path(other), closing) for other in (flats, darks)]
        for frames in filter(None, (image, others[0])):
            _check_unsaturated(frames.first(), frames.stack.path)
        values = image.mean()
        flat, dark = (None if other is None else mean_image(other.stack, image.shape, np.asarray) for other in others)
    if (
        flat is None
        and dark is None
        and air_level is None
        and np.nanmedian(np.abs(values)) < 0.05 * np.nanmax(values) < 2.5
    ):
        # Air is near 0, so the log was taken.
        values = np.exp(-values)
    values = values - (0 if dark is None else dark)
    gain = (
        flat - (0 if dark is None else dark)
        if flat is not None
        else np.full_like(values, air_level or np.nanquantile(values, 0.75))
    )
    bad = ~(gain > 0.01 * np.nanmedian(np.abs(gain))) | ~np.isfinite(values)
    if bad.mean() > 0.5:
        raise InputError(
            f"{path}: its air level, or its flats, are no brighter than the darks; check that they are not swapped"
        )
    transmission = values / np.where(bad, 1, gain)
    outliers = np.nan_to_num(transmission - ndimage.median_filter(np.nan_to_num(transmission), 3))
    bad |= np.abs(outliers) > max(0.15, 12 * float(np.median(np.abs(outliers))))
    if bad.any():
        fill(transmission, bad)
    return transmission.T, image.pixel_mm


def _check_unsaturated(image: np.ndarray, path: Path) -> None:
    """Air that is all one value is saturated, unless the picture has no noise anywhere."""
    highest = float(np.nanmax(image))
    if np.mean(image == highest) < 0.02 or np.nanmin(image) == highest not in _FULL_SCALES:
        return
    brighter = (image < 0.98 * highest) & (image > 0.5 * highest)
    bumps = np.abs(np.diff(image.astype(float), 6, axis=1))[ndimage.minimum_filter1d(brighter, 7, axis=1)[:, 3:-3]] / 30
    if highest in _FULL_SCALES or (bumps.size > 20 and np.median(bumps) > 0.002 * highest):
        raise InputError(
            f"{path}: it is saturated, with {np.mean(image == highest):.0%} of its pixels at {highest:g}; lower "
            "the exposure"
        )


def _read_dicom(path: Path) -> RawStack:
    with reading(path):
        header = pydicom.dcmread(path, force=True)
        check_stack_size((int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns), path)
        if (
            header.get("PixelIntensityRelationship", "LIN") != "LIN"
            or header.get("PixelIntensityRelationshipSign", 1) != 1
        ):
            raise InputError(
                f"{path}: its values are not proportional to the intensity; export the raw, for-processing image"
            )
        pixels = pydicom.pixels.apply_rescale(header.pixel_array, header)
        stack = from_array(path, pixels if pixels.ndim == 3 else pixels[None])
        if spacing := header.get("ImagerPixelSpacing") or header.get("ImagePlanePixelSpacing"):
            stack.pixel_mm = float(spacing[1]), float(spacing[0])
    return stack


def _tiff_pixel_mm(path: Path) -> tuple[float, float] | None:
    """ImageJ's unit, or centimetres. Dots per inch are what programs write when they do not know."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        page, unit = tiff.pages.first, str((tiff.imagej_metadata or {}).get("unit", ""))
        scale = _MILLIMETRES.get(unit, 10.0 if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else 0.0)
        return (scale / page.resolution[0], scale / page.resolution[1]) if scale and all(page.resolution) else None
