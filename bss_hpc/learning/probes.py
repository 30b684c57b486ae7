"""Calls that look for a region of the event which the surrogate knows nothing of.

A region matters only if it comes about as near to the origin as the known ones, so the probes lie
on a sphere a little beyond those. They do not depend on the process, which is blind to its gaps.
"""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.learning.integration import Integral, event_index
from bss_hpc.learning.surrogate import Surrogate

BEYOND = 0.9  # a half-space this much farther out holds a few per cent of the probability at most
LEAST_INDEX = 1.2  # a common event's probes would otherwise lie among the first design
NEAR = 0.42  # share of the radius within which a call stands for a probe: 24 degrees
CANDIDATES = 1000  # random directions, among which the widest gaps are sought
STRETCH = 1.7  # of the radius at most, with many inputs
ROUGH = 0.3  # a left-out error, as a share of the output's distance from the threshold
MOST_EXTRA = 60  # directions, after a rough call; more would eat the default budget


def probe_radius(integral: Integral) -> float:
    return max(event_index(integral.probability), LEAST_INDEX) + BEYOND


def probes(
    surrogate: Surrogate, integral: Integral, design: Array, seen: Array, rng: np.random.Generator
) -> Array:
    """The probes still to make: both ends of each axis, then the widest gaps between the calls.

    They keep to the directions `seen` (d, k), which reach the simulator.
    """
    dimension, design, radius = seen.shape[1], design @ seen, probe_radius(integral)
    index = radius - BEYOND
    # Gaps widen with the dimension. Going farther out makes up for some of that, as long as no
    # single input is pushed beyond the axes' probes.
    stretch = np.clip((dimension / 2) ** (1 / 3), 1, STRETCH)
    directions = unit_rows(rng.standard_normal((CANDIDATES, dimension)))
    directions = np.vstack([np.eye(dimension), -np.eye(dimension), directions])

    def in_event(directions: Array) -> Array:
        margins = surrogate.predictive(radius * directions @ seen.T).margins(integral.level)
        return (margins > 0) & (integral.probability < 0.01)

    # A call much farther out would see the same half-spaces, but not a bounded region.
    lengths = np.linalg.norm(design, axis=1)
    lookouts = unit_rows(
        design[(lengths > index + BEYOND / 3) & (lengths < stretch * radius + BEYOND)]
    )
    gaps = cdist(directions, lookouts).min(axis=1, initial=np.inf)
    gaps[in_event(directions)] = 0
    chosen: list[int] = []

    def take(row: int) -> None:
        chosen.append(row)
        np.minimum(gaps, np.linalg.norm(directions - directions[row], axis=1), out=gaps)

    for row in range(2 * dimension):
        if gaps[row] > 0.6 * NEAR:
            take(row)
    looked = _distinct(lookouts[~in_event(lookouts)], NEAR) if len(lookouts) else 0
    wanted = _quota(surrogate, seen, integral.level, index) - looked
    while len(chosen) < wanted and gaps.max() > NEAR:
        take(int(np.argmax(gaps)))
    return np.clip(stretch * radius * directions[chosen], -radius, radius) @ seen.T


def _quota(surrogate: Surrogate, seen: Array, level: float, index: float) -> int:
    """How many separate directions are looked at, unless fewer leave no gap.

    More are when far calls are badly foretold by the others, as with a second way to fail.
    """
    dimension, far = seen.shape[1], np.linalg.norm(surrogate.points @ seen, axis=1) > index
    known, guessed = (each[:, far] for each in surrogate.left_out())
    gaps = np.abs(known - level)
    usual_gap = np.median(gaps, axis=1, keepdims=True) if far.any() else 0.0
    rough = bool(np.any(np.abs(known - guessed) > ROUGH * np.maximum(gaps, usual_gap)))
    return 4 * dimension + 6 + rough * min(6 * dimension, MOST_EXTRA)


def _distinct(points: Array, distance: float) -> int:
    """The size of a subset whose points are all `distance` apart."""
    count = 0
    while len(points):
        points = points[np.linalg.norm(points - points[0], axis=1) > distance]
        count += 1
    return count
