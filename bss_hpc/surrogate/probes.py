"""Calls that look for a region of the event which the surrogate knows nothing of.

A region matters only if it comes about as near to the origin as the known ones, so the probes lie
on a sphere a little beyond those. They do not depend on the process, which is blind to its gaps.
"""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.arrays import Array
from bss_hpc.surrogate.integral import Integral, reliability_index
from bss_hpc.surrogate.model import Model

BEYOND = 0.9  # a half-space this much farther out holds a few per cent of the probability at most
NEAR = 0.42  # share of the radius within which a call stands for a probe: 24 degrees
CANDIDATES = 1000


def probes(model: Model, integral: Integral, design: Array, rng: np.random.Generator) -> Array:
    """The probes still to make: both ends of each axis, then the widest gaps between the calls."""
    dimension = model.dimension
    index = max(reliability_index(integral.probability), 1.2)
    radius = index + BEYOND
    directions = rng.standard_normal((CANDIDATES, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sphere = radius * np.vstack([np.eye(dimension), -np.eye(dimension), directions])

    # A call farther out sees whatever half-space its direction sees on the sphere.
    lengths = np.linalg.norm(design, axis=1)
    far = lengths > index + BEYOND / 3
    lookouts = design[far] * (radius / lengths[far])[:, None]
    gaps = cdist(sphere, lookouts).min(axis=1, initial=np.inf)
    if integral.probability < 0.01:
        gaps[model.forecast(sphere).margins(integral.level) > 2] = 0

    chosen: list[int] = []

    def take(row: int) -> None:
        chosen.append(row)
        np.minimum(gaps, np.linalg.norm(sphere - sphere[row], axis=1), out=gaps)

    for row in range(2 * dimension):
        if gaps[row] > NEAR * radius * 0.6:
            take(row)
    wanted = quota(dimension) - _distinct(lookouts, NEAR * radius * 1.5)
    while len(chosen) < wanted and gaps.max() > NEAR * radius:
        take(int(np.argmax(gaps)))
    return sphere[chosen]


def quota(dimension: int) -> int:
    """How many separate directions are looked at, unless fewer leave no gap."""
    return 4 * dimension + 6


def _distinct(points: Array, distance: float) -> int:
    """The size of a subset whose points are all `distance` apart."""
    count = 0
    while len(points):
        points = points[np.linalg.norm(points - points[0], axis=1) > distance]
        count += 1
    return count
