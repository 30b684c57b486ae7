"""Chooses a batch of points, one after another, with no made-up outputs."""

from dataclasses import replace

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.criteria.belief import Belief
from bss_hpc.criteria.formulas import CRITERIA
from bss_hpc.gp.posterior import Posterior

# These depend on a batch only through the share of each variance that it removes.
EXACT_FOR_BATCHES = ("J3", "J4", "timse")


def choose(posterior: Posterior, belief: Belief, criterion: str, count: int) -> Array:
    """At most `count` of the belief's points, each the best addition to those before it.

    A criterion with no batch form sees the deviations that the earlier points will leave.
    """
    belief = replace(belief, weights=belief.weights / belief.weights.max())
    remaining = posterior.correlation(belief.points)
    removed = np.zeros(len(remaining))
    free = np.ones(len(remaining), dtype=bool)
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        left = np.sqrt(np.maximum(1 - removed, 1e-10))
        updates = np.clip(remaining / left, -left[:, None], left[:, None])
        if criterion in EXACT_FOR_BATCHES:
            correlation = np.sqrt(np.minimum(removed[:, None] + updates**2, 1))
            values = CRITERIA[criterion](belief, correlation)
        else:
            narrowed = replace(belief, stds=belief.stds * left)
            values = CRITERIA[criterion](narrowed, updates / left[:, None])
        best = int(np.argmin(np.where(free, values, np.inf)))
        chosen.append(best)
        # Resampling leaves copies of a particle, and a second call there would teach nothing.
        free &= np.any(belief.points != belief.points[best], axis=1)
        remaining = remaining - np.outer(updates[:, best], updates[:, best])
        removed += updates[:, best] ** 2
    return belief.points[chosen]
