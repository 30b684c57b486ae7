"""The calls made before there is a surrogate to choose them."""

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.problem import MANY_INPUTS, Problem

HALF_WIDTH = 4.265  # each input's quantiles 1e-5 and 1 − 1e-5, as in Bect, Li and Vazquez 2017
REACH = 6.0  # with many inputs the box shrinks, so that its points lie about this far out
# How far each round of an exploration takes any one input. A flat-sided region at 4.8, whose
# probability is one in a million, holds one wide point in twelve at 5.7.
REACHES = (4.0, 5.7, 5.7, 5.7, 5.7, 7.0, 9.0)
WIDE_POINTS = 5  # in a round, so that the exploration ends soon after its first lead
WIDTH = 0.62  # a wide point's deviation over its reach: one input in ten is then cut off there
EXPLORATIONS = len(REACHES) + 2
PLATEAU_DRAWS = 29  # if none is in the event, its probability is under 10% with 95% confidence


def first_size(problem: Problem, known: int) -> int:
    """The calls that bring the `known` points up to 2d + 2, or to `initial_design`, in batches.

    Past `MANY_INPUTS`, four inputs add one call: any later call tells as much of their slopes.
    """
    few = min(problem.seen.shape[1], MANY_INPUTS)
    usual = min(2 * few + 2 + (problem.seen.shape[1] - few) // 4, max(problem.max_calls // 3, 3))
    count = problem.options.get("initial_design", usual) - known
    return count + -count % problem.batch


def maximin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Of many Latin hypercubes in [−1, 1]^d, the one whose nearest pair is farthest apart."""
    sampler = qmc.LatinHypercube(dimension, rng=rng)
    tries = int(np.clip(2e6 / (count**2 * dimension), 1, 200))
    designs = (2 * sampler.random(count) - 1 for _ in range(tries))
    return max(designs, key=lambda design: pdist(design).min(initial=np.inf))


def first_design(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A maximin Latin hypercube (count, dimension) in a box that reaches into the tails."""
    half_width = np.clip(REACH * np.sqrt(3 / dimension), 2.0, HALF_WIDTH)
    return half_width * maximin_hypercube(count, dimension, rng)


def exploration(attempt: int, problem: Problem, rng: np.random.Generator) -> Array:
    """Points that look for a lead while there is none.

    The first attempts go ever farther out at random, and the next along the axes. The last draws
    from the inputs' own law, which bounds the probability of anything else.
    """
    seen, dimension = problem.seen, problem.seen.shape[1]
    if attempt > len(REACHES):
        return rng.standard_normal((PLATEAU_DRAWS, dimension)) @ seen.T
    if attempt == len(REACHES):
        axes = np.eye(dimension)
        return problem.within_reach(REACHES[-2] * np.r_[axes, -axes]) @ seen.T
    reach = min(REACHES[attempt], problem.reach)
    points = wide_length(reach, dimension) * unit_rows(
        rng.standard_normal((WIDE_POINTS, dimension))
    )
    return np.unique(problem.within_reach(np.clip(points, -reach, reach)), axis=0) @ seen.T


def wide_length(reach: float, dimension: int) -> float:
    """The distance of wide points from the origin."""
    return float(reach * max(WIDTH * np.sqrt(dimension), 1))
