"""Reads the table [simulator.coarse], which describes a quicker model of the same thing."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from bss_hpc.core.spelling import suggest
from bss_hpc.core.text import composed
from bss_hpc.job import values
from bss_hpc.job.keys import known_keys, readers, validate
from bss_hpc.job.mistakes import ALIASES, Mistakes, fold
from bss_hpc.job.simulator import read_simulator
from bss_hpc.job.tables import KINDS, MethodTable, SimulatorTable
from bss_hpc.methods import METHODS

WHERE = "simulator.coarse"
COARSE_COLUMN = "coarse"  # It marks the points of `ask` that are for the coarse model.
OF_BOTH = ("on_error", "noise")  # These keys of [simulator] are about the answer.


@values.takes(type="number", exclusiveMinimum=0, exclusiveMaximum=1)
def _cost(value: Any) -> float:
    if not 0 < (cost := values.number(value)) < 1:
        raise ValueError("it is a share of a fine call's cost, so between 0 and 1, such as 0.02")
    return cost


@values.takes(type="object", additionalProperties={"type": "number"})
def _constants(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ValueError("must be a table of constants, as in { elements = 3 }")
    return {composed(str(name)): values.number(each) for name, each in value.items()}


COARSE_KEYS = {"inputs": _constants, "cost": _cost, "same_modes": values.truth}


@dataclass(frozen=True)
class CoarseTable:
    """The table [simulator.coarse]."""

    simulator: SimulatorTable  # with the keys that it shares with the fine one
    own_keys: tuple[str, ...]  # the keys of `simulator` that the table states itself
    inputs: Mapping[str, float]  # the constants that differ
    cost: float | None  # None if it is to be measured
    same_modes: bool


def split_off_coarse(table: Any) -> tuple[Any, Any]:
    """Return [simulator] without its coarse model, and that model's table or None."""
    if not isinstance(table, Mapping):
        return table, None
    fine = {key: each for key, each in table.items() if fold(str(key)) != "coarse"}
    return fine, next((each for key, each in table.items() if key not in fine), None)


@contextmanager
def about_coarse(mistakes: Mistakes) -> Iterator[Mistakes]:
    """Yield a list for mistakes in a simulator, and then add them as the coarse model's."""
    own = Mistakes(mistakes.source)
    yield own
    for key, message in own.found:
        mistakes.add(key.replace("simulator", WHERE, 1) if "simulator" in key else WHERE, message)


def read_coarse(table: Any, fine: Mapping[str, Any], mistakes: Mistakes) -> CoarseTable | None:
    """Return the coarse model, or None if it has a mistake.

    It takes each key that it does not state from `fine`, unless it is another kind of simulator.
    """
    before = len(mistakes)
    entries, _ = known_keys(table, [*COARSE_KEYS, *readers(SimulatorTable)], WHERE, mistakes)
    own = {key: entries.pop(key) for key in COARSE_KEYS if key in entries}
    good = validate(COARSE_KEYS, own, WHERE, mistakes)
    for key in entries.keys() & OF_BOTH:
        mistakes.add(f"{WHERE}.{key}", "only the fine model's counts; remove this key")
    shared = {ALIASES.get(fold(str(key)), fold(str(key))): each for key, each in fine.items()}
    if any(kind in entries and not shared.get(kind) for kind in KINDS):
        shared = {}
    if entries.keys() & {"output", "outputs"}:
        shared |= {"output": None, "outputs": None}
    if len(mistakes) == before and not (entries or good.get("inputs")):
        mistakes.add(WHERE, "say how it differs, as in inputs = { elements = 3 }")
    if len(mistakes) > before:
        return None
    with about_coarse(mistakes) as found:
        simulator = read_simulator(shared | entries, found)
    if simulator is None or len(mistakes) > before:
        return None
    constants, same_modes = good.get("inputs", {}), good.get("same_modes", False)
    return CoarseTable(simulator, tuple(entries), constants, good.get("cost"), same_modes)


def check_coarse(
    coarse: CoarseTable,
    fine: SimulatorTable,
    inputs: Mapping[str, Mapping[str, Any]],
    varied: Collection[str],
    method: MethodTable,
    mistakes: Mistakes,
) -> None:
    """Add a mistake wherever the coarse model does not go with the job. A design has `varied`."""
    constants = [
        n for n, each in inputs.items() if each.get("distribution", "constant") == "constant"
    ]
    for name in coarse.inputs:
        if name in varied:
            mistakes.add(f"{WHERE}.inputs", f"{name} is varied under [design], in both models")
        elif name not in constants:
            fix = suggest(name, constants) if constants else "state it there with its fine value"
            mistakes.add(f"{WHERE}.inputs", f"{name} is no constant of [inputs]; {fix}")
    if coarse.simulator.external and COARSE_COLUMN in {*inputs, *fine.outputs}:
        mistakes.add(WHERE, f"ask keeps the name {COARSE_COLUMN} for a column; rename your own")
    if coarse.simulator.external and not fine.external:
        mistakes.add(f"{WHERE}.external", "it can be external only if the fine model is")
    if fine.external and coarse.cost is None:
        mistakes.add(f"{WHERE}.cost", "external calls cannot be timed; state it, as in cost = 0.02")
    if not METHODS[method.name].surrogate:
        able = ", ".join(name for name, entry in METHODS.items() if entry.surrogate)
        mistakes.add("method.name", f"{method.name} has no use for a coarse model; use {able}")
    for name in (n for n, each in inputs.items() if each.get("distribution") == "seed"):
        mistakes.add(WHERE, f"it cannot be used beside the seed {name}; remove this table")
    if method.options.get("published"):
        mistakes.add("method.published", "no published algorithm has a coarse model; remove it")
    if method.is_eager:
        mistakes.add(
            "method.schedule", "a run with a coarse model works in rounds; remove this key"
        )
