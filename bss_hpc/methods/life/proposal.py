"""The law from which histories are drawn, with a part for each time of first failure.

Under a yearly load the event has a mode in each year, in which only that year's load is unusual. So
each part is a Gaussian mixture in a few coordinates, and standard normal in the others. That keeps
it quick to fit and to evaluate in hundreds of inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.life import Histories, Life
from bss_hpc.methods.life.draws import HistoryDraws
from bss_hpc.methods.life.tally import HistoryTally, needed_times
from bss_hpc.sampling.mixture import Mixture, fit_mixture

# The inputs that do not vary in time are fitted in every part, unless they have more coordinates.
MOST_FIXED = 30
NOISE_DEVIATIONS = 3.2  # Any other coordinate is fitted if a moment is off by so many errors.
MOST_COMPONENTS = 8  # of one part
COMPONENT_POINTS = 12  # A component needs so many effective points for each of its coordinates.
CAPPED_POINTS = 3  # In a fit, so many of the largest weights are made equal.
LEAST_WEIGHT = 1e-4  # A point with less than this share of the largest weight is left out of a fit.
EARLIER_SHARE = 0.5  # The fit before keeps this share of its draws, in case the new one is poor.
UNNEEDED_SHARE = 0.25  # A time that does not need the accuracy gets this share of another's draws.
# The shares of the draws: the inputs' own law, the aims' parts, which no refit can lose, and the
# refitted parts of failure before the evidence, of the evidence, and of failure after it.
PLAIN_SHARE, AIMS_SHARE, PRIOR_SHARE, EVIDENCE_SHARE, FAILURE_SHARE = 0.05, 0.15, 0.08, 0.07, 0.65


@dataclass(frozen=True)
class ProposalPart:
    """A mixture in some `coordinates`, which gets a `share` of the draws."""

    share: float
    coordinates: Array
    mixture: Mixture


@dataclass(frozen=True)
class HistoryProposal:
    """The inputs' own law, the parts of the aims, and parts that were fitted to its own draws."""

    of_aims: tuple[ProposalPart, ...] = ()
    refitted: tuple[ProposalPart, ...] = ()
    earlier: tuple[ProposalPart, ...] = ()  # those of the refit before

    @classmethod
    def of(
        cls, life: Life, samples: Sequence[HistoryDraws], rng: np.random.Generator
    ) -> "HistoryProposal":
        """Return the first proposal, from a sample of each aim."""
        parts: list[ProposalPart] = []
        for each in samples:
            odds = np.sqrt(np.bincount(each.first, each.weights))
            parts += _fit(life, each, odds, AIMS_SHARE / len(samples), rng)
        return cls(tuple(parts))

    def draw(self, life: Life, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points (count, d), and the ratio (count,) of the inputs' density to this one."""
        parts = *self.of_aims, *self.refitted, *self.earlier
        shares = np.array([*(each.share for each in parts), PLAIN_SHARE])
        shares /= shares.sum()
        points = np.asfortranarray(rng.standard_normal((count, life.space.dimension)))
        ends = np.cumsum(rng.multinomial(count, shares))
        for part, start, end in zip(parts, [0, *ends], ends, strict=False):
            points[start:end, part.coordinates] = part.mixture.sample(end - start, rng)
        density = np.full(count, shares[-1])
        for part, share in zip(parts, shares, strict=False):
            logs = -part.mixture.log_weights(points[:, part.coordinates])
            density += share * np.exp(np.clip(logs, -50, 600))
        return np.ascontiguousarray(points), 1 / density

    def refit(
        self,
        life: Life,
        points: Array,
        weights: Array,
        histories: Histories,
        rng: np.random.Generator,
    ) -> "HistoryProposal":
        """Return the proposal refitted to its own draws, so that each time gets its share."""
        tally, count = HistoryTally.of(life, points, weights, histories), len(life.times)
        odds = np.where(needed_times(life, tally.figures), 1.0, UNNEEDED_SHARE)
        parts = _fit(life, tally.failures, odds, FAILURE_SHARE, rng)
        if life.is_conditional:
            prior = HistoryDraws.of(points, weights * (histories.first_failure < count), histories)
            odds = np.bincount(prior.first, prior.weights, count) ** 0.25
            parts += _fit(life, prior, odds, PRIOR_SHARE, rng)
            posterior = replace(tally.posterior, first=0 * tally.posterior.first)
            parts += _fit(life, posterior, np.ones(1), EVIDENCE_SHARE, rng)
        earlier = (replace(each, share=EARLIER_SHARE * each.share) for each in self.refitted)
        return replace(self, refitted=tuple(parts), earlier=tuple(earlier))


def _fit(
    life: Life, draws: HistoryDraws, odds: Array, share: float, rng: np.random.Generator
) -> list[ProposalPart]:
    """Return a part for each time of first failure, which divide the `share` by these `odds`."""
    parts, times, is_fixed = [], np.unique(draws.first), _fixed_coordinates(life)
    for time in times:
        own = draws.take(draws.first == time)
        weights = _capped(own.weights)
        size = effective_size(weights)
        moments = weights @ own.points, weights @ (own.points**2 - 1) / np.sqrt(2)
        departures = np.hypot(moments[0], moments[1] / 2) * np.sqrt(size)
        is_fitted = is_fixed | (departures >= min(NOISE_DEVIATIONS, departures.max()))
        count = int(np.clip(size // (COMPONENT_POINTS * is_fitted.sum()), 1, MOST_COMPONENTS))
        is_heavy = weights > LEAST_WEIGHT * weights.max()
        mixture = fit_mixture(own.points[is_heavy][:, is_fitted], weights[is_heavy], rng, count)
        own_share = float(share * odds[time] / odds[times].sum())
        parts.append(ProposalPart(own_share, np.flatnonzero(is_fitted), mixture))
    return parts


def _fixed_coordinates(life: Life) -> Array:
    """Return a mask (d,) of the coordinates that are fitted in every part."""
    space = life.space
    steady = [n for n in space.layout.inputs if space.layout.lengths.get(n) != len(life.times)]
    is_fixed = space.basis(steady).any(axis=1)
    return is_fixed & (is_fixed.sum() <= MOST_FIXED)


def _capped(weights: Array) -> Array:
    """Return weights that add up to 1, in which no few points can pull a mixture to themselves."""
    counted = np.sort(weights[weights > LEAST_WEIGHT * weights.max()])[::-1]
    weights = np.minimum(weights, counted[:CAPPED_POINTS][-1])
    return weights / weights.sum()
