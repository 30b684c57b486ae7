"""Tells from a job's inputs and its first calls whether it has a history that is worth learning."""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.methods.free_model.linear_response import LONG_OUTPUT
from bss_hpc.surrogate.training_set import TrainingSet

LONG_INPUT = 30  # A list of so many random numbers is taken for a load. Kriging serves for fewer.
MOST_PARAMETERS = 12  # The joint effects of more parameters, which are not learnt, are too large.
MOST_NUMBERS = 10**7  # The matrix of the response has at most so many, which take 80 MB.
# So many calls measure a mean squared correlation to about 0.01.
TELLING_CALLS = 24
# Kriging learns each peak of a list apart, and fails if there are more independent ones than this.
MANY_PEAKS = 12


def split_inputs(problem: Problem) -> tuple[Array, Array] | None:
    """Return the coordinates of the loads and of the parameters, or None if there is no load."""
    space, event = problem.event.space, problem.event
    coordinates: dict[str, slice] = getattr(space, "coordinates", {})
    is_read = np.linalg.norm(problem.seen, axis=1) > 1e-9 if event.outputs else None
    if space is None or is_read is None or getattr(space, "dimension", 0) != problem.dimension:
        return None
    is_load = np.zeros(problem.dimension, dtype=bool)
    for own in coordinates.values():
        is_load[own] = own.stop - own.start >= LONG_INPUT
    loads, parameters = np.flatnonzero(is_load & is_read), np.flatnonzero(~is_load & is_read)
    return (loads, parameters) if len(loads) and len(parameters) <= MOST_PARAMETERS else None


def first_outputs(training: TrainingSet) -> tuple[Array, dict[str, Array]] | None:
    """Return the points and outputs of the first good calls, if their lists have fixed lengths."""
    rows = np.flatnonzero(~training.failed)[:TELLING_CALLS]
    if len(rows) < TELLING_CALLS // 2:
        return None
    calls = [training.outputs[row] for row in rows]
    if any(np.shape(call[name]) != np.shape(calls[0][name]) for call in calls for name in call):
        return None
    outputs = {name: np.array([np.asarray(call[name]) for call in calls]) for name in calls[0]}
    return training.points[rows], outputs


def has_history(outputs: dict[str, Array], loads: int) -> bool:
    """Return whether an output is a long list, and all are small enough to be learnt."""
    sizes = [each[0].size for each in outputs.values()]
    return max(sizes) >= LONG_OUTPUT and loads * sum(sizes) <= MOST_NUMBERS


def independent_peaks(problem: Problem, points: Array, outputs: dict[str, Array]) -> float:
    """Return about how many independent elements of a list compete to be its largest.

    That is one over the mean squared correlation between the elements that govern in these calls,
    less what chance alone gives.
    """
    event, count, most = problem.event, len(points), 1.0
    given = {node: outputs[name].T for name, node in event.outputs.items()}
    governing = event.elements(given | event.given_inputs(points), count) - 1
    for target, elements in zip(event.targets, governing, strict=True):
        lists = [outputs[name] for name in event.graph.names([target]) if name in outputs]
        lists = [each for each in lists if each.ndim == 2 and each.shape[1] > elements.max()]
        if not lists or elements.min() < 0:
            continue
        peaks = max(lists, key=lambda each: each.shape[1])[:, elements]
        if not np.ptp(peaks, axis=0).all():
            continue
        squares = np.corrcoef(peaks.T)[~np.eye(count, dtype=bool)] ** 2
        most = max(most, 1 / max(squares.mean() - 1 / (count - 1), 1 / count**2))
    return most
