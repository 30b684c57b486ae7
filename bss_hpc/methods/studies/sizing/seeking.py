"""Decides whether a cheaper design may be hiding, and when that is no longer worth a call."""

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.streams import stream
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.plans import Request
from bss_hpc.methods.studies.sizing.optimiser import Design
from bss_hpc.methods.studies.sizing.search import CLOSE, DesignSearch, are_distinct
from bss_hpc.methods.studies.sizing.state import SizingState
from bss_hpc.surrogate.origins import Purpose

# The search ends when no design that the surrogate's errors may allow is cheaper by this share.
LEAST_GAIN = 0.005
# After so many calls for each variable and each input, the search is content with more doubt.
PATIENCE_PER_VARIABLE, PATIENCE_PER_INPUT = 20, 5
MOST_PATIENCES = 3
TRIAL_SHARE = 0.35  # The search leaves this share of the budget to the trials.
RIVAL_GAIN = -0.05  # Another optimum is examined if it costs at most so much more.
MOST_RIVALS = 2


class Seeking:
    """The search on the surrogate as it was last fitted."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self.problem, state = planner, planner.problem, planner.state
        self.own: SizingState = state.sizing
        rng = stream(self.problem.seed, "sizing", state.rounds, self.own.moves)
        self.search = DesignSearch(self.problem, state, self.own.knowledge, rng)
        self.sweep, self.sizing = self.search.sweep, self.search.sizing

    def step(self) -> Request | Design:
        """Return calls where a cheaper design may be hiding, or else the best design."""
        own, search, planner = self.own, self.search, self.planner
        is_first = own.best is None
        best = search.settle(self._first_position() if own.best is None else own.best)
        hope = self.hope([best.position, *([] if own.hope is None else [own.hope])])
        if is_first or not self.is_worth_calls(search.gain(best, hope)):
            best = self._best_of_all(best)
            far = search.hopeful.optima([best.position, *own.rivals])[0]
            hope = self.hope([best.position, far.position])
        own.best, own.hope, own.doubt = best.position, hope.position, search.gain(best, hope)
        if self.is_worth_calls(own.doubt):
            round_ = planner.fit(self.problem.thresholds[-1])
            points = search.telling_calls(best, hope, round_.size, round_.pending)
            own.searched += len(points)
            stage = f"seeking the cheapest design, which so far costs {best.cost:.5g}"
            stage = "seeking a design that meets the targets" if best.shortfall else stage
            return Request(points, Progress(stage), Purpose.SEARCH)
        own.is_cut_short = self.is_worth_calls(own.doubt, with_any_budget=True)
        return best

    def is_worth_calls(self, gain: float, with_any_budget: bool = False) -> bool:
        """Return whether the search is to go on for a design that may be so much better."""
        patience = PATIENCE_PER_VARIABLE * len(self.sizing.scales)
        spent = self.own.searched / (patience + PATIENCE_PER_INPUT * self.problem.dimension)
        can_pay = with_any_budget or self.planner.calls_left > TRIAL_SHARE * self.problem.max_calls
        return can_pay and spent < MOST_PATIENCES and gain > LEAST_GAIN * max(spent, 1) ** 2

    def hope(self, starts: list[Array]) -> Design:
        """Return the best design from these starts that the surrogate's errors may allow."""
        hopeful, start = self.search.hopeful, starts[0]
        if len(starts) > 1:
            hopeful.prepare(start)
            found = map(hopeful.optimiser.adjusted, starts)
            start = min(found, key=lambda each: each.rank).position
        return hopeful.settle(start)

    def _first_position(self) -> Array:
        allowed, own = self.sizing.allowed, self.sizing.snapped(np.array([self.sweep.own]))
        return own[0] if self.sizing.is_allowed(own)[0] else allowed[cdist(own, allowed).argmin()]

    def _best_of_all(self, best: Design) -> Design:
        """Return the best optimum from many starts, and keep those of nearly the same cost."""
        search = self.search
        others = [
            each
            for each in search.optima([best.position, *self.own.rivals])
            if are_distinct(each, best) and search.gain(best, each) > RIVAL_GAIN
        ]
        found = [search.settle(each.position, CLOSE) for each in [best, *others[:MOST_RIVALS]]]
        best = min(found, key=lambda each: each.rank)
        self.own.rivals = [each.position for each in found if are_distinct(each, best)]
        return best
