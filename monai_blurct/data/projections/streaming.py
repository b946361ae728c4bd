"""Writing a scan a few views at a time, laid out as the one that it was made from."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from monai_blurct.data.projections.geometry_files import geometry_settings, write_settings
from monai_blurct.data.projections.raw import STANDARD_AXES
from monai_blurct.data.projections.reader import FOLDER_GEOMETRY, ProjectionFile, geometry_beside
from monai_blurct.progress import with_progress
from monai_blurct.tomography.geometry import ScanGeometry
from monai_blurct.tomography.views import ViewStream

_PIXELS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Layout:
    """How a scan's images are stored: their axes' order, their turn, and where a header puts the detector's middle."""

    axes: tuple[str, ...] = STANDARD_AXES
    is_horizontal: bool = False
    is_mirrored: bool = False
    centre_mm: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, scan: ProjectionFile) -> Layout:
        settings = scan.settings
        return cls(scan.stored_axes, settings.get("axis") == "horizontal", bool(settings.get("mirror")), scan.centre_mm)

    def stored(self, views: np.ndarray) -> np.ndarray:
        """(view, row, column), turned back."""
        views = views[..., ::-1] if self.is_mirrored else views
        return np.rot90(views, 1, (1, 2)) if self.is_horizontal else views


def own_entries(folder: Path) -> list[str]:
    """What ``write_views`` would have put into a folder."""
    names = [entry.name for entry in folder.iterdir()] if folder.is_dir() else []
    return [name for name in names if name == FOLDER_GEOMETRY or re.fullmatch(r"view_\d+\.tif", name)]


def write_views(views: ViewStream, geometry: ScanGeometry, path: Path, layout: Layout) -> None:
    """Line integrals as float32, with their geometry, into a staged file or folder."""
    settings: dict[str, Any] = {"format_version": None, "values": "line-integral"}
    settings |= {"axis": "horizontal"} if layout.is_horizontal else {}
    settings |= {"mirror": True} if layout.is_mirrored else {}
    if path.is_dir():
        for first, images in _chunks(views, layout):
            for number, image in enumerate(images, first):
                tifffile.imwrite(path / f"view_{number:05d}.tif", image, photometric="minisblack")
        write_settings(settings | geometry_settings(geometry), path / FOLDER_GEOMETRY)
        return

    order = -1 if layout.is_horizontal else 1
    sizes = dict(zip(("column", "row", "view"), (*geometry.detector_px[::order], geometry.views), strict=True))
    pitches = dict(zip(("column", "row"), geometry.per_view("pixel_mm")[0].tolist()[::order], strict=True))
    centres = dict(zip(("column", "row"), layout.centre_mm, strict=True))
    shape, spacing = [sizes[axis] for axis in layout.axes], [pitches.get(axis, 1.0) for axis in layout.axes]
    origin = [centres[a] - (sizes[a] - 1) / 2 * pitches[a] if a in pitches else 0.0 for a in layout.axes]
    file, offset = _started(path, shape, spacing, origin)
    with file.open("ab") as opened:
        # Room is claimed first, since a mapped file on a full disk kills the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(opened.fileno(), offset, 4 * math.prod(shape))
        else:
            opened.truncate(max(file.stat().st_size, offset + 4 * math.prod(shape)))
    standard = [axis for axis in STANDARD_AXES if axis in layout.axes]
    for first, images in _chunks(views, layout):
        mapped = np.memmap(file, "<f4", "r+", offset, tuple(shape))
        target = mapped.transpose([layout.axes.index(axis) for axis in standard])
        target[first : first + len(images)] = images if "row" in standard else images[:, 0]
        del target, mapped
    settings |= {} if list(layout.axes) == standard else {"array_axes": layout.axes}
    write_settings(settings | geometry_settings(geometry), geometry_beside(path))


def _chunks(views: ViewStream, layout: Layout) -> Iterator[tuple[int, np.ndarray]]:
    columns, rows, total = views.shape
    count = max(1, _PIXELS_AT_ONCE // (columns * rows))
    for first in with_progress(range(0, total, count), "Writing views"):
        yield first, layout.stored(views.read(range(total)[first : first + count]).cpu().float().numpy().T)


def _started(path: Path, shape: Sequence[int], spacing: Sequence[float], origin: Sequence[float]) -> tuple[Path, int]:
    """Write the header, and return the file and the place at which the pixels belong."""
    ending, count = path.suffix.lower(), len(shape)
    if ending in (".tif", ".tiff"):
        written = tifffile.imwrite(path, shape=tuple(shape), dtype="<f4", photometric="minisblack", returnoffset=True)
        return path, written[0]
    if ending == ".npy":
        with path.open("wb") as opened:
            np.lib.format.write_array_header_1_0(
                opened, {"descr": "<f4", "fortran_order": False, "shape": tuple(shape)}
            )
        return path, path.stat().st_size

    def listed(values: Sequence[float], separator: str = " ") -> str:
        return separator.join(f"{value:.12g}" for value in values[::-1])

    pixels = path.with_suffix(".raw") if ending in (".mhd", ".nhdr") else path
    if ending in (".mha", ".mhd"):
        lines = ["ObjectType = Image", f"NDims = {count}", "BinaryData = True", "BinaryDataByteOrderMSB = False"]
        lines += [f"Offset = {listed(origin)}", f"ElementSpacing = {listed(spacing)}", f"DimSize = {listed(shape)}"]
        lines += ["ElementType = MET_FLOAT", f"ElementDataFile = {'LOCAL' if pixels == path else pixels.name}"]
    else:
        steps = " ".join(f"({listed(step, ',')})" for step in np.diag(spacing).tolist()[::-1])
        lines = [
            "NRRD0004",
            "type: float",
            f"dimension: {count}",
            f"space dimension: {count}",
            f"sizes: {listed(shape)}",
        ]
        lines += [
            f"space directions: {steps}",
            "endian: little",
            "encoding: raw",
            f"space origin: ({listed(origin, ',')})",
        ]
        lines += [""] if pixels == path else [f"data file: {pixels.name}"]
    path.write_bytes("".join(f"{line}\n" for line in lines).encode())
    return pixels, path.stat().st_size if pixels == path else 0
