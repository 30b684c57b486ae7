"""The current states of a set of walks or particles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array

# An output and a tie. Tuples compare in the order that the walks use.
Level = tuple[float, float]

BOTTOM: Level = (-np.inf, 0.0)


@dataclass
class Pool:
    """`points` is (n, d) and the rest (n,). `ancestors` names each one's first state."""

    points: Array
    outputs: Array
    ties: Array
    ancestors: Array

    def __len__(self) -> int:
        return len(self.outputs)

    def take(self, rows: Array) -> "Pool":
        points = self.points.take(rows, axis=0)
        return Pool(points, self.outputs[rows], self.ties[rows], self.ancestors[rows])

    def put(self, rows: Array, other: "Pool") -> None:
        self.points[rows] = other.points
        self.outputs[rows] = other.outputs
        self.ties[rows] = other.ties
        self.ancestors[rows] = other.ancestors

    def lowest(self, count: int) -> Level:
        """The level that exactly `count` states fail to pass."""
        output = np.partition(self.outputs, count - 1)[count - 1]
        rank = count - 1 - np.count_nonzero(self.outputs < output)
        return float(output), float(np.partition(self.ties[self.outputs == output], rank)[rank])

    def short_of(self, level: Level) -> Array:
        """Which states have not passed the level."""
        return not_past(self.outputs, self.ties, level)

    def shares(self, above: float | None = None) -> Array:
        """The share of the states (or of those above an output) that each ancestor has."""
        ancestors = self.ancestors if above is None else self.ancestors[self.outputs > above]
        counts = np.bincount(ancestors)
        return counts[counts > 0] / max(len(ancestors), 1)


def not_past(outputs: Array, ties: Array, level: Level) -> Array:
    return (outputs < level[0]) | ((outputs == level[0]) & (ties <= level[1]))


def join(pools: Sequence[Pool]) -> Pool:
    return Pool(
        np.concatenate([pool.points for pool in pools]),
        np.concatenate([pool.outputs for pool in pools]),
        np.concatenate([pool.ties for pool in pools]),
        np.concatenate([pool.ancestors for pool in pools]),
    )


def cut(total: int, pieces: int) -> list[int]:
    """The sizes of at most `pieces` even parts of `total`, none of them empty."""
    return [(total + index) // pieces for index in range(pieces) if total + index >= pieces]
