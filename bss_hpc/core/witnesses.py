"""The few calls that a run keeps and later makes again, to see if the simulator changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import abridged, figures_of

KEPT = 8  # the edge of the event, the two extremes, and one for each of a few failure modes


@dataclass(frozen=True)
class Witnesses:
    """Good calls in the user's units. Each array has a row for each."""

    values: Array  # what the simulator was given
    outputs: Array  # as `Call.output`, by which they are chosen
    figures: dict[str, Array]  # what is compared: each number, and the figures of each list
    seconds: Array

    def take(self, rows: list[int]) -> "Witnesses":
        figures = {name: column[rows] for name, column in self.figures.items()}
        return Witnesses(self.values[rows], self.outputs[rows], figures, self.seconds[rows])


def join(parts: Sequence[Witnesses]) -> Witnesses:
    """A figure that a part lacks is NaN there."""
    if len(parts) == 1:
        return parts[0]
    figures = {
        name: np.concatenate([p.figures.get(name, np.nan * p.seconds) for p in parts])
        for name in dict.fromkeys(name for part in parts for name in part.figures)
    }
    columns = zip(*((part.values, part.outputs, part.seconds) for part in parts), strict=True)
    values, outputs, seconds = map(np.concatenate, columns)
    return Witnesses(values, outputs, figures, seconds)


def figure_columns(outputs: Mapping[str, Any]) -> dict[str, Array]:
    """`Witnesses.figures`, from outputs that are (n,), (n, k) or a list of n arrays each."""
    columns: dict[str, Array] = {}
    for name, output in outputs.items():
        if isinstance(output, list):
            columns |= stack([abridged({name: each}, 0) for each in output])
        else:
            columns |= {name: output} if output.ndim == 1 else figures_of(name, output)
    return columns


def stack(calls: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """Each call's numbers as columns, with NaN for one that it lacks."""
    names = dict.fromkeys(name for call in calls for name in call)
    return {name: np.array([call.get(name, np.nan) for call in calls]) for name in names}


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
    whole = join(found)
    values, outputs = whole.values, whole.outputs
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
    return whole.take(rows[:count])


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
