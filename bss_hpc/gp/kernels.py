"""The anisotropic Matérn covariance with a random polynomial trend."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.gp import additive
from bss_hpc.gp.spec import Kernel

# Matérn(r) = P(s) exp(−s) with s = sqrt(2ν) r, and −2 dMatérn / d(s²) = Q(s) exp(−s).
# The coefficients run from the highest power down.
_VALUE = {1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0), 3.5: (1 / 15, 2 / 5, 1.0, 1.0)}
_SLOPE = {1.5: (0.0, 1.0), 2.5: (1 / 3, 1 / 3), 3.5: (1 / 15, 1 / 5, 1 / 5)}
SMOOTHNESSES = tuple(_VALUE)

JITTER = 1e-11  # share of the diagonal added to it, so that coinciding points factorise


def distances(kernel: Kernel, left: Array, right: Array) -> Array:
    """s = sqrt(2ν) r between points (n, d) and (m, d), as (n, m)."""
    metric = np.hstack([np.diag(1 / kernel.length_scales), kernel.active_directions]) * np.sqrt(
        2 * kernel.smoothness
    )
    left, right = left @ metric, right @ metric
    if metric.shape[1] < 8:
        return cdist(left, right)
    # Quicker with many inputs. Its rounding error is far below the jitter.
    squares = left @ (-2 * right.T)
    squares += np.sum(left**2, axis=1)[:, None]
    squares += np.sum(right**2, axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _damped(coefficients: tuple[float, ...], distance: Array) -> Array:
    result = coefficients[0] * distance
    for coefficient in coefficients[1:-1]:
        result += coefficient
        result *= distance
    result += coefficients[-1]
    result *= np.exp(-distance)
    return result


def matern(smoothness: float, distance: Array) -> Array:
    """The correlation at a distance s."""
    return _damped(_VALUE[smoothness], distance)


def matern_slope(smoothness: float, distance: Array) -> Array:
    """−2 dMatérn / d(r²) at a distance s."""
    return 2 * smoothness * _damped(_SLOPE[smoothness], distance)


def products(left: Array, right: Array) -> Array:
    """t = x·y / (9 d), which is near 1 for a point with itself three deviations out."""
    return left @ (right.T / (9 * left.shape[1]))


def trend(kernel: Kernel, left: Array, right: Array) -> Array:
    """All but the Matérn part."""
    product = products(left, right)
    total = product * (kernel.linear + kernel.quadratic * product)
    if terms := kernel.additive:
        total += additive.features(terms, left) @ additive.features(terms, right).T
    return total


def covariance(kernel: Kernel, left: Array, right: Array) -> Array:
    """k between points (n, d) and (m, d), noise aside."""
    correlation = matern(kernel.smoothness, distances(kernel, left, right))
    return correlation + trend(kernel, left, right)


def variance(kernel: Kernel, points: Array) -> Array:
    """k(x, x), noise aside."""
    product = np.mean(points**2, axis=1) / 9
    total = 1 + product * (kernel.linear + kernel.quadratic * product)
    if kernel.additive:
        total += np.sum(additive.features(kernel.additive, points) ** 2, axis=1)
    return total


def noises(kernel: Kernel, points: Array) -> Array | float:
    """What is added to k(x, x)."""
    return kernel.noise + (additive.far_noise(kernel.additive, points) if kernel.additive else 0)


def factorise(matrix: Array, noise: Array | float) -> Array:
    """The lower Cholesky factor of `matrix` plus noise, with as much jitter as it takes."""
    jitter = JITTER
    while True:
        padded = matrix.copy()
        np.fill_diagonal(padded, matrix.diagonal() * (1 + jitter) + noise)
        try:
            return cholesky(padded, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            if jitter > 1:
                raise
            jitter *= 100
