"""Applies the event to calls: from their named outputs to its targets, or to why it has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import OUTPUT, Event
from bss_hpc.core.gates import fold
from bss_hpc.core.spelling import quote

LARGEST_MARGIN = 1e150  # stands for an infinite one; its square is still a number


def is_bare(event: Event) -> bool:
    """Whether it only sets a simulator's one output against a threshold."""
    bare = {Event.of_output(sign).graph.keys[-1] for sign in (1, -1)}
    return not event.limits and event.graph.keys[event.targets[0]] in bare


def targets_of(
    event: Event, values: Array, outputs: Mapping[str, Any]
) -> tuple[Array, dict[int, str]]:
    """The targets (n, J) of calls at values (n, inputs), and the fault of each row that is NaN.

    Under limits the sides follow the margins, as in `Event.scores`.
    An output is (n,), (n, k), or a list of n arrays whose lengths differ. A simulator has already
    failed any call that lacks one of the event's.
    """
    count = len(values)
    targets = np.full((count, len(event.scored)), np.nan)
    if any(isinstance(outputs[name], list) for name in event.outputs):
        faults = {}
        for row in range(count):
            own = {name: np.asarray(outputs[name][row])[None] for name in event.outputs}
            targets[row : row + 1], found = targets_of(event, values[row : row + 1], own)
            if found:
                faults[row] = found[0]
        return targets, faults
    given = event.given_values(values)
    given |= {node: outputs[name].T for name, node in event.outputs.items()}
    try:
        targets = event.scores(given, count).T
    except ValueError as error:
        return targets, dict.fromkeys(range(count), str(error))
    if event.limits:
        np.clip(targets, -LARGEST_MARGIN, LARGEST_MARGIN, out=targets)
    faults = {}
    if not (finite := np.isfinite(targets)).all():
        for row in np.flatnonzero(~finite.all(axis=1)).tolist():
            faults[row] = _fault(event, int(finite[row].argmin()))
            targets[row] = np.nan
    return targets, faults


def _fault(event: Event, place: int) -> str:
    if event.limits:
        return f"the limit {quote(event.limits[place])} has no value: its arithmetic gives NaN"
    return f"{event.graph.text(event.targets[place])} is NaN or infinite"


def quantity_of(event: Event, sign: float, targets: Array) -> Array:
    """(n, J) -> (n,): the quantity in the user's sign, or else the margin that governs."""
    return fold(event.gate, targets.T) if event.limits else sign * targets[:, 0]


def is_bare_call(outputs: Mapping[str, Any]) -> bool:
    """Whether one call's outputs are a simulator's one number."""
    return outputs.keys() == {OUTPUT} and not np.ndim(outputs[OUTPUT])
