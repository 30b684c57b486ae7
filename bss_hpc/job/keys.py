"""Reads a table's keys. It accepts any spelling of a known key, and advises on an unknown one."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from bss_hpc.core.spelling import correct, quote
from bss_hpc.job.mistakes import ALIASES, Mistakes, fold
from bss_hpc.job.tables import (
    Correlation,
    DesignTable,
    Estimate,
    MethodTable,
    SimulatorTable,
    Slurm,
)
from bss_hpc.job.time import TimeTable


def readers(model: type) -> dict[str, Callable[[Any], Any]]:
    """Return the reader of each key of a table's data class, from its `Annotated` types."""
    hints = model.__annotations__.items()
    return {key: hint.__metadata__[0] for key, hint in hints if hasattr(hint, "__metadata__")}


MODELS: dict[str, type] = {
    "time": TimeTable,
    "design": DesignTable,
    "slurm": Slurm,
    "correlation": Correlation,
    "estimate": Estimate,
    "simulator": SimulatorTable,
    "method": MethodTable,
}
# The table that each key belongs in.
HOMES = {key: name for name, model in MODELS.items() for key in readers(model)}


def known_keys(
    table: Any,
    keys: Collection[str],
    where: str,
    mistakes: Mistakes,
    hint: Callable[[str, Collection[str]], str] = correct,
) -> tuple[dict[str, Any], bool]:
    """Return a table's entries under their proper keys, and whether every key was accepted.

    An unknown or repeated key adds a mistake. An entry whose value is None is left out.
    """
    if not isinstance(table, Mapping):
        mistakes.add(where, f"must be a table of keys and values, not {quote(table)}")
        return {}, False
    before = len(mistakes)
    folded = {fold(key): key for key in keys} | {a: k for a, k in ALIASES.items() if k in keys}
    entries = {}
    for written, value in table.items():
        key = written if written in keys else folded.get(fold(str(written)))
        place = f"{where}.{written}".lstrip(".")
        if key is None:
            home = HOMES.get(fold(str(written))) if "." not in where else None
            if where and fold(str(written)) == "title":
                mistakes.add(place, "this key belongs above the first table; move it there")
            elif home:
                mistakes.add(place, f"this key belongs under [{home}]; move it there")
            elif len(mistakes) < 200:
                kind = "key" if where else "table"
                mistakes.add(place, f"unknown {kind}; {hint(str(written), keys)}")
        elif key in entries:
            mistakes.add(place, "it is given twice, in two spellings; keep one")
        elif value is not None:
            entries[key] = value
    return entries, len(mistakes) == before and len(mistakes) < 200


def validate(
    checks: Mapping[str, Callable[[Any], Any]],
    entries: Mapping[str, Any],
    where: str,
    mistakes: Mistakes,
) -> dict[str, Any]:
    """Return the valid entries as their readers give them, and add a mistake for each other.

    The checks between keys can then go on with what is valid.
    """
    good = {}
    for key, value in entries.items():
        with mistakes.at(f"{where}.{key}"):
            good[key] = checks[key](value)
    return good


def read_table(model: type, table: Any, where: str, mistakes: Mistakes) -> dict[str, Any]:
    """Return the valid entries of a table, as keyword arguments for its data class `model`."""
    entries, _ = known_keys(table, readers(model), where, mistakes)
    return validate(readers(model), entries, where, mistakes)
