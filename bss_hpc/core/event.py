"""The event whose probability is wanted, as a function of a call's named outputs and its inputs.

The event is decided by J *targets*. A job with limits has one target for each limit. The simplest
event, one output against a threshold, has one target and no limits.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate
from bss_hpc.core.graph import Graph
from bss_hpc.core.layout import Layout
from bss_hpc.core.operations import EXTREMES, REDUCTIONS
from bss_hpc.core.sides import sides_of

OUTPUT = "output"  # the name of a simulator's only output
NOT = "not "  # begins the name of a limit that the event negates

# One call's outputs by name, each a number or an array (k,). It is empty if the call failed.
Outputs = dict[str, Any]


class Inputs(Protocol):
    """The part of `InputSpace` that an event uses. The methods are documented there."""

    layout: Layout
    dimension: int
    factor: Array | None  # turns a point into the inputs' correlated normal scores
    seed_axes: tuple[int, ...]  # the coordinates of the seeds

    @property
    def names(self) -> tuple[str, ...]: ...

    def to_physical(self, points: Array) -> Array: ...

    def to_standard(self, values: Array) -> Array: ...

    def basis(self, names: Collection[str]) -> Array: ...

    def farthest(self, points: Array) -> Array: ...

    def own_values(self, scores: Array) -> Array: ...

    def snap(self, points: Array) -> Array: ...

    def states(self) -> dict[int, tuple[Array, Array]]: ...


@dataclass(frozen=True, kw_only=True)
class Event:
    """The targets of a job, as nodes of an expression graph, and the gate that combines them.

    With limits, each target is a limit's margin, which is above 0 where that limit fails. Otherwise
    the only target is the quantity that is asked about, with its sign chosen so that the event is
    "above the threshold".
    """

    graph: Graph
    targets: tuple[int, ...]
    limits: tuple[str, ...] = ()  # the targets' names
    gate: Gate = 0
    # Further nodes that each call must give, each with the length of its list. See `life.py`.
    watched: tuple[tuple[int, int], ...] = ()
    # None if the targets use only outputs, and every output depends on every input.
    space: Inputs | None = None
    # The inputs that each output depends on, where that is known.
    reads: Mapping[str, Collection[str]] = field(default_factory=dict)
    seen: Collection[str] | None = None  # the inputs of any output not in `reads`; None for all
    _bases: dict[tuple[int, ...], Array | None] = field(default_factory=dict, init=False)

    @classmethod
    def of_output(cls, sign: float = 1.0, **others: Any) -> "Event":
        """Return the event whose only target is `sign` times the simulator's only output."""
        graph = Graph()
        node = graph.add("name", OUTPUT)
        target = node if sign > 0 else graph.add("negate", (node,))
        return cls(graph=graph, targets=(target,), **others)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.space.layout.inputs if self.space else ()

    @property
    def roots(self) -> tuple[int, ...]:
        """Return all the nodes whose values are needed: the targets and the watched ones."""
        return (*self.targets, *(node for node, _ in self.watched))

    @cached_property
    def outputs(self) -> dict[str, int]:
        """Return the node of each output that the roots depend on, by name."""
        names = self.graph.names(self.roots)
        return {name: node for name, node in names.items() if name not in self.inputs}

    @cached_property
    def reductions(self) -> list[int]:
        """Return the nodes that reduce a possible list to one number, innermost first."""
        nodes = self.graph.below(self.roots)
        return [node for node in nodes if self.graph.action(node) in REDUCTIONS]

    @cached_property
    def used_inputs(self) -> dict[str, int]:
        """Return the node of each input that appears directly in a root, by name."""
        names = self.graph.names(self.roots)
        return {name: node for name, node in names.items() if name in self.inputs}

    @cached_property
    def scored(self) -> tuple[int, ...]:
        """Return the node of each row of `scores`: the targets, the sides, and the watched."""
        watched = (node for node, length in self.watched for _ in range(length))
        return (*self.targets, *(side for sides in self._sides for side in sides), *watched)

    @cached_property
    def sides(self) -> list[list[int]]:
        """Return, for each limit, the rows of `scores` that hold its sides.

        A limit that does not split into sides (see `sides.py`) gets the row of its own margin.
        """
        rows = iter(range(len(self.targets), len(self.scored)))
        return [[next(rows) for _ in sides] or [limit] for limit, sides in enumerate(self._sides)]

    @cached_property
    def _sides(self) -> list[list[int]]:
        return sides_of(self.graph, self.targets) if self.limits else []

    @cached_property
    def input_reductions(self) -> list[int]:
        """Return the `reductions` of list inputs that can be computed without any output."""
        lists = self.space.layout.lengths if self.space else {}
        under = {node: self.graph.names([node]).keys() for node in self.reductions if lists}
        return [n for n, names in under.items() if names & lists and not names & self.outputs]

    def given_inputs(self, points: Array) -> dict[int, Any]:
        """Return the used inputs and `input_reductions`, by node, at standard points (n, d)."""
        if not self.used_inputs or self.space is None:
            return {}
        given, nodes = self.given_values(self.space.to_physical(points)), self.input_reductions
        return given | dict(zip(nodes, self.graph.evaluate(nodes, given), strict=True))

    def given_values(self, values: Array) -> dict[int, Any]:
        """Return the used inputs, by node, from physical values (n, columns)."""
        if self.space is None:
            return {}
        return {node: self.space.layout.given(values, n) for n, node in self.used_inputs.items()}

    def snap(self, points: Array) -> Array:
        """Return the points (n, d), with each discrete input moved to the middle of its state.

        Points that give the same discrete values then have the same coordinates in those inputs.
        """
        return self.space.snap(points) if self.space else points

    def given_outputs(self, outputs: Outputs) -> dict[int, Array]:
        """Return one call's outputs by node, shaped (1,) for a number and (k, 1) for a list."""
        return {node: np.asarray(outputs[n], float)[..., None] for n, node in self.outputs.items()}

    def evaluate(self, given: Mapping[int, Array], count: int) -> Array:
        """Return the targets (J, n) at `count` points, from the values `given` by node.

        Raise ValueError if lists of different lengths are combined, or if a target is a list.
        """
        values = np.empty((len(self.targets), count))
        for row, value in enumerate(self.graph.evaluate(self.targets, given)):
            if np.ndim(value) > 1:
                text = self.graph.text(self.targets[row])
                raise ValueError(f"{text} is a list of {len(value):,}; take its max, min or mean")
            values[row] = value
        return values

    def scores(self, given: Mapping[int, Array], count: int) -> Array:
        """Return the targets, then their sides, and then the watched values, each as a row (n,).

        Each side is capped at the margin of its limit.
        """
        targets = self.evaluate(given, count)
        sides = iter(self.graph.evaluate([each for own in self._sides for each in own], given))
        capped = [
            np.fmin(next(sides), targets[j]) for j, own in enumerate(self._sides) for _ in own
        ]
        if self.watched:
            self._refuse_reduced_histories(given)
            capped.append(self.watched_values(given, count))
        return np.vstack([targets, *capped]) if capped else targets

    def _refuse_reduced_histories(self, given: Mapping[int, Array]) -> None:
        """Raise ValueError if a limit makes one number of a history, which hides when it fails."""
        graph, names = self.graph, self.outputs | self.used_inputs
        lists = [name for name, node in names.items() if getattr(given[node], "ndim", 0) == 2]
        for node, length in self.watched:
            if length == 1 or graph.is_list(node, lists):
                continue
            for inner in (each for each in graph.below([node]) if each in self.reductions):
                (whole,) = graph.evaluate(graph.operands(inner)[:1], given)
                if np.ndim(whole) == 2 and len(whole) == length:
                    raise ValueError(
                        f"{graph.text(inner)} makes one number of a history, which would fail at "
                        "the first time or never; a limit is judged at each time, so compare the "
                        "history itself"
                    )

    def watched_values(self, given: Mapping[int, Array], count: int) -> Array:
        """Return the watched values (W, n), or raise ValueError if a list has another length."""
        rows, nodes = [], [node for node, _ in self.watched]
        found = self.graph.evaluate(nodes, given)
        for (node, length), value in zip(self.watched, found, strict=True):
            if np.ndim(value) > 1 and len(value) != length:
                wanted = f"one for each of the {length:,} times" if length > 1 else "one number"
                raise ValueError(
                    f"{self.graph.text(node)} is a list of {len(value):,}, and not {wanted}; take "
                    "its max or min, or one element"
                )
            rows.append(np.broadcast_to(value, (length, count)))
        return np.vstack(rows)

    def elements(self, given: Mapping[int, Array], count: int) -> Array:
        """Return, for each target and point (J, n), the element that governs its first list.

        Elements are counted from 1. A target that takes no max or min of a list gets 0.
        """
        graph, extremes = self.graph, self.extremes(self.targets)
        operands = graph.evaluate([graph.operands(node)[0] for node in extremes], given)
        winners = {
            node: 1 + EXTREMES[graph.action(node)](operand, axis=0)
            for node, operand in zip(extremes, operands, strict=True)
            if np.ndim(operand) == 2
        }
        first = graph.first_below(self.targets, winners)
        found = np.zeros((len(self.targets), count), dtype=int)
        for row, target in enumerate(self.targets):
            if target in first:
                found[row] = winners[first[target]]
        return found

    def extremes(self, targets: Sequence[int]) -> list[int]:
        """Return the nodes under these targets that take the max or min of a possible list."""
        return [node for node in self.graph.below(targets) if self.graph.action(node) in EXTREMES]

    def basis(self, nodes: Iterable[int]) -> Array | None:
        """Return orthonormal columns (d, k) that span the directions the nodes depend on.

        Return None if all d directions must be kept.
        """
        if (key := tuple(nodes)) not in self._bases:
            reads = [
                [name] if name in self.inputs else self.reads.get(name, self.seen)
                for name in self.graph.names(key)
            ]
            self._bases[key] = None
            if self.space is not None and None not in reads:
                basis = self.space.basis({name for read in reads for name in read or ()})
                self._bases[key] = basis if 0 < basis.shape[1] < len(basis) else None
        return self._bases[key]

    def input_axes(self, basis: Array) -> tuple[Array, Array]:
        """Return the k inputs whose normal scores lie in the span of `basis`.

        The first array (k,) holds their coordinates. The second (d, k) maps a point to their
        scores.
        """
        factor = self.space.factor if self.space else None
        factor = np.eye(len(basis)) if factor is None else factor
        rows = np.flatnonzero(np.linalg.norm(factor @ basis, axis=1) > 1 - 1e-9)
        return rows, factor[rows].T


def as_calls(outputs: Array) -> list[Outputs]:
    """Return an `Outputs` for each value (n,) of a single output, where NaN is a failed call."""
    return [{} if np.isnan(output) else {OUTPUT: output} for output in outputs.tolist()]


def add_margin(graph: Graph, comparison: int) -> int:
    """Add the margin of a limit's comparison to the graph, and return its node.

    The margin is above 0 where the comparison is true. A list fails if any of its elements does.
    """
    sign, sides = graph.action(comparison), graph.operands(comparison)
    if sign not in ("<", "<=", ">", ">="):
        raise ValueError("a limit is one comparison with <, >, <= or >=, and true means failed")
    margin = graph.add("largest", (graph.add("-", sides if sign[0] == ">" else sides[::-1]),))
    return graph.add("inclusive", (margin,)) if sign.endswith("=") else margin


def add_opposite(graph: Graph, margin: int) -> int:
    """Add a margin that is above 0 exactly where `margin` is not, and return its node."""
    if graph.action(margin) == "inclusive":
        return graph.add("negate", graph.operands(margin))
    return graph.add("inclusive", (graph.add("negate", (margin,)),))
