"""The anisotropic Matérn covariance with a random polynomial trend."""

from typing import NamedTuple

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


class Placed(NamedTuple):
    """What a kernel needs of n points, worked out once."""

    coordinates: Array  # (n, d)
    scaled: Array  # (n, d + r), so that distances between them are s
    features: Array | None  # (n, 2d + 2), of any additive terms


def place(kernel: Kernel, points: Array) -> Placed:
    terms = kernel.additive
    coordinates = additive.logarithms(terms, points) if terms else points
    scaled = np.hstack([coordinates / kernel.length_scales, coordinates @ kernel.active_directions])
    scaled *= np.sqrt(2 * kernel.smoothness)
    return Placed(coordinates, scaled, additive.features(terms, points) if terms else None)


def distances(left: Placed, right: Placed) -> Array:
    """s = sqrt(2ν) r between n points and m, as (n, m)."""
    if left.scaled.shape[1] < 8:
        return cdist(left.scaled, right.scaled)
    # Quicker with many inputs. Its rounding error is far below the jitter.
    squares = left.scaled @ (-2 * right.scaled.T)
    squares += _squares(left.scaled)[:, None]
    squares += _squares(right.scaled)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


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


def products(left: Placed, right: Placed) -> Array:
    """t = x·y / (9 d), which is near 1 for a point with itself three deviations out."""
    return left.coordinates @ (right.coordinates.T / (9 * left.coordinates.shape[1]))


def trend(kernel: Kernel, left: Placed, right: Placed, product: Array | None = None) -> Array:
    """All but the Matérn part. `product` is their `products`, if that is at hand."""
    total = _polynomial(kernel, products(left, right) if product is None else product)
    if left.features is not None and right.features is not None:
        total += left.features @ right.features.T
    return total


def _polynomial(kernel: Kernel, product: Array) -> Array:
    return product * (kernel.linear + kernel.quadratic * product)


def covariance(kernel: Kernel, left: Array, right: Array) -> Array:
    """k between points (n, d) and (m, d), noise aside."""
    pair = place(kernel, left), place(kernel, right)
    return matern(kernel.smoothness, distances(*pair)) + trend(kernel, *pair)


def variance(kernel: Kernel, points: Array) -> Array:
    """k(x, x), noise aside."""
    return diagonal(kernel, place(kernel, points))


def diagonal(kernel: Kernel, placed: Placed) -> Array:
    coordinates, _, features = placed
    total = 1 + _polynomial(kernel, _squares(coordinates) / (9 * coordinates.shape[1]))
    return total if features is None else total + _squares(features)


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
