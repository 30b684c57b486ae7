"""The law from which histories are drawn: clouds of Gaussians, fitted to weighted samples.

A yearly load gives the event a mode in each year, so a cloud has components for each time of first
failure. They share one covariance, which makes them quick to evaluate in hundreds of inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.life import Histories, Life
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.methods.life.draws import Draws
from bss_hpc.methods.life.tally import Tally, needed_times
from bss_hpc.sampling.mixture import LEAST_LOG_RATIO, first_clusters, tempered

# A cloud's variances below 1 are widened by each of these factors, for these shares of its draws.
# The last makes them 1, so that the weights have a finite variance.
WIDENINGS, WIDENING_SHARES = (1.3, 5.0, np.inf), (0.6, 0.25, 0.15)
MOST_CLUSTERS = 6  # of the points that fail first at one time
CLUSTER_POINTS, CLUSTER_POINTS_PER_INPUT = 20, 3  # A cluster needs so many effective points.
CLUSTER_STEPS = 4
LEAST_POINTS = 8  # The weights of a time's points are evened out until they are worth so many.
NOISE_DEVIATIONS = 2.5  # With many inputs, a centre ignores a shift of fewer standard errors.
UNNEEDED_SHARE = 0.25  # A time that does not need the accuracy gets this share of another's draws.
# The shares of the draws: the inputs' own law, the aims' clouds, which no refit can lose, and the
# refitted clouds of failure before the evidence, of the evidence, and of failure after it.
PLAIN_SHARE, AIMS_SHARE, PRIOR_SHARE, EVIDENCE_SHARE, FAILURE_SHARE = 0.06, 0.2, 0.14, 0.1, 0.5


@dataclass(frozen=True)
class Cloud:
    """Gaussians with `shares` (k,) and `centres` (k, d), and `variances` (d,) along `axes`."""

    shares: Array
    centres: Array
    axes: Array  # (d, d): orthonormal columns
    variances: Array

    def scaled_to(self, share: float) -> "Cloud":
        return replace(self, shares=share * self.shares / self.shares.sum())

    @property
    def _deviations(self) -> Array:
        """Return the deviations (3, d) along the axes, for each of the `WIDENINGS`."""
        return np.sqrt(
            np.maximum(np.minimum(np.outer(WIDENINGS, self.variances), 1), self.variances)
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return random points (count, d)."""
        centres = rng.choice(self.centres, count, p=self.shares / self.shares.sum())
        deviations = rng.choice(self._deviations, count, p=WIDENING_SHARES)
        return centres + (deviations * rng.standard_normal(centres.shape)) @ self.axes.T

    def log_density(self, points: Array) -> Array:
        """Return the log of the shares times the densities at points (n, d), less a constant."""
        points, centres, logs = points @ self.axes, self.centres @ self.axes, []
        for deviations, share in zip(self._deviations, WIDENING_SHARES, strict=True):
            own, means = points / deviations, centres / deviations
            terms = own @ means.T + (np.log(self.shares) - 0.5 * np.sum(means**2, axis=1))
            top = terms.max(axis=1)
            terms -= top[:, None]
            total = np.exp(np.maximum(terms, LEAST_LOG_RATIO, out=terms), out=terms).sum(axis=1)
            top += np.log(share) - np.log(deviations).sum() - 0.5 * np.sum(own**2, axis=1)
            logs.append(top + np.log(total))
        return logsumexp(logs, axis=0)


@dataclass(frozen=True)
class Proposal:
    """The inputs' own law, the clouds of the aims, and clouds that were fitted to its draws."""

    dimension: int
    of_aims: tuple[Cloud, ...] = ()
    refitted: tuple[Cloud, ...] = ()

    @classmethod
    def of(cls, dimension: int, samples: Sequence[Draws], rng: np.random.Generator) -> "Proposal":
        """Return the first proposal, from a sample of each aim."""
        clouds = (
            _fit(each, np.sqrt(np.bincount(each.first, each.weights)), rng) for each in samples
        )
        return cls(dimension, tuple(each.scaled_to(AIMS_SHARE / len(samples)) for each in clouds))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points (count, d), and the ratio (count,) of the inputs' density to this one."""
        clouds = *self.of_aims, *self.refitted
        shares = np.array([PLAIN_SHARE, *(each.shares.sum() for each in clouds)])
        plain, *sizes = rng.multinomial(count, shares / shares.sum())
        parts = (each.sample(size, rng) for each, size in zip(clouds, sizes, strict=True))
        points = np.vstack([rng.standard_normal((plain, self.dimension)), *parts])
        own = -0.5 * np.sum(points**2, axis=1)
        logs = [own + np.log(PLAIN_SHARE), *(each.log_density(points) for each in clouds)]
        return points, shares.sum() * np.exp(own - logsumexp(logs, axis=0))

    def refit(
        self,
        life: Life,
        points: Array,
        weights: Array,
        histories: Histories,
        rng: np.random.Generator,
    ) -> "Proposal":
        """Return the proposal refitted to its own draws, so that each time gets its share."""
        tally, count = Tally.of(life, points, weights, histories), len(life.times)
        by_need = np.where(needed_times(life, tally.figures), 1.0, UNNEEDED_SHARE)
        parts = [(tally.failures, by_need, FAILURE_SHARE)]
        if life.is_conditional:
            prior = Draws.of(points, weights * (histories.first_failure < count), histories)
            masses = np.bincount(prior.first, prior.weights, count)
            parts.append(
                (prior, UNNEEDED_SHARE / count + masses / max(masses.sum(), 1e-300), PRIOR_SHARE)
            )
            posterior = replace(tally.posterior, first=0 * tally.posterior.first)
            parts.append((posterior, np.ones(1), EVIDENCE_SHARE))
        clouds = (
            _fit(own, shares, rng).scaled_to(share) for own, shares, share in parts if len(own)
        )
        return replace(self, refitted=tuple(clouds))


def _fit(draws: Draws, time_shares: Array, rng: np.random.Generator) -> Cloud:
    """Return a cloud that gives these shares to the points which first fail at each time."""
    dimension = draws.points.shape[1]
    shares, centres, sizes, residuals, masses = [], [], [], [], []
    for time in np.unique(draws.first):
        own = draws.take(draws.first == time)
        weights = tempered(own.weights / own.weights.max(), min(LEAST_POINTS, len(own)))
        weights = weights / weights.sum()
        labels = _clusters(own.points, weights, rng)
        totals = np.bincount(labels, weights)
        for label in np.flatnonzero(totals):
            points, within = own.points[labels == label], weights[labels == label]
            centres.append(within @ points / totals[label])
            # The shares are made more even, in case a small mode was underrated.
            shares.append(time_shares[time] * np.sqrt(totals[label]) / np.sqrt(totals).sum())
            sizes.append(effective_size(within))
            residuals.append(points - centres[-1])
            masses.append(within / within.sum() * (sizes[-1] - 1))
    found, scatter, mass = np.array(centres), np.vstack(residuals), np.concatenate(masses)
    # Two standard normal points are added, since a variance from few points may be far too small.
    size = mass.sum() + 2
    covariance = ((scatter.T * mass) @ scatter + 2 * np.eye(dimension) / np.sqrt(size)) / size
    variances, axes = np.linalg.eigh(covariance)
    if dimension > MANY_INPUTS:
        # Within these bounds, a variance differs from 1 by chance (Marchenko and Pastur 1967).
        variances[np.abs(np.sqrt(np.abs(variances)) - 1) < 1.2 * np.sqrt(dimension / size)] = 1
        common = np.average(found, axis=0, weights=sizes)
        is_shifted = np.abs(found - common) * np.sqrt(sizes)[:, None] > NOISE_DEVIATIONS
        found = np.where(is_shifted, found, common)
    return Cloud(
        np.array(shares), found, axes, variances if size > 2 * dimension + 2 else np.ones(dimension)
    )


def _clusters(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return a label (n,) for each point, from as many weighted k-means as the points support."""
    enough = CLUSTER_POINTS + CLUSTER_POINTS_PER_INPUT * points.shape[1]
    count = int(np.clip(effective_size(weights) // enough, 1, MOST_CLUSTERS))
    members = first_clusters(points, weights, count, rng)
    for _ in range(CLUSTER_STEPS):
        masses = (members * weights)[members @ weights > 0]
        centres = masses @ points / masses.sum(axis=1, keepdims=True)
        labels = np.argmax(points @ centres.T - 0.5 * np.sum(centres**2, axis=1), axis=1)
        members = labels == np.arange(len(centres))[:, None]
    return labels
