"""Reads the tables [time] and [given], and joins them with the event into the job's `Life`."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bss_hpc.core import gates
from bss_hpc.core.event import OUTPUT, Event
from bss_hpc.core.expression import parse_expression
from bss_hpc.core.graph import Graph
from bss_hpc.core.life import Evidence, Life
from bss_hpc.core.operations import EXTREMES, REDUCTIONS
from bss_hpc.core.text import composed
from bss_hpc.job import values
from bss_hpc.job.event import Derived
from bss_hpc.job.keys import known_keys, readers, validate
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.sizing import asks_for_sizing
from bss_hpc.job.tables import Correlation, Estimate, MethodTable, SimulatorTable
from bss_hpc.job.time import EXAMPLES, TimeTable, check_time

# One entry of [given]: the text of an event that was seen, or a table with one of `FORMS`.
Given = str | Mapping[str, Any]

ONLY_LIMIT = "failure"  # the name of the limit that stands for a threshold under [estimate]


@values.takes(type="number", exclusiveMinimum=0)
def _deviation(value: Any) -> float:
    if not (std := values.number(value)) > 0:
        raise ValueError("a measurement's error must have a deviation above 0")
    return std


GIVEN_KEYS: dict[str, Callable[[Any], Any]] = {
    "measured": values.expression,
    "value": values.number,
    "std": _deviation,
    "likelihood": values.expression,
}
FORMS = ({"measured", "value", "std"}, {"likelihood"})


def read_time(table: Any, inputs: Any, mistakes: Mistakes) -> TimeTable | None:
    """Return the table [time], or None if the job has none or it has a mistake."""
    if table is None:
        return None
    before = len(mistakes)
    entries, complete = known_keys(table, readers(TimeTable), "time", mistakes)
    good = validate(readers(TimeTable), entries, "time", mistakes)
    for key in (key for key in EXAMPLES if key not in entries and complete):
        mistakes.add(f"time.{key}", f"it is missing; add {EXAMPLES[key]}")
    if len(mistakes) > before:
        return None
    check_time(time := TimeTable(**good), inputs, mistakes)
    return time


def read_given(table: Any, mistakes: Mistakes) -> dict[str, Given]:
    """Return the valid entries of [given], by name."""
    if not isinstance(table, Mapping):
        mistakes.add("given", 'must be a table, with lines such as proof = "capacity > 135"')
        return {}
    found: dict[str, Given] = {}
    for written, entry in table.items():
        with mistakes.at(where := f"given.{written}"):
            name = values.name(written, taken=found)
            if not isinstance(entry, Mapping):
                found[name] = values.expression(entry)
                continue
            entries, complete = known_keys(entry, GIVEN_KEYS, where, mistakes)
            if set(good := validate(GIVEN_KEYS, entries, where, mistakes)) in FORMS:
                found[name] = good
            elif complete and len(good) == len(entries):
                raise ValueError(
                    'write { measured = "thickness", value = 17.0, std = 0.2 }, or '
                    '{ likelihood = "..." }, or a comparison that was seen to be true'
                )
    return found


def with_limits(tables: Mapping[str, Any], mistakes: Mistakes) -> Mapping[str, Any]:
    """Return the tables of a job with [time] or [given], with its threshold written as a limit."""
    asked = tables.get("estimate")
    if tables.get("limits") or not isinstance(asked, Mapping):
        return tables
    stated = Estimate(**validate(readers(Estimate), _known(asked), "estimate", Mistakes()))
    if stated.quantity != "probability":
        mistakes.add("estimate.quantity", "[time] and [given] are about a probability; remove it")
    elif len(stated.thresholds) > 1:
        mistakes.add("estimate.threshold", "[time] and [given] take one threshold, not a list")
    elif stated.side and stated.thresholds and len(_known(asked)) == len(asked):
        output = stated.output or OUTPUT
        output = output if output.isidentifier() else f"({re.sub('#.*', '', output)})"
        limit = f"{output} {'>' if stated.sign > 0 else '<'} {stated.thresholds[0]!r}"
        return {**tables, "estimate": None, "limits": {ONLY_LIMIT: limit}}
    return tables


def _known(estimate: Mapping[str, Any]) -> dict[str, Any]:
    keys = {fold(str(key)): value for key, value in estimate.items()}
    return {key: keys[key] for key in ("quantity", "side", "threshold", "output") if key in keys}


def check_life(
    tables: Mapping[str, Any],
    simulator: SimulatorTable | None,
    method: MethodTable,
    mistakes: Mistakes,
) -> None:
    """Add a mistake for each part of the job that does not go with [time] or [given]."""
    if method.options.get("published"):
        mistakes.add("method.published", "no published algorithm has [time] or [given]; remove it")
    if simulator and simulator.on_error == "event":
        mistakes.add(
            "simulator.on_error",
            "a failed call tells neither when the structure failed nor whether it agrees with the "
            'evidence; use "stop" or "skip", or have the simulator give outputs that fail',
        )
    if (design := tables.get("design")) is not None and not asks_for_sizing(design):
        mistakes.add(
            "design",
            "a curve does not go with [time] or [given]; ask for the cheapest design, as with "
            'vary = { depth = [15, 25] } and minimize = "depth", or make a run for each value',
        )


def build_life(
    event: Event,
    derived: Derived,
    outputs: Collection[str] | None,
    time: TimeTable | None,
    varying: Collection[str],
    given: Mapping[str, Given],
    mistakes: Mistakes,
) -> Life:
    """Return the job's life, with no space. Its event is `event`, with the nodes that it watches.

    `outputs` are the names of the simulator's outputs, or None if only a call can tell them.
    """
    graph = event.graph
    known = dict.fromkeys([*derived.inputs, *derived.programs, *(outputs or ())])
    scope, evidence = graph.define(derived.program()), []
    for name, entry in given.items():
        with mistakes.at(f"given.{name}"):
            text = entry if isinstance(entry, str) else entry.get("measured") or entry["likelihood"]
            node = graph.include(parse_expression(text, known, any_name=outputs is None), scope)
            assert node is not None
            if not graph.varies(node):
                raise ValueError("it uses no input and no output, so it tells nothing")
            evidence.append(_evidence(composed(name), entry, node, graph))
    if event.limits and not gates.fold(event.gate, np.eye(len(event.limits))).all():
        mistakes.add(
            "estimate.event",
            "under [time] or [given] each limit is a failure by itself; for two things that must "
            "fail together, write one limit, as in min(a - 3, b - 5) > 0",
        )
    watched, nodes = [(each, 1) for each in event.targets], [each.node for each in evidence]
    if time is None:
        return Life(
            event=replace(event, watched=(*watched, *((node, 1) for node in nodes))),
            evidence=tuple(evidence),
        )
    with mistakes.at("estimate.event"):
        if time.is_stepped:
            _check_steps(event, scope, derived.inputs, [*varying, time.name], mistakes)
            nodes = [own for name, own in graph.names(nodes).items() if name not in derived.inputs]
        else:
            watched = [(_at_each_time(graph, each), len(time.values)) for each in event.targets]
    return Life(
        event=replace(event, watched=(*watched, *((node, 1) for node in nodes))),
        evidence=tuple(evidence),
        name=time.name,
        times=time.values,
        survived=time.times_survived,
        target=time.target,
        hazard_target=time.hazard_target,
        varying=(*varying, time.name) if time.is_stepped else (),
    )


def _evidence(name: str, entry: Given, node: int, graph: Graph) -> Evidence:
    """Return one piece of evidence, given the node of its expression. May raise ValueError."""
    if not isinstance(entry, str):
        if "measured" in entry:
            return Evidence(name, "measured", node, entry["value"], entry["std"])
        return Evidence(name, "likelihood", node)
    return Evidence(name, "event", _margin_of_seen(graph, node))


def _margin_of_seen(graph: Graph, node: int) -> int:
    """Return a node that is above 0 where a comparison is true, or a chain such as 2 < a < 3."""
    sign, sides = graph.action(node), graph.operands(node)
    if sign == "*":
        return graph.add("min", tuple(_margin_of_seen(graph, each) for each in sides))
    if sign not in ("<", "<=", ">", ">="):
        raise ValueError(
            "an event that was seen is a comparison with <, >, <= or >=; for a measurement, write "
            '{ measured = "thickness", value = 17.0, std = 0.2 }'
        )
    margin = graph.add("-", sides if sign[0] == ">" else sides[::-1])
    return graph.add("inclusive", (margin,)) if sign.endswith("=") else margin


def _at_each_time(graph: Graph, margin: int) -> int:
    """Return the list of which a limit's margin is the largest element."""
    if graph.action(margin) == "inclusive":
        return graph.add("inclusive", (_at_each_time(graph, *graph.operands(margin)),))
    if graph.action(margin) == "negate":
        raise ValueError("under [time] a limit cannot be negated; turn its comparison round")
    return graph.operands(margin)[0]


def _check_steps(
    event: Event,
    scope: Mapping[str, int],
    inputs: Collection[str],
    varying: Collection[str],
    mistakes: Mistakes,
) -> None:
    """Add a mistake for each limit or derived value that joins several times.

    A call at one time cannot work that out. The largest or the smallest of an output, and one of
    its elements, are taken to be of a list that one call gives.
    """
    graph = event.graph
    places = {f"derived.{name}": node for name, node in scope.items()}
    for name, target in zip(event.limits, event.targets, strict=False):
        places[f"limits.{name}"] = _at_each_time(graph, target)
    for where, root in places.items():
        for node in graph.below([root]):
            action, names = graph.action(node), graph.names([node]).keys()
            if action not in (*REDUCTIONS, "cumsum", "slice"):
                continue
            has_output = bool(names - set(inputs))
            if has_output and action in (*EXTREMES, "element"):
                continue
            if has_output or names & set(varying):
                mistakes.add(
                    where,
                    f'{graph.text(node)} may join several times, but under calls = "step" it sees '
                    'only one; use calls = "history", or write it under [given]',
                )
                break


def check_steady(correlation: Correlation, varying: Collection[str], mistakes: Mistakes) -> bool:
    """Add a mistake for each correlated input that varies in time. Return whether there is none."""
    paired = set(correlation.inputs)
    for name in (each for each in varying if each in paired):
        mistakes.add(
            "correlation",
            f'{name} has a value for each time, so under calls = "step" it cannot be correlated; '
            'make one of its parameters an expression of the other input, or use calls = "history"',
        )
    return paired.isdisjoint(varying)


def check_stepped_evidence(life: Life, mistakes: Mistakes) -> None:
    """Add a mistake if the evidence cannot be worked out from the calls of a whole history."""
    medians = np.zeros((1, life.space.dimension))
    with mistakes.at("given"):
        life.reader(medians)(np.ones((len(life.event.watched), len(life.times))))


def elements_that_are_no_times(life: Life | None) -> list[str]:
    """Return a warning for each element in the evidence whose number is not its time."""
    if life is None or life.name is None:
        return []
    graph, found = life.event.graph, []
    for node in graph.below(each.node for each in life.evidence):
        if graph.action(node) != "element":
            continue
        place = int(graph.nodes[graph.operands(node)[1]][1])
        if place <= len(life.times) and life.times[place - 1] != place:
            found.append(
                f"Elements are counted from 1, so in a history {graph.text(node)} is at "
                f"{life.name} {life.times[place - 1]:g}."
            )
    return found
