"""The terms of a kernel that let many inputs be learnt together, with their gradient.

With H₂ = x² − 1, H₃ = x³ − 3x and ψ = x + α H₂ + β H₃, the output gains Σ aᵢ ψ(xᵢ) + Σ bᵢ H₂(xᵢ).
ψ is how a skewed input's own value depends on its normal score. Each of a and b is a random part
that all inputs share, which a few calls measure, plus one for each input.

A probe takes all the inputs far out at once, where effects show that no failure has. So a noise
that grows with the distance keeps it from spoiling the fit near the event.
"""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.gp.spec import Additive

NEAR = 7.0  # deviations: a failure seldom lies farther than this from a typical point


def features(terms: Additive, points: Array) -> Array:
    """F (n, 2d + 2), such that the terms' covariance is F Fᵀ."""
    second, third = _hermite(points)
    bent = points + terms.bends[0] * second + terms.bends[1] * third
    own, squares, shared, shared_squares = np.sqrt(terms.sizes[:4] / points.shape[1])
    sums = shared * bent.sum(axis=1), shared_squares * second.sum(axis=1)
    return np.column_stack([own * bent, squares * second, *sums])


def far_noise(terms: Additive, points: Array) -> Array:
    """(n,): its variance, which grows as that of a cubic term does."""
    excess = np.sum(points**2, axis=1) / (1.5 * points.shape[1] + NEAR**2) - 1
    return terms.sizes[4] * np.maximum(excess, 0) ** 3


def gradient(terms: Additive, points: Array, sensitivity: Array) -> Array:
    """½ Σ sensitivity ∘ dK, by the logarithm of each size and then by each bend."""
    dimension, found = points.shape[1], features(terms, points)
    pulled = sensitivity @ found
    by_column = np.sum(pulled * found, axis=0) / 2
    by_size = [by_column[:dimension].sum(), by_column[dimension:-2].sum(), *by_column[-2:]]
    by_size.append(far_noise(terms, points) @ sensitivity.diagonal() / 2)
    own, _, shared, _ = np.sqrt(terms.sizes[:4] / dimension)
    by_bent = own * pulled[:, :dimension] + shared * pulled[:, [-2]]
    return np.array([*by_size, *(np.vdot(by_bent, each) for each in _hermite(points))])


def _hermite(points: Array) -> tuple[Array, Array]:
    second = points * points - 1
    return second, points * (second - 2)
