"""What the learner of scatter keeps between two rounds. The model is fitted anew in each."""

from dataclasses import dataclass, field

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem
from bss_hpc.core.sweep import CrossSection
from bss_hpc.sampling.mixture import Mixture
from bss_hpc.surrogate.origins import Purpose
from bss_hpc.surrogate.training_set import TrainingSet

UNCOUNTED = -1  # the row of a call that only the model learns from


@dataclass(frozen=True)
class Row:
    """One probability that is asked for. The threshold of a quantile is None."""

    threshold: float | None
    section: CrossSection | None


def rows_of(problem: Problem) -> list[Row]:
    """Return the problem's rows. The first is the one that the result's estimate describes."""
    if sweep := problem.sweep:
        return [Row(problem.thresholds[-1], section) for section in sweep.sections]
    return [Row(threshold, None) for threshold in problem.thresholds[::-1]] or [Row(None, None)]


@dataclass
class ScatterState:
    """The calls so far, how each was drawn, and the points of the next round."""

    training: TrainingSet
    pending: Array  # (m, d)
    # The next three have an entry for each call of `training`, and then for each pending point.
    rows: Array  # the row for which it was drawn, or `UNCOUNTED`
    ratios: Array  # the inputs' density over that from which it was drawn
    merits: Array  # its weight in its row's count, fixed before its output was known
    mixtures: dict[str, Mixture] = field(default_factory=dict)  # by the number of the row
    rounds: int = 0  # It names each round's random streams.
    progress: Progress = field(default_factory=lambda: Progress(Purpose.FIRST_DESIGN.value))
    ended_with: tuple[float, int] | None = None  # the accuracy and the budget of a finished run
    is_accurate: bool = False  # whether every row met that accuracy

    @classmethod
    def of(cls, training: TrainingSet) -> "ScatterState":
        """Return the state that begins with these calls, of which none is counted."""
        count = len(training)
        rows = np.full(count, UNCOUNTED)
        return cls(training, training.points[:0], rows, np.zeros(count), np.zeros(count))

    def propose(self, points: Array, row: int, ratios: Array | float, merit: float) -> None:
        """Add points (n, d) to the pending ones."""
        ones = np.ones(len(points))
        self.pending = np.vstack([self.pending, points])
        self.rows = np.r_[self.rows, np.full(len(points), row)]
        self.ratios = np.r_[self.ratios, ratios * ones]
        self.merits = np.r_[self.merits, merit * ones]

    def keep_pending(self, count: int) -> None:
        """Keep only the first `count` pending points."""
        self.pending, end = self.pending[:count], len(self.training) + count
        self.rows, self.ratios, self.merits = self.rows[:end], self.ratios[:end], self.merits[:end]
