"""The correction by true calls: MetaIS (Dubourg, Deheeger and Sudret 2013; Walter 2016, §5.1.2).

The probability is ∫ g φ + ∫ (1{event} − g) φ. With the surrogate frozen, calls at points drawn
from h φ measure the second term, with no bias wherever g > 0, however wrong g is. `comparison`
chooses h, and lets a continuous output give the size of each error and not only its sign.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import whole_batches
from bss_hpc.integration.comparison import Comparison
from bss_hpc.integration.control_variate import ControlVariate
from bss_hpc.integration.integral import Integral
from bss_hpc.integration.measurement import Measurement

LEAST_CALLS = 24  # Fewer would often miss an error that one call in ten shows.
LEAST_SIZED_CALLS = 12  # Every call shows the size of an error, so fewer are enough.
SPARE = 1.5  # Idle workers make calls ahead, up to this multiple of the expected number.
ACCURACY_SHARE = 0.9  # The rest of the accuracy is left for sampling and for unseen regions.
# A comparison by size assumes the shape of the tail across its band. These shares of the band's
# width and of the correction itself are added to the error for that.
SHAPE_OF_WIDTH, SHAPE_OF_CORRECTION = 0.02, 0.1
MISFIT_DEVIATIONS = 2.0  # By more than so many, the signs contradict that shape.
PRIOR_CALLS = 4  # The surrogate's own claim about its errors has the weight of so many calls.


def least_calls(comparison: Comparison) -> int:
    """Return the number of calls without which no correction is believed."""
    return LEAST_SIZED_CALLS if comparison.band else LEAST_CALLS


def fixed_error(comparison: Comparison, factor: float = 1.0) -> float:
    """Return the part of a correction's relative error that more calls do not reduce."""
    shape = SHAPE_OF_WIDTH * comparison.width + SHAPE_OF_CORRECTION * abs(factor - 1)
    return math.hypot(comparison.faint_share, shape if comparison.band else 0.0)


def cost(integral: Integral, accuracy: float, earlier: Measurement | None = None) -> int:
    """Return the calls that a correction should take, leaving room for the other errors."""
    comparison = Comparison.of(integral)
    room = max((ACCURACY_SHARE * accuracy) ** 2 - fixed_error(comparison) ** 2, 1e-12)
    precision = 1 / room - ((earlier.probability / earlier.std) ** 2 if earlier else 0)
    return max(math.ceil(precision * comparison.deviation**2), least_calls(comparison))


@dataclass
class Correction:
    """A frozen integral, and the true calls that measure its error.

    The calls are made at rows of the integral's sample, in the order in which they were drawn.
    """

    integral: Integral
    threshold: float
    rows: Array  # (n,)
    chances: Array  # (n,): with which one draw gives each of those rows
    first: int  # the number of the first row's proposal; the others follow it
    in_event: Array  # (n,): 1 or 0, and NaN until the call has been told
    levels: Array  # (n,): the event's score, in the surrogate's units
    earlier: Measurement | None = None  # from the corrections of earlier surrogates
    asked: int = 0  # how many rows are needed so far, which depends on their outputs alone
    is_early: bool = False  # It began while other calls were in flight, and some still are.

    @classmethod
    def plan(
        cls, integral: Integral, threshold: float, count: int, first: int, rng: np.random.Generator
    ) -> "Correction":
        """Return a correction with at most `count` points, whose proposals start at `first`."""
        comparison = Comparison.of(integral)
        rows, chances = _distinct_draws(comparison.weights * comparison.density, count, rng)
        return cls(integral, threshold, rows, chances, first, *np.full((2, len(rows)), np.nan))

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison.of(self.integral)

    def next_points(self, batch: int, most: int) -> Array:
        """Mark more rows as needed, and return their points (n, d), at most `most` of them.

        The first step takes the least number of calls, and each later one an eighth more.
        """
        count = max(least_calls(self.comparison) - self.asked, self.asked // 8, 1)
        rows = self.rows[self.asked :][: min(whole_batches(count, batch), most)]
        self.asked += len(rows)
        return self.integral.sample.points[rows]

    def spare_points(self, start: int, accuracy: float, most: int) -> Array:
        """Return points for idle workers, from the row `start` on, that will probably be needed."""
        likely = cost(self.integral, accuracy, self.earlier)
        rows = self.rows[start : round(SPARE * max(likely, self.asked))]
        return self.integral.sample.points[rows[:most]]

    def tell(self, numbers: Array, scores: Array, levels: Array, *, error_is_event: bool) -> None:
        """Take in the scores of these proposals, and the same scores in the surrogate's units.

        A failed call has NaN for both.
        """
        inside = np.where(np.isnan(scores), error_is_event, scores > self.threshold)
        own = numbers >= self.first
        rows = numbers[own] - self.first
        self.in_event[rows], self.levels[rows] = inside[own], levels[own]

    @property
    def terms(self) -> Array:
        """Return each counted call's estimate of the surrogate's relative error."""
        comparison, told = self.comparison, self._counted
        rows, observed = self.rows[told], comparison.observed(self.in_event, self.levels)[told]
        return (
            comparison.weights[rows] * (observed - comparison.expected[rows]) / self.chances[told]
        )

    @property
    def is_usable(self) -> bool:
        """Return whether enough calls have ended to give a corrected probability."""
        return len(self._counted) >= least_calls(self.comparison) and self.terms.mean() > -1

    @property
    def measurement(self) -> Measurement:
        """Return the corrected probability, pooled with any earlier measurement."""
        expected = max(self.comparison.deviation * self.surprise, 1e-9)
        estimator, probability = ControlVariate(self.terms, expected), self.integral.probability
        calls = len(estimator.terms)
        own = Measurement(
            probability=probability * estimator.factor,
            std=probability * estimator.deviation / math.sqrt(calls),
            fixed_error=math.hypot(fixed_error(self.comparison, estimator.factor), self._misfit),
            is_sized=self.comparison.band is not None,
            weight=calls / expected**2,
            calls=calls,
        )
        return own.after(self.earlier)

    @property
    def _counted(self) -> Array:
        """Return the places of the calls that count, which end at the first call in flight.

        The calls that end early are no fair sample, since a solver is often slower inside the
        event. For the same reason, the spare calls beyond `asked` do not count.

        A failed call counts only if the frozen surrogate predicts where calls fail. Otherwise it
        says nothing of that surrogate's error, and the map of failed calls accounts for it.
        """
        told = np.arange(np.argmax(np.isnan([*self.in_event[: self.asked], np.nan])))
        return told if self.integral.predicts_failed_calls else told[~np.isnan(self.levels[told])]

    @property
    def _misfit(self) -> float:
        """Return how far the calls' signs contradict their sizes, beyond what chance explains.

        The signs assume nothing about the shape of the tail.
        """
        sample, told = self.integral.sample, self._counted
        rows = self.rows[told]
        errors = sample.weights[rows] * (self.in_event[told] - sample.excursion[rows])
        differences = errors / self.chances[told] / sample.probability - self.terms
        by_chance = MISFIT_DEVIATIONS**2 * differences.var() / len(told)
        return math.sqrt(max(differences.mean() ** 2 - by_chance, 0))

    @property
    def surprise(self) -> float:
        """Return how many times larger the calls' errors are than the surrogate expected."""
        if self.comparison.band is None:
            return 1.0
        predictive, told = self.integral.predictive, self._counted
        mean, std = (each[:, self.rows[told]] for each in (predictive.mean, predictive.std))
        scores = fold(predictive.gate, (mean - self.levels[told]) / std)
        return math.sqrt((scores @ scores + PRIOR_CALLS) / (len(told) + PRIOR_CALLS))


def _distinct_draws(odds: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return about `count` distinct rows in random order, and the chance of each in one draw.

    A second call at one point would tell nothing, so a row's odds are capped where it is sure to be
    drawn. The draw is systematic over shuffled rows.
    """
    inclusion = np.minimum(count * odds / odds.sum(), 1)
    order = rng.permutation(len(odds))
    is_drawn = np.diff(np.floor(np.cumsum(inclusion[order]) + rng.random()), prepend=0) > 0
    rows = rng.permutation(order[is_drawn])
    return rows, inclusion[rows] / len(rows)
