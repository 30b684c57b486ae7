"""The calls that are made before there is a surrogate to choose them."""

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS, Problem, whole_batches
from bss_hpc.core.streams import stream

HALF_WIDTH = 4.265  # each input's quantiles 1e-5 and 1 − 1e-5, as in Bect, Li and Vazquez 2017
USUAL_DISTANCE = 6.0  # With many inputs the box shrinks, so that its points lie about this far out.
LEAST_BEFORE_PROBES = 8  # Fewer calls misjudge the distance of an event that has several modes.
# A wide point has this share of its reach as the deviation of each input. One input in ten then
# passes the reach, and is cut off there.
WIDE_DEVIATION = 0.62


def first_points(problem: Problem, known: int) -> Array:
    """Return the first design's points (n, d), beside `known` reused calls.

    If the job leaves the design to us, they are only enough to fit a plane. That tells how far out
    the event lies, and the rest of the design can then serve as probes.
    """
    count = first_size(problem, known)
    if problem.sweep is None and "initial_design" not in problem.options:
        plane = max(problem.seen.shape[1] + 2, LEAST_BEFORE_PROBES) - known
        count = min(count, whole_batches(plane, problem.batch))
    if count <= 0:
        return np.empty((0, problem.dimension))
    points = first_design(count, problem.seen.shape[1], stream(problem.seed, "first design"))
    return problem.within_reach(points) @ problem.seen.T


def first_size(problem: Problem, known: int) -> int:
    """Return how many calls bring the `known` ones up to 2d + 2, or to `initial_design`.

    The number is rounded up to whole batches. Past `MANY_INPUTS`, four more inputs add only one
    call, because any later call tells as much about their slopes.
    """
    few = min(problem.seen.shape[1], MANY_INPUTS)
    usual = min(2 * few + 2 + (problem.seen.shape[1] - few) // 4, max(problem.max_calls // 3, 3))
    count = problem.options.get("initial_design", usual) - known
    return whole_batches(count, problem.batch)


def maximin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return the most evenly spread of many Latin hypercubes in [−1, 1]^d."""
    sampler = qmc.LatinHypercube(dimension, rng=rng)
    tries = int(np.clip(2e6 / (count**2 * dimension), 1, 200))
    cubes = (2 * sampler.random(count) - 1 for _ in range(tries))
    return max(cubes, key=lambda cube: pdist(cube).min(initial=np.inf))


def first_design(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return a maximin Latin hypercube (count, dimension) in a box that reaches into the tails."""
    half_width = np.clip(USUAL_DISTANCE * np.sqrt(3 / dimension), 2.0, HALF_WIDTH)
    return half_width * maximin_hypercube(count, dimension, rng)


def wide_length(reach: float, dimension: int) -> float:
    """Return the distance from the origin of points that take every input far out at once."""
    return float(reach * max(WIDE_DEVIATION * np.sqrt(dimension), 1))
