"""Calls that look for a failure region which the surrogate knows nothing of.

A point with the deviation s in every input lies in a flat-sided region at the index β with the
probability Φ(−β / s), in any dimension. So the probes are such wide points, chosen until nearly
every region that would matter holds one. The surrogate cannot choose them, since it is blind to
what it has missed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.problem import MANY_INPUTS, Problem
from bss_hpc.core.streams import stream
from bss_hpc.integration.integral import event_index
from bss_hpc.learning.checks.check import Check, NeedsCalls, Passed, Review
from bss_hpc.learning.checks.unexpected_failures import UnexpectedFailures
from bss_hpc.learning.first_design import wide_length
from bss_hpc.learning.news import News
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.origins import Purpose
from bss_hpc.surrogate.training_set import TrainingSet


@dataclass
class WideProbes(Check[GoalView]):
    """Nearly every flat-sided region with a tenth of the probability must hold a call.

    The result's `probe_power` is the share of such regions that do.
    """

    name = "probes"

    MISSED_SHARE = 0.1  # The regions that are looked for have this share of the probability.
    POWER = 0.95  # This share of them must hold a call.
    # The power is higher once a far call has been badly predicted, which suggests a second mode.
    POWER_IF_SURPRISED = 0.995
    BAD_PREDICTION = 0.3  # a leave-one-out error, over the call's distance from the threshold
    # This many more regions may be missed, or each change of the estimate would ask for a probe.
    SLACK = 0.3
    BEYOND = 0.9  # No input goes farther than this past the event's own reliability index.
    LEAST_INDEX = 1.2  # The probes of a common event would otherwise lie among the first design.
    REGIONS = 1000  # So many regions in random directions measure the power to better than 1%.
    CANDIDATES = 1500  # The probes are chosen among so many wide points. More would save no call.
    FIRST_INDEX = 4.75  # The first probes assume at most this, the index of one in a million.
    # The probes of an event beyond the first index would all pass over a bounded region at the
    # usual distances, such as a resonance. So it also gets those of an event at the second.
    FAR_INDEX, NEARER_INDEX = 6.3, 4.3
    COMMON = 0.01  # A more likely event covers too many directions for the probes to avoid it.

    power: float = 0.0  # It counts only while the earlier checks pass.
    is_surprised: bool = False  # A far call has been badly predicted.
    has_misled: bool = False  # A confirming call has been wrongly predicted.

    def observe(self, news: News) -> None:
        if news.purpose == Purpose.CONFIRMATION and news.is_mispredicted.any():
            self.has_misled = True

    def interrupt(self) -> None:
        self.power = 0.0

    def review(self, view: GoalView) -> Review:
        self.is_surprised = self.is_surprised or is_surprising(view)
        if self.is_spared(view):
            self.power = self.POWER
            return Passed()
        power = self.POWER_IF_SURPRISED if self.is_surprised else self.POWER
        points, self.power = owed_probes(view, view.integral.probability, self.MISSED_SHARE, power)
        if view.integral.index > self.FAR_INDEX:
            nearer = owed_probes(view, float(ndtr(-self.NEARER_INDEX)), self.MISSED_SHARE, power)
            points = np.vstack([nearer[0], points])
        return NeedsCalls(Purpose.PROBE, points, may_wait=True) if len(points) else Passed()

    def is_spared(self, view: GoalView) -> bool:
        """Return whether the probes at neighbouring design values stand for this goal's own."""
        is_doubted = self.has_misled or UnexpectedFailures.of(view.notes).failures
        return view.integral.probability > view.settings.probed_above and not is_doubted


def is_surprising(view: GoalView) -> bool:
    """Return whether a call has failed unexpectedly, or the others predict a far call badly."""
    if UnexpectedFailures.of(view.notes).failures:
        return True
    surrogate, integral = view.surrogate, view.integral
    is_far = np.linalg.norm(surrogate.points @ view.problem.seen, axis=1) > integral.index
    known, predicted = (each[:, is_far] for each in surrogate.left_out())
    gaps = np.abs(known - integral.level)
    usual_gap = np.median(gaps, axis=1, keepdims=True) if is_far.any() else 0.0
    allowed = WideProbes.BAD_PREDICTION * np.maximum(gaps, usual_gap)
    return bool(np.any(np.abs(known - predicted) > allowed))


def probe_radius(probability: float) -> float:
    """Return how far out a probe may take any one input, for an event of this probability."""
    return max(event_index(probability), WideProbes.LEAST_INDEX) + WideProbes.BEYOND


def first_probes(view: GoalView) -> Array:
    """Return probes (k, d) for an event whose distance is only guessed, the most useful first."""
    index = min(view.integral.index, WideProbes.FIRST_INDEX)
    return owed_probes(view, float(ndtr(-index)), WideProbes.MISSED_SHARE, WideProbes.POWER)[0]


@dataclass(frozen=True)
class ProbeLaw:
    """A normal law of the inputs. Its points are `centre + z @ root`, for standard normal z."""

    centre: Array  # (r,): in the basis `Problem.seen`
    root: Array  # (r, r): the symmetric square root of the covariance


def owed_probes(
    view: GoalView, probability: float, share: float, power: float, law: ProbeLaw | None = None
) -> tuple[Array, float]:
    """Return the probes (k, d) that are needed for this power, and the power of the calls so far.

    The regions that are looked for have this `share` of the `probability`. Those along single
    inputs and opposite the known modes are the likeliest, and every one of them is probed. The
    probabilities are under the inputs' own law, unless another `law` is given.
    """
    problem, seen, dimension = view.problem, view.problem.seen, view.dimension
    beyond, count, rng = WideProbes.BEYOND, WideProbes.REGIONS, stream(problem.seed, "probes")
    radius = probe_radius(probability)
    index = min(max(event_index(share * probability), WideProbes.LEAST_INDEX), radius - beyond / 3)
    length = wide_length(radius, dimension)
    random = unit_rows(rng.standard_normal((2 * count + WideProbes.CANDIDATES, dimension)))
    likely = _likely_directions(view)
    if law:  # A flat-sided region is flat-sided in z too, so the probes are chosen as points z.
        likely = unit_rows(likely @ law.root)

    def placed(points: Array) -> Array:
        return law.centre + points @ law.root if law else points

    def scores(points: Array) -> Array:
        return np.linalg.solve(law.root, (points - law.centre).T).T if law else points

    def is_near(offsets: Array) -> Array:
        is_in_ball = np.linalg.norm(offsets, axis=1) < length + beyond
        return is_in_ball & (np.abs(offsets).max(axis=1) < radius + beyond / 2)

    def is_outside_event(points: Array) -> Array:
        """Return which points can show a new region. A call in the known event cannot."""
        if probability > WideProbes.COMMON or not len(points):
            return np.ones(len(points), dtype=bool)
        return view.surrogate.predictive(points @ seen.T).margins(view.integral.level) <= 0

    # The probes are chosen on one half of the random regions, and their power is that on the other.
    normals = np.vstack([likely, random[: 2 * count]])
    places = index * normals
    if dimension > MANY_INPUTS:  # A region's typical point is then far from its nearest one.
        across = rng.standard_normal(normals.shape)
        places += across - normals * np.sum(across * normals, axis=1, keepdims=True)
    is_region = is_outside_event(placed(places))
    normals, kinds = (
        normals[is_region],
        np.repeat([0, 1, 2], [len(likely), count, count])[is_region],
    )
    is_likely, measures = kinds == 0, kinds == 2
    none = np.empty((0, problem.dimension))
    if not measures.any():
        return none, 1.0

    # A call much farther out would lie in the same half-spaces, but not in a bounded region.
    made = np.vstack([view.made, view.training.safe_elsewhere(problem)]) @ seen
    made = made[is_near(made - placed(np.zeros(dimension))) & is_outside_event(made)]
    holds = scores(made) @ normals.T > index
    holds[:, is_likely] &= is_near(scores(made))[:, None]
    missed = ~holds.any(axis=0)
    power_so_far, allowed = 1 - float(missed[measures].mean()), 1 - power
    if 1 - power_so_far <= (1 + WideProbes.SLACK) * allowed:
        missed &= is_likely
    if not missed.any():
        return none, power_so_far

    candidates = np.vstack([radius * likely, length * random[2 * count :]])
    if dimension == 1:  # The event may hide the far point, and there is no way round it.
        candidates = np.vstack([candidates, (index + beyond / 20) * likely])
    candidates = problem.within_reach(placed(np.clip(candidates, -radius, radius)))
    candidates = candidates[is_outside_event(candidates)]
    lies_in = (scores(candidates) @ normals.T > index).astype(np.float32)
    if law:  # A candidate that was pulled within reach may now be far from a narrow law.
        lies_in[np.ix_(~is_near(scores(candidates)), is_likely)] = 0
    missed &= lies_in.any(axis=0)
    worth = np.choose(kinds, [count / len(likely), 1, 1 / count]).astype(np.float32)
    chosen: list[int] = []
    while missed[is_likely].any() or missed[measures].mean() > allowed:
        chosen.append(int(np.argmax(lies_in @ np.where(missed, worth, 0))))
        missed &= lies_in[chosen[-1]] == 0
    return candidates[chosen] @ seen.T, power_so_far


def _likely_directions(view: GoalView) -> Array:
    """Return the unit directions (k, r) along each input, both ways, and opposite each mode."""
    seen = view.problem.seen
    opposite = -view.modes @ seen
    opposite = unit_rows(opposite[np.linalg.norm(opposite, axis=1) > 1])
    axes = view.problem.event.input_axes(seen)[1].T @ seen
    return np.vstack([axes, -axes, opposite])


def largest_unmet_region(problem: Problem, training: TrainingSet) -> float:
    """Return the probability of the largest flat-sided region that the calls may have missed.

    A larger one, in a random direction, almost surely holds a call with an output. The calls show
    no bound below this, whatever the surrogate says, because the output may jump.
    """
    calls = training.points[~training.failed] @ problem.seen
    shape = WideProbes.REGIONS, calls.shape[1]
    normals = unit_rows(stream(0, "unmet regions").standard_normal(shape))
    return float(ndtr(-np.quantile((calls @ normals.T).max(axis=0), 1 - WideProbes.POWER)))
