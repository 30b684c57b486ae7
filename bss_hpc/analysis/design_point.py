"""A failure region's most likely point: the one nearest the origin of standard normal space.

Among many inputs no sampled point lies near it, since each has its noise in every input. So it is
sought on a quadratic that fits the region's outputs, where there is one.
"""

import numpy as np
from scipy.optimize import minimize

from bss_hpc.analysis.quadratic import Quadratic, fit
from bss_hpc.analysis.weighted import outward_axes, take
from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Sample

CORE = 0.85  # of a region; its fringe may belong to a neighbouring mode
# In standard deviations: how far the point may lie from the nearest sampled one, and outside the
# sample's range in any one input. A region's outputs do not show where it ends at a jump.
REACH, MARGIN = 1.5, 0.03


def most_likely_point(
    region: Sample, level: float, event_axes: Array
) -> tuple[Array, Quadratic | None]:
    """With the fit. `event_axes` are the whole event's outward axes, which tell its modes apart."""
    core, axes = _core(region, event_axes), outward_axes(region)
    start, margin = _nearest(core, axes, level), fit(core, level)
    if margin is None:
        return start, None
    found = minimize(
        lambda point: (point @ point / 2, point),
        start,
        jac=True,
        method="SLSQP",
        bounds=np.c_[core.points.min(axis=0) - MARGIN, core.points.max(axis=0) + MARGIN],
        constraints={"type": "ineq", "fun": margin, "jac": margin.gradient},
        options={"ftol": 1e-9},
    )
    near = np.linalg.norm((core.points - found.x) @ axes, axis=1).min() < REACH
    return found.x if found.success and near else start, margin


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
