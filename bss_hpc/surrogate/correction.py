"""The correction with the true simulator (MetaIS: Dubourg et al. 2013; Walter 2016, §5.1.2).

The probability is ∫ g φ + ∫ (1{event} − g) φ. With the surrogate frozen, calls at points drawn
from h φ measure the second term, with no bias wherever g > 0, however wrong g is.
"""

from dataclasses import dataclass

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.surrogate.integral import FAINT, Integral, doubt

LEAST_CALLS = 24


def spread(integral: Integral) -> float:
    """The relative deviation of one call's term, if the surrogate is right about its own errors."""
    belief = integral.belief
    excursion = belief.excursion
    density = doubt(excursion) + 1e-300
    weights = belief.weights / max(belief.probability, 1e-300)
    variances = np.where(excursion > FAINT, excursion * (1 - excursion) / density, 0)
    return float(np.sqrt(weights @ density * (weights @ variances)))


def faint_share(integral: Integral) -> float:
    """Of the probability, where g is so small that no call will show whether it is right."""
    belief = integral.belief
    faint = belief.weights * belief.excursion @ (belief.excursion <= FAINT)
    return float(faint) / max(belief.probability, 1e-300)


def cost(integral: Integral, accuracy: float) -> int:
    """The calls that a correction should take, leaving room for the other errors."""
    room = max((0.85 * accuracy) ** 2 - faint_share(integral) ** 2, 1e-12)
    return max(int(np.ceil(spread(integral) ** 2 / room)), LEAST_CALLS)


@dataclass
class Correction:
    """A frozen integral, and the rows of its sample in the order of their calls."""

    integral: Integral
    threshold: float
    rows: Array
    terms: Array  # one for each finished call, relative to the integral

    @classmethod
    def plan(
        cls, integral: Integral, threshold: float, count: int, rng: np.random.Generator
    ) -> "Correction":
        masses = integral.belief.weights * doubt(integral.belief.excursion)
        rows = rng.choice(len(masses), count, p=masses / masses.sum())
        return cls(integral, threshold, rows, np.empty(0))

    def next_points(self, count: int) -> Array:
        return self.integral.belief.points[self.rows[len(self.terms) :][:count]]

    def add(self, outputs: Array, *, failure_is_event: bool) -> None:
        """Takes the outputs of `next_points`."""
        belief = self.integral.belief
        total = belief.weights @ doubt(belief.excursion) / belief.probability
        excursion = belief.excursion[self.rows[len(self.terms) :][: len(outputs)]]
        in_event = np.where(np.isnan(outputs), failure_is_event, outputs > self.threshold)
        terms = total * (in_event - excursion) / doubt(excursion)
        self.terms = np.concatenate([self.terms, terms])

    @property
    def factor(self) -> float:
        """The corrected probability over the surrogate's."""
        return 1 + float(self.terms.mean())

    @property
    def cov(self) -> float:
        """From the terms, or from the surrogate if that is larger: a few calls miss rare terms."""
        deviation = max(float(np.sqrt(np.mean(self.terms**2))), spread(self.integral))
        error = np.hypot(deviation / np.sqrt(len(self.terms)), faint_share(self.integral))
        return float(error) / self.factor
