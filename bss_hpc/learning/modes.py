"""The directions in which the surrogate's event lies, from its slopes at points of the event.

A few fitted Gaussians cannot hold the many modes of a long list, nor be fitted in many inputs.
"""

import numpy as np
from scipy.special import log_ndtr

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.learning.surrogate import Surrogate
from bss_hpc.sampling.mixture import Mixture

STEP = 0.02  # of the differences, in deviations of the inputs
BEHIND = 0.8  # of a mode's distance: a point so far along its direction is part of it
LOST_SLOPES = 0.5  # the energy, in whole slopes, that a basis may leave out


def normals(surrogate: Surrogate, level: float, points: Array) -> Array:
    """(n, d): the unit slope of the target that governs at each point."""
    steps = STEP * np.eye(surrogate.dimension + 1, surrogate.dimension, -1)
    slopes = np.empty(points.shape)
    for slope, point in zip(slopes, points, strict=True):
        found = surrogate.predictive(point + steps)
        gaps = found.mean[found.governing(level)[0]]
        slope[:] = gaps[1:] - gaps[0] + 1e-150
    return unit_rows(slopes)


def anchors(surrogate: Surrogate, level: float, points: Array, most: int) -> Mixture:
    """Standard normal laws, each moved along one slope, until every point lies behind one."""
    centres: list[Array] = []
    while len(points) and len(centres) < most:
        normal = normals(surrogate, level, points[:1])[0]
        centres.append(normal * (distance := points[0] @ normal))
        points = points[1:][points[1:] @ centres[-1] < BEHIND * distance**2]
    # One point tells its mode's distance only roughly, so the shares are made more even.
    logs = log_ndtr(-np.linalg.norm(centres, axis=1)) / 2
    shares = np.exp(np.maximum(logs - logs.max(), -20))
    return Mixture(shares / shares.sum(), np.array(centres), np.empty((0, *[points.shape[1]] * 2)))


def span(slopes: Array) -> Array:
    """Orthonormal columns (d, r) that nearly span these rows' directions."""
    _, sizes, axes = np.linalg.svd(unit_rows(slopes + 1e-150), full_matrices=False)
    return axes[: 1 + np.searchsorted(np.cumsum(sizes**2), len(slopes) - LOST_SLOPES)].T
