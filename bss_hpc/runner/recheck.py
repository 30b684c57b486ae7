"""Makes stored calls again before an old run is trusted: no fingerprint sees all that is read.

These calls are neither journalled nor counted, and their outputs go no further.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import Call
from bss_hpc.core.errors import BssHpcError
from bss_hpc.core.problem import Score
from bss_hpc.core.stopping import Paused
from bss_hpc.core.streams import stream
from bss_hpc.core.witnesses import Witnesses, most_telling
from bss_hpc.job import Job
from bss_hpc.parallel.host import SLOW, Order
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.results.result import sign_of
from bss_hpc.runner.setup import RunSetup
from bss_hpc.store.reading import Snapshot, pending_calls
from bss_hpc.store.record import Record

DEAR = 60.0  # seconds: a longer call is not made again
SAME = 1e-4  # of the outputs' spread: another processor's rounding is no change
FALSE_ALARM = 1e-5  # the chance that normal noise alone refuses a run
CHOSEN_NOISE = 3.0  # deviations: a call may have been kept because its noise was extreme


@dataclass(frozen=True)
class Recheck:
    """At most one of the texts is set. Each ends a sentence."""

    changed: str | None = None
    failing: str | None = None
    unchecked: str | None = None
    noisy: str | None = None
    paused: bool = False  # the next start will check


def witnesses_of(run: Snapshot, setup: RunSetup) -> Witnesses | None:
    """The run's, with their inputs in the order of the question's."""
    record, kept = run.record, run.record.witnesses
    if kept is None:
        kept, calls = _of_outcome(record), run.journal()
    else:
        calls = pending_calls(run.folder, record)
    if kept is not None and record.names:
        kept = replace(kept, values=kept.values[:, [record.names.index(n) for n in setup.names]])
    return most_telling([kept, _of_calls(calls, setup)], *setup.event)


def recheck(pool: WorkerPool, witnesses: Witnesses | None, dear: float | None = None) -> Recheck:
    """One call if calls are slow, else each witness; then more of one that differs."""
    if witnesses is None:
        return Recheck(unchecked="no call is stored that could be made again")
    seconds = float(np.median(witnesses.seconds))
    if seconds > (dear or DEAR):
        return Recheck(unchecked=f"a call takes {seconds:,.0f} s, which is too dear to make again")

    def again(values: Array) -> Array:
        return pool.run([Order(_repeat, values, 0, 0, {}, aside=True)], lambda _: None)[0].answer

    count, most = (None, 24) if seconds < SLOW else (1, 8 if seconds < DEAR / 8 else 3)
    try:
        return _compare(witnesses, again(witnesses.values[:count]), again, most)
    except Paused:
        return Recheck(
            unchecked="the run was paused while a stored call was made again", paused=True
        )
    except BssHpcError as error:
        return Recheck(failing=f"a stored call cannot be made again: {error}".rstrip("."))


def _repeat(values: Array, simulator: Score) -> Array:
    return simulator(values)


def _compare(
    witnesses: Witnesses, outputs: Array, again: Callable[[Array], Array], most: int
) -> Recheck:
    stored = witnesses.outputs
    limits = SAME * np.median(np.abs(stored - np.median(stored))) + 1e-9 * np.abs(stored)
    excess = np.abs(outputs - stored[: len(outputs)]) - limits[: len(outputs)]
    if (excess <= 0).all():
        return Recheck()
    # A call that differs says more than one that fails, which any call may now and then.
    row = int(np.nanargmax(excess) if (excess > 0).any() else np.isnan(excess).argmax())
    then, now = stored[row], outputs[row : row + 1]
    for _ in range(most - 1):
        now = np.append(now, again(witnesses.values[row : row + 1]))
        now = now[np.isfinite(now)]
        if (np.abs(now - then) <= limits[row]).any():
            return Recheck()
        if len(now) > 2 and abs(now.mean() - then) <= 3 * now.std(ddof=1):
            break
    if not len(now):
        return Recheck(failing=f"a stored call gave {then:.9g}, and fails now, {most} times over")
    noise = now.std(ddof=1) if len(now) > 1 else 0.0
    deviations = CHOSEN_NOISE - special.stdtrit(max(len(now) - 1, 1), FALSE_ALARM / 2)
    if abs(now.mean() - then) <= deviations * noise:
        return Recheck(noisy=f"a call that is made again varies by about {noise:.2g}")
    return Recheck(changed=f"a stored call gave {then:.9g}, and gives {now.mean():.9g} now")


def _of_calls(calls: list[Call], setup: RunSetup) -> Witnesses | None:
    calls = [call for call in calls if call.output is not None and (call.inputs or call.state)]
    if not calls:
        return None
    if setup.states is None:
        values = np.array([[call.inputs[name] for name in setup.names] for call in calls])
    else:
        like = setup.states.draw(2, stream(0, "state size"))
        values = np.array([call.state for call in calls], like.dtype).reshape(-1, *like.shape[1:])
    outputs, seconds = np.array([(call.output, call.seconds) for call in calls]).T
    return Witnesses(values, outputs, seconds)


def _of_outcome(record: Record) -> Witnesses | None:
    """Format 1 keeps no witnesses, but a sampling method's points in the event are true calls."""
    outcome = record.outcome
    if outcome is None or outcome.event is None or outcome.surrogate is not None:
        return None
    points, outputs = outcome.event.points, sign_of(record) * outcome.event.outputs
    values = Job.from_data(record.job).space.to_physical(points) if record.names else points
    seconds = sum(record.busy) / max(record.tally.calls, 1)
    return Witnesses(values, outputs, np.full(len(outputs), seconds))
