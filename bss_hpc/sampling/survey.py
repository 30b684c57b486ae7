"""A search for parts of an event that a mixture does not cover.

Walks can lose a mode that is small on their way and large at its end. The survey looks where such a
mode is easiest to hit: on the farthest sphere that matters, and opposite the modes that are known.
"""

import math

import numpy as np
from scipy import special

from bss_hpc.core.arrays import Array
from bss_hpc.core.streams import stream
from bss_hpc.sampling.mixture import Mixture
from bss_hpc.sampling.pool import Pool, cut, join
from bss_hpc.sampling.population import Population
from bss_hpc.sampling.subset_run import CHAIN, Growth, grow
from bss_hpc.sampling.walker import Walker

MIRRORED = 50
FOLLOWED = 40
# A point is a stray if a draw there would weigh this many times the event's probability.
STRAY_WEIGHT = 30
# The inputs lie outside the sphere this much less often than in the event.
OUTSIDE = 1e-3


def survey_size(dimension: int) -> int:
    return min(100 * dimension, 2000)


def survey_cost(walker: Walker, walks: Population) -> int:
    """The most calls that `find_strays` makes."""
    chains = FOLLOWED * (CHAIN - 1) * walks.steps(walker.steps)
    return survey_size(walks.pool.points.shape[1]) + MIRRORED + chains


def find_strays(
    walker: Walker, walks: Population, threshold: float, mixture: Mixture, probability: float
) -> Array:
    """Points (n, d) of the event that the mixture misses, once chains have drawn them inwards."""

    def stray(points: Array) -> Array:
        return mixture.log_weights(points) > math.log(STRAY_WEIGHT * probability)

    rng = stream(walker.seed, "survey", walks.key)
    points = _lookouts(walks.pool.points[walks.pool.outputs > threshold], probability, rng)
    outputs, wanted = np.full(len(points), -np.inf), stray(points)
    outputs[wanted] = walker.workers.evaluate(points[wanted])
    failed = np.isnan(outputs)
    walks.failures += int(failed.sum())
    walks.calls += int(wanted.sum())
    if failed.any():
        walks.error_probability = max(walks.error_probability, _failing(points, failed))
    outputs = np.where(failed, walks.error_output, outputs)
    rows = rng.permutation((outputs > threshold).nonzero()[0])[:FOLLOWED]
    if not len(rows):
        return points[rows]
    seeds = Pool(points, outputs, np.zeros(len(points)), np.arange(len(points)))
    pieces = [
        Growth(
            walker.kernel(walks),
            (walker.seed, "strays", walks.key, 0, index),
            (threshold, math.inf),
            seeds.take(part),
        )
        for index, part in enumerate(np.array_split(rows, len(cut(len(rows), walker.batch))))
    ]
    chains = join([pool for pool, _, _ in walker.workers.map(grow, pieces)])
    settled = chains.points[np.arange(len(chains)) % CHAIN >= CHAIN // 2]
    return settled[stray(settled)]


def _failing(points: Array, failed: Array) -> float:
    """A rough probability of failing, from the share of the directions in which calls failed.

    It is that of a half-space that cuts this share off the sphere, but at most that of all the
    inputs beyond a radius a little short of the nearest failure.
    """
    dimension, radii = points.shape[1], np.linalg.norm(points, axis=1)
    nearest, half = radii[failed].min(), (dimension - 1) / 2
    if dimension == 1:
        return float(special.ndtr(-nearest))
    cosine = 1 - 2 * special.betaincinv(half, half, failed[radii >= nearest].mean())
    half_space = special.ndtr(-min(cosine * radii.max(), nearest))
    return float(min(half_space, special.chdtrc(dimension, (0.9 * nearest) ** 2)))


def _lookouts(known: Array, probability: float, rng: np.random.Generator) -> Array:
    """Random directions, half of them on the sphere and half on the way out to it."""
    dimension = known.shape[1]
    count = survey_size(dimension)
    outer = math.sqrt(special.chdtri(dimension, OUTSIDE * probability))
    inner = min(-float(special.ndtri(min(probability, 0.5))), outer)
    radii = np.minimum(rng.uniform(inner, 2 * outer - inner, count), outer)
    directions = rng.standard_normal((count, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.concatenate([radii[:, None] * directions, -known[:MIRRORED]])
