"""The event: a function of a call's named outputs and of its inputs.

One output against a threshold is the simplest: one target, and no limits.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate
from bss_hpc.core.graph import Graph
from bss_hpc.core.operations import EXTREMES

OUTPUT = "output"  # the name of a simulator's only output

Outputs = dict[str, Any]  # of one call: a number or an array (k,) each; empty if the call failed


class Inputs(Protocol):
    """What an event needs to know of the inputs' space."""

    names: tuple[str, ...]

    def to_physical(self, points: Array) -> Array: ...

    def basis(self, names: Collection[str]) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class Event:
    """Under limits, a target is a margin, above 0 where its limit fails, and the gate joins them.

    Otherwise the one target is the quantity that is asked about, with the sign that makes the
    event "above the threshold".
    """

    graph: Graph
    targets: tuple[int, ...]
    limits: tuple[str, ...] = ()  # the targets' names
    gate: Gate = 0
    space: Inputs | None = None  # None if the targets are of outputs alone, which see every input
    reads: Mapping[str, Collection[str]] = field(default_factory=dict)  # by output, where known
    seen: Collection[str] | None = None  # by any other output; None for all the inputs

    @classmethod
    def of_output(cls, sign: float = 1.0, **others: Any) -> "Event":
        graph = Graph()
        node = graph.add("name", OUTPUT)
        target = node if sign > 0 else graph.add("negate", (node,))
        return cls(graph=graph, targets=(target,), **others)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.space.names if self.space else ()

    @property
    def outputs(self) -> dict[str, int]:
        """Those that the targets depend on, with their nodes."""
        names = self.graph.names(self.targets)
        return {name: node for name, node in names.items() if name not in self.inputs}

    def given_inputs(self, points: Array) -> dict[int, Array]:
        """The inputs that the targets use themselves, by node, at standard points (n, d)."""
        used = {n: node for n, node in self.graph.names(self.targets).items() if n in self.inputs}
        if not used or self.space is None:
            return {}
        values = self.space.to_physical(points)
        return {node: values[:, self.inputs.index(name)] for name, node in used.items()}

    def given_outputs(self, outputs: Outputs) -> dict[int, Array]:
        """One call's, by node, in the shapes of `operations`."""
        return {node: np.asarray(outputs[n], float)[..., None] for n, node in self.outputs.items()}

    def evaluate(self, given: Mapping[int, Array], count: int) -> Array:
        """The targets (J, n) of `count` points. Raises ValueError if one is not a number."""
        values = np.empty((len(self.targets), count))
        for row, value in enumerate(self.graph.evaluate(self.targets, given)):
            if np.ndim(value) > 1:
                text = self.graph.text(self.targets[row])
                raise ValueError(f"{text} is a list of {len(value):,}; take its max, min or mean")
            values[row] = value
        return values

    def elements(self, given: Mapping[int, Array], count: int) -> Array:
        """(J, n): for each target, the element that governs its first list, from 1; or else 0."""
        found = np.zeros((len(self.targets), count), dtype=int)
        for row, target in enumerate(self.targets):
            for node in self.extremes([target]):
                (operand,) = self.graph.evaluate(self.graph.operands(node), given)
                if np.ndim(operand) == 2:
                    found[row] = 1 + EXTREMES[self.graph.action(node)](operand, axis=0)
                    break
        return found

    def extremes(self, targets: Sequence[int]) -> list[int]:
        """The nodes under these that take the largest or the smallest of what may be a list."""
        return [node for node in self.graph.below(targets) if self.graph.action(node) in EXTREMES]

    def basis(self, node: int) -> Array | None:
        """Orthonormal columns (d, k) that span all that a node can depend on; None for all of d."""
        names: set[str] = set()
        for name in self.graph.names([node]):
            read = [name] if name in self.inputs else self.reads.get(name, self.seen)
            if read is None or self.space is None:
                return None
            names.update(read)
        basis = self.space.basis(names) if self.space else None
        return basis if basis is not None and 0 < basis.shape[1] < len(basis) else None


def add_margin(graph: Graph, comparison: int) -> int:
    """A limit's margin, from the node of its comparison. A list fails if any element does."""
    sign, sides = graph.action(comparison), graph.operands(comparison)
    if sign not in ("<", "<=", ">", ">="):
        raise ValueError("a limit is one comparison with <, >, <= or >=, and true means failed")
    margin = graph.add("largest", (graph.add("-", sides if sign[0] == ">" else sides[::-1]),))
    return graph.add("inclusive", (margin,)) if sign.endswith("=") else margin
