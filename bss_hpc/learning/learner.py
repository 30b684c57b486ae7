"""The learner: it is asked for points and told their outputs, and never calls the simulator."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.learning.design import Design
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.round import Search
from bss_hpc.learning.state import NEAR_EVENT, LearnerState, Phase, Proposal, ThresholdState


class Learner:
    """Holds no state of its own, so that a checkpoint of `LearnerState` is all a restart needs."""

    def __init__(self, problem: Problem, search: Search[Any]) -> None:
        self.problem, self.search = problem, search

    def start(self) -> LearnerState:
        design = Design(np.empty((0, self.problem.dimension)), np.empty(0))
        if self.problem.known is not None:
            design.add(*self.problem.known, near_event=False)
        return LearnerState(design=design, search=self.search.start())

    def ask(self, state: LearnerState, calls_left: int) -> list[Proposal]:
        """Further points, chosen with those that are still out counted in.

        There are none if the learner must first be told of those, or is done. `calls_left` is what
        the budget still holds beside them.
        """
        while True:
            planner = Planner(self.problem, self.search, state, calls_left)
            phase, request = planner.plan()
            if request is not None or phase in (Phase.WAITING, Phase.DONE):
                break
        state.rounds += 1
        if phase is Phase.DONE:
            self._finish(state)
        if request is None:
            return []
        numbered = enumerate(request.points[:calls_left], state.proposals)
        proposals = [Proposal(number, point, phase) for number, point in numbered]
        state.phase, state.progress = phase, request.progress
        state.pending += proposals
        state.proposals += len(proposals)
        return proposals

    def tell(self, state: LearnerState, outputs: Mapping[int, float]) -> None:
        """Takes outputs by their proposals' numbers, any or all of them. NaN is a failed call."""
        told = [each for each in state.pending if each.number in outputs]
        state.pending = [each for each in state.pending if each.number not in outputs]
        for phase, group in groupby(told, key=lambda each: each.phase):
            proposals = list(group)
            points = np.array([each.point for each in proposals])
            values = np.array([outputs[each.number] for each in proposals])
            state.design.add(points, values, near_event=phase in NEAR_EVENT)
        if correction := state.goal.correction:
            correction.tell(outputs, error_is_event=self.problem.on_failure == "event")

    def adopt(self, state: LearnerState, points: Array, outputs: Array) -> None:
        """Takes evaluations that it did not ask for: points (n, d) and outputs (n,).

        They stand in for as many of the pending points, and every answer is sought afresh.
        """
        if state.design.twins_at == len(state.design.points):
            state.design.twins_at = None  # the twins were pending
        state.design.add(points, outputs, near_event=False)
        new = [one for one in state.pending if not np.isclose(points, one.point).all(axis=1).any()]
        state.pending = new[: max(len(state.pending) - len(points), 0)]
        state.answers, state.goal, state.ended_with = [], ThresholdState(), None

    def is_done(self, state: LearnerState) -> bool:
        """False again once a larger budget or a finer accuracy leaves work to do."""
        if state.ended_with is None:
            return False
        if {answer.ending for answer in state.answers} == {"converged"}:
            return not self._too_coarse(state)
        accuracy, max_calls = state.ended_with
        return self.problem.target == accuracy and self.problem.max_calls <= max_calls

    def reopen(self, state: LearnerState) -> None:
        """Drops the answers that were given under another budget or a coarser accuracy."""
        if state.ended_with is not None or self._too_coarse(state):
            state.answers, state.goal, state.ended_with = [], ThresholdState(), None
            state.objection, state.error_region = None, None

    def _too_coarse(self, state: LearnerState) -> bool:
        target = self.problem.target
        return any(one.ending == "converged" and one.cov > target for one in state.answers)

    def _finish(self, state: LearnerState) -> None:
        if state.answers:  # the surrogate is a result too, and a correction left calls out of it
            state.design.refit(state.answers[0].threshold)
            state.progress = replace(state.progress, stage=Phase.DONE.value)
        state.phase, state.ended_with = Phase.DONE, (self.problem.target, self.problem.max_calls)
