"""The Karhunen–Loève terms of a standard normal field Z at given points, by Nyström's method.

The eigenproblem is solved on landmarks, each weighted by the points that are nearest to it: with
W^½ K W^½ v = λ v, the terms ξ = vᵀ W^½ Z(landmarks) / √λ are exactly independent and standard
normal, and a term's shape is Cov(Z(x), ξ). So the variance that is kept at each point is known, not
estimated. Where every point is a landmark, this is the discrete expansion itself.

An eigensolver is free to choose signs, and to turn the vectors of equal eigenvalues, which every
symmetric mesh has. So the weights are made slightly uneven, and each sign is set by a fixed vector.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread

# The correlation at a distance r, in lengths.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + (s := math.sqrt(3) * r)) * np.exp(-s),
    "matern52": lambda r: (1 + (s := math.sqrt(5) * r) * (1 + s / 3)) * np.exp(-s),
    "gaussian": lambda r: np.exp(-0.5 * r * r),
}
MOST_TERMS = 2000
MOST_NUMBERS = 10**8  # points times terms, which every rank holds: 800 MB
LANDMARKS = (1000, 3000)  # tried in turn; the eigenproblem costs their cube
LANDMARKS_PER_TERM = 20  # with fewer, a rough kernel needs over a tenth more terms than it must
SAMPLE = 2000  # points on which the number of terms is first estimated
WORST_POINT = 10  # no point keeps less than `variance` to this power, however coarse the mesh there
UNEVEN = 0.01  # of the weights: far above rounding, and it costs only its square in variance
LEAST_EIGENVALUE = 1e-11  # of the largest; below it a vector is mostly rounding
LEAST_EXPONENT = 100.0  # a correlation stays above exp(-this) or so: to underflow is slow
BLOCK = 256  # points at once


class TooManyTerms(ValueError):
    """`kept` is the `variance` that the first terms, 1, 2 and so on up to the limit, would meet."""

    def __init__(self, kept: Array) -> None:
        self.kept = kept


@dataclass(frozen=True, eq=False)
class Terms:
    """Z ≈ ξ `shapes`. Coordinates are in lengths."""

    points: Array  # (n, axes)
    kernel: str
    landmarks: Array  # (m, axes)
    weights: Array  # (at least `count`, m): ξ = weights Z(landmarks)
    count: int = 0
    kept: float = 0.0  # of the variance, on average over the points
    least_kept: float = 0.0  # at any one

    def __getstate__(self) -> dict[str, Any]:
        """Another rank is sent the eigenvectors, and not the far larger shapes."""
        return {key: value for key, value in vars(self).items() if key != "shapes"}

    @cached_property
    def shapes(self) -> Array:
        """(count, n), with unit columns, so that each point is exactly standard normal."""
        with one_thread():
            return self.made_up(self.covariances(self.points))

    @cached_property
    def mark(self) -> list[int]:
        """One fixed draw at a few points, in thousandths: other terms would give another."""
        draw = (1 + _fixed_uniforms(self.count)) @ self.covariances(self.landmarks[:16])[
            : self.count
        ]
        return np.rint(1000 * draw).astype(int).tolist()

    def covariances(self, points: Array) -> Array:
        """(len(weights), len(points)): those of the terms with Z."""
        found = np.empty((len(self.weights), len(points)))
        for rows in _blocks(len(points)):
            found[:, rows] = (
                self.weights @ _correlations(self.kernel, points[rows], self.landmarks).T
            )
        return found

    def made_up(self, covariances: Array) -> Array:
        """The shapes, in place. The variance that is cut off goes to the last terms.

        To scale all terms alike would add as much to the variance of the field's averages, and 1%
        of that is a tenth of a probability of 1e-6.
        """
        shapes, ranks = covariances[: self.count], np.arange(1, self.count + 1)
        gains = (ranks**2 * np.sum(self.weights[: self.count] ** 2, axis=1))[:, None]  # about k²/λ
        for block in (shapes[:, rows] for rows in _blocks(shapes.shape[1])):
            squares = block * block
            lost = np.maximum(1 - squares.sum(axis=0), 0)
            block *= np.sqrt(1 + gains * lost / (gains * squares).sum(axis=0))
            block /= np.linalg.norm(block, axis=0)
        return shapes


def expand(points: Array, kernel: str, variance: float) -> Terms:
    """The fewest leading terms that keep `variance`, at points (n, axes) given in lengths."""
    most = min(MOST_TERMS, MOST_NUMBERS // len(points))
    sample = points[np.argsort(_fixed_uniforms(len(points)))[:SAMPLE]]
    with one_thread():
        for landmarks, counts, is_last in _landmarks(points):
            weights = _solve(kernel, landmarks, counts)
            allowed = most if is_last else min(most, len(landmarks) // LANDMARKS_PER_TERM)
            terms = Terms(points, kernel, landmarks, weights[:allowed])
            if (met := _shares(terms.covariances(sample))[0])[-1] < variance:
                continue
            # The sample may have missed the worst point.
            guess = int(1.2 * np.argmax(met >= variance)) + 8
            for size in dict.fromkeys([min(guess, len(met)), len(met)]):
                terms = replace(terms, weights=weights[:size].copy())
                met, mean, least = _shares(covariances := terms.covariances(points))
                if met[last := int(np.argmax(met >= variance))] >= variance:
                    terms = replace(terms, count=last + 1, kept=mean[last], least_kept=least[last])
                    vars(terms)["shapes"] = terms.made_up(covariances)
                    return terms
                del covariances  # before there are two
    raise TooManyTerms(met)


def _shares(covariances: Array) -> tuple[Array, Array, Array]:
    """For the first 1, 2, … terms: the `variance` that they meet, and the mean and least kept."""
    mean, least = np.zeros(len(covariances)), np.ones(len(covariances))
    for rows in _blocks(covariances.shape[1]):
        kept = np.cumsum(covariances[:, rows] ** 2, axis=0)
        mean += kept.sum(axis=1) / covariances.shape[1]
        least = np.minimum(least, kept.min(axis=1))
    return np.minimum(mean, least ** (1 / WORST_POINT)), mean, least


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, count, BLOCK))


def _solve(kernel: str, landmarks: Array, counts: Array) -> Array:
    """As `Terms.weights`, the largest eigenvalue first."""
    uneven, signing = _fixed_uniforms(2 * len(counts)).reshape(2, -1)
    roots = np.sqrt(counts * (1 + UNEVEN * uneven))
    values, vectors = np.linalg.eigh(
        _correlations(kernel, landmarks, landmarks) * np.outer(roots, roots)
    )
    order = np.flatnonzero(values > LEAST_EIGENVALUE * values[-1])[::-1][:MOST_TERMS]
    vectors = vectors.T[order]
    scales = np.copysign(values[order] ** -0.5, vectors @ signing)
    return scales[:, None] * vectors * roots


def _landmarks(points: Array) -> Iterator[tuple[Array, Array, bool]]:
    """Ever more of them, with the points that each stands for, and whether these are the last.

    Each is the point farthest from those before it. Only sums and products decide that, which every
    processor rounds alike.
    """
    axes, chosen = np.ascontiguousarray(points.T), [0]
    gaps, nearest = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    while True:
        own = reduce(np.add, ((axis - axis[chosen[-1]]) ** 2 for axis in axes))
        closer = np.flatnonzero(own < gaps)
        gaps[closer], nearest[closer] = own[closer], len(chosen) - 1
        farthest = int(gaps.argmax())
        is_last = gaps[farthest] == 0 or len(chosen) == LANDMARKS[-1]
        if is_last or len(chosen) in LANDMARKS:
            yield points[chosen], np.bincount(nearest), is_last
        if is_last:
            return
        chosen.append(farthest)


def _correlations(kernel: str, first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist

    farthest = math.sqrt(2 * LEAST_EXPONENT) if kernel == "gaussian" else LEAST_EXPONENT
    return KERNELS[kernel](np.minimum(cdist(first, second), farthest))


def _fixed_uniforms(count: int) -> Array:
    """NumPy keeps a bit generator's raw stream the same in every version."""
    return np.random.PCG64(0).random_raw(count) / 2.0**64
