"""Statistics of weighted points."""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Sample
from bss_hpc.core.intervals import effective_size


def distinct(sample: Sample) -> Sample:
    """Each point once, with weights that add up to 1."""
    return with_sources(sample)[0]


def with_sources(sample: Sample) -> tuple[Sample, Array]:
    """`distinct`, and the row of `sample` that each of its points comes from."""
    points, first, copies = np.unique(sample.points, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(copies.ravel(), sample.weights)
    return take(Sample(points, weights, sample.outputs[first]), weights > 0), first[weights > 0]


def take(sample: Sample, rows: Array) -> Sample:
    weights = sample.weights[rows]
    return Sample(sample.points[rows], weights / weights.sum(), sample.outputs[rows])


def width(points: Array, weights: Array) -> float:
    """The standard deviation along the direction in which it is largest."""
    weights = weights / weights.sum()
    centred = np.sqrt(weights)[:, None] * (points - weights @ points)
    return float(np.sqrt(max(np.linalg.eigvalsh(centred.T @ centred)[-1], 0)))


def involved(sample: Sample) -> Array:
    """The coordinates in which the points are plainly not standard normal; at least one."""
    mean = sample.weights @ sample.points
    variance = sample.weights @ (sample.points - mean) ** 2
    departures = np.maximum(np.abs(mean), np.abs(variance - 1) / np.sqrt(2))
    noise = 3.5 / np.sqrt(effective_size(sample.weights))
    return np.flatnonzero(departures >= min(noise, departures.max()))


def outward_axes(sample: Sample) -> Array:
    """Orthonormal columns (d, k) along which the points lie farther out than standard normal ones.

    There is at least one. The noise's edge is that of Marchenko and Pastur.
    """
    scaled = np.sqrt(sample.weights)[:, None] * sample.points
    squares, axes = np.linalg.eigh(scaled.T @ scaled)
    edge = (1 + np.sqrt(len(squares) / effective_size(sample.weights))) ** 2
    return axes[:, squares >= min(edge, squares[-1])]
