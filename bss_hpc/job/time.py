"""Reads the table [time], and gives the inputs their values at each time."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

import numpy as np

from bss_hpc.core.spelling import quote
from bss_hpc.core.text import composed
from bss_hpc.inputs.field import Points
from bss_hpc.job import values
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.tables import Statements

MOST_TIMES = 1000  # The surrogate predicts every time at every point that it integrates.
SPAN_KEYS = ("from", "to", "step")
EXAMPLES = {"name": 'name = "year"', "values": "values = { from = 1, to = 50 }"}


@values.takes(
    type=["array", "object"],
    properties={key: {"type": "number"} for key in SPAN_KEYS},
    additionalProperties=False,
)
def _times(value: Any) -> tuple[float, ...]:
    """Return the times from a list, or from a table with `from`, `to` and an optional `step`."""
    if isinstance(value, Mapping):
        times = _span({fold(str(key)): each for key, each in value.items()})
    elif values.is_list(value):
        times = values.number_list(value)
    else:
        raise ValueError(f"must be a list or a span, as in {EXAMPLES['values']}")
    if not 2 <= len(times) <= MOST_TIMES:
        raise ValueError(f"give 2 to {MOST_TIMES:,} times, not {len(times):,}")
    if any(later <= earlier for earlier, later in pairwise(times)):
        raise ValueError("each time must be later than the one before")
    return tuple(times)


def _span(table: Mapping[str, Any]) -> list[float]:
    if not {"from", "to"} <= table.keys() <= set(SPAN_KEYS):
        raise ValueError(f"a span has from, to and an optional step, as in {EXAMPLES['values']}")
    first, last, step = (values.number(table.get(key, 1)) for key in SPAN_KEYS)
    if not (step > 0 and 0 < (steps := (last - first) / step) < MOST_TIMES):
        raise ValueError(f"the span must rise, in steps that give at most {MOST_TIMES:,} times")
    if not math.isclose(steps, round(steps), abs_tol=1e-6):
        raise ValueError(f"steps of {step:g} from {first:g} do not end at {last:g}")
    return [float(f"{first + step * place:.14g}") for place in range(round(steps) + 1)]


@values.takes(type="string")
def _name(value: Any) -> str:
    return values.name(value)


@dataclass(frozen=True)
class TimeTable:
    """The table [time]."""

    name: Annotated[str, _name]
    calls: Annotated[str, values.choice("history", "step")] = "history"
    survived: Annotated[float | None, values.number] = None
    target: Annotated[float | None, values.fraction] = None
    hazard_target: Annotated[float | None, values.fraction] = None
    values: Annotated[tuple[float, ...], _times] = ()

    @property
    def is_stepped(self) -> bool:
        return self.calls == "step"

    @property
    def times_survived(self) -> int:
        """Return how many of the times are known to have passed without failure."""
        return 0 if self.survived is None else sum(each <= self.survived for each in self.values)


def check_time(time: TimeTable, inputs: Any, mistakes: Mistakes) -> None:
    """Add a mistake wherever the keys of [time] do not go together, or clash with [inputs]."""
    if isinstance(inputs, Mapping) and time.name in inputs:
        mistakes.add("time.name", f"{time.name} is the name of an input too; rename one of them")
    if time.survived is not None and not 0 < time.times_survived < len(time.values):
        mistakes.add(
            "time.survived",
            f"it must be at least the first time, {time.values[0]:g}, and before the last, "
            f"{time.values[-1]:g}; the times must include those that were survived",
        )
    if time.target and time.hazard_target:
        mistakes.add("time.hazard_target", "give target or hazard_target, not both")


def over_time(table: Any, time: TimeTable | None, mistakes: Mistakes) -> tuple[Any, list[str]]:
    """Return [inputs] with the times in place of their name, and the inputs that named them."""
    if not isinstance(table, Mapping):
        return table, []
    table, varying = dict(table), []
    for name, entry in table.items():
        keys = {fold(str(key)): key for key in entry} if isinstance(entry, Mapping) else {}
        count, field = (entry[keys[key]] if key in keys else None for key in ("count", "field"))
        if isinstance(count, str) and count.isidentifier():
            if time and composed(count) == time.name:
                table[name] = {**entry, keys["count"]: len(time.values)}
                varying.append(composed(name))
            else:
                fix = f"the time is {quote(time.name)}" if time else "the job has no valid [time]"
                mistakes.add(f"inputs.{name}.count", f"give a number, or the time's name; {fix}")
                table[name] = {**entry, keys["count"]: 2}
        elif time and isinstance(field, Mapping) and _is_name(field.get("points"), time):
            points = Points.of(np.array(time.values)[:, None], (time.name,), None)
            table[name] = {**entry, keys["field"]: {**field, "points": points}}
            varying.append(composed(name))
    return table, varying


def _is_name(value: Any, time: TimeTable) -> bool:
    return isinstance(value, str) and composed(value) == time.name


def as_stated(inputs: Statements, time: TimeTable, varying: Collection[str]) -> dict[str, Any]:
    """Return the inputs' statements with the time's name where `over_time` put the times."""
    stated = {name: dict(each) for name, each in inputs.items()}
    for own in (stated[name] for name in varying):
        if "field" in own:
            own["field"] = {**own["field"], "points": time.name}
        elif own:
            own["count"] = time.name
    return stated


def of_histories(inputs: Statements, time: TimeTable) -> dict[str, Any]:
    """Return the statements of a whole history's inputs. The last is the list of the times."""
    times = {"distribution": "constant", "value": time.values[0], "count": len(time.values)}
    return {**inputs, time.name: times | {"elements": list(time.values)}}


def of_steps(inputs: Statements, time: TimeTable, varying: Collection[str]) -> dict[str, Any]:
    """Return the statements of the inputs of a call that analyses one time.

    Such a call is made at any of the times, so the time is an input that takes each equally often.
    """
    steps = {name: dict(each) for name, each in inputs.items()}
    for name in varying:
        steps[name] = {k: v for k, v in inputs[name].items() if k not in ("count", "field")}
    return steps | {time.name: {"distribution": "discrete", "values": list(time.values)}}
