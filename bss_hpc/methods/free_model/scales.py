"""Puts the coarse model's targets on the scale of reliability indices, whatever their units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.core.gates import Gate, fold

# The knots lie at these indices. A pilot run does not resolve a finer spacing.
KNOTS = np.arange(-1.5, 8.1, 0.5)
FARTHEST = 40.0  # No probability that a float can hold has a larger index.


@dataclass(frozen=True)
class IndexScale:
    """The index −Φ⁻¹(P(column > value)) of one column of the coarse model, at k ≥ 2 knots."""

    values: Array  # (k,), ascending
    indices: Array  # (k,), ascending

    @classmethod
    def of(cls, values: Array, weights: Array) -> "IndexScale":
        """Return the scale of a weighted sample. A constant gets a scale that is a steep step."""
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        if not len(order):
            return cls(np.array([0.0, 1.0]), np.array([0.0, FARTHEST]))
        places = np.searchsorted(np.cumsum(weights[order]), ndtr(-KNOTS))
        knots, first = np.unique(values[order][np.minimum(places, len(order) - 1)], True)
        if len(knots) < 2:
            step = 1e-9 * abs(knots[0]) or 1e-100
            return cls(knots[0] + np.array([0.0, step]), np.array([0.0, FARTHEST]))
        return cls(knots, KNOTS[first])

    def index(self, values: Array | float) -> Array:
        """Return the index of each value."""
        return np.clip(_extended(values, self.values, self.indices), -FARTHEST, FARTHEST)

    def value(self, indices: Array | float) -> Array:
        """Return the value that has each index."""
        return _extended(indices, self.indices, self.values)


def _extended(at: Array | float, knots: Array, heights: Array) -> Array:
    """Interpolate between the knots, and go on beyond them along the outermost three's slope."""
    span = min(2, len(knots) - 1)
    low = (heights[span] - heights[0]) / (knots[span] - knots[0])
    high = (heights[-1] - heights[-1 - span]) / (knots[-1] - knots[-1 - span])
    with np.errstate(over="ignore"):
        beyond = low * np.minimum(at - knots[0], 0) + high * np.maximum(at - knots[-1], 0)
    return np.interp(at, knots, heights) + beyond


@dataclass(frozen=True)
class Column:
    """The guide that climbs one column of the coarse model."""

    column: int

    def __call__(self, columns: Array) -> Array:
        return columns[:, self.column]


@dataclass(frozen=True)
class TowardsFailure:
    """The guide whose score is minus the index that is left to the coarse model's thresholds.

    Each side of a limit has its own scale, so that neither its units nor its shape hide another.
    """

    scales: list[IndexScale]  # one for each column
    sides: list[list[int]]  # the columns of each limit's sides
    gate: Gate
    thresholds: Array  # (J,), in the coarse model's units

    @classmethod
    def of(cls, event: Event, scales: list[IndexScale], thresholds: Array) -> "TowardsFailure":
        return cls(scales, event.sides or [[0]], event.gate, thresholds)

    def __call__(self, columns: Array) -> Array:
        def score(side: int, threshold: float) -> Array:
            scale = self.scales[side]
            return scale.index(columns[:, side]) - scale.index(threshold)

        limits = [
            np.max([score(side, threshold) for side in sides], axis=0)
            for sides, threshold in zip(self.sides, self.thresholds, strict=True)
        ]
        return fold(self.gate, np.array(limits))
