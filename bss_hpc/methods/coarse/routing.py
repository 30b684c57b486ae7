"""Decides which model each call goes to, and whether the coarse model's probes may count."""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem
from bss_hpc.learning.checks.limit_probes import LimitProbes
from bss_hpc.learning.checks.probes import WideProbes
from bss_hpc.learning.state import LearnerState
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import Purpose
from bss_hpc.surrogate.stacking import StackedResponse
from bss_hpc.surrogate.training_set import TrainingSet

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


def first_fine_points(
    problem: Problem, coarse: LearnerState, same_modes: bool, rng: np.random.Generator
) -> Array:
    """Return the first fine calls (n, d), which show how the two models differ.

    If coarse calls are to count as probes, every mode that they show gets a fine call too.
    """
    training, surrogate = coarse.training, surrogate_of(problem, coarse)
    good = np.flatnonzero(~training.failed)
    gaps = np.abs(fold(surrogate.gate, surrogate.in_levels(training.values)) - surrogate.level)
    nearest = good[np.argsort(gaps)[: max(len(good) // 4, NEAR_CALLS)]]
    far = [row for row in good if training.origins[row].purpose in FAR_PURPOSES] or good.tolist()
    count = NEAR_CALLS + FAR_CALLS
    near = _spread_out(training.points[nearest], NEAR_CALLS + -count % problem.batch, None, problem)
    near = _jittered(problem, near, rng)
    first = np.vstack([near, _spread_out(training.points[far], FAR_CALLS, near, problem)])
    if not same_modes:
        return first
    points = training.points[good]
    rises = _Rises(problem, surrogate, points, first)
    for row in np.argsort(-rises.unexplained(), kind="stable"):
        if rises.unexplained()[row] > RISE:
            first = np.vstack([first, points[row]])
            rises.explain(points[[row]])
    return first


class _Rises:
    """Finds the coarse calls that come near to failure in a mode that no fine call has met.

    A coarse mesh can understate a mode by so much that it never fails, while the fine one does. So
    such a call is no evidence of safety. A fine call accounts for its tangent plane.
    """

    def __init__(self, problem: Problem, surrogate: Surrogate, points: Array, fine: Array) -> None:
        self._surrogate, self._points = surrogate, points
        medians = np.zeros_like(points)
        if problem.sweep:
            medians[:, problem.sweep.space.axis] = points[:, problem.sweep.space.axis]
        self._usual = surrogate.mean(medians)
        gaps = surrogate.level - self._usual
        self._gaps = np.where(gaps > 0, gaps, np.inf)  # (J, n)
        self._levels = surrogate.mean(points)
        self._explained = np.full_like(self._levels, -np.inf)
        self.explain(fine)

    def explain(self, fine: Array) -> None:
        """Take account of fine calls at the points (m, d)."""
        for row, levels in enumerate(self._surrogate.mean(fine)):
            slopes = self._surrogate.gradient(fine, np.full(len(fine), row))
            planes = levels - np.sum(slopes * fine, axis=1) + self._points @ slopes.T
            # A plane from a call that is far from failure says nothing of any mode.
            rises = (levels - self._usual[row, :, None]) / self._gaps[row, :, None]
            highest = np.where(rises > RISE, planes, -np.inf).max(axis=1)
            self._explained[row] = np.maximum(self._explained[row], highest)

    def unexplained(self) -> Array:
        """Return the share (n,) of the way to failure that no fine call accounts for."""
        rises = (self._levels - np.maximum(self._explained, self._usual)) / self._gaps
        return rises.max(axis=0)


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
    purposes, surrogate = (
        np.array([each.purpose for each in fine.pending]),
        surrogate_of(problem, fine),
    )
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


def stand_ins(problem: Problem, fine: LearnerState, coarse: TrainingSet) -> Array:
    """Return the points of the coarse calls that can stand in for fine probes."""
    points, surrogate = coarse.points[~coarse.failed], surrogate_of(problem, fine)
    return points[_Rises(problem, surrogate, points, surrogate.calls).unexplained() <= RISE]
