"""Reads the table [correlation]. A matrix is stored as its pairs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.cells import is_meant_as_number
from bss_hpc.core.csv_header import columns_named
from bss_hpc.core.layout import element_names
from bss_hpc.core.spelling import listed, quote, suggest
from bss_hpc.core.spreadsheet import Sheet, no_header, read_sheet
from bss_hpc.job import values
from bss_hpc.job.inputs import Statement
from bss_hpc.job.keys import read_table
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import Correlation

ROUNDING = 1e-6  # how far a matrix may be from symmetric, and its diagonal from 1


def read_correlation(
    table: Any, statements: Mapping[str, Statement], folder: Path, mistakes: Mistakes
) -> Correlation | None:
    """Return the table with its valid pairs of valid inputs, or None if there are none."""
    before = len(mistakes)
    entries = read_table(Correlation, table, "correlation", mistakes)
    where, names = "correlation.pairs", list(entries.pop("names", ()))
    if (matrix := entries.pop("matrix", None)) is not None and len(mistakes) == before:
        with mistakes.at(where := "correlation.matrix"):
            if "pairs" in entries:
                raise ValueError("give pairs or matrix, not both")
            entries["pairs"], mistakes.notes[where] = _pairs_of(matrix, names, statements, folder)
    elif len(mistakes) == before and "pairs" not in entries:
        mistakes.add(where, 'it is missing; write pairs = [["a", "b", 0.3]], or give a matrix')
    elif len(mistakes) == before and names:
        mistakes.add("correlation.names", "only a matrix has names; remove them")
    good: dict[frozenset[str], tuple[str, str, float]] = {}
    for first, second, value in entries.get("pairs", ()):
        try:
            _check_pair(first, second, value, statements)
            if good.get(frozenset((first, second)), (0, 0, value))[2] != value:
                raise ValueError("the pair is given twice, with two values; keep one")
            if all(statements[name.partition("[")[0]] for name in (first, second)):
                good.setdefault(frozenset((first, second)), (first, second, value))
        except ValueError as error:
            mistakes.add(where, f"{first[:64]} and {second[:64]}: {error}")
            if len(mistakes) > 200:
                break
    return replace(Correlation(**entries), pairs=tuple(good.values())) if good else None


def _check_pair(first: str, second: str, value: float, statements: Mapping[str, Statement]) -> None:
    """Raise ValueError unless these two inputs can be given this correlation."""
    for written in first, second:
        name, bracket, element = written.partition("[")
        if name not in statements:
            raise ValueError(f"{quote(name)} is not an input; {suggest(name, statements)}")
        count = statements[name].get("count", 0)
        if "field" in statements[name]:
            raise ValueError(
                f"{name} is a field, which only its kernel correlates; remove the pair"
            )
        if count and not (
            re.fullmatch(r"[1-9][0-9]{0,3}\]", element) and int(element[:-1]) <= count
        ):
            raise ValueError(f"{name} is a list; name an element, {name}[1] to {name}[{count}]")
        if bracket and not count and statements[name]:
            raise ValueError(f"{name} is no list; name it without an element")
        if (kind := statements[name].get("distribution")) in ("constant", "seed"):
            raise ValueError(f"{name} is a {kind}, which has no correlation; remove the pair")
    if first == second:
        raise ValueError("a pair needs two different inputs")
    if not -1 < value < 1:
        raise ValueError(f"a correlation must lie strictly between -1 and 1, not at {value:g}")


def _pairs_of(
    matrix: Any, names: list[str], statements: Mapping[str, Statement], folder: Path
) -> tuple[list[tuple[str, str, float]], list[str]]:
    """Return the nonzero pairs of a matrix, and notes on its CSV if it came from one.

    A CSV or a DataFrame brings its own names. Otherwise the rows are `names`, or else all the
    uncertain inputs.
    """
    uncertain = [
        each
        for name, statement in statements.items()
        if statement.get("distribution") not in ("constant", "seed")
        for each in (element_names(name, statement["count"]) if "count" in statement else [name])
    ]
    if values.is_path(matrix):
        path = values.existing(values.path(matrix), folder)
        headings, matrix, notes = _read_matrix(path, uncertain)
    else:
        (headings, matrix), notes = _labelled(matrix), []
    if names and headings and names != headings:
        raise ValueError(f"its own header is {listed(headings)}; remove names")
    names = headings or names or uncertain
    if len(set(names)) < len(names):
        raise ValueError("a name is given twice; keep one")
    rows = np.asarray(matrix) if hasattr(matrix, "__array__") else matrix
    table = [values.number_list(row) for row in rows] if values.is_list(rows) else []
    if [len(row) for row in table] != [len(names)] * len(names):
        raise ValueError(
            f"it needs {len(names)} rows of {len(names)} numbers, for {listed(names)}; or give "
            "names, if it is over other inputs"
        )
    square = np.array(table)
    if np.abs(square.diagonal() - 1).max() > ROUNDING:
        raise ValueError(
            "its diagonal must be 1: it holds correlations, not covariances, and rows that "
            "have no names are in the order of its columns"
        )
    for i, j in np.argwhere(np.abs(square - square.T) > ROUNDING)[:1]:
        raise ValueError(
            f"it is not symmetric: {names[i]} and {names[j]} have {square[i, j]:g} and "
            f"{square[j, i]:g}"
        )
    pairs = [(names[i], names[j], float(square[i, j])) for i, j in np.argwhere(np.triu(square, 1))]
    if len(pairs) > values.MAX_ITEMS:
        raise ValueError(f"it correlates over {values.MAX_ITEMS:,} pairs; use a field")
    return pairs, notes


def _labelled(matrix: Any) -> tuple[list[str], Any]:
    """Return a DataFrame's names, and the frame with its rows in the order of its columns.

    The names may be on either axis. Any other matrix is returned as it is, with no names.
    """
    if not hasattr(matrix, "columns"):
        return [], matrix
    axes = [list(getattr(matrix, axis, ())) for axis in ("index", "columns")]
    down, across = ([each for each in axis if isinstance(each, str)] for axis in axes)
    if not (down or across) and any(axis != sorted(axis) for axis in axes):
        raise ValueError("its labels are numbers out of order; label it with the inputs' names")
    if not (down and across):
        return down or across, matrix
    if sorted(down) != sorted(across):
        raise ValueError(f"its rows are {listed(down)}, but its columns {listed(across)}")
    return across, matrix.loc[across]


def _read_matrix(path: Path, uncertain: list[str]) -> tuple[list[str], Array, list[str]]:
    """Return the names in a CSV's header, its matrix in their order, and notes on the file.

    An empty cell takes its mirror image, since a spreadsheet fills only one triangle.
    """
    with values.reading():
        sheet = read_sheet(path, uncertain)
        places = sheet.find(uncertain)
        if not places:
            raise no_header(path, uncertain)
        names, columns = list(places), list(places.values())
        remarks = [i for i, row in enumerate(sheet.rows) if not any(map(is_meant_as_number, row))]
        sheet = sheet.without(remarks if len(sheet.rows) > len(names) else [], "no number")
        if len(sheet.rows) != len(names):
            raise ValueError(
                f"it has {len(sheet.rows)} rows, but its header names {len(names)} of the "
                f"uncertain inputs: {listed(names)}"
            )
        sheet = sheet.only(_row_order(sheet, names, columns))
        rows = [row + [""] * (len(sheet.headings) - len(row)) for row in sheet.rows]
        for (i, own), (j, other) in product(enumerate(columns), repeat=2):
            rows[i][other] = rows[i][other] or rows[j][own]
        return names, replace(sheet, rows=rows).numbers(columns), sheet.notes


def _row_order(sheet: Sheet, names: list[str], columns: list[int]) -> list[int]:
    """Return the place of each name's row, by the rows' labels if a column has the names."""
    for column in sorted(set(range(len(sheet.headings))) - set(columns)):
        places = columns_named(labels := sheet.cells(column), names)
        if len(places) == len(names):
            return [places[name][0] for name in names]
        if any(found != [names.index(name)] for name, found in places.items()):
            raise ValueError(f"its rows are {listed(labels)}, but its columns {listed(names)}")
    return list(range(len(names)))
