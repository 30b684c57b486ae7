"""Calls that look for failure modes which matter only after the evidence, or only at some times.

The goal's own checks are sized for failure by the last time, before the evidence. A mode that is
negligible there can be all that is left once the evidence has ruled the others out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.life import MOST_VISITS, Life
from bss_hpc.learning.checks.check import NeedsCalls, Passed, Review, updating
from bss_hpc.learning.checks.probes import ProbeLaw, WideProbes, owed_probes
from bss_hpc.learning.checks.unexpected_failures import (
    PURPOSE,
    NewModesLearnt,
    UnexpectedFailure,
    UnexpectedFailures,
)
from bss_hpc.learning.views import GoalView
from bss_hpc.methods.life.tally import CUMULATIVE, EVIDENCE, HistoryTally, needed_times
from bss_hpc.surrogate.origins import Purpose
from bss_hpc.surrogate.training_set import among

# The probes round the inputs' own law go no farther than for an event this many times rarer.
# Many measurements make every history unlikely, but they do not move the failures outwards.
DEEPEST_PROBES = 1e-3
LEAST_VARIANCE = 1e-8  # A sample of a very precise measurement may have none in some direction.
VISIT = "calling each time"  # the purpose of the calls of `_unvisited_times`


def review_hidden_modes(life: Life, tally: HistoryTally, view: GoalView) -> Review | None:
    """Return what the search for hidden modes still needs, or None if it needs nothing.

    A region matters if it could add to the probability at the rarest time that needs the accuracy.
    """
    figures, law = tally.figures, _scatter_after_evidence(life, tally, view)
    rarest = float(figures[CUMULATIVE, needed_times(life, figures)].min())
    evidence = min(max(float(figures[EVIDENCE, -1]), DEEPEST_PROBES), 1.0)
    with updating(DeepFailures, view.notes) as deep:
        assert isinstance(deep, DeepFailures)
        if not isinstance(review := deep.follow(view, law, rarest, evidence), Passed):
            return review
    probes = WideProbes.of(view.notes)
    power = probes.POWER_IF_SURPRISED if probes.is_surprised else probes.POWER
    # Evidence such as a proof load leaves a longer tail than a normal law has. But no region gains
    # more than the factor 1 / evidence from it, so further probes are sized by that bound.
    laws = [(law, rarest)] if life.is_conditional else []
    for own, probability in [*laws, (None, rarest * evidence)]:
        points, reached = owed_probes(view, probability, probes.MISSED_SHARE, power, own)
        probes.power = min(probes.power, reached)
        view.notes[probes.name] = vars(probes)
        if len(points):
            return NeedsCalls(Purpose.PROBE, points)
    if life.is_stepped and len(points := _unvisited_times(life, tally, view)):
        return NeedsCalls(VISIT, points)
    return None


def _scatter_after_evidence(life: Life, tally: HistoryTally, view: GoalView) -> ProbeLaw:
    """Return the normal law that has the moments of a call's point, given the evidence."""
    if not life.is_conditional:
        return ProbeLaw(np.zeros(view.dimension), np.eye(view.dimension))
    draws = tally.posterior
    times = view.stream("times").integers(len(life.times), size=len(draws))
    points = life.call_points_at(draws.points, times) @ view.problem.seen
    centre = np.average(points, axis=0, weights=draws.weights)
    covariance = np.cov(points.T, aweights=draws.weights, bias=True)
    variances, axes = np.linalg.eigh(np.atleast_2d(covariance))
    deviations = np.sqrt(np.maximum(variances, LEAST_VARIANCE))
    # Sampling alone spreads the deviations this far from 1 (Marchenko and Pastur 1967).
    noise = np.sqrt(view.dimension / effective_size(draws.weights))
    deviations[np.abs(deviations - 1) < noise] = 1
    return ProbeLaw(centre, axes * deviations @ axes.T)


@dataclass
class DeepFailures(UnexpectedFailures):
    """Follows each unexpected failure to its mode's edge, however far out that lies.

    If the mode matters, calls are made at its typical points after the evidence, until the
    surrogate predicts failure at such points nearly as often as those calls show it.
    """

    name = "deep-failures"

    PREDICTIONS = 400  # The surrogate is asked at so many typical points.

    def matters(self, failure: UnexpectedFailure, view: GoalView) -> bool:
        """Return whether `follow` has found that the mode matters, and given it typical points."""
        return failure.typical is not None

    def follow(self, view: GoalView, law: ProbeLaw, rarest: float, evidence: float) -> Review:
        """Return the calls that the modes still need, given the rarest figure's probability."""
        rows, known = {each.row for each in self.failures}, UnexpectedFailures.of(view.notes)
        self.failures += [
            UnexpectedFailure(each.row, each.point)
            for each in known.failures
            if each.row not in rows
        ]
        # The search for a mode's edge ends near the known event's index, so that is made infinite.
        review = self.review(replace(view, integral=replace(view.integral, probability=0.0)))
        if not isinstance(review, Passed):
            return review
        surrogate, rng = view.surrogate, view.stream("typical points")
        calls = view.training.at(view.problem)
        failing = calls.points[~calls.failed][fold(surrogate.gate, calls.values) > view.threshold]
        for mode in (each for each in self.failures if each.normal is not None):
            points, chance = self._behind(mode, law, view, rng)
            if max(chance, ndtr(-mode.index) / evidence) < self.NEGLIGIBLE_SHARE * rarest:
                continue
            if mode.typical is not None:
                predicted = np.mean(fold(surrogate.gate, surrogate.mean(points)) > surrogate.level)
                if predicted >= NewModesLearnt.LEAST_SHARE * among(mode.typical, failing).mean():
                    continue
            new = points[: self.TYPICAL_POINTS]
            mode.typical = new if mode.typical is None else np.vstack([mode.typical, new])
            return NeedsCalls(PURPOSE, new, explores_mode=True)
        return Passed()

    def _behind(
        self, mode: UnexpectedFailure, law: ProbeLaw, view: GoalView, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Return typical points behind a mode's plane, and the probability there, under a law."""
        seen = view.problem.seen
        normal = mode.normal @ seen
        deviation = float(np.linalg.norm(slope := law.root @ normal))
        slope, index = slope / deviation, (mode.index - normal @ law.centre) / deviation
        # In a direction that the evidence has narrowed, the plane is known no better than before.
        depth = max(index + self.DEPTH / min(deviation, 1), 0)
        scores = rng.standard_normal((self.PREDICTIONS, len(slope)))
        scores += np.outer(depth - scores @ slope, slope)
        return (law.centre + scores @ law.root) @ seen.T, float(ndtr(-index))


def _unvisited_times(life: Life, tally: HistoryTally, view: GoalView) -> Array:
    """Return a call (k, d) at each time that has had none near failure, under `calls = "step"`.

    The other inputs are those of a failure at that time, or at the nearest time that has one.
    """
    count, rng, failures = len(life.times), view.stream("visits"), tally.failures
    column = life.time_column
    places = view.problem.event.snap(life.call_points(np.zeros((1, life.space.dimension))))
    is_near = [
        each.purpose not in (Purpose.FIRST_DESIGN, Purpose.PROBE) for each in view.training.origins
    ]
    called = view.problem.event.snap(view.problem.lower(view.training.points[is_near]))
    wanted = np.linspace(0, count - 1, min(count, MOST_VISITS)).round().astype(int)
    times = wanted[~np.isin(places[wanted, column], called[:, column])]
    rows = np.zeros(len(times), dtype=int)
    for place, time in enumerate(times):
        gaps = np.abs(failures.first - time)
        odds = failures.weights * (gaps == gaps.min())
        rows[place] = rng.choice(len(odds), p=odds / odds.sum())
    points = life.call_points_at(failures.points[rows], failures.first[rows])
    points[:, column] = places[times, column]
    return points
