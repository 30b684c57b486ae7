"""A CSV as spreadsheets save it: any encoding, separator and decimal mark, under any title."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import closest, quote
from bss_hpc.core.text import composed, read_text

MAX_FILE = 50_000_000  # bytes
TITLE_ROWS = 200  # how far down the header is looked for
SHOWN = 10  # mistakes
SEPARATORS = ",;\t|"
NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?[0-9])(?P<whole>[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+|[0-9]*)"
        rf"(?:\{mark}(?P<fraction>[0-9]*))?(?:[eEdD](?P<exponent>[+-]?[0-9]+))?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet counts them
    cells: dict[str, str]


@dataclass(frozen=True)
class Sheet:
    """The rows under the header, with the columns that were asked for and found."""

    path: Path
    separator: str
    columns: tuple[str, ...]
    rows: list[Row]

    def numbers(self, rows: Sequence[Row], columns: Sequence[str]) -> Array:
        """(rows, columns). Raises JobError, with the row and column of each cell that is no number.

        Whether 1,234 is near one or near a thousand is told by the cells that leave no doubt.
        """
        readings = [[_readings(row.cells[name]) for name in columns] for row in rows]
        marks = {mark for row in readings for cell in row if len(cell) == 1 for mark in cell}
        values, mistakes = np.empty((len(rows), len(columns))), []
        for i, row in enumerate(rows):
            for j, name in enumerate(columns):
                try:
                    values[i, j] = self._choose(row.cells[name], readings[i][j], marks)
                except ValueError as error:
                    mistakes.append(f"row {row.number}, column {name}: {error}")
        _refuse(self.path, mistakes)
        return values

    def _choose(self, text: str, readings: dict[str, float], marks: set[str]) -> float:
        if not text:
            raise ValueError("the cell is empty; fill it, or remove the row")
        if not readings:
            raise ValueError(f"{quote(text)} is not a number; mend it, or remove the row")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(marks) == 1:
            return readings[min(marks)]
        usual = "," if self.separator == ";" else "."
        if not marks and usual in text:
            return readings[usual]
        raise ValueError(
            f"{quote(text)} may be {readings['.']:g} or {readings[',']:g}; "
            "save the numbers with one decimal mark and no thousands separator"
        )


def read_sheet(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Sheet:
    """Raises JobError for a missing column, or a row that does not fit the header."""
    text, names = read_text(path, MAX_FILE), [*required, *optional]
    separator, header = _find_header(path, text, names)
    places = _places(header.cells, names)
    mistakes = [
        f"row {header.number}, the header, has {_lack(name, header.cells, names)}"
        for name in required
        if name not in places
    ] + [
        f"row {header.number}, the header, has the column {name} twice; keep one"
        for name, found in places.items()
        if len(found) > 1
    ]
    _refuse(path, mistakes)
    rows, width = [], len(header.cells)
    for line in _lines(path, text, separator):
        if line.number <= header.number or line.cells == header.cells:
            continue
        if len(line.cells) > width and line.width > header.width:
            mistakes.append(
                f"row {line.number}, column {width + 1}: the header ends before it; if the numbers "
                "have decimal commas, separate the columns by semicolons"
            )
        cells = line.cells + [""] * (width - len(line.cells))
        rows.append(Row(line.number, {name: cells[found[0]] for name, found in places.items()}))
    _refuse(path, mistakes)
    return Sheet(path, separator, tuple(places), rows)


@dataclass(frozen=True)
class _Line:
    number: int
    cells: list[str]
    width: int  # with the empty cells at its end


def _lines(path: Path, text: str, separator: str, strict: bool = True) -> Iterator[_Line]:
    """Without the empty ones, the comments, and the empty cells at a line's end."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, written in enumerate(reader, 1):
            cells = [_clean(cell) for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("# "):
                yield _Line(number, cells, len(written))
    except csv.Error:
        if strict:
            raise JobError(
                f"{path}: row {number + 1}: a cell has no end; check its quotes"
            ) from None


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\ufeff]", "", cell))
        cell = composed(cell).replace("−", "-")
    # A spreadsheet is told to take a cell as text by 'so, or by ="so".
    return re.sub(r'^(?:\'|="(.*)"$)', r"\1", cell.strip())


def _find_header(path: Path, text: str, names: Sequence[str]) -> tuple[str, _Line]:
    """The first line that has the most of the names, under any of the separators."""
    # NumPy's savetxt writes the header as a comment.
    start = re.sub(r"(?m)^# +", "", text[:1_000_000])
    candidates = [
        (separator, line)
        for separator in SEPARATORS
        for line in islice(_lines(path, start, separator, strict=False), TITLE_ROWS)
    ]
    best = max(candidates, key=lambda each: len(_places(each[1].cells, names)), default=None)
    if best is None or not _places(best[1].cells, names):
        raise JobError(f"{path}: it has no header; its first row must be {','.join(names)[:400]}")
    return best


def _places(header: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns of each name. Letter case counts only between names that differ by it alone."""
    exact, folded = set(names), dict[str, list[str]]()
    for name in names:
        folded.setdefault(name.casefold(), []).append(name)
    places: dict[str, list[int]] = {}
    for column, cell in enumerate(header):
        alike = folded.get(cell.casefold(), [])
        if cell in exact or len(alike) == 1:
            places.setdefault(cell if cell in exact else alike[0], []).append(column)
    return places


def _lack(name: str, header: list[str], names: Iterable[str]) -> str:
    taken = {each.casefold() for each in names}
    guess = closest(name, (cell for cell in header if cell.casefold() not in taken))
    return f"no column {name}; " + (f"if {quote(guess)} is it, rename it" if guess else "add it")


def _readings(text: str) -> dict[str, float]:
    """The cell's value under each decimal mark that gives it one."""
    readings = {}
    for mark, pattern in NUMBERS.items():
        if match := pattern.fullmatch(text):
            digits = re.sub("[^0-9]", "", match["whole"])
            if match["exponent"] and digits != match["whole"]:
                continue  # no one groups thousands before an exponent
            value = float(f"0{digits}.{match['fraction'] or 0}e{match['exponent'] or 0}")
            if math.isfinite(value):
                readings[mark] = -value if text.startswith("-") else value
    return readings


def _refuse(path: Path, mistakes: list[str]) -> None:
    if len(mistakes) == 1:
        raise JobError(f"{path}: {mistakes[0]}")
    if mistakes:
        more = [f"and {len(mistakes) - SHOWN:,} more"] if len(mistakes) > SHOWN else []
        lines = [f"{path} has {len(mistakes):,} mistakes:", *mistakes[:SHOWN], *more]
        raise JobError("\n  ".join(lines))
