"""The terms of which the median and the logarithm of the scatter's size are weighted sums."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS, Problem

# Local terms stand for a Gaussian process of this length scale, in deviations, for two inputs. It
# grows with the root of their number, as the distances between calls do.
LENGTH_SCALE = 3.0
MOST_CENTRES, CALLS_PER_CENTRE = 60, 4  # More local terms than this could not be told from scatter.
MOST_STATES = 200  # A discrete input with more values is treated like a continuous one.


@dataclass(frozen=True)
class ScatterTerms:
    """Blocks of functions of a point: a constant, and linear, quadratic, local and state terms.

    A state term belongs to one value of a discrete input, so those values need have no order.
    """

    problem: Problem
    centres: Array  # (m, k), in `coordinates`
    whitener: Array  # (m, m): with it the local terms approximate a Gaussian process (Nyström)

    @classmethod
    def of(cls, problem: Problem, points: Array) -> "ScatterTerms":
        """Return the terms for calls at points (n, d), with centres spread evenly among them."""
        own = coordinates(problem, points)
        rows, gaps = list[int](), np.linalg.norm(own - own.mean(axis=0), axis=1)
        while len(rows) < min(MOST_CENTRES, len(own) // CALLS_PER_CENTRE) and gaps.max() > 0:
            rows.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(own - own[rows[-1]], axis=1))
        values, axes = np.linalg.eigh(_matern(own[rows], own[rows]))
        return cls(problem, own[rows], axes / np.sqrt(np.maximum(values, 1e-8)))

    def blocks(self, points: Array) -> dict[str, Array]:
        """Return each block's terms (n, size) at the points (n, d), by the block's name."""
        own, space = coordinates(self.problem, points), self.problem.event.space
        first, second = np.triu_indices(min(own.shape[1], MANY_INPUTS))
        products = own**2 if own.shape[1] > MANY_INPUTS else own[:, first] * own[:, second]
        snapped = self.problem.event.snap(points)
        states = [
            snapped[:, [axis]] == middles
            for axis, (middles, _) in (space.states() if space else {}).items()
            if len(middles) <= MOST_STATES
        ]
        return {
            "constant": np.ones((len(points), 1)),
            "linear": own,
            "quadratic": products,
            "local": _matern(own, self.centres) @ self.whitener,
            "states": np.hstack([own[:, :0], *states]),
        }


def coordinates(problem: Problem, points: Array) -> Array:
    """Return the points without their seeds, and with each discrete input in its state's middle.

    A positive design value enters by its logarithm, since a response is often near a power of it.
    """
    own = problem.event.snap(points).copy()
    if (sweep := problem.sweep) and (ends := sweep.ends)[0] > 0:
        positions, places = np.unique(own[:, sweep.space.axis], return_inverse=True)
        logs = np.log([sweep.space.value(each) for each in positions])
        low, high = np.log(ends)
        own[:, sweep.space.axis] = (4 * (logs - low) / (high - low) - 2)[places]
    return np.delete(own, problem.seed_axes, axis=1)


def _matern(points: Array, centres: Array) -> Array:
    """Return Matérn's correlation (n, m) of order 5/2."""
    length = LENGTH_SCALE * np.sqrt(max(points.shape[1], 2) / 2)
    gaps = np.sqrt(5) * cdist(points, centres) / length
    return (1 + gaps + gaps**2 / 3) * np.exp(-gaps)
