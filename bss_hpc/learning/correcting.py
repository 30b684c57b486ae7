"""Steers a correction: how many true calls it makes, and whether they have met the accuracy.

The surrogate is frozen meanwhile, since the calls measure the error of that one surrogate. A long
correction is made in parts. After each part the surrogate learns its calls, and the measurements of
all the parts are pooled. So every call both measures the error and reduces it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import whole_batches
from bss_hpc.integration.comparison import Comparison
from bss_hpc.integration.correction import Correction, cost, least_calls
from bss_hpc.integration.integral import FAINT, WIDENING, Integral
from bss_hpc.integration.measurement import Measurement
from bss_hpc.learning.estimate import total_cov
from bss_hpc.learning.proposals import Proposals
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.responses import Responses

MOST_SURPRISE = 2.0  # The calls' errors may be this many times what the surrogate expected.
RETRY_GROWTH = 1.15  # After larger errors, the training set must grow by this factor.
PART_SHARE = 0.25  # A part has at most this share of the calls so far. Fewer would teach little.


def new_correction(view: GoalView, first: int) -> Correction:
    """Return the next part of a correction, with its points numbered from `first`."""
    integral, earlier = view.fine, measured_so_far(view, view.fine)
    count = max(round(PART_SHARE * view.evaluations), 2 * least_calls(Comparison.of(integral)))
    if (likely := cost(integral, view.accuracy, earlier)) <= count:  # This part may be the last.
        count = max(count, 2 * likely)
    count = min(whole_batches(count, view.batch), view.calls_left)
    threshold, rng = view.output(integral.level), view.stream("correction")
    correction = Correction.plan(integral, threshold, count, first, rng)
    return replace(correction, earlier=earlier, is_early=bool(view.proposals))


def measured_so_far(view: GoalView, integral: Integral) -> Measurement | None:
    """Return what the earlier parts measured, for the integral's level.

    The level of a quantile moves from part to part, so the surrogate's tail bridges the step.
    """
    measured = view.goal.measured
    if measured is None or view.surrogate.tail is None:
        return measured
    (level,) = view.surrogate.in_levels(np.array([view.goal.measured_threshold]))
    then = integral.sample.weights @ ndtr(integral.predictive.margins(level))
    ratio = integral.sample.probability / max(float(then), 1e-300)
    return replace(measured, probability=ratio * measured.probability, std=ratio * measured.std)


def draw_points(correction: Correction, view: GoalView, proposals: Proposals, free: int) -> Array:
    """Advance the correction, and return the points (n, d) to call for it now.

    It needs more calls only once all that it needs so far have ended, so that their timing has no
    effect on the result. Any further `free` workers get points that it is likely to need next.
    """
    made, points = proposals.count - correction.first, view.pending[:0]
    while not len(points) and all(each.number < correction.first for each in proposals.pending):
        if correction.is_usable and (
            total_cov(view, correction.integral, correction.measurement) <= view.accuracy
            or correction.surprise > MOST_SURPRISE
        ):
            return points
        ahead = made - correction.asked
        due = correction.next_points(1 if free else view.batch, view.calls_left + ahead)
        if not len(due):
            return points
        points = due[ahead:]
        proposals.follow(correction)
    room = max(min(free, view.calls_left) - len(points), 0)
    return np.vstack([points, correction.spare_points(made + len(points), view.accuracy, room)])


def reaches_event(frozen: GoalView, refitted: Integral) -> bool:
    """Return whether a correction of the frozen surrogate draws calls from all of a newer event.

    It draws hardly any where the frozen surrogate rules the event out, so it cannot add a mode that
    other calls have shown there.
    """
    sample, integral = refitted.sample, frozen.integral
    margins = frozen.surrogate.predictive(sample.points).margins(integral.level_at(WIDENING))
    unreached = sample.weights * sample.excursion @ (ndtr(margins) <= FAINT)
    return bool(unreached <= frozen.settings.sampling_share * frozen.accuracy * sample.probability)


def believed(correction: Correction, view: GoalView, responses: Responses) -> Measurement | None:
    """Return the measurement of a correction whose calls have all ended, if it can be believed.

    The calls test the surrogate only near its own edge. If their values show that its errors are
    much larger than it claims, it may be wrong where no call was drawn too.
    """
    if not correction.is_usable:
        return None
    surprise = responses.surprise(int(np.sum(~np.isnan(correction.levels))))
    is_harmless = surprise * correction.integral.model_cov <= view.accuracy
    return correction.measurement if surprise <= MOST_SURPRISE or is_harmless else None
