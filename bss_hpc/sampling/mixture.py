"""Importance sampling of the standard normal law from a Gaussian mixture fitted to points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import effective_size

WIDE_SHARE = 0.2  # This share of the draws comes from wide copies, which guard against thin tails.
EM_STEPS = 5  # A law for importance sampling need only be roughly right.
# A density this far below the largest adds nothing, and arithmetic that underflows is slow.
LEAST_LOG_RATIO = -100.0


@dataclass(frozen=True)
class Mixture:
    """A Gaussian mixture: `shares` (k,), `means` (k, d) and lower Cholesky `factors` (k, d, d).

    If there are fewer factors than components, the last components have the identity.
    """

    shares: Array
    means: Array
    factors: Array

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return random points (count, d), grouped by component."""
        sizes = rng.multinomial(count, self.shares)
        parts = [rng.standard_normal((size, self.means.shape[1])) for size in sizes]
        for place, factor in enumerate(self.factors):
            parts[place] = parts[place] @ factor.T
        return np.concatenate(parts) + np.repeat(self.means, sizes, axis=0)

    def log_terms(self, points: Array) -> Array:
        """Return each component's log(share × density) at the points, (k, n), less a constant."""
        inverses = np.linalg.inv(self.factors)
        columns = np.ascontiguousarray(points.T)
        terms = np.empty((len(self.shares), len(points)))
        for term, inverse, mean in zip(terms, inverses, self.means, strict=False):
            whitened = inverse @ (columns - mean[:, None])
            term[:] = -0.5 * np.einsum("ij,ij->j", whitened, whitened)
        if len(plain := self.means[len(inverses) :]):
            terms[len(inverses) :] = -0.5 * cdist(plain, points, "sqeuclidean")
        heights = np.log(self.shares)
        heights[: len(inverses)] += np.log(np.einsum("kii->ki", inverses)).sum(axis=1)
        terms += heights[:, None]
        return terms

    def log_weights(self, points: Array) -> Array:
        """Return log(standard normal density / mixture density) at the points (n, d)."""
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        log_density = top + np.log(_ratios(terms, top).sum(axis=0))
        return -0.5 * np.einsum("ij,ij->i", points, points) - log_density


def _ratios(terms: Array, top: Array) -> Array:
    """Return exp(terms − top), written over `terms`."""
    terms -= top
    return np.exp(np.maximum(terms, LEAST_LOG_RATIO, out=terms), out=terms)


def blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    """Return the mixture that draws this share from `second`. Only `second` may lack factors."""
    return Mixture(
        np.concatenate([(1 - share) * first.shares, share * second.shares]),
        np.concatenate([first.means, second.means]),
        np.concatenate([first.factors, second.factors]),
    )


def embedded(mixture: Mixture, basis: Array, variance: float) -> Mixture:
    """Return a mixture of the coordinates of a basis (d, r) in d, with this variance across it."""
    across = variance * (np.eye(len(basis)) - basis @ basis.T)
    along = basis @ mixture.factors
    factors = np.linalg.cholesky(along @ along.transpose(0, 2, 1) + across)
    return Mixture(mixture.shares, mixture.means @ basis.T, factors)


def tempered(weights: Array, least: float) -> Array:
    """Return the weights to the highest power, up to 1, that leaves them worth `least` points."""
    for power in np.linspace(1, 0, 21):
        if effective_size(flatter := weights**power) >= least:
            break
    return flatter


def fit_mixture(
    points: Array, weights: Array, rng: np.random.Generator, components: int = 8
) -> Mixture:
    """Return at most `components` Gaussians fitted to weighted points, with a wide copy of each.

    The fit is by expectation-maximisation. A copy is nowhere narrower than the standard normal law,
    so that the importance weights have a finite variance.
    """
    dimension = points.shape[1]
    points = np.asfortranarray(points)  # NumPy is quicker along long columns than short rows.
    weights = weights / weights.sum()
    size = effective_size(weights)
    count = int(np.clip(size // (10 * dimension), min(4, components), components))
    membership = _first_clusters(points, weights, count, rng)
    for _ in range(EM_STEPS):
        terms = _maximise(points, membership * weights, size).log_terms(points)
        membership = _ratios(terms, terms.max(axis=0))
        membership /= membership.sum(axis=0)
    return _with_wide_copies(_maximise(points, membership * weights, size))


def _first_clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the membership (k, n) of clusters whose centres are drawn far from each other.

    A small mode is then likely to get a cluster of its own.
    """
    gaps: list[Array] = []
    odds, nearest = weights, np.full(len(points), np.inf)
    while len(gaps) < count and odds.sum() > 0:
        centre = points[rng.choice(len(points), p=odds / odds.sum())]
        gaps.append(np.sum((points - centre) ** 2, axis=1))
        nearest = np.minimum(nearest, gaps[-1])
        odds = np.sqrt(weights) * nearest**2
    return (np.argmin(gaps, axis=0) == np.arange(len(gaps))[:, None]).astype(float)


def _maximise(points: Array, masses: Array, size: float) -> Mixture:
    """Return the mixture whose k components fit the points with these masses (k, n).

    `size` is the effective number of the points.
    """
    masses = masses[masses.sum(axis=1) > 1e-9]
    shares = masses.sum(axis=1)
    means = masses @ points / shares[:, None]
    columns = np.ascontiguousarray(points.T)
    scatters = np.empty((len(means), len(columns), len(columns)))
    for scatter, mass, mean in zip(scatters, masses, means, strict=True):
        centred = columns - mean[:, None]
        np.matmul(centred * mass, centred.T, out=scatter)
    own_sizes = shares**2 / np.einsum("ij,ij->i", masses, masses)
    counts = np.maximum(shares * size, own_sizes / 2)
    covariances = _shrunk(scatters / shares[:, None, None], means, counts)
    return Mixture(shares / shares.sum(), means, np.linalg.cholesky(covariances))


def _shrunk(scatters: Array, means: Array, counts: Array) -> Array:
    """Return covariances (k, d, d), estimated from `counts` (k,) points each, with less noise.

    Each is drawn towards the shape that has one variance along its mean and one across it, as far
    as its departure from that shape could be chance (Ledoit and Wolf 2004).
    """

    def traces(matrices: Array) -> Array:
        return np.einsum("kii->k", matrices)[:, None, None]

    dimension, counts = means.shape[1], counts[:, None, None]
    identity = np.eye(dimension)
    # A variance from few points may be far too small, so two standard normal points are added.
    scatters = (counts * scatters + 2 * identity) / (counts + 2)
    if dimension == 1:
        return scatters
    along = means[:, :, None] * means[:, None, :]
    has_direction = traces(along) > 0
    along = np.where(has_direction, along, identity)
    along /= traces(along)
    across = identity - along
    radial = traces(along @ scatters)
    lateral = (traces(scatters) - radial) / (dimension - 1)
    whitener = along / np.sqrt(radial) + across / np.sqrt(lateral)
    departure = np.sum((whitener @ scatters @ whitener - identity) ** 2, axis=(1, 2), keepdims=True)
    noise = dimension * (dimension + 1) / counts
    shrinkage = np.where(has_direction, noise / np.maximum(departure, noise), 0)
    return (1 - shrinkage) * scatters + shrinkage * (radial * along + lateral * across)


def _with_wide_copies(fitted: Mixture) -> Mixture:
    """Return the mixture with a copy of each component that has no variance below 1."""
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
