"""How limits make up an event: `or`, `and` and `atleast` are all "at least k of these"."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from bss_hpc.core.arrays import Array

# A limit's index, or k and the parts of which at least k must fail.
Gate: TypeAlias = "int | tuple[int, tuple[Gate, ...]]"


def at_least(count: int, parts: Sequence[Gate]) -> Gate:
    return parts[0] if len(parts) == 1 else (count, tuple(parts))


def fold(gate: Gate, scores: Array) -> Array:
    """The limits' scores (J, n) -> (n,), which is above a level exactly where the event's is."""
    if isinstance(gate, int):
        return scores[gate]
    count, parts = gate
    stacked = np.array([fold(part, scores) for part in parts])
    return stacked.max(axis=0) if count == 1 else np.partition(stacked, -count, axis=0)[-count]


def governing(gate: Gate, scores: Array) -> Array:
    """(n,): the limit whose score is the event's."""
    return np.argmax(scores == fold(gate, scores), axis=0)


def members(gate: Gate) -> list[int]:
    """The limits that the event is made of."""
    return [gate] if isinstance(gate, int) else sorted({j for p in gate[1] for j in members(p)})
