"""The trial call of `check`: one call at the medians, and the event's values there."""

import shutil
import time
from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import Event, Outputs
from bss_hpc.core.ids import ANY_KIND, KnownIds, id_text
from bss_hpc.core.targets import targets_of
from bss_hpc.methods import METHODS
from bss_hpc.results.words import printable
from bss_hpc.runner.resume import new_record
from bss_hpc.runner.setup import RunSetup
from bss_hpc.simulators.base import CallError, Trial
from bss_hpc.simulators.formula import Formula
from bss_hpc.store.record import Record

# A formula is timed on this many points at once, as a run would call it.
TIMED_POINTS = 2000


@dataclass(frozen=True)
class Rehearsal:
    """A successful trial call, with the values that the job's event takes for it."""

    trial: Trial
    seconds: float
    # Each limit's margin (J,), above 0 where it fails; or the quantity, in the method's sign.
    targets: Array
    elements: Array  # (J,): the element that governs each limit, as in `Event.elements`
    version: str | None
    point: Array
    at_medians: str | None = None  # why the call at the medians failed, if it did

    def place(self, event: Event, limit: int) -> str:
        """Return words for the element of a list that governs a limit, or "" if there is none."""
        if not (element := self.elements[limit]):
            return ""
        ids = KnownIds(self.trial.ids).of_limit(event, limit)
        # An id of no known kind that only repeats the row would tell the reader less.
        if ids and (ids.kind, ids.numbers[element - 1]) != (ANY_KIND, element):
            return id_text(ids.kind, ids.numbers[element - 1])
        return f"element {element:,} of the list"


def first_record(setup: RunSetup) -> Record:
    """Return a new run's record without saving it. Raises any error that would refuse the run."""
    record = new_record(setup, workers=1)
    # The method checks its settings as it is constructed.
    METHODS[setup.job.method.name].load()(setup.problem(record), None)
    return record


def rehearse(setup: RunSetup) -> Rehearsal:
    """Make a trial call at the inputs' medians. Raises SimulatorError if the simulator fails.

    The medians may be a singular point, such as 0/0. If the call fails there, two opposite points
    near them are tried. Both must work if a failed call would stop the run, and otherwise one.
    """
    setup = replace(setup, job=setup.job.at())
    dimension, strict = setup.job.space.dimension, setup.job.simulator.on_error == "stop"
    try:
        if isinstance(first := _call(setup, np.zeros(dimension)), Rehearsal):
            return first
        # The steps are random, so that no two inputs move by the same amount.
        step = np.random.default_rng(0).uniform(0.1, 0.5, dimension)
        for point in step, -step:
            found = _call(setup, point)
            if isinstance(found, CallError) and found.folder:
                shutil.rmtree(found.folder, ignore_errors=True)
            if isinstance(found, CallError) == strict:  # this point settles the matter
                break
    finally:
        setup.simulator.close()
    cause = first.message + (f"\nIts files are kept in {first.folder}" if first.folder else "")
    if isinstance(found, CallError):
        raise SimulatorError(
            "The trial call, with each input at its median, failed, and so did one nearby:\n"
            + printable(cause)
        )
    return replace(found, at_medians=cause)


def rehearse_coarse(setup: RunSetup, point: Array) -> Rehearsal:
    """Make the coarse model's trial call at the same point. Raises SimulatorError if it fails."""
    try:
        found = _call(replace(setup, job=setup.job.at()), point, is_coarse=True)
    finally:
        setup.simulators[-1].close()
    if isinstance(found, CallError):
        kept = f"\nIts files are kept in {found.folder}" if found.folder else ""
        raise SimulatorError(
            f"The coarse model's trial call failed:\n{printable(found.message + kept)}"
        )
    return found


def _call(setup: RunSetup, point: Array, is_coarse: bool = False) -> Rehearsal | CallError:
    """Call the simulator at a standard normal point, and apply the event to its outputs."""
    job, model = setup.job, setup.model(None)
    model = (model.coarse if is_coarse else None) or model
    simulator, values, start = model.simulator, model.values_at(point[None]), time.perf_counter()
    trial = simulator.trial(values[0])
    seconds = time.perf_counter() - start
    if trial.failure:
        return trial.failure
    if isinstance(simulator, Formula):
        count = min(TIMED_POINTS, job.space.layout.rows_at_once)
        many, start = np.asfortranarray(values.repeat(count, axis=0)), time.perf_counter()
        simulator.evaluate(many)
        seconds = (time.perf_counter() - start) / count
    outputs = {name: np.asarray(trial.outputs[name])[None] for name in job.event.outputs}
    scores, faults = targets_of(job.event, values, outputs)
    if faults:
        return CallError(faults[0])
    elements = _elements(job.event, point, trial.outputs)
    return Rehearsal(
        trial, seconds, scores[0, : len(elements)], elements, simulator.version(), point
    )


def _elements(event: Event, point: Array, outputs: Outputs) -> Array:
    """Return the element of a list that governs each limit at one call."""
    return event.elements(event.given_outputs(outputs) | event.given_inputs(point[None]), 1)[:, 0]
