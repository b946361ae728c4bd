"""Files that hold their own geometry: Data Exchange HDF5, and the University of Helsinki's .mat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io

from monai_blurct.data.projections.raw import RawStack, from_array
from monai_blurct.errors import InputError
from monai_blurct.memory import check_memory
from monai_blurct.tomography.geometry import MAX_VIEWS

_MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}
_PIXEL_SIZES = ("detector/actual_pixel_size_x", "detection_system/objective/resolution", "objective/resolution")
_CHUNK_CACHE_BYTES = 2**26


def open_data_exchange(path: Path, closing: ExitStack, axes: Sequence[str] | None) -> RawStack:
    file = closing.enter_context(h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, locking=False))
    if not isinstance(data := file.get("exchange/data"), h5py.Dataset):
        raise InputError(f"{path}: it has no /exchange/data, so it is not in the Data Exchange layout; export it so")
    stack = from_array(path, data, axes or _axes(data))
    for role, name in (("flats", "exchange/data_white"), ("darks", "exchange/data_dark")):
        if isinstance(images := file.get(name), h5py.Dataset) and images.size:
            is_single = images.ndim == 2 and data.ndim == 3
            setattr(
                stack,
                role,
                from_array(path, images[()][None]) if is_single else from_array(path, images, _axes(images) or axes),
            )
    stack.settings["beam"] = "parallel"
    if isinstance(theta := file.get("exchange/theta"), h5py.Dataset) and theta.size <= MAX_VIEWS:
        angles, unit = np.asarray(theta, dtype=float).ravel(), _text(theta.attrs.get("units", "")).lower()
        is_radians = unit.startswith("rad") if unit else np.ptp(angles) <= 2 * math.pi + 0.01
        stack.settings["angles_deg"] = (np.degrees(angles) if is_radians else angles).tolist()
    for size in (file.get(f"measurement/instrument/{name}") for name in _PIXEL_SIZES):
        if isinstance(size, h5py.Dataset) and size.size == 1 and size.dtype.kind == "f":
            pixel_mm = float(np.ravel(size)[0]) * _MILLIMETRES.get(_text(size.attrs.get("units", "")), 0)
            stack.pixel_mm = (pixel_mm, pixel_mm) if pixel_mm > 0 else stack.pixel_mm
    return stack


def open_helsinki(path: Path) -> RawStack:
    with path.open("rb") as file:
        if b"MATLAB 7.3" in file.read(20):
            raise InputError(f"{path}: it is a MATLAB 7.3 file; save it with -v7")
    check_memory(8 * path.stat().st_size, f"{path}: the file", "save the projections as .npy or TIFF")
    scans = [
        v
        for v in io.loadmat(path, simplify_cells=True).values()
        if isinstance(v, dict) and {"sinogram", "parameters"} <= set(v)
    ]
    if len(scans) != 1:
        raise InputError(
            f"{path}: it holds {len(scans)} structs with a sinogram and its parameters; give a file with one scan"
        )
    sinogram, given = np.asarray(scans[0]["sinogram"]), scans[0]["parameters"]
    if sinogram.ndim != 2:
        raise InputError(f"{path}: only its 2D form, (view, column), is read; save a cone-beam scan as .npy or TIFF")
    pixel = next((key for key in ("pixelSizePost", "pixelSize") if key in given), "pixelSize")
    wanted = {"sad_mm": "distanceSourceOrigin", "sdd_mm": "distanceSourceDetector", "pixel_mm": pixel}
    if missing := [key for key in (*wanted.values(), "angles") if key not in given]:
        raise InputError(f"{path}: its parameters lack {', '.join(missing)}; add them")
    if (unit := _text(given.get("distanceUnit", "mm"))) not in _MILLIMETRES:
        raise InputError(f"{path}: its distances are in {unit!r}; state them in mm")
    stack = from_array(path, sinogram)
    stack.settings = {ours: float(given[theirs]) * _MILLIMETRES[unit] for ours, theirs in wanted.items()}
    stack.settings |= {"beam": "fan", "values": "line-integral", "angles_deg": np.ravel(given["angles"]).tolist()}
    return stack


def _axes(dataset: Any) -> list[str] | None:
    """From an attribute such as "theta:y:x"."""
    names = _text(dataset.attrs.get("axes", "")).split(":")
    axes = [{"y": "row", "x": "column"}.get(name.strip(), "view") for name in names]
    return axes if len(set(axes)) == dataset.ndim else None


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()
