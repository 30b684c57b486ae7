"""The few calls that a run keeps and later makes again, to see if the simulator changed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array

KEPT = 8


@dataclass(frozen=True)
class Witnesses:
    """Good calls in the user's units: what the simulator was given (n, ...), and outputs (n,)."""

    values: Array
    outputs: Array
    seconds: Array  # (n,), that each took


def most_telling(
    parts: Sequence[Witnesses | None], sign: float, threshold: float | None, count: int = KEPT
) -> Witnesses | None:
    """At most `count` calls, the most telling first.

    A change may not show at the medians. So these are the call just inside the event, the one
    farthest in, the one farthest out, and then calls near the event that lie far from one another,
    as those of different failure modes do.
    """
    found = [part for part in parts if part is not None]
    if not found:
        return None
    values = np.concatenate([part.values for part in found])
    outputs = np.concatenate([part.outputs for part in found])
    good = np.flatnonzero(np.isfinite(outputs))
    if not len(good):
        return None
    heights = sign * outputs[good]
    inside = heights > (np.inf if threshold is None else sign * threshold)
    edge = np.where(inside, heights, np.inf).argmin() if inside.any() else heights.argmax()
    rows = list(dict.fromkeys(good[[edge, heights.argmax(), heights.argmin()]].tolist()))
    if count > 3:
        near = good[inside | (heights >= np.sort(heights)[-(len(good) // 4 + count) :][0])]
        rows += _far_apart(values, rows, near, count - len(rows))
    rows = rows[:count]
    return Witnesses(values[rows], outputs[rows], np.concatenate([p.seconds for p in found])[rows])


def _far_apart(values: Array, taken: list[int], among: Array, count: int) -> list[int]:
    with np.errstate(all="ignore"):
        flat = values.reshape(len(values), -1).astype(float)
        flat = np.nan_to_num(flat / flat.std(axis=0), posinf=0, neginf=0)

    def gaps_to(row: int) -> Array:
        return np.abs(flat[among] - flat[row]).sum(axis=1)

    gaps = np.min([gaps_to(row) for row in taken], axis=0)
    rows: list[int] = []
    while len(rows) < count and gaps.max() > 0:
        rows.append(int(among[gaps.argmax()]))
        gaps = np.minimum(gaps, gaps_to(rows[-1]))
    return rows
