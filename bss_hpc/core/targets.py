"""Computes the event's targets from the named outputs of calls, or says why that failed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import OUTPUT, Event
from bss_hpc.core.gates import fold
from bss_hpc.core.spelling import quote

LARGEST_MARGIN = 1e150  # replaces an infinite margin; its square is still finite
MISFIT = "The simulator ran, but [limits] or [given] does not fit its outputs, so check those: "


def is_bare(event: Event) -> bool:
    """Return whether the event only compares a simulator's single output with a threshold."""
    bare = {Event.of_output(sign).graph.keys[-1] for sign in (1, -1)}
    return not event.limits and event.graph.keys[event.targets[0]] in bare


def targets_of(
    event: Event, values: Array, outputs: Mapping[str, Any]
) -> tuple[Array, dict[int, str]]:
    """Return the targets (n, J) of n calls, and a message for each row that is NaN.

    `values` (n, inputs) are the calls' inputs. With limits, the sides follow the margins, as in
    `Event.scores`. Each output is (n,), (n, k), or a list of n arrays whose lengths differ. Every
    output that the event uses is present, since the simulator fails a call that lacks one.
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
        return targets, dict.fromkeys(range(count), f"{MISFIT if event.watched else ''}{error}")
    if event.limits:
        np.clip(targets, -LARGEST_MARGIN, LARGEST_MARGIN, out=targets)
    faults = {}
    if not (finite := np.isfinite(targets)).all():
        for row in np.flatnonzero(~finite.all(axis=1)).tolist():
            faults[row] = _fault(event, int(finite[row].argmin()))
            targets[row] = np.nan
    return targets, faults


def ways_past_errors(event: Event) -> str:
    """Return the values of `on_error` that let a run go on. [time] and [given] allow only one."""
    return '"skip"' if event.watched else '"event" or "skip"'


def _fault(event: Event, place: int) -> str:
    """Return the message for a call whose target with this index is not finite."""
    if place < len(event.limits):
        return f"the limit {quote(event.limits[place])} has no value: its arithmetic gives NaN"
    return f"{event.graph.text(event.scored[place])} is NaN or infinite"


def quantity_of(event: Event, sign: float, targets: Array) -> Array:
    """Return one number (n,) for each row of targets (n, J).

    It is the governing margin if there are limits, and otherwise the quantity in the user's sign.
    """
    return fold(event.gate, targets.T) if event.limits else sign * targets[:, 0]


def is_bare_call(outputs: Mapping[str, Any]) -> bool:
    """Return whether a call's outputs are just one unnamed number."""
    return outputs.keys() == {OUTPUT} and not np.ndim(outputs[OUTPUT])
