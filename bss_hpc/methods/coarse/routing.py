"""Decides which model each call goes to, and whether the coarse model's probes may count."""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem, whole_batches
from bss_hpc.learning.checks.limit_probes import LimitProbes
from bss_hpc.learning.checks.probes import WideProbes
from bss_hpc.learning.state import LearnerState
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import NEAR_EVENT, Purpose
from bss_hpc.surrogate.stacking import StackedResponse

NEAR_CALLS, FAR_CALLS = 3, 3  # The first fine calls lie near the coarse event, and far from it.
FAR_PURPOSES = (Purpose.PROBE, Purpose.FIRST_DESIGN, Purpose.EXPLORATION)
# The near ones are moved off the coarse calls by this deviation in each input, so that they show
# the error of the coarse surrogate too.
JITTER = 0.3
NEIGHBOURS = 3  # A coarse call that refines the surrogate has so many more round it.
# A coarse call shows a further mode if it has gone this share of the way from the medians' output
# to failure, and this much farther than any mode that fine calls have met accounts for.
RISE = 0.3


def surrogate_of(problem: Problem, state: LearnerState) -> Surrogate:
    """Return a learner's surrogate as it was last fitted, over all design values."""
    responses = state.responses
    return Surrogate.of(problem, state.training, responses.members, responses.threshold or 0.0)


def first_fine_points(problem: Problem, coarse: LearnerState, rng: np.random.Generator) -> Array:
    """Return the first fine calls (n, d), which show how the two models differ."""
    training, surrogate = coarse.training, surrogate_of(problem, coarse)
    good = np.flatnonzero(~training.failed)
    gaps = np.abs(fold(surrogate.gate, surrogate.in_levels(training.values)) - surrogate.level)
    # A call with another purpose can lie near the boundary too, but where failure is very unlikely.
    is_aimed = np.array([training.origins[row].purpose in NEAR_EVENT for row in good])
    most = max(min(len(good) // 4, int(is_aimed.sum())), NEAR_CALLS)
    nearest = good[np.lexsort((gaps, ~is_aimed))[:most]]
    far = [row for row in good if training.origins[row].purpose in FAR_PURPOSES] or good.tolist()
    count = whole_batches(NEAR_CALLS + FAR_CALLS, problem.batch) - FAR_CALLS
    near = _spread_out(training.points[nearest], count, None, problem)
    near = _jittered(problem, near, rng)
    return np.vstack([near, _spread_out(training.points[far], FAR_CALLS, near, problem)])


def _spread_out(points: Array, count: int, chosen: Array | None, problem: Problem) -> Array:
    """Return up to `count` of the points, each as far as possible from those chosen before it."""
    seen, rows = points @ problem.seen, [0] if chosen is None else []
    others = seen[:0] if chosen is None else chosen @ problem.seen
    while len(rows) < min(count, len(points)):
        rows.append(int(cdist(seen, np.vstack([others, seen[rows]])).min(axis=1).argmax()))
    return points[rows]


def _jittered(problem: Problem, points: Array, rng: np.random.Generator) -> Array:
    """Return the points (n, d) moved a little, at the design values that they have."""
    seen = problem.seen
    steps = JITTER * rng.standard_normal((len(points), seen.shape[1])) @ seen.T
    if problem.sweep:
        steps[:, problem.sweep.space.axes] = 0
    return points + steps


def is_stacked(state: LearnerState) -> bool:
    """Return whether the fine surrogate builds on the coarse one for any output."""
    return any(isinstance(each, StackedResponse) for each in state.responses.members)


def models_agree(problem: Problem, fine: LearnerState) -> bool:
    """Return whether the coarse model explains every output, and predicts the far fine calls."""
    members = fine.responses.members
    if not all(isinstance(each, StackedResponse) or each.is_flat for each in members):
        return False
    surrogate = surrogate_of(problem, fine)
    known, predicted = surrogate.left_out()
    gaps = np.abs(known - surrogate.level)
    usual = np.sort(gaps, axis=1)[:, [-min(FAR_CALLS, gaps.shape[1])]]
    return bool(
        np.all(np.abs(known - predicted) <= WideProbes.BAD_PREDICTION * np.maximum(gaps, usual))
    )


def coarse_points(
    problem: Problem,
    fine: LearnerState,
    coarse: LearnerState,
    cost: float,
    rng: np.random.Generator,
) -> Array:
    """Return the coarse calls (k, d) that buy more for their cost than the pending fine ones.

    A probe outside the event is a coarse call if those count. If its check then asks for the same
    place again, it needs a fine one. A call that refines the surrogate is a coarse one if the
    variance that it removes, over its cost, is the larger.
    """
    points = np.reshape([each.point for each in fine.pending], (-1, problem.dimension))
    if fine.goal.correction or not len(points) or not is_stacked(fine):
        return points[:0]
    purposes = np.array([each.purpose for each in fine.pending])
    surrogate = surrogate_of(problem, fine)
    found = surrogate.predictive(points)
    distances = cdist(points @ problem.seen, coarse.training.points @ problem.seen).min(axis=1)
    is_probe = (purposes == Purpose.PROBE) & (found.margins(surrogate.level) < 0)
    is_probe &= (distances > LimitProbes.SLACK) & (fine.training.stand_ins is not None)
    place = found.governing(surrogate.level), np.arange(len(points))
    of_coarse, of_fine = (
        _deviations(each, points)[place] for each in (surrogate_of(problem, coarse), surrogate)
    )
    refines = np.isin(purposes, [Purpose.SEARCH, Purpose.REFINEMENT]) & (distances > JITTER / 10)
    refines &= of_coarse**2 > cost * of_fine**2
    neighbours = _jittered(problem, np.repeat(points[refines], NEIGHBOURS, axis=0), rng)
    return np.vstack([points[is_probe | refines], neighbours])


def _deviations(surrogate: Surrogate, points: Array) -> Array:
    """Return the deviations (J, n) of the targets at the points, in the targets' own units."""
    found = surrogate.predictive(points)
    widths = surrogate.output(found.mean + found.std) - surrogate.output(found.mean - found.std)
    return widths / 2 * (surrogate.spreads if surrogate.event.limits else 1.0)


def unmet_modes(problem: Problem, surrogate: Surrogate, points: Array) -> Array:
    """Return the coarse calls (k, d), among the points, that a fine call must repeat.

    They come near to failure in a mode that no fine call has met. A coarse mesh can understate a
    mode so much that only the fine one fails in it, so such a call is no evidence of safety.
    """
    medians = np.zeros_like(points)
    if problem.sweep:
        medians[:, problem.sweep.space.axes] = points[:, problem.sweep.space.axes]
    usual, levels = surrogate.mean(medians), surrogate.mean(points)
    gaps = np.where(usual < surrogate.level, surrogate.level - usual, np.inf)
    explained = np.maximum(
        usual, _tangents(surrogate, surrogate.calls, points, usual + RISE * gaps)
    )
    rows = []
    for row in np.argsort(-np.max((levels - explained) / gaps, axis=0), kind="stable"):
        if np.any(levels[:, row] - explained[:, row] > RISE * gaps[:, row]):
            rows.append(row)
            own = _tangents(surrogate, points[[row]], points, usual + RISE * gaps)
            explained = np.maximum(explained, own)
    return points[rows]


def _tangents(surrogate: Surrogate, calls: Array, points: Array, least: Array) -> Array:
    """Return the highest (J, n) at the points of each target's tangent planes at the calls (m, d).

    A call counts only if its level is above `least` (J, n), since a lower one has met no mode.
    """
    highest = np.empty(least.shape)
    for row, levels in enumerate(surrogate.mean(calls)):
        slopes = surrogate.gradient(calls, np.full(len(calls), row))
        planes = levels - np.sum(slopes * calls, axis=1) + points @ slopes.T
        highest[row] = np.where(levels > least[row, :, None], planes, -np.inf).max(axis=1)
    return highest
