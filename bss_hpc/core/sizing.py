"""A [design] with a cost: the variables, their rules, and the targets that a design must meet.

A design is given by its *position* (k,), which has a coordinate for each variable. See `sweep.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.graph import Graph
from bss_hpc.core.streams import stream

# A range maps to positions from −END to END, so that a Gaussian process sees a design variable on
# the same scale as any other input.
END = 3.0
REGION_GRID = np.linspace(-END, END, 25)  # The feasible region is drawn from these positions.
SAMPLED_DESIGNS = 1024
MOST_WALKS = 200  # So many random steps take the sampled designs to where the rules hold.


class Scale(Protocol):
    """The map between one variable's positions and its values."""

    @property
    def listed(self) -> tuple[float, ...]:
        """Return the values of a catalogue, or nothing if any value of the range will do."""

    def from_normal(self, normal: Array) -> Array: ...

    def to_normal(self, values: Array) -> Array: ...


@dataclass(frozen=True)
class Target:
    """The most that the probability of one limit may be, or that of the event if it is None."""

    limit: int | None
    probability: float


@dataclass(frozen=True, kw_only=True)
class Sizing:
    """What is to be made cheapest. The cost and the rules are nodes of `graph`."""

    scales: Mapping[str, Scale]  # by the variable's name
    targets: tuple[Target, ...]
    graph: Graph
    variables: tuple[int, ...]  # the node of each variable
    constants: Mapping[int, Any]  # the other constants' values, by node
    cost: int
    rules: Mapping[str, int]  # By its text, each rule's margin, which is above 0 where it holds.

    def values(self, positions: Array) -> Array:
        """Return the variables' values (m, k) at the positions (m, k)."""
        pairs = zip(self.scales.values(), positions.T, strict=True)
        return np.column_stack([scale.from_normal(own) for scale, own in pairs])

    def named(self, position: Array | Sequence[float]) -> dict[str, float]:
        """Return the variables' values at one position, by name."""
        return dict(zip(self.scales, self.values(np.array([position]))[0].tolist(), strict=True))

    def evaluate(self, positions: Array) -> Array:
        """Return the cost and then each rule's margin, as rows (m,), at the positions (m, k)."""
        given = {
            **self.constants,
            **dict(zip(self.variables, self.values(positions).T, strict=True)),
        }
        found = self.graph.evaluate([self.cost, *self.rules.values()], given)
        return np.array([np.broadcast_to(each, len(positions)) for each in found], dtype=float)

    @cached_property
    def catalogues(self) -> dict[int, Array]:
        """Return the positions of each catalogue's values, by the index of its variable."""
        scales = enumerate(self.scales.values())
        return {i: each.to_normal(np.array(each.listed)) for i, each in scales if each.listed}

    def snapped(self, positions: Array) -> Array:
        """Return the positions (m, k) within the ranges, and at the catalogues' nearest values."""
        positions = np.clip(positions, -END, END)
        for i, own in self.catalogues.items():
            positions[:, i] = own[np.abs(positions[:, [i]] - own).argmin(axis=1)]
        return positions

    def is_allowed(self, positions: Array) -> Array:
        """Return which of the positions (m, k) keep every rule."""
        return np.asarray((self.evaluate(positions)[1:] > 0).all(axis=0))

    @cached_property
    def spreads(self) -> Array:
        """Return roughly how much each row of `evaluate` changes over the ranges."""
        found = np.nan_to_num(self.evaluate(self._anywhere), posinf=0.0, neginf=0.0)
        low, high = np.quantile(found, [0.05, 0.95], axis=1)
        return np.where(high > low, high - low, 1.0)

    @cached_property
    def allowed(self) -> Array:
        """Return positions (n, k) that are spread over the designs which keep every rule."""
        positions, rng = self._anywhere.copy(), stream(0, "allowed designs")
        breaches = self._breaches(positions)
        for _ in range(MOST_WALKS):
            if np.mean(breaches == 0) > 0.5:
                break
            lengths = END * 10 ** rng.uniform(-3, 0, (len(positions), 1))
            moved = self.snapped(positions + lengths * rng.standard_normal(positions.shape))
            is_better = (found := self._breaches(moved)) <= breaches
            positions[is_better], breaches[is_better] = moved[is_better], found[is_better]
        return positions[self.is_allowed(positions)]

    @cached_property
    def _anywhere(self) -> Array:
        shape = SAMPLED_DESIGNS, len(self.scales)
        return self.snapped(stream(0, "designs").uniform(-END, END, shape))

    def _breaches(self, positions: Array) -> Array:
        margins = np.nan_to_num(self.evaluate(positions)[1:], nan=-np.inf) / self.spreads[1:, None]
        with np.errstate(over="ignore"):
            return np.maximum(-margins, 0).sum(axis=0)
