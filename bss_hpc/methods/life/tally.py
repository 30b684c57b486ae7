"""The sums of an importance sample by the time of first failure, and the figures that they give.

The figures are an array (4, T), whose rows are named below. Each but the last is a ratio of two
sums over one sample, so its error holds the errors of both sums and their correlation.
"""

from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.life import Histories, Life
from bss_hpc.methods.life.draws import HistoryDraws

CUMULATIVE, HAZARD, PRIOR, EVIDENCE = range(4)  # the rows of the figures
# The rows of the sums. The last has the likelihood capped at 1, as an aim has it.
PLAIN, WEIGHTED, CAPPED = range(3)

LEAST_SHARE = 1e-3  # A time needs the accuracy if its probability is this share of the last one's.
TARGET_SHARE = 0.5  # So does a time whose probability is this share of the target.
HAZARD_SLACK = 1.5  # A hazard is a difference, so it may have this multiple of the accuracy.
SIDE_SLACK = 2.0  # The prior's and the evidence's own probabilities are sampled to this multiple.


@dataclass(frozen=True)
class HistoryTally:
    """The sums over `count` draws. Column t is for a first failure at that time, and T for none."""

    count: int
    sums: Array  # (3, T + 1)
    squares: Array  # (3, T + 1)
    limits: Array  # (2, J): the weighted sums of the failures of each limit, and their squares
    # The sums (3, m) of each measurement's error: with the evidence, without it, and of the square.
    misfits: Array
    unknown: float  # the plain sum of the histories in which a call failed
    failures: HistoryDraws  # a sample of the failures, given the evidence
    posterior: HistoryDraws  # a sample of all the histories, given the evidence

    @classmethod
    def of(cls, life: Life, points: Array, weights: Array, histories: Histories) -> "HistoryTally":
        """Return the tally of points (n, d), whose weights (n,) are ratios of densities."""
        likelihood, first = histories.likelihood(life.survived), histories.first_failure
        terms = weights * np.array([histories.is_known, likelihood, np.minimum(likelihood, 1)])
        sums, squares = (by_time(life, first, each) for each in (terms, terms**2))
        weighted, fails = terms[WEIGHTED], (histories.margins > 0).any(axis=1)
        posterior = HistoryDraws.of(points, weighted, histories)
        misfits = np.nan_to_num(histories.misfits)
        return cls(
            count=len(points),
            sums=sums,
            squares=squares,
            limits=np.array([fails @ weighted, fails @ weighted**2]),
            misfits=np.array([misfits @ weighted, misfits @ weights, misfits**2 @ weights]),
            unknown=float(weights @ ~histories.is_known),
            failures=posterior.take(posterior.first < len(life.times)),
            posterior=posterior,
        )

    def after(self, earlier: "HistoryTally | None", rng: np.random.Generator) -> "HistoryTally":
        """Return the tally of these draws and of earlier ones, with its samples thinned."""
        failures = self.failures.thinned(rng, earlier.failures if earlier else None)
        posterior = self.posterior.thinned(rng, earlier.posterior if earlier else None)
        names = ("count", "sums", "squares", "limits", "misfits", "unknown") if earlier else ()
        totals = {name: getattr(self, name) + getattr(earlier, name) for name in names}
        return replace(self, failures=failures, posterior=posterior, **totals)

    @property
    def figures(self) -> Array:
        return figures_of(self.sums, self.count)

    @property
    def deviations(self) -> Array:
        """Return the standard errors (4, T) of the figures."""
        parts, rests = _parts(self.sums), _rests(self.sums)
        inside, outside = _parts(self.squares), _rests(self.squares)
        totals = np.maximum(parts + rests, 1e-150)
        ratios = np.sqrt(inside * (rests / totals) ** 2 + outside * (parts / totals) ** 2) / totals
        total, squares = self.sums[WEIGHTED].sum(), self.squares[WEIGHTED].sum()
        evidence = np.sqrt(max(squares - total**2 / self.count, 0)) / self.count
        return np.vstack([ratios, np.full(ratios.shape[1], evidence)])

    @property
    def hits(self) -> Array:
        """Return how many equally weighted failures (3, T) each ratio's numerator is worth."""
        return _parts(self.sums) ** 2 / np.maximum(_parts(self.squares), 1e-300)


def by_time(life: Life, first: Array, terms: Array) -> Array:
    """Return the sums (k, T + 1) of the terms (k, n), by each point's time of first failure."""
    return np.array([np.bincount(first, each, len(life.times) + 1) for each in terms])


def _rests(sums: Array) -> Array:
    """Return the rest (3, T) of each ratio's denominator: the histories that outlast each time."""
    later = np.cumsum(sums[:, ::-1], axis=1)[:, -2::-1]
    return later[[WEIGHTED, WEIGHTED, PLAIN]]


def _parts(sums: Array) -> Array:
    """Return the numerators (3, T) of the ratios."""
    so_far = np.cumsum(sums[:, :-1], axis=1)
    return np.array([so_far[WEIGHTED], sums[WEIGHTED, :-1], so_far[PLAIN]])


def figures_of(sums: Array, count: int) -> Array:
    """Return the figures (4, T) from the plain and the weighted sums over `count` draws."""
    parts = _parts(sums)
    ratios = parts / np.maximum(parts + _rests(sums), 1e-300)
    return np.vstack([ratios, np.full(ratios.shape[1], sums[WEIGHTED].sum() / count)])


def least_needed(life: Life, last: float) -> float:
    """Return the least cumulative probability that needs the accuracy, given the last time's."""
    return min(LEAST_SHARE * last, TARGET_SHARE * (life.target or life.hazard_target or np.inf))


def needed_times(life: Life, figures: Array) -> Array:
    """Return a mask (T,) of the times that need the accuracy. The last always does."""
    cumulative = figures[CUMULATIVE]
    is_needed = (cumulative > 0) & (cumulative >= least_needed(life, cumulative[-1]))
    is_needed[-1] = True
    return is_needed


def allowed_errors(life: Life, figures: Array, accuracy: float) -> Array:
    """Return the standard errors (4, T) that the figures may have. Most of those are infinite.

    A hazard that has fallen below its mean so far hardly adds to the probability, so its error is
    measured against that mean.
    """
    steps = np.maximum(np.arange(len(life.times)) + 1 - life.survived, 1)
    hazards = np.maximum(figures[HAZARD], figures[CUMULATIVE] / steps)
    allowed = np.full(figures.shape, np.inf)
    own = accuracy * np.array([figures[CUMULATIVE], HAZARD_SLACK * hazards])
    allowed[[CUMULATIVE, HAZARD]] = np.where(needed_times(life, figures), own, np.inf)
    allowed[[PRIOR, EVIDENCE], -1] = SIDE_SLACK * accuracy * figures[[PRIOR, EVIDENCE], -1]
    return np.maximum(allowed, 1e-300)
