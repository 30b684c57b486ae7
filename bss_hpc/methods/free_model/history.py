"""Learns how a history responds to its load, and samples with that response as a free model.

The calls are made at loads that just reach failure, so the response is the linear one that fits
best at that size: a statistical linearisation (Caughey 1963). A few of them test superposition
before the others are paid for.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Details, Progress
from bss_hpc.core.event import Outputs
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem, Workers, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.methods import FREE_MODEL, useful_batch
from bss_hpc.methods.advice import rounded_up
from bss_hpc.methods.free_model import sampling
from bss_hpc.methods.free_model.conclusion import NO_ESTIMATE
from bss_hpc.methods.free_model.linear_response import (
    LinearResponse,
    OutputResponse,
    ResponseWorkers,
    fit_parameter,
    scores_of,
    taps_for,
)
from bss_hpc.methods.free_model.state import FreeModelState
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity

TESTED_PAIRS = 3  # The sum of two loads is called for so many pairs, to test superposition.
# With a larger relative error of superposition, the peaks are predicted too poorly to guide calls.
MOST_MISFIT = 0.3
# The loads' deviation lies between these. A larger one is not needed for any probability in use.
LEAST_SIZE, MOST_SIZE = 1.0, 4.0
# A parameter is called this many deviations to either side, about where it lies in a failure.
PARAMETER_STEP = 2.0
PARAMETER_LOADS = 3  # A filter is fitted to so many histories, so that they hold every frequency.
MOST_FAILED = 0.03  # The response hardly suffers if it lacks this share of the load's directions.
ROUND = 64  # The learning calls are made so many at a time, so that a run shows its progress.
# A learnt response costs nothing beside a simulator, so the coarse samples take their least share.
COST = 0.0
USUAL_CORRECTION = 400  # fine calls, for the advice on a budget before any has been made


@dataclass(kw_only=True)
class HistoryState:
    """The calls that learn the response, and then the state of sampling with it."""

    loads: Array  # (m,): coordinates
    parameters: Array  # (p,): coordinates
    size: float  # the loads' deviation in the learning calls
    calls: list[Outputs]  # at the first points of the design
    misfit: float | None = None  # the relative error of superposition
    declined: str = ""  # why the calls cannot be learnt from, as the end of a sentence
    response: LinearResponse | None = None
    sampling: FreeModelState | None = None


def learning_calls(loads: int, parameters: int) -> int:
    """Return the number of calls that learn a response."""
    return 1 + TESTED_PAIRS + loads + 2 * (1 + PARAMETER_LOADS) * parameters


def failing_size(problem: Problem, loads: Array, points: Array, outputs: dict[str, Array]) -> float:
    """Return the loads' deviation at which half of these calls would fail, if they were linear."""
    means = {name: each.mean(axis=0) for name, each in outputs.items()}
    own = math.sqrt(np.mean(points[:, loads] ** 2))
    for size in np.linspace(LEAST_SIZE, MOST_SIZE, 31):
        scaled = {n: means[n] + size / own * (each - means[n]) for n, each in outputs.items()}
        scores = fold(problem.event.gate, scores_of(problem.event, points, scaled).T)
        if np.mean(scores > problem.thresholds[-1]) >= 0.5:
            break
    return min(float(size), problem.reach / MOST_SIZE)


class LearntHistory:
    """Sampling with a linear response that the run learns. The driver gives it its first state."""

    state_type = HistoryState

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.problem, self.workers = problem, workers

    def step(self, state: HistoryState) -> None:
        if state.sampling:
            return self._sampler(state).step(state.sampling)
        design, made = self._design(state), len(state.calls)
        batch = useful_batch(self.problem.batch, self.problem.max_calls)
        count = ROUND if state.misfit is not None else max(1 + 3 * TESTED_PAIRS - made, 1)
        count = min(whole_batches(count, batch), self.problem.max_calls - self.workers.calls)
        calls = self.workers.observe(design[made : made + count])
        state.calls += [{n: call[n] for n in self.problem.event.outputs if call} for call in calls]
        self._review(state, design)

    def finished(self, state: HistoryState) -> bool:
        if state.sampling:
            return self._sampler(state).finished(state.sampling)
        is_over = bool(state.declined) or self.is_lost(state)
        return is_over or self.workers.calls >= self.problem.max_calls

    def is_lost(self, state: HistoryState) -> bool:
        """Return whether a linear response has proved too poor."""
        return bool(state.sampling.lost) if state.sampling else _is_nonlinear(state)

    def progress(self, state: HistoryState) -> Progress:
        if state.sampling:
            return self._sampler(state).progress(state.sampling)
        return Progress("learning the history's response")

    def conclude(self, state: HistoryState) -> Conclusion:
        count = learning_calls(len(state.loads), len(state.parameters))
        if state.sampling:
            found = self._sampler(state).conclude(state.sampling, "learnt linear response")
        elif _is_nonlinear(state):
            text = (
                "The list output is far from linear in the list input: at loads that reach "
                f"failure, superposition is wrong by {state.misfit:.0%}. No surrogate can learn it."
            )
            found = Conclusion(NO_ESTIMATE, [Finding(Severity.FAULT, text)])
        else:
            budget = rounded_up(self.workers.calls + count - len(state.calls) + USUAL_CORRECTION)
            text = (
                "The calls ran out before the history's response to its load was learnt. With "
                f"method.max_calls = {budget}, the same command goes on."
            )
            found = Conclusion(NO_ESTIMATE, [Finding(Severity.BUDGET, text)])
        made = count if state.sampling else len(state.calls)
        details: Details = {**found.figures.details, FREE_MODEL: "history", "learning_calls": made}
        if state.misfit is not None:
            details["superposition_error"] = state.misfit
        return replace(found, figures=replace(found.figures, details=details))

    def _sampler(self, state: HistoryState) -> sampling.FreeModelSampling:
        assert state.response is not None
        coarse = ResponseWorkers(state.response, self.problem.event)
        return sampling.FreeModelSampling(self.problem, self.workers, coarse, COST, False)

    def _design(self, state: HistoryState) -> Array:
        """Return the points of the learning calls.

        They are the medians, the sums of some pairs of loads, orthogonal loads, and then each
        parameter's two values with no load and with the first few loads.
        """
        rng, count = stream(self.problem.seed, "history design"), len(state.loads)
        loads = np.zeros((count, self.problem.dimension))
        loads[:, state.loads] = np.linalg.qr(rng.standard_normal((count, count)))[0]
        loads *= state.size * math.sqrt(count)
        sums = (loads[: 2 * TESTED_PAIRS : 2] + loads[1 : 2 * TESTED_PAIRS : 2]) / math.sqrt(2)
        rest = np.zeros((1, self.problem.dimension))
        parts = [rest, sums, loads]
        for coordinate in state.parameters:
            for step in PARAMETER_STEP, -PARAMETER_STEP:
                parts.append(np.vstack([rest, loads[:PARAMETER_LOADS]]))
                parts[-1][:, coordinate] = step
        return np.vstack(parts)

    def _review(self, state: HistoryState, design: Array) -> None:
        """Test the calls so far, and fit the response once they are all made."""
        first, tested = state.calls[0], 1 + 3 * TESTED_PAIRS
        failed = [row for row, call in enumerate(state.calls) if not call]
        spare = range(tested, 1 + TESTED_PAIRS + len(state.loads))
        if len(failed) > MOST_FAILED * len(spare) or any(row not in spare for row in failed):
            state.declined = "too many calls gave no output"
        elif any(np.shape(call[n]) != np.shape(first[n]) for call in state.calls for n in call):
            state.declined = "its length differs between calls"
        elif state.misfit is None and len(state.calls) >= tested:
            state.misfit = max(_misfit(_stacked(state.calls, name)) for name in first)
        if state.declined or _is_nonlinear(state):
            return
        if len(state.calls) == len(design):
            loads = design[1 + TESTED_PAIRS :][: len(state.loads), state.loads]
            outputs = {
                name: _fit(loads, _stacked(state.calls, name), np.ndim(first[name]) > 0)
                for name in first
            }
            state.response = LinearResponse(state.loads, state.parameters, outputs)
            state.sampling, state.calls = self._sampler(state).start(), []


def _stacked(calls: list[Outputs], name: str) -> Array:
    """Return one output of these calls as (n, k). A failed call counts as no response."""
    return np.array([np.asarray((call or calls[0])[name], float).ravel() for call in calls])


def _is_nonlinear(state: HistoryState) -> bool:
    return state.misfit is not None and not state.misfit <= MOST_MISFIT


def _misfit(outputs: Array) -> float:
    """Return the relative error of superposition in the design's first outputs (n, k)."""
    responses = outputs[1 : 1 + 3 * TESTED_PAIRS] - outputs[0]
    sums, pairs = responses[:TESTED_PAIRS], responses[TESTED_PAIRS:]
    errors = sums - (pairs[::2] + pairs[1::2]) / math.sqrt(2)
    return math.sqrt(np.mean(errors**2) / np.mean(responses**2)) if responses.any() else 0.0


def _fit(loads: Array, outputs: Array, is_list: bool) -> OutputResponse:
    """Return one output's response, from the orthogonal loads (m, m) and all its outputs (n, k)."""
    rest, length = outputs[0], outputs.shape[1]
    nominal, others = np.split(outputs[1 + TESTED_PAIRS :] - rest, [len(loads)])
    matrix = loads.T @ nominal / (loads[0] @ loads[0])
    varied = others.reshape(-1, 1 + PARAMETER_LOADS, length)  # each parameter's two values
    taps = taps_for(length)
    fits = [fit_parameter(nominal[:PARAMETER_LOADS], each[1:] - each[0], taps) for each in varied]
    gains = np.array([gain for gain, _ in fits])
    filters = np.array([own for _, own in fits]).reshape(len(fits), taps)
    return OutputResponse(is_list, rest, matrix, *map(_parabolas, (varied[:, 0], gains, filters)))


def _parabolas(values: Array) -> Array:
    """Return the slopes and then the curvatures of parabolas through 0 and each pair of values."""
    upper, lower = values[::2], values[1::2]
    slopes = (upper - lower) / (2 * PARAMETER_STEP)
    return np.concatenate([slopes, (upper + lower) / (2 * PARAMETER_STEP**2)])
