"""Tells from a job's inputs and its first calls whether it has a history that is worth learning."""

import numpy as np
from scipy import fft

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.inputs import InputSpace
from bss_hpc.methods.free_model.linear_response import LONG_OUTPUT
from bss_hpc.surrogate.training_set import TrainingSet

LONG_INPUT = 30  # A list of so many random numbers is taken for a load. Kriging serves for fewer.
MOST_PARAMETERS = 12  # The joint effects of more parameters, which are not learnt, are too large.
MOST_NUMBERS = 10**7  # The matrix of the response has at most so many, which take 80 MB.
# So many calls measure a mean squared correlation to about 0.01.
TELLING_CALLS = 24
# Kriging learns each peak of a list apart, and each peak of a vibration depends on the whole load.
# That is too much for it if there are more independent peaks than this.
MANY_PEAKS = 4
# A list vibrates if its autocorrelation falls below this. That of a static field, or of a list of
# separate members or years, stays near 0 or above it.
VIBRATION = -0.25
# A list starts from rest if its first element varies by less than this share of the most that any
# does. A structure that yields drifts from there, and only its rate of change vibrates.
AT_REST = 0.1


def split_inputs(problem: Problem) -> tuple[Array, Array] | None:
    """Return the coordinates of the loads and of the parameters, or None if there is no load."""
    if not isinstance(space := problem.event.space, InputSpace) or not problem.event.outputs:
        return None
    is_load = np.zeros(problem.dimension, dtype=bool)
    for own in space.coordinates.values():
        is_load[own] = own.stop - own.start >= LONG_INPUT
    if not is_load.any():
        return None
    is_read = np.linalg.norm(problem.seen, axis=1) > 1e-9
    loads, parameters = np.flatnonzero(is_load & is_read), np.flatnonzero(~is_load & is_read)
    return (loads, parameters) if len(loads) and len(parameters) <= MOST_PARAMETERS else None


def first_histories(training: TrainingSet, loads: int) -> tuple[Array, dict[str, Array]] | None:
    """Return the points and outputs of the first good calls, if they hold a history.

    That is a long list of a fixed length, whose response to so many `loads` fits in memory.
    """
    rows = np.flatnonzero(~training.failed)[:TELLING_CALLS]
    if len(rows) < TELLING_CALLS // 2:
        return None
    calls = [training.outputs[row] for row in rows]
    sizes = [np.size(each) for each in calls[0].values()]
    if max(sizes) < LONG_OUTPUT or loads * sum(sizes) > MOST_NUMBERS:
        return None
    if any(np.shape(call[name]) != np.shape(calls[0][name]) for call in calls for name in call):
        return None
    outputs = {name: np.array([np.asarray(call[name]) for call in calls]) for name in calls[0]}
    return training.points[rows], outputs


def has_many_peaks(problem: Problem, points: Array, outputs: dict[str, Array]) -> bool:
    """Return whether a target is the extreme of a list that vibrates through many peaks."""
    event = problem.event
    given = {node: outputs[name].T for name, node in event.outputs.items()}
    governing = event.elements(given | event.given_inputs(points), len(points)) - 1
    for target, elements in zip(event.targets, governing, strict=True):
        for name in event.graph.names([target]).keys() & outputs.keys():
            lists = outputs[name]
            if lists[0].size < max(LONG_OUTPUT, elements.max() + 1) or elements.min() < 0:
                continue
            if _vibrates(lists) and _independent_count(lists[:, elements]) > MANY_PEAKS:
                return True
    return False


def _vibrates(lists: Array) -> bool:
    """Return whether the lists (n, k) swing about their mean, or about a drift from rest."""
    deviations = lists.std(axis=0)
    is_from_rest = deviations[0] < AT_REST * deviations.max()
    return _swings(lists) or bool(is_from_rest and _swings(np.diff(lists)))


def _swings(lists: Array) -> bool:
    length = lists.shape[1]
    spectrum = np.abs(fft.rfft(lists - lists.mean(axis=0), 2 * length)) ** 2
    covariances = fft.irfft(spectrum.mean(axis=0))
    # The first lag is left out, because the differences of any rough list swing there.
    return bool(covariances[2 : length // MANY_PEAKS].min() < VIBRATION * covariances[0])


def _independent_count(peaks: Array) -> float:
    """Return about how many of the m elements are independent, from their values (n, m).

    That is one over their mean squared correlation, less what chance alone gives.
    """
    if not np.ptp(peaks, axis=0).all():
        return 1.0
    squares = np.corrcoef(peaks.T)[~np.eye(peaks.shape[1], dtype=bool)] ** 2
    return float(1 / max(squares.mean() - 1 / (len(peaks) - 1), 1 / peaks.size))
