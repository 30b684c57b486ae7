"""A failure region's most likely point: the one nearest the origin of standard normal space.

Among many inputs no sampled point lies near it, since each has its noise in every input. So a
quadratic is fitted to the region's outputs, and the point is sought on that.
"""

import numpy as np
from scipy.optimize import minimize

from bss_hpc.arrays import Array
from bss_hpc.contract import Sample
from bss_hpc.reliability.weighted import outward_axes, take

CORE = 0.85  # of a region; its fringe may belong to a neighbouring mode
POINTS_PER_TERM = 3
MOST_TERMS = 350
MISFIT = 0.05  # standard deviations, by which a fit's errors may move the limit surface
REACH = 1.5  # standard deviations from the sampled points, beyond which the fit says nothing


def most_likely_point(region: Sample, level: float, event_axes: Array) -> Array:
    """`event_axes` are the outward axes of the whole event, which tell its modes apart."""
    core, axes = _core(region, event_axes), outward_axes(region)
    start = _nearest(core, axes, level)
    simulated = np.isfinite(core.outputs)
    if core.weights @ simulated < 0.5:  # a region of failed calls
        return start
    point = _on_quadratic(take(core, simulated), level, start)
    if point is None or np.linalg.norm((core.points - point) @ axes, axis=1).min() > REACH:
        return start
    return point


def _core(region: Sample, axes: Array) -> Sample:
    """Without the points farthest to the side of the line from the origin to the mean."""
    points = region.points @ axes
    mean = region.weights @ points
    aside = np.sum(points**2, axis=1) - (points @ mean) ** 2 / max(mean @ mean, 1e-12)
    edge = np.quantile(aside, CORE, weights=region.weights, method="inverted_cdf")
    return take(region, aside <= max(edge, 1))


def _nearest(region: Sample, axes: Array, level: float) -> Array:
    """The nearest sampled point along `axes`, and the region's mean across them."""
    along, mean = region.points @ axes, region.weights @ region.points
    # A surrogate's sample also holds points that it merely cannot rule out.
    row = np.lexsort([np.sum(along**2, axis=1), region.outputs < level])[0]
    return mean + axes @ (along[row] - mean @ axes)


def _on_quadratic(region: Sample, level: float, start: Array) -> Array | None:
    near = region.outputs <= np.quantile(region.outputs, 0.8)
    offsets, margins = region.points[near] - start, region.outputs[near] - level
    pairs = _products(*offsets.shape)
    if pairs is None or not 0 < np.ptp(margins) < np.inf:
        return None
    margins = margins / np.ptp(margins)
    margins /= margins.std()
    terms = np.c_[np.ones(len(offsets)), offsets, offsets[:, pairs[0]] * offsets[:, pairs[1]]]
    kept = np.ones(len(terms), dtype=bool)
    for _ in range(3):  # the points that fit worst may lie beyond a kink
        gram = terms[kept].T @ terms[kept]
        factors = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), terms[kept].T @ margins[kept])
        errors = np.abs(terms @ factors - margins)
        kept = errors <= np.quantile(errors, 0.9)
    slope, curvature = factors[1 : len(start) + 1], np.zeros((len(start), len(start)))
    curvature[pairs] = factors[len(start) + 1 :]
    curvature += curvature.T
    steepness = np.linalg.norm(slope + offsets[kept] @ curvature, axis=1).mean()
    if np.sqrt(np.mean(errors[kept] ** 2)) >= MISFIT * steepness:
        return None
    found = minimize(
        lambda x: ((start + x) @ (start + x) / 2, start + x),
        np.zeros(len(start)),
        jac=True,
        method="SLSQP",
        # Where the region ends at a jump in one input, its own outputs do not show it.
        bounds=np.c_[offsets.min(axis=0) - MISFIT, offsets.max(axis=0) + MISFIT],
        constraints={
            "type": "ineq",
            "fun": lambda x: factors[0] + slope @ x + x @ curvature @ x / 2,
            "jac": lambda x: slope + curvature @ x,
        },
        options={"ftol": 1e-9},
    )
    return start + found.x if found.success else None


def _products(count: int, dimension: int) -> tuple[Array, Array] | None:
    """The second-order terms that so many points can fit: all, the squares, or none."""
    every = np.arange(dimension)
    room = min(count // POINTS_PER_TERM, MOST_TERMS) - dimension - 1
    if room >= dimension * (dimension + 1) // 2:
        first, second = np.triu_indices(dimension)
        return first, second
    if room >= dimension:
        return every, every
    return (every[:0], every[:0]) if room >= 0 else None
