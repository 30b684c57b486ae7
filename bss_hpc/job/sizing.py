"""Reads and checks a [design] whose `vary` is a table, and which asks for the cheapest design."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bss_hpc.core.event import NOT, Event, add_margin
from bss_hpc.core.expression import loads, parse_expression
from bss_hpc.core.sizing import Sizing, Target
from bss_hpc.core.spelling import listed, quote, suggest
from bss_hpc.core.text import composed
from bss_hpc.inputs.varied import VariedSpace
from bss_hpc.job import values
from bss_hpc.job.dependence import ConstantScope
from bss_hpc.job.design import SEARCHING_METHODS, SPREADS, check_question, spelt
from bss_hpc.job.event import Derived
from bss_hpc.job.keys import known_keys, readers, validate
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.tables import DesignTable, Estimate, MethodTable, Statements
from bss_hpc.job.time import TimeTable

MOST_VARIABLES = 16  # The surrogate must learn the effect of each, and of each pair.
MOST_RULES = 100
EXAMPLES = {"minimize": 'minimize = "width * depth"', "target": "target = 1e-6"}
ENDS = ("min", "max", "from", "to")  # A user may take these for the keys of a range.
COMPARISONS = ("<", "<=", ">", ">=")
SPELLINGS = {"minimise": "minimize"}
REFUSED_KEYS = {
    "range": "give each variable its range in vary, as in { width = [5, 15] }",
    "values": "give a catalogue in vary, as in { plate = { values = [8, 10, 12] } }",
    "maximize": 'give its negative to minimize, as in minimize = "-load"',
    "fit": "it is for the curve of one variable; remove it",
}


@values.takes(
    anyOf=[values.schema_of(values.fraction), {"type": "object", "minProperties": 1}],
)
def _target(value: Any) -> float | dict[str, float]:
    if not isinstance(value, Mapping):
        return values.fraction(value)
    found = {}
    for name, each in value.items():
        try:
            found[composed(str(name))] = values.fraction(each)
        except ValueError as error:
            raise ValueError(f"that of {name} {error}") from None
    return found


@values.takes(type="object", minProperties=1, maxProperties=MOST_VARIABLES)
def _vary(value: Any) -> Any:
    return value


SIZING_KEYS = {
    "vary": _vary,
    "minimize": values.expression,
    "constraints": values.several(values.expression),
    "target": _target,
}


@dataclass(frozen=True)
class SizingTable:
    """The table [design], where it asks for the cheapest design."""

    variables: tuple[DesignTable, ...]  # each with its `range` or its `values`
    minimize: str
    target: float | Mapping[str, float]  # of the event, or of each limit by name
    constraints: tuple[str, ...] = ()

    def to_data(self) -> dict[str, Any]:
        """Return the table as a job file would state it."""
        vary = {
            each.vary: {"values": list(each.values)} if each.values else list(each.ends)
            for each in self.variables
        }
        target = dict(self.target) if isinstance(self.target, Mapping) else self.target
        data = {"vary": vary, "minimize": self.minimize, "target": target}
        return data | ({"constraints": list(self.constraints)} if self.constraints else {})


def asks_for_sizing(table: Any) -> bool:
    """Return whether a [design] is that of the cheapest design, and not of a curve."""
    if not isinstance(table, Mapping):
        return False
    keys = {SPELLINGS.get(fold(str(key)), fold(str(key))): each for key, each in table.items()}
    return isinstance(keys.get("vary"), Mapping) or bool(keys.keys() & {"minimize", "constraints"})


def read_sizing(
    table: Mapping[str, Any], inputs: Statements, mistakes: Mistakes
) -> SizingTable | None:
    """Return the table, or None if it or an input that it varies has a mistake."""
    before = len(mistakes)
    if "minimize" not in table:
        table = {SPELLINGS.get(fold(str(key)), key): each for key, each in table.items()}
    entries, complete = known_keys(table, [*SIZING_KEYS, *REFUSED_KEYS], "design", mistakes)
    if not isinstance(entries.get("vary"), Mapping) or not entries["vary"]:
        example = "vary = { width = [5, 15], depth = [15, 25] }"
        mistakes.add("design.vary", f"with a cost, it is a table of ranges, as in {example}")
        return None
    for key in REFUSED_KEYS.keys() & entries.keys():
        mistakes.add(f"design.{key}", REFUSED_KEYS[key])
        del entries[key]
    good = validate(SIZING_KEYS, entries, "design", mistakes)
    for key, example in EXAMPLES.items():
        if key not in entries and complete:
            mistakes.add(f"design.{key}", f"it is missing; add {example}")
    variables: dict[str, DesignTable] = {}
    for written, stated in _flattened(good.pop("vary")) if inputs else ():
        with mistakes.at(f"design.vary.{written}"):
            name = _new(spelt(written, inputs), variables)
            variables[name] = _variable(name, stated)
    if len(variables) > MOST_VARIABLES:
        mistakes.add("design.vary", f"it takes {MOST_VARIABLES} variables at most")
    if len(good.get("constraints", ())) > MOST_RULES:
        mistakes.add("design.constraints", f"it takes {MOST_RULES} rules at most")
    owners = [name.partition(".")[0] for name in variables]
    if len(mistakes) > before or not owners or not all(map(inputs.get, owners)):
        return None
    return SizingTable(tuple(variables.values()), **good)


def check_combination(
    table: SizingTable,
    inputs: Statements,
    estimate: Estimate,
    method: MethodTable,
    time: TimeTable | None,
    has_life: bool,
    mistakes: Mistakes,
) -> None:
    """Add a mistake for each part of the job that does not go with a search for a design."""
    if check_question(estimate, mistakes) and method.name not in SEARCHING_METHODS:
        able = listed(SEARCHING_METHODS)
        mistakes.add("method.name", f"{method.name} cannot search for a design; use {able}")
    for name in (n for n, stated in inputs.items() if stated.get("distribution") == "seed"):
        mistakes.add(f"inputs.{name}", "the search for the cheapest design does not take a seed")
    if has_life and isinstance(table.target, Mapping) and len(table.target) > 1:
        mistakes.add("design.target", "under [time] or [given], give one number for the event")
    if time and time.name in (each.vary.partition(".")[0] for each in table.variables):
        mistakes.add("design.vary", f"{time.name} is the time, which is no design variable")


def sizing_of(
    table: SizingTable,
    inputs: Statements,
    derived: Derived,
    event: Event,
    space: VariedSpace,
    mistakes: Mistakes,
) -> Sizing | None:
    """Return the table in the form that a method takes, or None if it has a mistake."""
    before, terms = len(mistakes), _Terms(table, inputs, derived)
    cost, rules, targets = 0, {}, tuple[Target, ...]()
    with mistakes.at("design.minimize"):
        if terms.graph.action(cost := terms.node_of(table.minimize)) in COMPARISONS:
            raise ValueError("it is a comparison, and not a cost; a rule goes under constraints")
    for text in table.constraints:
        with mistakes.at("design.constraints"):
            if len(re.findall("[<>]", text)) > 1:
                raise ValueError(f"{quote(text)} has several comparisons; list each by itself")
            if terms.graph.action(node := terms.node_of(text)) not in COMPARISONS:
                raise ValueError(
                    f"{quote(text)} is not one comparison with <, >, <= or >=; for an equation, "
                    "vary one constant and work out the other under [derived]"
                )
            rules[text] = add_margin(terms.graph, node)
    with mistakes.at("design.target"):
        targets = _targets(table.target, event)
    if len(mistakes) > before:
        return None
    return Sizing(
        scales=space.ramps,
        targets=targets,
        graph=terms.graph,
        variables=terms.variables,
        constants=terms.constants,
        cost=cost,
        rules=rules,
    )


def check_sizing(sizing: Sizing, mistakes: Mistakes) -> None:
    """Add a mistake unless some design keeps the rules, and each such design has a cost."""
    if not len(sizing.allowed):
        mistakes.add(
            "design.constraints",
            "no design was found within the ranges that keeps them all; if two of them make an "
            "equation, vary one constant and work out the other under [derived]",
        )
    elif not (is_finite := np.isfinite(sizing.evaluate(sizing.allowed)[0])).all():
        own = sizing.named(sizing.allowed[np.argmin(is_finite)])
        where = ", ".join(f"{name} = {value:.4g}" for name, value in own.items())
        mistakes.add("design.minimize", f"it has no value at {where}")


class _Terms(ConstantScope):
    """Turns expressions of the variables and of the other constants into nodes of one graph."""

    def __init__(self, table: SizingTable, inputs: Statements, derived: Derived) -> None:
        super().__init__(inputs, derived, [each.vary for each in table.variables])
        self._outputs = derived.programs.keys() - self.derived.keys()
        # An expression has no names with a dot, so a parameter gets another name.
        self._aliases = {each.vary: each.vary.replace(".", "__") for each in table.variables}
        self.names |= dict.fromkeys(self._aliases.values())
        self.variables = tuple(self.graph.add("name", each) for each in self._aliases.values())

    def node_of(self, text: str) -> int:
        """Return the node of an expression that gives one number for each design."""
        plain = re.sub(r"\w+\.\w+", lambda m: self._aliases.get(m[0], m[0]), composed(text))
        if dotted := re.search(r"\b[^\W\d]\w*\.[^\W\d]\w*", re.sub("#.*", "", plain)):
            raise ValueError(f"{dotted[0]} is not in design.vary; write its number instead")
        program = parse_expression(plain, self.names, any_name=True)
        for name in loads(program):
            if name not in self.names or name in self._outputs:
                hint = "" if name in self._outputs else f"; {suggest(name, self.names)}"
                raise ValueError(f"{name} is neither a design variable nor a constant{hint}")
        node = self.graph.include(program, self.derived)
        assert node is not None
        used = self.graph.names([node])
        for name, each in used.items():
            if each not in self.variables and each not in self.constants:
                raise ValueError(f"{name} is uncertain; use only design variables and constants")
        if set(self.variables).isdisjoint(used.values()):
            raise ValueError(f"{quote(text)} uses no design variable")
        given = self.constants | dict.fromkeys(self.variables, np.ones(1))
        if np.ndim(self.graph.evaluate([node], given)[0]) > 1:
            raise ValueError(f"{quote(text)} is a list; take its sum, max or min")
        return node


def _flattened(vary: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each variable with its statement. TOML reads an unquoted load.mean as two tables."""
    for name, stated in vary.items():
        if (
            isinstance(stated, Mapping)
            and stated
            and not stated.keys() & {"values", "range", *ENDS}
        ):
            yield from ((f"{name}.{key}", each) for key, each in stated.items())
        else:
            yield str(name), stated


def _new(name: str, earlier: Mapping[str, Any]) -> str:
    """Return the name, or raise ValueError if an earlier variable already sets its value."""
    owner, _, key = name.partition(".")
    if name in earlier or (key in SPREADS and any(f"{owner}.{k}" in earlier for k in SPREADS)):
        raise ValueError("it is varied twice; keep one")
    return name


def _variable(name: str, stated: Any) -> DesignTable:
    stated = stated if isinstance(stated, Mapping) else {"range": stated}
    if len(stated) != 1 or not stated.keys() <= {"range", "values"}:
        raise ValueError("must be a range, as [5, 15], or a catalogue, as { values = [8, 10, 12] }")
    ((key, value),) = stated.items()
    if key == "range" and values.is_list(value) and len(value) > 2:
        raise ValueError("a range has two ends; write a catalogue as { values = [8, 10, 12] }")
    return DesignTable(name, **{key: readers(DesignTable)[key](value)})


def _targets(target: float | Mapping[str, float], event: Event) -> tuple[Target, ...]:
    if not isinstance(target, Mapping):
        return (Target(None, target),)
    if any(name.startswith(NOT) for name in event.limits):
        raise ValueError("estimate.event negates a limit; give one number, which is for the event")
    if not event.limits:
        raise ValueError("the job has no [limits]; give one number, which is for the event")
    for name in (each for each in target if each not in event.limits):
        raise ValueError(f"{quote(name)} is not in [limits]; {suggest(name, event.limits)}")
    if missing := [name for name in event.limits if name not in target]:
        raise ValueError(f"every limit needs its own; add one for {listed(missing)}")
    if len(target) == 1:
        return (Target(None, target[event.limits[0]]),)
    return tuple(Target(limit, target[name]) for limit, name in enumerate(event.limits))
