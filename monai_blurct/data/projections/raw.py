"""A stack of images in any format, read one at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from monai_blurct.errors import InputError
from monai_blurct.tomography.geometry import MAX_DETECTOR_PX, MAX_VIEWS

STANDARD_AXES = ("view", "row", "column")


@dataclass
class RawStack:
    """Values as they are stored. ``shape`` is (views, rows, columns); pairs in mm are (column, row)."""

    path: Path
    shape: tuple[int, ...]
    image: Callable[[int], np.ndarray]
    pixel_mm: tuple[float, float] | None = None
    centre_mm: tuple[float, float] | None = None
    """Where a MetaImage or NRRD header puts the middle of the detector."""
    flips: tuple[bool, bool] = (False, False)
    """Whether that header's axes run backwards."""
    names: Sequence[str] = ()
    numbers: Sequence[float] = ()
    """The one number that differs between the names, if there is one."""
    settings: dict[str, Any] = field(default_factory=dict)
    """What the file says of its geometry, in the keys of a geometry file."""
    flats: RawStack | None = None
    darks: RawStack | None = None
    is_sinogram: bool = False
    """Whether the file holds one 2D array."""

    def __post_init__(self) -> None:
        check_stack_size(self.shape, self.path)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, view: int) -> np.ndarray:
        name = self.path / self.names[view] if self.names else self.path
        with reading(name):
            image = self.image(view)
        if image.shape != self.shape[1:]:
            raise InputError(
                f"{name}: view {view + 1} has {_size(image.shape)} pixels and the first {_size(self.shape[1:])}; "
                "keep only the projections of one scan together"
            )
        if image.dtype.kind not in "iuf":
            raise InputError(f"{name}: it holds {image.dtype} values, not grey levels; save the raw numbers")
        return image


def from_array(path: Path, array: Any, axes: Sequence[str] | None = None) -> RawStack:
    """Of anything that slices like numpy. A 2D array is a sinogram, (view, column)."""
    if len(array.shape) not in (2, 3):
        raise InputError(f"{path}: its array has the shape {array.shape}; save (view, row, column) or (view, column)")
    standard = STANDARD_AXES if len(array.shape) == 3 else ("view", "column")
    axes = tuple(axes or standard)
    if sorted(axes) != sorted(standard):
        raise InputError(f"{path}: its array has {len(standard)} axes, so array_axes must order {', '.join(standard)}")
    sizes, others = dict(zip(axes, array.shape, strict=True)), [axis for axis in axes if axis != "view"]

    def image(view: int) -> np.ndarray:
        values = np.asarray(array[(slice(None),) * axes.index("view") + (view,)])
        return np.atleast_2d(values.T if others == ["column", "row"] else values)

    return RawStack(
        path, tuple(int(sizes.get(axis, 1)) for axis in STANDARD_AXES), image, is_sinogram=len(standard) == 2
    )


def check_stack_size(shape: Sequence[int], path: Path) -> None:
    if min(shape) < 1 or shape[0] > MAX_VIEWS or max(shape[1:]) > MAX_DETECTOR_PX:
        raise InputError(
            f"{path}: it claims {shape[0]} views of {_size(shape[1:])} pixels, and the limits are 1 to {MAX_VIEWS} "
            f"views and {MAX_DETECTOR_PX} pixels a side; check the file"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:200]
        raise InputError(f"{path}: the file is truncated, damaged or unreadable ({cause}); copy it again") from error


def _size(rows_and_columns: Sequence[int]) -> str:
    return " x ".join(str(n) for n in rows_and_columns[::-1])
