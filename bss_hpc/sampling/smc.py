"""Sequential Monte Carlo towards the densities q ∝ g φ, where g(x) = P(field(x) > level).

It follows Bect, Li and Vazquez 2017, §3.2 to 3.4, and the appendices B and C of its preprint.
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
ACCEPTANCE = 0.3  # The step is tuned to accept this share of the moves, as in appendix B.


@dataclass(frozen=True)
class Predictive:
    """The normal predictions of J targets at n points, and the gate that joins them into an event.

    `floor` and `ceiling` (n,) bound the event's margin, for the region where calls fail.
    """

    mean: Array  # (J, n)
    std: Array
    gate: Gate = 0
    floor: Array | float = -np.inf
    ceiling: Array | float = np.inf

    def margins(self, level: Array | float) -> Array:
        """Return the event's margin z (n,) at each point, for which g = Φ(z)."""
        margins = fold(self.gate, (self.mean - level) / self.std)
        return np.minimum(np.maximum(margins, self.floor), self.ceiling)

    def governing(self, level: Array | float) -> Array:
        """Return the row (n,) of the target whose margin is the event's at each point."""
        return governing(self.gate, (self.mean - level) / self.std)

    def deviations(self, level: Array | float) -> Array:
        """Return the deviation (n,) of the target that governs at each point."""
        rows = self.governing(level)
        return self.std[rows, np.arange(len(rows))]

    def log_excursion(self, level: float) -> Array:
        """Return log g (n,) at each point."""
        return log_ndtr(self.margins(level))

    def solve_level(self, log_weights: Array, log_total: float) -> float:
        """Return the level at which Σ weights · g equals the total, or comes nearest to it."""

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
    log_excursion: Array  # log g at each point, under the field with which it was moved
    step: float  # the length of the Markov moves
    log_probability: float = 0.0  # log ∫ g φ
    relative_variance: float = 0.0  # δ², the squared coefficient of variation of ∫ g φ

    @classmethod
    def draw(cls, count: int, dimension: int, rng: np.random.Generator) -> "Particles":
        """Return independent standard normal particles, for which g is 1."""
        return cls(rng.standard_normal((count, dimension)), np.zeros(count), 2 / dimension**0.5)

    def ratios(self, predictive: Predictive, level: float) -> Array:
        """Return g_t / g_(t−1) at each particle."""
        return np.exp(np.clip(predictive.log_excursion(level) - self.log_excursion, -300, 300))

    def next_level(self, predictive: Predictive, ratio: float = LEVEL_RATIO) -> float:
        """Return the level at which the mean of the ratios is `ratio` (equation 20)."""
        return predictive.solve_level(-self.log_excursion, np.log(ratio * len(self.points)))

    @property
    def weights(self) -> Array:
        """Return weights such that Σ weights · f(points) estimates ∫ f φ wherever q has mass."""
        logs = self.log_probability - self.log_excursion
        return np.exp(np.clip(logs, -600, 300)) / len(self.points)

    def extended(self, ratios: Array) -> tuple[float, float]:
        """Return the log probability and δ² with one more factor in the product (equation 16)."""
        mean = max(float(ratios.mean()), 1e-300)
        added = float(np.var(ratios / mean)) / len(ratios)
        variance = added + (1 + added) * self.relative_variance
        return self.log_probability + float(np.log(mean)), variance

    def advance(
        self,
        field: Predictor,
        level: float,
        ratios: Array,
        log_excursion: Array,
        rng: np.random.Generator,
        moves: int = 10,
    ) -> "Particles":
        """Return the particles of the next level: these, resampled by their `ratios` and moved.

        `log_excursion` is log g at these particles, for the new level.
        """
        rows = residual_resample(ratios, len(ratios), rng)
        moved = move(self.points[rows], field, level, self.step, moves, rng, log_excursion[rows])
        return Particles(*moved, *self.extended(ratios))


def residual_resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices: each point's whole number of copies, and the rest drawn at random."""
    expected = weights / weights.sum() * count
    copies = np.floor(expected).astype(int)
    if copies.sum() < count:
        rest = expected - copies
        copies += rng.multinomial(count - copies.sum(), rest / rest.sum())
    return np.repeat(np.arange(len(weights)), copies)


def systematic_draws(odds: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` rows, evenly spaced along the cumulative odds from a random start."""
    totals = np.cumsum(odds)
    places = (np.arange(count) + rng.random()) / count * totals[-1]
    return np.minimum(np.searchsorted(totals, places, side="right"), len(odds) - 1)


def random_walk(points: Array, step: Array | float, noise: Array) -> tuple[Array, Array | float]:
    """Return random-walk proposals, and the log of the factor by which each changes φ."""
    proposals = points + step * noise
    return proposals, (points**2 - proposals**2) @ np.full(points.shape[1], 0.5)


def crank_nicolson(points: Array, step: Array | float, noise: Array) -> tuple[Array, Array | float]:
    """Return Crank–Nicolson proposals for a step of at most 1, and 0 for their log ratio.

    They leave φ invariant, so their step need not shrink as the dimension grows.
    """
    return np.sqrt(1 - step**2) * points + step * noise, 0.0


# A proposal takes points (n, d), a step and standard normal noise (n, d). It returns new points,
# and the log of the part of the Metropolis–Hastings ratio that does not depend on g.
Proposal = Callable[[Array, Array | float, Array], tuple[Array, Array | float]]


class ExcursionChains:
    """Independent Metropolis–Hastings chains on the density q ∝ g φ, one from each point (n, d).

    `log_excursion` is log g at the points, if the caller already has it.
    """

    def __init__(
        self, field: Predictor, level: float, points: Array, log_excursion: Array | None = None
    ) -> None:
        self._field, self._level = field, level
        self.points = points.copy()
        if log_excursion is None:
            log_excursion = field(points).log_excursion(level)
        self.log_excursion = log_excursion.copy()

    def move(self, proposal: Proposal, step: Array | float, rng: np.random.Generator) -> Array:
        """Make one move in each chain, and return which of the moves (n,) were accepted."""
        proposals, log_ratio = proposal(self.points, step, rng.standard_normal(self.points.shape))
        needed = self.log_excursion - log_ratio - rng.standard_exponential(len(proposals))
        # Since g is at most 1, a proposal that needs more is rejected without a prediction.
        is_open = needed < 0
        proposed = np.full(len(proposals), -np.inf)
        if is_open.any():
            proposed[is_open] = self._field(proposals[is_open]).log_excursion(self._level)
        accepted = proposed > needed
        np.copyto(self.points, proposals, where=accepted[:, None])
        np.copyto(self.log_excursion, proposed, where=accepted)
        return accepted


def move(
    points: Array,
    field: Predictor,
    level: float,
    step: float,
    moves: int,
    rng: np.random.Generator,
    log_excursion: Array | None = None,
) -> tuple[Array, Array, float]:
    """Return the points after Markov moves on q, log g at each, and the step as it was adapted.

    The proposals are random walks, or Crank and Nicolson's if there are many inputs.
    """
    chains = ExcursionChains(field, level, points, log_excursion)
    for done in range(1, moves + 1):
        if points.shape[1] > MANY_INPUTS:
            step = min(step, 1.0)
            accepted = chains.move(crank_nicolson, step, rng)
        else:
            accepted = chains.move(random_walk, step, rng)
        step *= 2 ** ((1 if accepted.mean() > ACCEPTANCE else -1) / done)
    return chains.points, chains.log_excursion, step
