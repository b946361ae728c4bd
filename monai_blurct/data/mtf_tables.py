"""MTF tables as spreadsheets and people save them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monai_blurct.errors import InputError
from monai_blurct.physics.mtf import MTF
from monai_blurct.text_files import read_text

MAX_LINES = 20_000
_PER_MM = {"mm": 1.0, "cm": 0.1}
_UNIT = re.compile(
    r"(?:/|(?<![a-z])(?:per|pro|par|lp|cycles|cyc?)[\s_.-]*)\s*(mm|cm|milli|centi|px|pix)"
    r"|(?<![a-z])(mm|cm)\s*(?:\^|\*\*)?\s*[({]?-\s*1"
)
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d+)?|\d+\.|[.,]\d+)(?:e[+-]?\d+)?)\s*(%|(?:lp|cycles|\s)\s*/\s*[mc]m)?")
_FREQUENCY_TITLE = re.compile(r"fr[eé][qck]|^(f|u|x|k)\b")
_VALUE_TITLE = re.compile(r"mtf|ttf|modula")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric_columns(self) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))


def read_mtf_table(path: Path, unit: str | None = None, column: str | None = None) -> MTF:
    """Read columns (or two rows) of frequency and MTF.

    Args:
        unit: the frequency's unit, such as "lp/cm", where the file does not state it.
        column: the title of the MTF's column, where there are several.
    """
    content = read_text(path, any_code_page=True)
    try:
        if content.startswith("PK\x03\x04") or "\0" in content:
            raise InputError("it is not a text file; save the sheet as CSV")
        return _curve(_rows(content), unit, column, path.stem)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error


def _rows(content: str) -> list[_Row]:
    """Split by the separator that gives the most rows of numbers. The comma comes last, as it may be a decimal one."""
    plain = unicodedata.normalize("NFKC", content).casefold().replace("\u2212", "-")
    lines = re.sub("[\u200b-\u200f\ufeff]", "", plain).splitlines()
    if len(lines) > MAX_LINES:
        raise InputError(f"it has more than {MAX_LINES} lines; keep the MTF's table only")

    def split(separator: str) -> list[_Row]:
        rows = []
        for number, line in enumerate(lines, start=1):
            if separator == " ":
                # A unit belongs to the number or title before it.
                cells = re.split(r"\s+(?![\s%(\[]|(?:lp|cycles)/)", line.strip().lstrip("#").strip())
            else:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            cells = [cell.strip().removeprefix("=").strip("\"'“”„ ") for cell in cells]
            if any(cells):
                # A commented line may name the unit, but holds no data.
                rows.append(_Row(number, [f"#{cell}" for cell in cells] if line.lstrip()[:1] == "#" else cells))
        return rows

    def numeric_rows(rows: list[_Row]) -> int:
        return sum(len(row.numeric_columns()) >= 2 for row in rows)

    rows = max(map(split, "\t;|: ,"), key=numeric_rows)
    wide = [row for row in rows if len(row.numeric_columns()) > 2]
    if numeric_rows(rows) == len(wide) == 2:
        columns = [[row.cell(column) for row in wide] for column in range(max(len(row.cells) for row in wide))]
        return [row for row in rows if row.line < wide[0].line] + [_Row(wide[0].line, c) for c in columns if any(c)]
    if numeric_rows(rows) < 3:
        raise InputError("it holds no table; give at least three rows of frequency and MTF")
    return rows


def _curve(rows: list[_Row], unit: str | None, column: str | None, name: str) -> MTF:
    numeric = Counter(row.numeric_columns() for row in rows if len(row.numeric_columns()) >= 2).most_common(1)[0][0]
    first = next(index for index, row in enumerate(rows) if len(set(numeric) & set(row.numeric_columns())) >= 2)
    above, below = rows[:first], rows[first:]
    titles = [" ".join(row.cell(c).lstrip("# ") for row in _title_rows(above, numeric)).strip() for c in numeric]
    frequency_column, value_column = (numeric[index] for index in _choose_columns(titles, column))
    last = max(index for index, row in enumerate(below) if frequency_column in row.numeric_columns())
    # A first row whose MTF is mistyped must not pass for a title.
    if above and frequency_column in above[-1].numeric_columns() and not _units(above[-1].cell(frequency_column)):
        below, last = [above[-1], *below], last + 1

    points: dict[float, float] = {}
    for row in below[: last + 1]:
        frequency, value = (_NUMBER.fullmatch(row.cell(c)) for c in (frequency_column, value_column))
        if not row.numeric_columns():
            if _units(" ".join(row.cells)) - _units(" ".join(c for r in above for c in r.cells)):
                raise InputError(f"line {row.line} starts a table in another unit; keep one table")
            continue
        if not frequency or not value or max(row.numeric_columns()) > max(numeric):
            raise InputError(
                f"line {row.line} is not a frequency and an MTF ({' | '.join(row.cells)[:60]}); correct it"
            )
        at, level = (float(match[1].replace(",", ".")) for match in (frequency, value))
        level /= 100 if value[2] == "%" else 1
        if points.setdefault(at, level) != level:
            raise InputError(f"line {row.line} gives the frequency {at:g} a second MTF; keep one curve")

    in_cells = " ".join(row.cell(frequency_column) for row in below[: last + 1])
    stated = _units(f"{titles[numeric.index(frequency_column)]} {in_cells}")
    stated = stated or _units(" ".join(cell for row in rows for cell in row.cells))
    return _normalised({at * _frequency_scale(stated, unit): level for at, level in points.items() if at >= 0}, name)


def _title_rows(above: list[_Row], numeric: tuple[int, ...]) -> list[_Row]:
    """The last row that has a title in some later column, with the one before it if that row holds only units."""
    titled = [row for row in above if any(row.cell(column) for column in numeric[1:])]
    has_names = titled and any(_VALUE_TITLE.search(cell) or _FREQUENCY_TITLE.search(cell) for cell in titled[-1].cells)
    return titled[-1:] if has_names else titled[-2:]


def _choose_columns(titles: list[str], wanted: str | None) -> tuple[int, int]:
    indices = range(len(titles))
    frequencies = [i for i in indices if _units(titles[i]) or _FREQUENCY_TITLE.search(titles[i])]
    if len(titles) == 2 and wanted is None:
        return (1, 0) if frequencies == [1] and _VALUE_TITLE.search(titles[0]) else (0, 1)
    if wanted is None:
        values = [i for i in indices if _VALUE_TITLE.search(titles[i]) and i not in frequencies]
    else:
        values = [i for i in indices if titles[i] == wanted.strip().casefold()]
    if len(values) != 1 or len(frequencies) != 1 or not titles[-1]:
        raise InputError(
            f"it has {len(titles)} columns of numbers ({', '.join(map(repr, titles))}); keep frequency and one MTF, "
            "or name the MTF's with 'blurct calibrate phantom --column'. Decimal commas need semicolons between columns"
        )
    return frequencies[0], values[0]


def _units(words: str) -> set[str]:
    names = {"milli": "mm", "centi": "cm", "pix": "px"}
    return {names.get(first or second, first or second) for first, second in _UNIT.findall(words.casefold())}


def _frequency_scale(stated: set[str], option: str | None) -> float:
    if stated == {"px"}:
        raise InputError("its frequencies are per pixel; divide them by the pixel size, and title them lp/mm")
    stated = stated - {"px"}
    if option is not None:
        given = _units(option) or {option.strip().casefold()}
        if len(given) != 1 or not given <= _PER_MM.keys():
            raise InputError(f"the unit {option!r} is unknown; use lp/mm or lp/cm")
        if stated and not given <= stated:
            raise InputError(f"it states lp/{min(stated)}, which contradicts the unit {option}; correct one of them")
        stated = given
    if len(stated) != 1:
        raise InputError("the unit of its frequencies cannot be told; title them lp/mm or lp/cm, or pass --unit")
    return _PER_MM[min(stated)]


def _normalised(points: dict[float, float], name: str) -> MTF:
    if len(points) < 3:
        raise InputError("it holds no table; give at least three rows of frequency and MTF")
    frequency, values = np.array(sorted(points.items())).T
    # An MTF starts near 1, so percent cannot be mistaken for a fraction.
    values = values / 100 if values[0] > 20 else values
    if not (0.9 <= values[0] <= 1.1 if frequency[0] == 0 else 0.45 <= values[0] <= 2.5):
        raise InputError(f"its MTF starts at {values[0]:g}, not near 1 or 100%; check the columns, and normalise it")
    if not -0.2 <= values.min() <= 0.5 or values.max() > 4:
        raise InputError(
            f"its MTF runs from {values.min():g} to {values.max():g}; it must fall to 0.5 and stay below 4"
        )
    if frequency[0] > 0:
        frequency, values = np.r_[0, frequency], np.r_[1, values]
    return MTF(tuple(frequency.round(12)), tuple((values / values[0]).clip(min=0).round(12)), name)
