"""Looks for noise that is confined to one part of the inputs' space.

The surrogate has one noise for all inputs, so it takes such noise for a bump, though it may cause
most of the failures. The calls that the others predict worst are therefore made again, almost
exactly. If they prove noisy, `methods/handover.py` gives the run to the model of scatter.
"""

from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.learning.answer import Obstacle
from bss_hpc.learning.checks.check import Check, NeedsCalls, Passed, Review
from bss_hpc.learning.views import GoalView

PURPOSE = "repeating badly predicted calls"
LOCAL_NOISE = Obstacle(
    "lost",
    "The output is far noisier for some inputs than for others, which the Gaussian process cannot "
    'model. If the noise is numerical, mend the simulator or set simulator.noise = "remove".',
)


@dataclass
class LocalNoise(Check[GoalView]):
    """Repeats the calls with large leave-one-out errors, and stops if they prove noisy.

    Errors and changes are measured against the distance from the median output to the threshold.
    """

    name = "local-noise"

    # A replicate lies at its parent times this factor. No slope shows over so short a distance, and
    # a jump is seldom crossed.
    NUDGE = 0.9995
    REPLICATES = 2  # In a noisy region, both differ little from their parents once in 100 times.
    SUSPECT_ERROR = 0.25  # A larger leave-one-out error calls for a replicate.
    NOISY_CHANGE = 0.06  # A larger change in a replicate shows noise.
    # A noise that is the same everywhere stays within `USUAL_FACTOR` times the median error of the
    # `NEAREST` calls to the threshold.
    USUAL_FACTOR, NEAREST = 8.0, 15
    CONTROLS = 5  # So many calls at the threshold are repeated, so that most miss a noisy region.

    def review(self, view: GoalView) -> Review:
        if not _applies(view):
            return Passed()
        errors = _Errors(view)
        parents, replicates = errors.pairs.T
        changes = np.abs(errors.known[parents] - errors.known[replicates])
        if not np.any(changes > max(self.NOISY_CHANGE * errors.distance, errors.usual)):
            return errors.repeat_worst(self.SUSPECT_ERROR, since=0) or Passed()
        # The noise is not local if replicates at the threshold change nearly as much.
        gaps = np.where(np.isin(np.arange(len(errors.gaps)), replicates), np.inf, errors.gaps)
        controls = np.argsort(gaps)[: self.CONTROLS]
        if len(owed := controls[errors.may_repeat[controls]]):
            return errors.repeat(owed)
        near = changes[np.isin(parents, controls)]
        is_local = len(near) > 0 and self.USUAL_FACTOR * np.median(near) < changes.max()
        return LOCAL_NOISE if is_local else Passed()


@dataclass
class LocalNoiseAgain(Check[GoalView]):
    """Repeats the worst predicted calls just before an answer. `LocalNoise` judges the replicates.

    The first replicates were chosen from few calls. The kernel has since been fitted to the calls
    that fit worst, and predicts even noise fairly well, so a small error is enough here.
    """

    name = "local-noise-again"

    SUSPECT_ERROR = 0.02

    def review(self, view: GoalView) -> Review:
        if not _applies(view):
            return Passed()
        needs = _Errors(view).repeat_worst(self.SUSPECT_ERROR, len(view.made) // 2, may_wait=True)
        return needs or Passed("No call pointed to noise that is confined to one region.")


def _applies(view: GoalView) -> bool:
    return view.problem.noise != "remove" and not view.surrogate.tells_only_signs


class _Errors:
    """The leave-one-out errors at the surrogate's n points, and the replicates made of them."""

    def __init__(self, view: GoalView) -> None:
        surrogate, points, self._rows = view.surrogate, view.surrogate.points, view.fitted_rows
        self._points = points
        # All is in the output's own units, because the warp is fitted to shrink just such errors.
        levels = *surrogate.left_out(), surrogate.predictive(0 * points[:1]).mean
        known, predicted, median = (surrogate.output(fold(surrogate.gate, each)) for each in levels)
        threshold = surrogate.output(view.integral.level)
        self.distance = max(threshold - median[0], np.median(np.abs(known - threshold)))
        bounds = threshold - 3 * self.distance, threshold + self.distance
        self.known, predicted = np.clip([known, predicted], *bounds)
        self.gaps, self._errors = np.abs(self.known - threshold), np.abs(self.known - predicted)
        nearest = np.argsort(self.gaps)[: LocalNoise.NEAREST]
        self.usual = LocalNoise.USUAL_FACTOR * np.median(self._errors[nearest])
        # What happens only at a probe, far from any likely point, has no part in the probability.
        reach = view.integral.index + 1.5 * np.sqrt(view.dimension)
        self._is_likely = np.linalg.norm(points @ view.problem.seen, axis=1) < reach

        ended = view.training.replicates(PURPOSE)
        ended = ended[np.isin(ended[:, 0], self._rows)]
        pending = [each.parent for each in view.proposals if each.purpose == PURPOSE]
        self.pairs = np.searchsorted(self._rows, ended[np.isin(ended[:, 1], self._rows)])  # (k, 2)
        self.may_repeat = ~np.isin(self._rows, [*ended[:, 0], *pending]) & points.any(axis=1)
        # Each replicate's place among this goal's calls. Pending ones come last.
        own_rows = view.training.rows_at(view.problem)
        places = np.searchsorted(own_rows, ended[:, 1])
        self._places = np.r_[places, np.full(np.isin(pending, self._rows).sum(), len(own_rows))]

    def repeat_worst(self, least: float, since: int, may_wait: bool = False) -> NeedsCalls | None:
        """Return the replicates that are owed, if those from the place `since` on count as made."""
        is_suspect = self._errors > max(least * self.distance, self.usual)
        suspects = np.flatnonzero(is_suspect & self._is_likely & self.may_repeat)
        count = max(LocalNoise.REPLICATES - int(np.sum(self._places >= since)), 0)
        worst = suspects[np.argsort(-self._errors[suspects])[:count]]
        return self.repeat(worst, may_wait) if len(worst) else None

    def repeat(self, chosen: Array, may_wait: bool = False) -> NeedsCalls:
        """Return the request for a replicate of each chosen point."""
        points, parents = LocalNoise.NUDGE * self._points[chosen], self._rows[chosen].tolist()
        return NeedsCalls(PURPOSE, points, tuple(parents), may_wait)
