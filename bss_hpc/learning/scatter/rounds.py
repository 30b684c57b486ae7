"""Chooses the calls of the next round, for the rows that are not yet accurate."""

import math

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.integration.integral import event_index
from bss_hpc.learning.first_design import USUAL_DISTANCE
from bss_hpc.learning.scatter.assessment import LEAST_CALLS, LEAST_COUNTED, Assessment, RowEstimate
from bss_hpc.learning.scatter.state import UNCOUNTED, ScatterState, rows_of

FIRST_CALLS, FIRST_CALLS_PER_INPUT = 24, 3  # They fix a trend, and the scatter's size to a fifth.
FIRST_WIDTH = 2.0  # The first design has this deviation in each input, or less among many.
# A round adds at most the first share to the calls so far, so that the model can improve between
# rounds. Near the end it adds as little as the second, so that few calls are made in excess.
MOST_GROWTH, LEAST_GROWTH = 0.3, 0.06
MOST_ROUND = 2000  # calls, which must be few beside the sample that they are drawn from
MOST_SHORTFALL = 4.0  # A row that knows nothing gets at most this many times the calls of another.
# These shares of the calls are defensive, at first and later. They go anywhere in the sample, in
# case the model has missed a region.
EARLY_DEFENSIVE_SHARE, DEFENSIVE_SHARE = 0.5, 0.1
# A defensive call lies at most this far beyond the event's distance and that of a typical point.
DEFENSIVE_REACH = 0.5


def plan_round(problem: Problem, state: ScatterState, calls_left: int) -> None:
    """Give the state its next pending points, or mark it as ended."""
    rng, made = stream(problem.seed, "scatter round", state.rounds), len(state.training)
    state.rounds, state.ended_with = state.rounds + 1, None
    if calls_left and (count := _first_size(problem) - made) > 0:
        count = min(whole_batches(count, problem.batch), calls_left)
        state.propose(_first_design(problem, count, rng), UNCOUNTED, 0.0, 0.0)
        return
    assessment = Assessment(problem, state)
    estimates = assessment.estimates
    state.is_accurate = not assessment.unsettled
    if state.is_accurate or not calls_left:
        state.ended_with = problem.target, problem.max_calls
    state.progress = _progress(problem, estimates[0], is_over=state.ended_with is not None)
    if state.ended_with:
        return  # The mixtures stay as they were, so that the conclusion finds the same estimates.
    state.mixtures = {
        str(k): each.sample.mixture for k, each in enumerate(estimates) if each.sample
    }
    counts = _allotted(assessment, calls_left)
    for number in np.flatnonzero(counts).tolist():
        section, estimate = assessment.rows[number].section, estimates[number]
        points, ratios = _drawn(problem.at(section), estimate, counts[number], made, rng)
        points = section.lift(points) if section else points
        points[:, problem.seed_axes] = rng.standard_normal((len(points), len(problem.seed_axes)))
        # A later round has a better density, and so a larger weight (Owen and Zhou 2019). One that
        # was drawn while the model hardly knew the probability has next to none.
        error = estimate.sample.model_error if estimate.sample else 0.0
        state.propose(points, number, ratios, math.sqrt(made) / (1 + error**2))


def _first_size(problem: Problem) -> int:
    inputs = problem.dimension - len(problem.seed_axes)
    usual = min(FIRST_CALLS + FIRST_CALLS_PER_INPUT * inputs, max(problem.max_calls // 3, 1))
    return int(problem.options.get("initial_design", usual))


def _first_design(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Return wide random points (count, d), dealt out in turn to the design values."""
    width = np.clip(USUAL_DISTANCE / math.sqrt(problem.dimension), 1.0, FIRST_WIDTH)
    points = width * rng.standard_normal((count, problem.dimension))
    points /= np.maximum(_farthest(problem, points) / problem.reach, 1)[:, None]
    if problem.sweep:
        positions = [row.section.position for row in rows_of(problem) if row.section]
        points[:, problem.sweep.space.axis] = np.resize(positions, count)
    return points


def _farthest(problem: Problem, points: Array) -> Array:
    space = problem.event.space
    return space.farthest(points) if space else np.abs(points).max(axis=1)


def _allotted(assessment: Assessment, calls_left: int) -> Array:
    """Return the number of calls for each row, from how many it seems to lack."""
    problem, made = assessment.problem, len(assessment.training)
    lacking = np.zeros(len(assessment.rows))
    for number in assessment.unsettled:
        row = assessment.estimates[number]
        excess = min(row.excess, math.sqrt(1 + MOST_SHORTFALL))
        shortfall = max(excess**2 - 1, LEAST_GROWTH)
        lacking[number] = max(shortfall * len(row.calls), LEAST_COUNTED - len(row.calls), 1)
    wanted = max(lacking.sum() / 2, LEAST_CALLS - made)
    wanted = np.clip(wanted, LEAST_GROWTH * made, MOST_GROWTH * made)
    count = min(whole_batches(min(wanted, MOST_ROUND), problem.batch), calls_left)
    ends = np.cumsum(np.sqrt(lacking))  # With the root, a hard row cannot starve the easy ones.
    return np.diff(np.round(count * ends / ends[-1]), prepend=0).astype(int)


def _drawn(
    problem: Problem, estimate: RowEstimate, count: int, made: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a row's points (count, d), and the inputs' density over that of their draw."""
    if (sample := estimate.sample) is None:
        return rng.standard_normal((count, problem.dimension)), np.ones(count)
    reach = math.hypot(event_index(sample.probability), math.sqrt(problem.dimension))
    is_allowed = np.linalg.norm(sample.points, axis=1) <= reach + DEFENSIVE_REACH
    is_allowed &= _farthest(problem, sample.points) <= problem.reach
    share = EARLY_DEFENSIVE_SHARE if made < LEAST_CALLS else DEFENSIVE_SHARE
    return sample.calls(count, share * is_allowed / max(is_allowed.sum(), 1), rng)


def _progress(problem: Problem, main: RowEstimate, is_over: bool) -> Progress:
    stage = "done" if is_over else "sampling the scatter"
    if not main.is_checked:
        return Progress(stage)
    return Progress(stage, main.probability if problem.thresholds else main.threshold, main.cov)
