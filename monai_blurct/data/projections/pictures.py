"""TIFF and PNG files, and folders of them."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from monai_blurct.data.projections.binary import StoredArray
from monai_blurct.data.projections.raw import RawStack, check_stack_size, from_array, reading
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
PICTURE_ENDINGS = (".tif", ".tiff", ".png")
# A minus is a sign where it cannot be a separator; a point is a decimal one unless there are several.
_NUMBER = re.compile(r"(?:(?<![^_ =(])-)?(?:(?<![\d.])\d+\.\d+(?![\d.])|\d+)")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_ROLES = {
    "flats": {"flat", "flats", "flatfield", "white", "bright", "air", "ff", "io", "ob", "openbeam", "ref", "gain"},
    "darks": {"dark", "darks", "darkfield", "black", "df", "di"},
}


def open_picture(path: Path, closing: ExitStack, axes: Sequence[str] | None = None) -> RawStack:
    """The pages of a TIFF file are views. A single image is a sinogram."""
    if path.suffix.lower() == ".png":
        return from_array(path, read_picture(path), axes)
    tiff = closing.enter_context(tifffile.TiffFile(path))
    series, pages = tiff.series[0], tiff.pages
    shape = tuple(n for n in series.shape if n > 1) if series.ndim > 3 else series.shape
    check_stack_size((1, *pages.first.shape[:2]), path)
    claimed = int((tiff.imagej_metadata or {}).get("images", 0))
    if len(tiff.series) == 1 and len(shape) == 3 and series.dataoffset is not None and not series.axes.endswith("S"):
        # ImageJ lists only the first page of a large stack, so the pixels are found by their offset.
        dtype = np.dtype(tiff.byteorder + series.dtype.char)
        return from_array(path, StoredArray(path, series.dataoffset, shape, dtype, closing), axes)
    if claimed > len(pages) or _ends_early(tiff):
        raise InputError(f"{path}: the file is truncated after {len(pages)} pages; copy it again")
    if len(pages) == 1:
        return from_array(path, series.asarray() if tiff.is_shaped and series.ndim == 3 else read_picture(path), axes)
    stack = RawStack(path, (len(pages), *pages.first.shape[:2]), lambda view: _grey(pages[view].asarray(), path))
    return from_array(path, np.stack([stack.read(page) for page in range(len(stack))]), axes) if axes else stack


def open_folder(folder: Path, with_references: bool = True) -> RawStack:
    """The numbered pictures, in the order of their numbers, with flats and darks that are named so."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in picture_names(folder):
        groups[_NUMBER.sub("#", Path(name).stem) + Path(name).suffix.lower()].append(name)
    if not groups:
        raise InputError(f"{folder}: it holds no TIFF or PNG files; give the folder of the projections, or their file")
    if not with_references:
        return _stack(folder, [name for names in groups.values() for name in names])
    main = max(groups, key=lambda pattern: len(groups[pattern]))
    references: dict[str, list[str]] = defaultdict(list)
    for pattern in sorted(set(groups) - {main}):
        words = _words(pattern) - _words(main)
        if role := next((role for role in ("darks", "flats") if words & _ROLES[role]), None):
            references[role] += groups[pattern]
        elif len(groups[pattern]) > max(3, len(groups[main]) // 20) or len(groups[main]) == 1:
            raise InputError(
                f"{folder}: it holds pictures named {main} ({len(groups[main])}) and {pattern} "
                f"({len(groups[pattern])}); "
                "keep one scan in a folder, and name its flats and darks flat… and dark…"
            )
        else:
            logger.warning("Left out %s, which is not named like the projections.", ", ".join(groups[pattern]))
    stack = _stack(folder, groups[main])
    for role, names in references.items():
        setattr(stack, role, _stack(folder, names))
    for inner in sorted(entry for entry in folder.iterdir() if entry.is_dir()):
        role = next((role for role in _ROLES if inner.name.lower() in _ROLES[role] and role not in references), None)
        if role and picture_names(inner):
            setattr(stack, role, open_folder(inner, with_references=False))
    return stack


def picture_names(folder: Path) -> list[str]:
    files = (entry for entry in folder.iterdir() if entry.suffix.lower() in PICTURE_ENDINGS and entry.is_file())
    return sorted(file.name for file in files if not file.name.startswith("."))


def read_picture(path: Path) -> np.ndarray:
    with reading(path):
        if path.suffix.lower() == ".png":
            content = path.read_bytes()
            if content[12:16] == b"IHDR":
                check_stack_size((1, int.from_bytes(content[20:24]), int.from_bytes(content[16:20])), path)
            return _grey(imagecodecs.png_decode(content), path)
        with tifffile.TiffFile(path) as tiff:
            if sum(not page.subfiletype & 1 for page in tiff.pages[:3]) > 1:
                raise InputError(f"{path}: it has several pages, where one image is expected; give this file alone")
            check_stack_size((1, *tiff.pages.first.shape[:2]), path)
            return _grey(tiff.pages.first.asarray(), path)


def _stack(folder: Path, names: list[str]) -> RawStack:
    found = {name: [float(number) for number in _NUMBER.findall(Path(name).stem)] for name in names}
    ordered = sorted(names, key=lambda name: (found[name], name))
    shape = (len(names), *read_picture(folder / ordered[0]).shape)
    varying = [field for field in zip(*(found[name] for name in ordered), strict=False) if len(set(field)) > 1]
    numbers = varying[0] if len(varying) == 1 else ()
    return RawStack(folder, shape, lambda view: read_picture(folder / ordered[view]), names=ordered, numbers=numbers)


def _words(pattern: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(pattern)}


def _grey(image: np.ndarray, path: Path) -> np.ndarray:
    if image.ndim == 3 and (image.shape[2] == 2 or (image[..., :3] == image[..., :1]).all()):
        return image[..., 0]
    if image.ndim != 2:
        raise InputError(f"{path}: it is a colour picture; save the raw grey values")
    return image


def _ends_early(tiff: tifffile.TiffFile) -> bool:
    """tifffile stops quietly at a page that lies past the end of the file."""
    position = tiff.pages.next_page_offset
    tiff.filehandle.seek(position or 0)
    return position is None or any(tiff.filehandle.read(tiff.tiff.offsetsize))
