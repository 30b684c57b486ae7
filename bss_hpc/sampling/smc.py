"""Sequential Monte Carlo towards the densities q ∝ g φ, where g(x) = P(field(x) > level).

Bect, Li and Vazquez 2017, sections 3.2 to 3.4, and the appendices B and C of its preprint.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate, fold, governing
from bss_hpc.core.problem import MANY_INPUTS

LEVEL_RATIO = 0.1  # p₀: the share of the probability that passes each level
ACCEPTANCE = 0.3  # that the step is tuned to, as in the preprint's appendix B


@dataclass(frozen=True)
class Predictive:
    """The predictive distribution of J targets at n points, with bounds (n,) on the margins."""

    mean: Array  # (J, n)
    std: Array
    gate: Gate = 0
    floor: Array | float = -np.inf
    ceiling: Array | float = np.inf

    def margins(self, level: Array | float) -> Array:
        """z, such that g = Φ(z)."""
        margins = fold(self.gate, (self.mean - level) / self.std)
        return np.minimum(np.maximum(margins, self.floor), self.ceiling)

    def governing(self, level: Array | float) -> Array:
        """(n,): the target whose margin is the event's."""
        return governing(self.gate, (self.mean - level) / self.std)

    def deviations(self, level: Array | float) -> Array:
        """(n,): that of the target which governs at each point."""
        rows = self.governing(level)
        return self.std[rows, np.arange(len(rows))]

    def log_excursion(self, level: float) -> Array:
        return log_ndtr(self.margins(level))

    def solve_level(self, log_weights: Array, log_total: float) -> float:
        """The level at which Σ weights · g = total, or the nearest that there is."""

        def excess(level: float) -> float:
            terms = self.log_excursion(level) + log_weights
            return float(terms.max() + np.log(np.exp(terms - terms.max()).sum()) - log_total)

        low, high = np.min(self.mean - 8 * self.std), np.max(self.mean + 40 * self.std)
        if excess(low) <= 0:
            return float(low)
        if excess(high) >= 0:
            return float(high)
        return float(brentq(excess, low, high, xtol=1e-3 * self.std.min(), disp=False))


Predictor = Callable[[Array], Predictive]


@dataclass(frozen=True)
class Particles:
    """Equally weighted particles from q, and the product of ratios that led to them."""

    points: Array  # (m, d)
    log_excursion: Array  # log g at each, under the field of that time
    step: float  # of the Markov moves
    log_probability: float = 0.0  # log ∫ g φ
    relative_variance: float = 0.0  # δ² of that estimate

    @classmethod
    def draw(cls, count: int, dimension: int, rng: np.random.Generator) -> "Particles":
        return cls(rng.standard_normal((count, dimension)), np.zeros(count), 2 / dimension**0.5)

    def ratios(self, predictive: Predictive, level: float) -> Array:
        """g_t / g_(t−1) at each particle."""
        return np.exp(np.clip(predictive.log_excursion(level) - self.log_excursion, -300, 300))

    def next_level(self, predictive: Predictive, ratio: float = LEVEL_RATIO) -> float:
        """The level at which the mean of the ratios is `ratio` (equation 20)."""
        return predictive.solve_level(-self.log_excursion, np.log(ratio * len(self.points)))

    @property
    def weights(self) -> Array:
        """Σ weights · f(points) stands for ∫ f φ, wherever q has mass."""
        logs = self.log_probability - self.log_excursion
        return np.exp(np.clip(logs, -600, 300)) / len(self.points)

    def extended(self, ratios: Array) -> tuple[float, float]:
        """The log probability and δ² with one more factor in the product (equation 16)."""
        mean = max(float(ratios.mean()), 1e-300)
        added = float(np.var(ratios / mean)) / len(ratios)
        variance = added + (1 + added) * self.relative_variance
        return self.log_probability + float(np.log(mean)), variance

    def advance(
        self,
        field: Predictor,
        level: float,
        ratios: Array,
        rng: np.random.Generator,
        moves: int = 10,
    ) -> "Particles":
        """Reweight, resample, move."""
        survivors = self.points[residual_resample(ratios, len(ratios), rng)]
        moved = move(survivors, field, level, self.step, moves, rng)
        return Particles(*moved, *self.extended(ratios))


def residual_resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices: each point's whole number of copies, and the rest drawn at random."""
    expected = weights / weights.sum() * count
    copies = np.floor(expected).astype(int)
    if copies.sum() < count:
        rest = expected - copies
        copies += rng.multinomial(count - copies.sum(), rest / rest.sum())
    return np.repeat(np.arange(len(weights)), copies)


def move(
    points: Array, field: Predictor, level: float, step: float, moves: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Random-walk Metropolis on q with an adaptive step: the points, their log g, and the step.

    With many inputs the steps are Crank and Nicolson's, which keep φ and so need not shrink.
    """
    current = field(points).log_excursion(level)
    for done in range(1, moves + 1):
        noise = rng.standard_normal(points.shape)
        if points.shape[1] > MANY_INPUTS:
            step = min(step, 1.0)
            proposals, log_prior = np.sqrt(1 - step**2) * points + step * noise, 0.0
        else:
            proposals = points + step * noise
            log_prior = 0.5 * np.sum(points**2 - proposals**2, axis=1)
        proposed = field(proposals).log_excursion(level)
        log_odds = proposed - current + log_prior
        accepted = rng.standard_exponential(len(points)) > -log_odds
        points = np.where(accepted[:, None], proposals, points)
        current = np.where(accepted, proposed, current)
        step *= 2 ** ((1 if accepted.mean() > ACCEPTANCE else -1) / done)
    return points, current, step
