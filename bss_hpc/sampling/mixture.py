"""Importance sampling of the standard normal law from a Gaussian mixture fitted to points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import effective_size

WIDE_SHARE = 0.2


@dataclass(frozen=True)
class Mixture:
    """Components with `shares` (k,), `means` (k, d) and lower Cholesky `factors` (k, d, d).

    There may be fewer factors: the last components then have the identity.
    """

    shares: Array
    means: Array
    factors: Array

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Points (count, d), grouped by component."""
        sizes = rng.multinomial(count, self.shares)
        parts = [rng.standard_normal((size, self.means.shape[1])) for size in sizes]
        for place, factor in enumerate(self.factors):
            parts[place] = parts[place] @ factor.T
        return np.concatenate(parts) + np.repeat(self.means, sizes, axis=0)

    def log_terms(self, points: Array) -> Array:
        """log(share × density) of each component, (k, n), less the constant −d/2 log 2π."""
        inverses = np.linalg.inv(self.factors)
        columns = np.ascontiguousarray(points.T)
        terms = np.empty((len(self.shares), len(points)))
        for term, inverse, mean in zip(terms, inverses, self.means, strict=False):
            whitened = inverse @ (columns - mean[:, None])
            term[:] = -0.5 * np.einsum("ij,ij->j", whitened, whitened)
        terms[len(inverses) :] = -0.5 * cdist(self.means[len(inverses) :], points, "sqeuclidean")
        heights = np.log(self.shares)
        heights[: len(inverses)] += np.log(np.einsum("kii->ki", inverses)).sum(axis=1)
        return terms + heights[:, None]

    def log_weights(self, points: Array) -> Array:
        """log(standard normal density / mixture density) at points (n, d)."""
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        log_density = top + np.log(np.exp(terms - top).sum(axis=0))
        return -0.5 * np.einsum("ij,ij->i", points, points) - log_density


def blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    """The mixture that draws this share of its points from the second, which may lack factors."""
    return Mixture(
        np.concatenate([(1 - share) * first.shares, share * second.shares]),
        np.concatenate([first.means, second.means]),
        np.concatenate([first.factors, second.factors]),
    )


def embedded(mixture: Mixture, basis: Array, variance: float) -> Mixture:
    """One in the coordinates of a basis (d, r), as one that has this variance across them."""
    across = variance * (np.eye(len(basis)) - basis @ basis.T)
    along = basis @ mixture.factors
    factors = np.linalg.cholesky(along @ along.transpose(0, 2, 1) + across)
    return Mixture(mixture.shares, mixture.means @ basis.T, factors)


def tempered(weights: Array, least: float) -> Array:
    """The weights to the highest power, up to 1, that leaves them worth `least` points."""
    for power in np.linspace(1, 0, 21):
        if effective_size(flatter := weights**power) >= least:
            break
    return flatter


def fit_mixture(
    points: Array, weights: Array, rng: np.random.Generator, components: int = 8
) -> Mixture:
    """Fits at most `components` Gaussians by expectation-maximisation, with a wide copy of each.

    A copy is nowhere narrower than the standard normal law, so the weights' variance is finite.
    """
    dimension = points.shape[1]
    weights = weights / weights.sum()
    size = effective_size(weights)
    count = int(np.clip(size // (10 * dimension), min(4, components), components))
    membership = _first_clusters(points, weights, count, rng)
    for _ in range(5):
        terms = _maximise(points, membership * weights, size).log_terms(points)
        membership = np.exp(terms - terms.max(axis=0))
        membership /= membership.sum(axis=0)
    return _with_wide_copies(_maximise(points, membership * weights, size))


def _first_clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Membership (k, n) around centres drawn far from each other, so that a small mode gets one."""
    gaps: list[Array] = []
    odds = weights
    while len(gaps) < count and odds.sum() > 0:
        centre = points[rng.choice(len(points), p=odds / odds.sum())]
        gaps.append(np.sum((points - centre) ** 2, axis=1))
        odds = np.sqrt(weights) * np.min(gaps, axis=0) ** 2
    return (np.argmin(gaps, axis=0) == np.arange(len(gaps))[:, None]).astype(float)


def _maximise(points: Array, masses: Array, size: float) -> Mixture:
    masses = masses[masses.sum(axis=1) > 1e-9]
    shares = masses.sum(axis=1)
    means = masses @ points / shares[:, None]
    factors = []
    for mass, share, mean in zip(masses, shares, means, strict=True):
        centred = points - mean
        scatter = (centred.T * mass) @ centred / share
        count = max(share * size, effective_size(mass) / 2)
        factors.append(np.linalg.cholesky(_shrunk(scatter, mean, count)))
    return Mixture(shares / shares.sum(), means, np.array(factors))


def _shrunk(scatter: Array, mean: Array, count: float) -> Array:
    """A covariance from `count` points, drawn towards one variance along the mean and one across.

    It goes as far as its departure from that shape could be noise (Ledoit and Wolf 2004).
    """
    dimension = len(mean)
    identity = np.eye(dimension)
    # A variance from few points may be far too small: two more are taken to be standard normal.
    scatter = (count * scatter + 2 * identity) / (count + 2)
    if dimension == 1 or not mean.any():
        return scatter
    along = np.outer(mean, mean) / (mean @ mean)
    radial = np.sum(along * scatter)
    lateral = (np.trace(scatter) - radial) / (dimension - 1)
    whitener = along / np.sqrt(radial) + (identity - along) / np.sqrt(lateral)
    departure = np.sum((whitener @ scatter @ whitener - identity) ** 2)
    noise = dimension * (dimension + 1) / count
    doubt = noise / max(departure, noise)
    return (1 - doubt) * scatter + doubt * (radial * along + lateral * (identity - along))


def _with_wide_copies(fitted: Mixture) -> Mixture:
    values, axes = np.linalg.eigh(fitted.factors @ fitted.factors.transpose(0, 2, 1))
    stretch = 1 + 2 / fitted.means.shape[1]
    wide = (axes * np.maximum(stretch * values, 1)[:, None, :]) @ axes.transpose(0, 2, 1)
    # The copies share more evenly, in case a small mode was underrated.
    even = np.sqrt(fitted.shares) / np.sqrt(fitted.shares).sum()
    return Mixture(
        np.concatenate([(1 - WIDE_SHARE) * fitted.shares, WIDE_SHARE * even]),
        np.concatenate([fitted.means, fitted.means]),
        np.concatenate([fitted.factors, np.linalg.cholesky(wide)]),
    )
