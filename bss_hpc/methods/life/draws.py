"""Weighted points of the histories' space, with when and how each of them fails."""

from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.life import Histories
from bss_hpc.sampling.smc import residual_resample

KEPT = 4000  # A sample that is kept has at most so many points. They give a share to about 1%.


@dataclass(frozen=True)
class HistoryDraws:
    """A weighted sample of n histories. Each array has the points along its first axis."""

    points: Array  # (n, d)
    weights: Array  # (n,)
    first: Array  # (n,): the index of the first time of failure, or T
    margins: Array  # (n, J): each limit's largest margin

    @classmethod
    def of(cls, points: Array, weights: Array, histories: Histories) -> "HistoryDraws":
        """Return the sample of the points whose weights are above 0."""
        rows = np.flatnonzero((weights > 0) & histories.is_known)
        margins = histories.margins[:, :, rows]
        first = histories.first_failure[rows]
        return cls(points[rows], weights[rows], first, margins.max(1).T)

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Array) -> "HistoryDraws":
        return HistoryDraws(*(part[rows] for part in vars(self).values()))

    def thinned(
        self, rng: np.random.Generator, earlier: "HistoryDraws | None" = None
    ) -> "HistoryDraws":
        """Return at most `KEPT` points that stand for this sample and an earlier one together."""
        parts = [vars(each).values() for each in (self, earlier) if each is not None]
        whole = HistoryDraws(*(np.concatenate(each) for each in zip(*parts, strict=True)))
        if len(whole) <= KEPT:
            return whole
        rows, copies = np.unique(residual_resample(whole.weights, KEPT, rng), return_counts=True)
        return replace(whole.take(rows), weights=copies * whole.weights.sum() / KEPT)
