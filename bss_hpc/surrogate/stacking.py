"""A response that learns only how the fine model differs from the surrogate of a coarse one.

The coarse surrogate is taken as a known function, so its own errors are part of that difference.
Only fine calls are fitted and validated, and a poor coarse model cannot narrow an interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.gp.spec import Warp
from bss_hpc.gp.starts import plain_kernel
from bss_hpc.surrogate.response import Response

# The coarse model is used if what it leaves unexplained spans less than this share of the outputs.
MOST_UNEXPLAINED = 0.4
# A ratio is tried only if the coarse values keep this far from 0, as a share of their median.
LEAST_DIVISOR = 0.05
CHANGE_GAIN = 2.0  # A new choice discards a fitted process, so it must be this many times better.
# The difference's hyperparameters are fitted only to this many calls, and this many for each input.
FITTED_CALLS, FITTED_CALLS_PER_INPUT = 10, 4


@dataclass(kw_only=True)
class StackedResponse(Response):
    """A response whose process models the fine value less the coarse one, or over it."""

    base: tuple[Response, ...]  # the coarse model's responses, from which its value follows
    is_ratio: bool

    def joined(self, coarse: Array, learnt: Array) -> Array:
        """Return the fine values, given the coarse ones and what the process models."""
        return coarse * learnt if self.is_ratio else coarse + learnt

    def separated(self, coarse: Array, fine: Array) -> Array:
        """Return what the process models, given the coarse and the fine values."""
        return fine / coarse if self.is_ratio else fine - coarse

    def straighten(self) -> None:
        """Give the process the plain kernel and a linear warp, if it was fitted to few calls.

        Some choice of hyperparameters nearly always fits a few calls by chance, and the process
        then claims a small part of its true error. With fixed ones, the errors of its earlier
        predictions remain a fair measure of the next.
        """
        assert self.spec is not None
        spec, (count, dimension) = self.spec, self.spec.points.shape
        if count >= FITTED_CALLS + FITTED_CALLS_PER_INPUT * dimension or spec.sites:
            return
        warp = Warp(anchor=spec.warp.anchor, scale=100 * float(np.ptp(spec.outputs)) or 1.0)
        kernel = spec.kernel if spec.is_noisy else plain_kernel(dimension)
        self.spec = replace(spec, kernel=kernel, warp=warp)


def base_of(event: Event, node: int, coarse: Sequence[Response]) -> tuple[Response, ...]:
    """Return the coarse responses from which a node's value follows, or none if it does not."""
    graph = event.graph
    learnt = {graph.places[each.key] for each in coarse}
    under = set(graph.below([node], learnt))
    base = tuple(each for each in coarse if graph.places[each.owner or each.key] in under)
    known = {graph.places[each.key] for each in base}
    return base if under & set(event.outputs.values()) <= known else ()


def is_ratio_best(coarse: Array, fine: Array, may_divide: bool, so_far: bool | None) -> bool | None:
    """Return whether the ratio of the values varies less than their difference does.

    Return None if neither varies much less than the fine values themselves. The choice `so_far`
    is favoured.
    """
    if coarse.shape != fine.shape or not np.isfinite(coarse).all():
        return None
    left = {False: np.linalg.norm(np.ptp(fine - coarse, axis=0))}
    usual = np.median(coarse, axis=0)
    if may_divide and np.all(coarse * usual > LEAST_DIVISOR * usual**2):
        left[True] = np.linalg.norm(
            np.ptp(fine - np.median(fine / coarse, axis=0) * coarse, axis=0)
        )
    best = min(left, key=lambda each: left[each] / (CHANGE_GAIN if each == so_far else 1))
    return best if left[best] < MOST_UNEXPLAINED * np.linalg.norm(np.ptp(fine, axis=0)) else None
