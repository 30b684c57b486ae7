"""Chooses the next row of the curve, and drops the rows that later calls have overturned."""

from dataclasses import dataclass

from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import GRID, Sweep
from bss_hpc.integration.coverage import measure
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.studies.design.roots import RoughCurve, surrogate_at
from bss_hpc.methods.studies.design.rows import (
    CurveRow,
    CurveState,
    log_ratio,
    next_halving,
    roots,
    still_holds,
)

MOST_ATTEMPTS = 4  # More main rows are needed only where the curve jumps past the target.
COMMON = 0.5  # Above this probability, probes could find little that is missing.


@dataclass(frozen=True)
class Schedule:
    """The order of work along the range: the main row, the grid, and then the gaps that bend."""

    problem: Problem
    sweep: Sweep
    state: LearnerState
    curve: CurveState
    calls_left: int

    def advance(self) -> float | None:
        """Return the position of the next row, or None once all are made and all still hold."""
        if (position := self._next_position()) is None:
            self.curve.rows = [row for row in self.curve.rows if self._review(row)]
            position = self._next_position()
        return position

    def _next_position(self) -> float | None:
        curve, target, own = self.curve, self.sweep.target, self.sweep.own
        if curve.main is None:
            is_curve = target is None
            curve.main = own if is_curve else self.rough_curve.aim(own)
        listed = self.sweep.listed  # Its ends come first, as those of the grid do.
        for owed in (curve.main, *((listed[0], listed[-1], *listed) if listed else GRID)):
            if curve.row(owed) is None:
                return owed
        if listed or not self.calls_left:
            return None
        if (position := next_halving(curve.in_order, target)) is not None or target is None:
            return position
        return self._choose_main(target)

    @property
    def rough_curve(self) -> RoughCurve:
        assert self.sweep.target is not None
        return RoughCurve(self.problem, self.state, self.sweep.target, self.sweep.own)

    def _choose_main(self, target: float) -> float | None:
        """Make the best position the main one, and return it if it still needs an exact answer.

        That is the root nearest to the job's own value, or else the row nearest to the target.
        """
        curve, main = self.curve, self.curve.row(self.curve.main)
        assert main is not None
        if main.answer.ending != "converged" or curve.attempts >= MOST_ATTEMPTS:
            return None
        if found := roots(curve.in_order, target):
            best = min(found, key=lambda position: abs(position - self.sweep.own))
        else:
            nearest = min(curve.rows, key=lambda r: abs(log_ratio(r.answer.probability, target)))
            ends = sorted([nearest.answer.interval, main.answer.interval])
            best = nearest.position if ends[0][1] < ends[1][0] else main.position
        curve.main = best
        if (there := curve.row(best)) and there.is_exact:
            return None
        curve.rows = [row for row in curve.rows if row is not there]
        curve.attempts += 1
        return best

    def _review(self, row: CurveRow) -> bool:
        """Measure a row again if there are new calls, and return whether its answer still holds."""
        answer, evaluations = row.answer, len(self.state.training)
        if answer.ending != "converged":
            return True
        if row.is_exact and answer.cov > self.problem.target:
            return False
        was_spared = not row.probed_for and answer.probability < (self.sweep.target or COMMON)
        if was_spared and self.curve.is_surprised:
            return False
        if row.evaluations == evaluations:
            return True
        row.evaluations = evaluations
        rng = stream(self.problem.seed, "review", evaluations)
        now = measure(surrogate_at(self.problem, self.state, row.section), rng, cov=0.05)
        if not answer.interval[0]:
            return now.probability < answer.interval[1]
        return still_holds(answer, now.probability, now.sampling_cov)
