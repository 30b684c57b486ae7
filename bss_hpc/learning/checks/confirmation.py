"""Tests the refined surrogate on fresh calls near the event."""

import math
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import whole_batches
from bss_hpc.learning.checks.check import Check, NeedsCalls, NeedsPending, Passed, Review
from bss_hpc.learning.correction_policy import excess_error, must_correct
from bss_hpc.learning.estimate import total_cov
from bss_hpc.learning.news import News
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.origins import Purpose


@dataclass
class Confirmation(Check[GoalView]):
    """Several fresh calls in a row must fall on the side that the surrogate predicted."""

    name = "confirmation"

    LEAST_CALLS, MOST_CALLS = 3, 8  # The number is one more than the inputs, within these bounds.
    PENALTY = 3  # So many more are required after each round with a wrong prediction.
    DRIFT = 3.0  # The count starts again if the estimate moves by so many errors in one round.

    confirmed: int = 0  # It is negative while calls are in flight that are not to count.
    # The calls of a correction count too. They tested a rougher surrogate, so they cannot stand for
    # the last `LEAST_CALLS`.
    credit: int = 0
    wrong_rounds: int = 0
    last_probability: float = 0.0
    last_cov: float = 0.0

    def observe(self, news: News) -> None:
        if news.purpose not in (Purpose.CONFIRMATION, Purpose.CORRECTION):
            return
        is_right, count = not news.is_mispredicted.any(), int(np.sum(~np.isnan(news.scores)))
        if news.purpose == Purpose.CORRECTION:
            self.credit = self.credit + count if is_right else 0
            return
        if is_right:
            self.confirmed += count
            return
        # Calls that were drawn before a wrong prediction do not count, even if they end after it.
        own = [each for each in news.pending if each.purpose == Purpose.CONFIRMATION]
        self.confirmed = -sum(each.number < news.numbers[-1] for each in own)
        self.wrong_rounds, self.credit = self.wrong_rounds + 1, 0

    def review(self, view: GoalView) -> Review:
        integral = view.integral
        drift = abs(
            math.log(max(integral.probability, 1e-300) / max(self.last_probability, 1e-300))
        )
        allowed = self.DRIFT * math.hypot(self.last_cov, integral.sampling_cov)
        if drift > allowed:
            self.confirmed, self.credit = min(self.confirmed, 0), 0
        self.last_probability, self.last_cov = integral.probability, total_cov(view, integral)
        # In both these cases a correction follows, which makes more such calls.
        is_sized = integral.continuous_between and must_correct(view, integral)
        if is_sized or excess_error(view, integral) > 1:
            return Passed()
        usual = max(min(view.dimension + 1, self.MOST_CALLS) - self.credit, self.LEAST_CALLS)
        required = (view.settings.confirmations or usual) + self.PENALTY * self.wrong_rounds
        if self.confirmed >= required:
            calls = "A new call" if self.confirmed == 1 else f"{self.confirmed} new calls"
            return Passed(f"{calls} near the failure boundary went as the surrogate predicted.")
        if (owed := required - self.confirmed - view.count_pending(Purpose.CONFIRMATION)) <= 0:
            return NeedsPending()
        return NeedsCalls(Purpose.CONFIRMATION, self._points(view, whole_batches(owed, view.batch)))

    def _points(self, view: GoalView, count: int) -> Array:
        """Return points (count, d) that test the surrogate where it is unsure and where it is sure.

        The criterion chooses half of them. The others are drawn at random from the predicted
        failure region, widened to twice its probability.
        """
        sample, rng = view.integral.sample, view.stream(self.name)
        chosen = view.choose(sample, view.criterion, size=count // 2, rng=rng)
        odds = sample.weights * view.integral.wider + 1e-300
        drawn = rng.choice(sample.points, count - len(chosen), replace=False, p=odds / odds.sum())
        return np.vstack([chosen, drawn])
