"""The table of outputs that `tell` is given, and its checks against what was asked and told."""

import csv
import io
import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.cells import is_number, is_rounded, readings
from bss_hpc.core.errors import JobError
from bss_hpc.core.event import Outputs
from bss_hpc.core.layout import element_names
from bss_hpc.core.spelling import quote
from bss_hpc.core.spreadsheet import Sheet, refuse
from bss_hpc.core.summary_rows import NAME
from bss_hpc.job import Job
from bss_hpc.runner.call_table import read_call_table
from bss_hpc.simulators.base import CallError
from bss_hpc.simulators.external import ID
from bss_hpc.store.reading import Snapshot

FAILED = re.compile(r"(?i)failed|[+-]?(nan|inf(inity)?)")
# A tool may round an input to this relative precision, and then print more digits.
SINGLE_PRECISION = 1e-6
# The relative change of an output that a spreadsheet saves again, with at least six digits.
SAVED_AGAIN = 1e-5

Answer = Outputs | CallError


@dataclass(frozen=True)
class ToldRow:
    """A row's number in the file, and its text under each heading that was asked for."""

    number: int
    cells: dict[str, str]


class ToldTable:
    """A table of outputs, given as a CSV's path or as columns by name.

    `inputs` holds the inputs of every point that was asked, by column and in the order of the ids.
    """

    def __init__(self, table: Any, job: Job, inputs: dict[str, Array]) -> None:
        is_file = isinstance(table, str | os.PathLike)
        path, text = (Path(table), None) if is_file else (Path("the table"), _as_csv(table))
        self.inputs, self.needs = inputs, list(job.event.outputs)
        sheet, columns = read_call_table(path, [ID], [*inputs, "status"], self.needs, text)
        kept = {*self.needs, *job.simulator.outputs}
        outputs = {name: own for name, own in columns.outputs.items() if name in kept}
        self.columns = replace(columns, outputs=outputs)
        self.sheet = self._only_calls(sheet)

    def _only_calls(self, sheet: Sheet) -> Sheet:
        """Return the table without its rows of remarks and summaries."""
        outputs = [column for own in self.columns.outputs.values() for column in own]
        read, others = {*self.columns.named.values(), *outputs}, []
        for place, label in enumerate(sheet.cells(self.columns.named[ID])):
            cells = (cell for k, cell in enumerate(sheet.rows[place]) if k in read)
            is_call = re.search("[0-9]", label) or any(map(is_number, cells))
            if not is_call or NAME.fullmatch(label):
                others.append(place)
        return sheet.without(others, "no call's id")

    def news(self, run: Snapshot, open_ids: Collection[int]) -> dict[int, Answer]:
        """Return the new answers by id, without rows that only repeat a known answer.

        Raises JobError with a line for each row that is wrong.
        """
        news: dict[int, Answer] = {}
        known: dict[int | None, tuple[Outputs, str]] = {}
        calls = {call.id: call for call in run.journal(with_coarse=True)}
        for number, call in calls.items():
            # A failed call may be told again for as long as the run has not used it.
            if number not in open_ids and (call.status == "ok" or call.step < run.record.steps):
                known[number] = call.named, "was told before"
        mistakes = []
        for row, answer in self._answers():
            outputs = {} if isinstance(answer, CallError) else answer
            try:
                number = self._id_of(row)
                if number in known:
                    self._compare(number, outputs, *known[number])
                    continue
                known[number] = outputs, f"stands in row {row.number} too"
                if outputs or number in open_ids or number not in calls:
                    news[number] = answer
            except ValueError as error:
                mistakes.append(f"row {row.number}: {error}")
        refuse(self.sheet.path, mistakes)
        return news

    def _answers(self) -> Iterator[tuple[ToldRow, Answer]]:
        """Yield each row with its outputs, or with its failure."""
        sheet, named = self.sheet, self.columns.named
        rows = [row + [""] * (len(sheet.headings) - len(row)) for row in sheet.rows]
        errors = [self._error(row) for row in rows]
        good = sheet.only([place for place, error in enumerate(errors) if not error])
        calls = iter(self.columns.read(good, [], self.needs)[1])
        for number, row, error in zip(sheet.row_numbers, rows, errors, strict=True):
            cells = {name: row[column] for name, column in named.items()}
            yield ToldRow(number, cells), error or next(calls)

    def _error(self, row: list[str]) -> CallError | None:
        """Return the failure that a row reports, or None if it has all the needed outputs."""
        status = self.columns.named.get("status")
        if status is not None and FAILED.fullmatch(row[status]):
            return CallError("it was told as failed")
        for name in self.needs:
            cells = [row[column] for column in self.columns.outputs[name]]
            if not any(cells) or any(map(FAILED.fullmatch, cells)):
                return CallError(f"its {name} was told as {'failed' if any(cells) else 'empty'}")
        return None

    def _id_of(self, row: ToldRow) -> int:
        """Return the id of a row. Raises ValueError if it is unknown or ambiguous.

        Any inputs in the row must be those that were asked under that id. This catches a row of
        another run, and columns that were sorted separately.
        """
        text, count = row.cells[ID], len(next(iter(self.inputs.values())))
        ids = [int(n) for n in readings(text).values() if n.is_integer() and 1 <= n <= count]
        if not ids:
            raise ValueError(
                f"the id {quote(text)} is unknown, since ask has given out {count:,} points; mend "
                "it, or remove the row"
            )
        if ids[0] != ids[-1]:
            raise ValueError(
                f"the id {text} may be {min(ids)} or {max(ids)}; write its digits alone"
            )
        for name in (name for name in row.cells if name in self.inputs):
            asked, found = self.inputs[name][ids[0] - 1], readings(row.cells[name]).values()
            if found and not any(is_rounded(each, asked, SINGLE_PRECISION) for each in found):
                raise ValueError(
                    f"its {name} is {row.cells[name]}, but id {ids[0]} was asked at {asked:.9g}; "
                    "see that the row is of this run, and that it has kept its id"
                )
        return ids[0]

    def _compare(self, number: int, new: Outputs, old: Outputs, where: str) -> None:
        """Raise ValueError if the new outputs of a point differ from those already known."""
        for name in self.needs:
            then, now = (np.ravel(each.get(name, [])).tolist() for each in (old, new))
            if len(then) != len(now) or not all(map(_is_same, then, now)):
                raise ValueError(
                    f"id {number} {where}, with {_shown(name, then)}, and here has "
                    f"{_shown(name, now)}; a point takes one answer, so remove this row"
                )


def _is_same(first: float, second: float) -> bool:
    """Return whether two numbers are equal, but for the rounding of a spreadsheet."""
    close = abs(first - second) <= SAVED_AGAIN * abs(first)
    return close and (is_rounded(first, second) or is_rounded(second, first))


def _shown(name: str, numbers: list[float]) -> str:
    if not numbers:
        return "a failed call"
    return f"{name} = {quote(numbers if numbers[1:] else numbers[0])}"


def _as_csv(table: Any) -> str:
    """Return columns from Python as the text of a CSV, so that they are checked as a file is.

    A list output is an array (n, k), or n lists.
    """
    if not hasattr(table, "keys"):
        raise JobError('tell takes a CSV\'s path, or columns such as {"id": [1], "output": [0.5]}')
    columns: dict[str, list[str]] = {}
    if not isinstance(table, Mapping) and ID not in table and hasattr(table, "reset_index"):
        table = table.reset_index()  # a data frame may be indexed by id
    for name in table:
        cells = list(table[name]) if np.iterable(table[name]) else [table[name]]
        cells = [table[name]] if isinstance(table[name], str) else cells
        lists = [list(cell) if np.ndim(cell) else [cell] for cell in cells]
        if any(np.ndim(cell) for cell in cells):
            for place, column in enumerate(element_names(name, max(map(len, lists)))):
                columns[column] = [_text(own[place]) if own[place:] else "" for own in lists]
        else:  # here NaN is how a data frame leaves a cell empty
            columns[str(name)] = [re.sub("^nan$", "", _text(cell)) for cell in cells]
    if len({*map(len, columns.values())}) > 1:
        lengths = ", ".join(f"{name} has {len(cells)}" for name, cells in columns.items())
        raise JobError(f"The table's columns must be equally long, but {lengths[:400]}.")
    text = io.StringIO()
    csv.writer(text).writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()


def _text(cell: Any) -> str:
    if cell is None or str(cell) == "<NA>":
        return ""
    return repr(float(cell)) if isinstance(cell, np.floating) else str(cell)
