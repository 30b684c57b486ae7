"""Follows up each call that is in the event where the surrogate predicted no failure at all.

A Gaussian process can take such a call for a small bump, or for noise. So it is followed by true
calls alone, as FORM would: first a gradient, then a search along it for the design point, then
typical points of the new failure mode. The surrogate must then give that mode the probability
which those calls show.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.gates import fold, governing
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.integration.modes import BEHIND
from bss_hpc.learning.checks.check import Check, NeedsCalls, NeedsRefinement, Passed, Review
from bss_hpc.learning.news import News
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.origins import Purpose, is_probing
from bss_hpc.surrogate.training_set import SAME_POINT, among

PURPOSE = "following an unexpected failure"


@dataclass
class UnexpectedFailure:
    """A call in the event that belongs to no known mode, and what is known of its own mode."""

    row: int
    point: Array  # (d,)
    normal: Array | None = None  # (d,): of the plane that the gradient at the point gives
    index: float = np.inf  # the distance of that plane from the origin
    # The distances along the normal at which the search for the design point starts, and the
    # farthest that it tries. They are empty once the search has ended.
    trials: tuple[float, ...] = ()
    typical: Array | None = None  # (k, d): typical points behind the plane


@dataclass
class UnexpectedFailures(Check[GoalView]):
    """Makes the calls that show the mode of each unexpected failure."""

    name = "unexpected-failures"

    STEP = 0.3  # of the finite differences; it is small beside a mode, and large beside rounding
    DEPTH = 0.25  # A flat-sided mode holds most of its probability this far behind its plane.
    BRACKET = 0.2  # The search ends when a safe call and a failure are this near to each other.
    BEYOND = 1.0  # It goes this far past the known event's index, where a mode is negligible.
    TYPICAL_POINTS = 5  # If none of them fails, the mode is far smaller than its plane suggests.
    # With many inputs, a mode need not lie in one direction. A call then belongs to a known mode if
    # the surrogate puts it in an event that is this many times as likely.
    NEAR_MISS = 20.0
    NEGLIGIBLE_SHARE = 0.01  # A mode with less of the probability is not followed further.

    failures: list[UnexpectedFailure] = field(default_factory=list)

    def observe(self, news: News) -> None:
        is_test = news.purpose in (Purpose.CONFIRMATION, Purpose.CORRECTION)
        if is_probing(news.purpose) or (is_test and news.dimension <= MANY_INPUTS):
            chosen = news.is_mispredicted & news.in_event
            self._add(news.rows[chosen], news.points[chosen], news.modes)

    def review(self, view: GoalView) -> Review:
        points, margins = _calls(view)
        if view.is_roughly_known:
            self._add_badly_predicted(view, margins)
        self.failures = [
            failure
            for place, failure in enumerate(self.failures)
            if failure.normal is not None
            or not any(self._explains(other, failure) for other in self.failures[:place])
        ]
        called, rng = view.training.at(view.problem).points, view.stream(self.name)
        failing = points[fold(view.surrogate.gate, margins) > 0]
        for failure in self.failures:
            if failure.normal is None:
                followed = (other for other in self.failures if other.normal is not None)
                if any(self._explains(other, failure) for other in followed):
                    continue
                steps = failure.point + self.STEP * view.problem.seen.T
                if not among(steps, called).all():
                    return _calls_at(steps, view, failure.row)
                self._find_plane(failure, points, margins, view)
            if len(steps := self._search(failure, called, failing)):
                return _calls_at(steps, view)
            if self.matters(failure, view):
                if failure.typical is None:
                    failure.typical = self._typical_points(failure, view.dimension, rng)
                if not among(failure.typical, called).all():
                    return _calls_at(failure.typical, view)
        return Passed()

    def matters(self, failure: UnexpectedFailure, view: GoalView) -> bool:
        """Return whether the failure's plane is known, and cuts off a probability that counts."""
        least = self.NEGLIGIBLE_SHARE * view.integral.probability
        return failure.normal is not None and bool(ndtr(-failure.index) >= least)

    def _add(self, rows: Array, points: Array, modes: Array) -> None:
        """Add each of these failures that lies behind no known mode, the nearest first."""
        is_new = np.all(points @ modes.T < BEHIND * np.sum(modes**2, axis=1), axis=1)
        order = np.argsort(np.sum(points**2, axis=1))
        self.failures += [UnexpectedFailure(int(rows[i]), points[i]) for i in order[is_new[order]]]

    def _add_badly_predicted(self, view: GoalView, margins: Array) -> None:
        """Add the calls in the event that the other calls predict to be safe.

        With many inputs, a far call can lie behind a known mode's centre by chance. There the
        prediction alone tells whether the known modes explain it.
        """
        surrogate, integral = view.surrogate, view.integral
        safe = integral.level_at(self.NEAR_MISS) if surrogate.has_many_inputs else integral.level
        seems_safe = fold(surrogate.gate, surrogate.left_out()[1]) <= safe
        chosen = seems_safe & (fold(surrogate.gate, margins) > 0)[: len(seems_safe)]
        modes = view.modes[:0] if surrogate.has_many_inputs else view.modes
        self._add(view.fitted_rows[chosen], surrogate.points[chosen], modes)

    def _explains(self, known: UnexpectedFailure, new: UnexpectedFailure) -> bool:
        """Return whether the new failure lies beside the known one, or behind its plane."""
        if np.linalg.norm(new.point - known.point) < 2 * self.STEP:
            return True
        return known.normal is not None and bool(new.point @ known.normal > BEHIND * known.index)

    def _find_plane(
        self, failure: UnexpectedFailure, points: Array, margins: Array, view: GoalView
    ) -> None:
        """Linearise the governing limit. Without an outward slope, the plane holds the call."""
        offsets = points - failure.point
        distances = np.linalg.norm(offsets, axis=1)
        own, near = int(np.argmin(distances)), distances < 1.01 * self.STEP
        margin = margins[governing(view.surrogate.gate, margins[:, [own]])[0]]
        slope = np.linalg.lstsq(offsets[near], margin[near] - margin[own], rcond=1e-6)[0]
        points_outwards = slope @ failure.point > 0
        failure.normal = unit_rows((slope if points_outwards else failure.point)[None])[0]
        failure.index = float(failure.normal @ failure.point)
        if points_outwards:
            failure.index = max(failure.index - margin[own] / float(np.linalg.norm(slope)), 0.0)
        farthest = min(float(np.linalg.norm(failure.point)), view.integral.index + self.BEYOND)
        # The first two trials lie a little under one bracket apart, so they can end the search.
        start, half = min(failure.index, farthest), 0.45 * self.BRACKET
        failure.trials = (max(start - half, 0.0), start + half, max(farthest, start + half))

    def _search(self, failure: UnexpectedFailure, called: Array, failing: Array) -> Array:
        """Return the next calls (k, d) that look for the design point along the plane's normal.

        An output that flattens or steepens puts the linearised plane far from the true one. So the
        plane moves to where a bisection finds the boundary. It stays if no call on the line fails.
        """
        none = np.empty((0, len(failure.point)))
        if failure.normal is None or not failure.trials:
            return none
        trials = np.outer(failure.trials, failure.normal)
        if not among(trials[:2], called).all():
            return trials[:2]
        if len(distances := _along(failure.normal, failing)):
            outer, tried = distances.min(), _along(failure.normal, called)
            inner = tried[tried < outer - SAME_POINT].max(initial=0.0)
            failure.index = float(inner + outer) / 2
            if outer - inner > self.BRACKET:
                return failure.index * failure.normal[None]
        elif not among(trials[2:], called).all():
            return trials[2:]
        failure.trials = ()
        return none

    def _typical_points(
        self, failure: UnexpectedFailure, dimension: int, rng: np.random.Generator
    ) -> Array:
        drawn = rng.standard_normal((min(self.TYPICAL_POINTS, dimension), len(failure.point)))
        assert failure.normal is not None
        return drawn + np.outer(failure.index + self.DEPTH - drawn @ failure.normal, failure.normal)


@dataclass
class NewModesLearnt(Check[GoalView]):
    """The surrogate must give each new mode much of the probability that true calls show."""

    name = "new-modes-learnt"

    LEAST_SHARE = 0.5

    def review(self, view: GoalView) -> Review:
        followed, sample = UnexpectedFailures.of(view.notes), view.integral.sample
        points, margins = _calls(view)
        failing = points[fold(view.surrogate.gate, margins) > 0]
        modes = [each for each in followed.failures if followed.matters(each, view)]
        for mode in modes:
            if mode.typical is None:  # Its design point is still being searched for.
                return NeedsRefinement()
            shown = ndtr(-mode.index - followed.DEPTH) * among(mode.typical, failing).mean()
            is_behind = sample.points @ mode.normal > mode.index
            if sample.weights[is_behind] @ sample.excursion[is_behind] < self.LEAST_SHARE * shown:
                return NeedsRefinement()
        if not modes:
            return Passed()
        return Passed("Unexpected failures were followed up, and the surrogate has learnt them.")


def _calls(view: GoalView) -> tuple[Array, Array]:
    """Return the points (n, d) that gave an output, and their targets (J, n) less the level."""
    own = view.training.at(view.problem)
    return own.points[~own.failed], view.surrogate.in_levels(own.values) - view.integral.level


def _along(normal: Array, points: Array) -> Array:
    """Return the distances from the origin of those points that lie on the normal's ray."""
    distances = points @ normal
    is_on_line = np.linalg.norm(points - np.outer(distances, normal), axis=1) < SAME_POINT
    return distances[is_on_line & (distances >= 0)]


def _calls_at(points: Array, view: GoalView, parent: int | None = None) -> Review:
    """Ask for the points that are not yet made or pending. If none is left, refine meanwhile."""
    if not len(owed := points[~among(points, view.made)]):
        return NeedsRefinement()
    return NeedsCalls(
        PURPOSE, owed, () if parent is None else (parent,) * len(owed), explores_mode=True
    )
