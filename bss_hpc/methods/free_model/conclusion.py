"""Turns the state of sampling with a free model into figures and findings."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.estimates import Details, LimitFigures, Sample, Tail
from bss_hpc.core.gates import fold
from bss_hpc.core.intervals import effective_size, lognormal_interval
from bss_hpc.core.problem import Problem
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.free_model import design_points, probes
from bss_hpc.methods.free_model.estimate import CorrectedEstimate
from bss_hpc.methods.free_model.state import PROBE, FreeModelState
from bss_hpc.methods.parts import consistent_with_whole

# The part of a limit's probability that lies outside the event comes from a pilot run and from a
# calibration that no call has tested there. It is taken to have this relative error.
UNTESTED_COV = 1.0
UNSEEN_CALLS = 3  # An outcome that n calls have not shown has a chance under 3 / n, at 95%.
NO_ESTIMATE = Outcome(status="unreliable", estimate=0.0, interval=(0.0, 1.0), cov=math.inf)


def event_sample(estimate: CorrectedEstimate) -> Sample | None:
    """Return the fine calls that are in the event, with their weights."""
    if not (rows := estimate.rows[estimate.in_event]).size:
        return None
    training, level = estimate.state.training, estimate.problem.thresholds[-1]
    outputs = fold(estimate.problem.event.gate, training.targets[rows].T)
    weights = estimate.weights[estimate.in_event]
    outputs = np.where(np.isnan(outputs), np.nextafter(level, np.inf), outputs)
    return Sample(training.points[rows], weights / weights.sum(), outputs)


def figures(problem: Problem, state: FreeModelState, same_modes: bool) -> Outcome:
    """Return the figures of a run. Its status and its warnings are not yet set."""
    details: Details = {"probe_calls": len(state.rows(PROBE))}
    if state.coarse_estimate:
        details["coarse_estimate"], details["coarse_cov"] = state.coarse_estimate
    estimate = CorrectedEstimate(problem, state)
    if state.lost or not len(estimate.rows):
        return replace(NO_ESTIMATE, details=details)
    probability, event = estimate.probability, event_sample(estimate)
    cov = estimate.cov
    lower, upper = lognormal_interval(probability, cov) if cov < math.inf else (0.0, 1.0)
    if problem.on_failure == "skip":
        lower = max(lower - estimate.failed_probability, 0.0)
        upper = min(upper + estimate.failed_probability, 1.0)
    details["correction_calls"] = len(estimate.rows)
    outcome = Outcome(
        status="unreliable",
        estimate=probability,
        interval=(lower, upper),
        cov=cov,
        event=event,
        failed_probability=estimate.failed_probability,
        limits=_limits(estimate, event) if problem.event.limits else None,
        power=None if same_modes else probes.power(estimate),
        design_points=design_points.confirmed(problem, state),
        details=details,
    )
    return consistent_with_whole(outcome, problem.event.gate)


def _limits(estimate: CorrectedEstimate, sample: Sample | None) -> LimitFigures:
    """Return each limit's own probability, and what it did at the calls in the event."""
    training, event = estimate.state.training, estimate.problem.event
    rows, count = estimate.rows[estimate.in_event], len(event.limits)
    failing = (training.targets[rows].T > 0).astype(float)
    elements = np.zeros((count, len(rows)), dtype=int)
    for place, row in enumerate(rows):
        if call := training.outputs[row]:
            given = event.given_inputs(training.points[row][None]) | event.given_outputs(call)
            elements[:, place] = event.elements(given, 1)[:, 0]
    weights = sample.weights if sample else np.empty(0)
    own = [
        _own_probability(estimate, limit, float(failing[limit] @ weights), effective_size(weights))
        for limit in range(count)
    ]
    return LimitFigures(Tail(np.zeros(count), *np.array(own).T.copy()), failing, elements)


def _own_probability(
    estimate: CorrectedEstimate, limit: int, share: float, size: float
) -> tuple[float, float, float]:
    """Return one limit's probability and interval, given its `share` of `size` failing calls.

    The fine calls give the part inside the event, and the calibrated coarse model the rest.
    """
    gate, pilot = estimate.problem.event.gate, estimate.state.pilots[limit]
    scores = estimate.calibration.scores(pilot.targets)
    alone = float(pilot.weights @ ndtr(scores[limit]))
    outside = float(pilot.weights @ np.maximum(ndtr(scores[limit]) - ndtr(fold(gate, scores)), 0))
    unseen = estimate.probability * UNSEEN_CALLS / max(size, 1)
    if share == 0:
        upper = lognormal_interval(outside, UNTESTED_COV)[1] + unseen
        return min(alone, outside + unseen), 0.0, min(upper, 1.0)
    inside = share * estimate.probability
    inside_cov = math.hypot(estimate.cov, math.sqrt(max(1 - share, 0) / (share * size)))
    total = min(inside + outside, 1.0)
    cov = math.hypot(inside * inside_cov, outside * UNTESTED_COV) / total
    return total, *lognormal_interval(total, cov)
