"""A stack of views that is too large to hold."""

from __future__ import annotations

import tempfile

import numpy as np

from monai_blurct.errors import InputError


class ViewSpool:
    """(view, row, column) in a temporary file, indexed by one view or by ``[:, row]``."""

    def __init__(self, views: int, rows: int, columns: int) -> None:
        self.views, self.rows, self.columns = views, rows, columns
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    def __getitem__(self, index: int | tuple[slice, int]) -> np.ndarray:
        starts, lines = self._lines(index)
        values = np.empty((len(starts), lines * self.columns), np.float32)
        for start, part in zip(starts, values, strict=True):
            self._file.seek(4 * self.columns * start)
            self._file.readinto(part.data)
        return values.reshape(-1, self.columns)

    def __setitem__(self, index: int | tuple[slice, int], values: np.ndarray) -> None:
        starts, _ = self._lines(index)
        for start, part in zip(starts, np.ascontiguousarray(values, np.float32).reshape(len(starts), -1), strict=True):
            self._file.seek(4 * self.columns * start)
            if self._file.write(part.data) != part.nbytes:
                raise InputError(f"{tempfile.gettempdir()}: it has no room for the scan; set TMPDIR to a larger disk")

    def __del__(self) -> None:
        self._file.close()

    def _lines(self, index: int | tuple[slice, int]) -> tuple[range, int]:
        if isinstance(index, tuple):
            return range(index[1], self.views * self.rows, self.rows), 1
        return range(index * self.rows, index * self.rows + 1), self.rows
