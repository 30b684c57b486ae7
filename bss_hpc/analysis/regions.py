"""Parts an event into its separate regions.

The points are cut into many small cells, which are then joined wherever they touch and no
valley of the inputs' density lies between them. That density is known, so it is not judged by
counting points, which a Markov chain leaves in lumps. A curved or ring-shaped region stays whole.
The joining is by topological persistence.
"""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.analysis.weighted import outward_axes
from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Sample
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.streams import stream

MOST_CELLS = 48  # enough to follow a ring, and few enough to compare all pairs
CELL_POINTS = 8  # at least, on average
BORDER = 1.15  # standard deviations on each side of the plane between two cells
VALLEY = 0.3  # the density at a pass, over that at the lower summit, below which it parts them


def separate(event: Sample) -> list[Array]:
    """The rows of each region."""
    points, weights = event.points @ outward_axes(event), event.weights
    count = int(np.clip(effective_size(weights) / CELL_POINTS, 1, MOST_CELLS))
    cells, gaps = _borders(points, _centres(points, weights, count))
    labels = _join(*_relief(points, cells, gaps < BORDER))[cells]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _relief(points: Array, cells: Array, near: Array) -> tuple[Array, Array]:
    """The highest log density in each cell (k,), and at the pass between each two (k, k)."""
    log_density = np.sum(points**2, axis=1, keepdims=True) / -2
    sides = np.full((near.shape[1], near.shape[1]), -np.inf)
    np.maximum.at(sides, cells, np.where(near, log_density, -np.inf))
    return sides.diagonal(), np.minimum(sides, sides.T)  # every point is near its own cell


def _join(heights: Array, passes: Array) -> Array:
    """Each cell's summit. From the highest pass down, one that barely rises above it is lost."""
    summits = np.arange(len(heights))
    pairs = np.transpose(np.triu_indices(len(heights), 1))
    for pair in pairs[np.argsort(-passes[tuple(pairs.T)], kind="stable")]:
        lower, higher = sorted(summits[pair], key=heights.__getitem__)
        if passes[tuple(pair)] > heights[lower] + np.log(VALLEY):
            summits[summits == lower] = higher
    return summits


def _centres(points: Array, weights: Array, count: int) -> Array:
    """k-means++ (Arthur and Vassilvitskii 2007), and a few of Lloyd's steps."""
    rng = stream(0, "cells")
    rows: list[int] = []
    nearest = np.full(len(points), 1e6)
    while len(rows) < count and (chances := weights * nearest).any():
        rows.append(rng.choice(len(points), p=chances / chances.sum()))
        nearest = np.minimum(nearest, np.sum((points - points[rows[-1]]) ** 2, axis=1))
    centres = points[rows]
    for _ in range(5):
        labels = cdist(points, centres).argmin(axis=1)
        masses = (labels == np.unique(labels)[:, None]) * weights
        centres = masses @ points / masses.sum(axis=1, keepdims=True)
    return centres[np.unique(cdist(points, centres).argmin(axis=1))]


def _borders(points: Array, centres: Array) -> tuple[Array, Array]:
    """Each point's cell (n,), and its distance (n, cells) to the plane halfway to each other."""
    squares = cdist(points, centres, "sqeuclidean")
    labels = squares.argmin(axis=1)
    apart = cdist(centres, centres)[labels]
    return labels, (squares - squares.min(axis=1, keepdims=True)) / np.maximum(2 * apart, 1e-12)
