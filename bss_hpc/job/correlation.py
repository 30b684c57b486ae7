"""The table [correlation]. A matrix is kept as its pairs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.layout import element_names
from bss_hpc.core.spelling import listed, quote, suggest
from bss_hpc.core.spreadsheet import Row, read_sheet
from bss_hpc.job import values
from bss_hpc.job.inputs import Statement
from bss_hpc.job.keys import read_table
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import Correlation

ROUNDING = 1e-6  # between an entry and its mirror image, or the diagonal and 1


def read_correlation(
    table: Any, statements: Mapping[str, Statement], folder: Path, mistakes: Mistakes
) -> Correlation | None:
    """With only the pairs that are good, between inputs that are good. None if there is none."""
    before = len(mistakes)
    entries = read_table(Correlation, table, "correlation", mistakes)
    where, names = "correlation.pairs", list(entries.pop("names", ()))
    if (matrix := entries.pop("matrix", None)) is not None and len(mistakes) == before:
        with mistakes.at(where := "correlation.matrix"):
            if "pairs" in entries:
                raise ValueError("give pairs or matrix, not both")
            entries["pairs"] = _pairs_of(matrix, names, statements, folder)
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
        if statements[name].get("distribution") == "constant":
            raise ValueError(f"{name} is a constant, which has no correlation; remove the pair")
    if first == second:
        raise ValueError("a pair needs two different inputs")
    if not -1 < value < 1:
        raise ValueError(f"a correlation must lie strictly between -1 and 1, not at {value:g}")


def _pairs_of(
    matrix: Any, names: list[str], statements: Mapping[str, Statement], folder: Path
) -> list[tuple[str, str, float]]:
    """Those that are not 0. A CSV or a DataFrame has names of its own."""
    uncertain = [
        each
        for name, statement in statements.items()
        if statement.get("distribution") != "constant"
        for each in (element_names(name, statement["count"]) if "count" in statement else [name])
    ]
    if values.is_path(matrix):
        headings, matrix = _read_matrix(values.existing(values.path(matrix), folder), uncertain)
    else:
        headings, matrix = _labelled(matrix)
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
            "its diagonal must be 1: it holds correlations, not covariances, and its rows are in "
            "the order of its columns"
        )
    for i, j in np.argwhere(np.abs(square - square.T) > ROUNDING)[:1]:
        raise ValueError(
            f"it is not symmetric: {names[i]} and {names[j]} have {square[i, j]:g} and "
            f"{square[j, i]:g}"
        )
    pairs = [(names[i], names[j], float(square[i, j])) for i, j in np.argwhere(np.triu(square, 1))]
    if len(pairs) > values.MAX_ITEMS:
        raise ValueError(f"it correlates over {values.MAX_ITEMS:,} pairs; use a field")
    return pairs


def _labelled(matrix: Any) -> tuple[list[str], Any]:
    """A DataFrame's names, from either axis, and it with its rows in the order of its columns."""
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


def _read_matrix(path: Path, uncertain: list[str]) -> tuple[list[str], Array]:
    """An empty cell takes its mirror image, since a spreadsheet fills only one triangle."""
    with values.reading():
        sheet = read_sheet(path, [], uncertain)
        names, rows = list(sheet.columns), sheet.rows
        if len(rows) != len(names):
            raise ValueError(
                f"it has {len(rows)} rows, but its header names {len(names)} of the uncertain "
                f"inputs: {listed(names)}"
            )
        filled = [
            Row(row.number, {n: row.cells[n] or rows[j].cells[own] for j, n in enumerate(names)})
            for own, row in zip(names, rows, strict=True)
        ]
        return names, sheet.numbers(filled, names)
