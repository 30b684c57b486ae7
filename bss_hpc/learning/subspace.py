"""The few directions, among many, in which the surrogate's event differs from the inputs' law."""

import numpy as np

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.learning.surrogate import Surrogate

SLOPES = 48  # points of the event; a mode with a tenth of them is seldom without one
STEP = 0.02  # of the differences, in deviations of the inputs
KEPT = 0.985  # of the slopes' energy, so that a direction that one point alone shows is kept


def informed_basis(surrogate: Surrogate, level: float, points: Array) -> Array:
    """Orthonormal columns (d, r) that nearly span the governing target's slopes at these points."""
    steps = STEP * np.eye(surrogate.dimension + 1, surrogate.dimension, -1)
    slopes = np.empty(points.shape)
    for slope, point in zip(slopes, points, strict=True):
        found = surrogate.predictive(point + steps)
        gaps = found.mean[found.governing(level)[0]]
        slope[:] = gaps[1:] - gaps[0] + 1e-150
    _, sizes, axes = np.linalg.svd(unit_rows(slopes), full_matrices=False)
    return axes[: 1 + np.searchsorted(np.cumsum(sizes**2), KEPT * len(points))].T
