"""Runs of subset simulation on the coarse model, each of which gives weighted points at all levels.

A run that chooses its own levels has a bias of several per cent (Cerou, Del Moral, Furon and
Guyader 2012). So one run chooses the levels, and the runs that count are given them as a plan.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Score
from bss_hpc.core.streams import stream
from bss_hpc.sampling.moves import FIRST_STEP_SIZE, Gaussian, MarkovKernel, tune
from bss_hpc.sampling.pool import Level, Pool
from bss_hpc.sampling.smc import residual_resample, systematic_draws
from bss_hpc.sampling.subset_run import CHAIN_LENGTH, Growth, grow

MOST_LEVELS = 14  # Each level divides the probability by ten, so this reaches past any design code.
KEPT = 100  # So many points stand for each level. They add a twentieth to a run's variance.
# A failed call is repeated this often, each time a little nearer the medians. That mends failures
# which are scattered, and leaves a whole region of failed calls as it is.
RETRIES, RETRY_FACTOR = 8, 0.9995

Plan = list[tuple[Level, float]]  # each level, and the step size of the chains above it


@dataclass(frozen=True, kw_only=True)
class CoarseTask:
    """One worker's task: to climb the score that `guide` gives until it passes `top`."""

    dimension: int
    guide: Callable[[Array], Array]  # turns the coarse model's columns (n, S) into a score (n,)
    top: float
    chains: int
    stream: tuple[int, str, int, int]
    plan: Plan | None = None  # With None the run chooses its levels.
    most_levels: int = MOST_LEVELS
    stretch: Callable[[Array], Array] | None = None  # moves each point before it is called
    failed_score: float = np.inf  # Nothing is known where the coarse model fails, so it is sampled.


@dataclass(frozen=True)
class CoarseRun:
    """Points such that Σ weights · f(points) estimates ∫ f φ, for any function f."""

    points: Array  # (n, d)
    weights: Array  # (n,)
    columns: Array  # (n, S): the coarse model's `Score`, with NaN where it failed
    plan: Plan


def coarse_columns(score: Score, points: Array) -> Array:
    """Return the coarse model's columns (n, S) at points (n, d), after retrying failed calls."""
    columns = np.array(score(points), dtype=float).reshape(len(points), -1)
    for retry in range(1, RETRIES + 1):
        if not (rows := np.flatnonzero(np.isnan(columns).any(axis=1))).size:
            break
        columns[rows] = score(points[rows] * RETRY_FACTOR**retry).reshape(len(rows), -1)
    return columns


def climb(piece: CoarseTask, score: Score) -> CoarseRun:
    """Make one run of subset simulation, and return a few points from between each two levels."""
    stretch = piece.stretch or np.asarray

    def guided(points: Array) -> Array:
        columns = coarse_columns(score, stretch(points))
        return np.where(np.isnan(columns).any(axis=1), piece.failed_score, piece.guide(columns))

    rng, size = stream(*piece.stream), piece.chains * CHAIN_LENGTH
    space = Gaussian(piece.dimension)
    points = space.draw(size, rng)
    pool = Pool(points, guided(points), rng.standard_exponential(size), np.arange(size))
    probability, step_size = 1.0, FIRST_STEP_SIZE
    plan: Plan = []
    kept: list[tuple[Array, Array]] = []
    for depth in range(piece.most_levels if piece.plan is None else len(piece.plan)):
        if piece.plan is not None:
            level, step_size = piece.plan[depth]
        elif (level := pool.lowest(size - piece.chains))[0] >= piece.top:
            break
        is_short = pool.short_of(level)
        if is_short.all():
            break
        plan.append((level, step_size))
        kept.append(_thinned(pool.take(np.flatnonzero(is_short)), probability / size, rng))
        probability *= 1 - is_short.mean()
        seeds = pool.take(residual_resample(np.where(is_short, 0.0, 1.0), piece.chains, rng))
        kernel = MarkovKernel(space=space, steps=1, step_size=step_size)
        pool, accepted, _ = grow(Growth(kernel, (*piece.stream, depth), level, seeds), guided)
        step_size = tune(step_size, accepted / (size - piece.chains))
    kept.append(_thinned(pool, probability / size, rng))
    points, weights = (np.concatenate(each) for each in zip(*kept, strict=True))
    points = stretch(points)
    return CoarseRun(points, weights, coarse_columns(score, points), plan)


def _thinned(pool: Pool, weight: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return points that are spread evenly over the pool's scores, and their weights."""
    count = min(KEPT, len(pool))
    order = np.argsort(pool.outputs, kind="stable")
    rows = order[systematic_draws(np.ones(len(pool)), count, rng)]
    return pool.points[rows], np.full(count, weight * len(pool) / max(count, 1))
