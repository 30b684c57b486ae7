"""The learner. It is asked for points and told their outputs, and never calls the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, groupby, repeat
from typing import Any, Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Outputs
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem
from bss_hpc.learning.checks import order
from bss_hpc.learning.checks.check import kinds_of, updating
from bss_hpc.learning.news import News
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.proposals import Proposal
from bss_hpc.learning.refinement import plateau_streak
from bss_hpc.learning.search import Search
from bss_hpc.learning.settings import Settings
from bss_hpc.learning.state import LearnerState
from bss_hpc.learning.views import known_modes
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import NEAR_EVENT, NO_PARENT, Origin, Purpose
from bss_hpc.surrogate.training_set import TrainingSet


class Study(Protocol):
    """What is asked. A study hands goals to the planner, and collects their answers."""

    def plan(self, planner: Planner) -> Plan:
        """Return what the run is to do next."""

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        """Return whether a converged answer misses the accuracy, which may have been made finer."""


class Learner:
    """Plans and takes in calls. It keeps no state, so a `LearnerState` is enough to resume."""

    def __init__(
        self, problem: Problem, settings: Settings, search: Search[Any], study: Study
    ) -> None:
        self.problem, self.settings, self.search, self.study = problem, settings, search, study

    def start(self) -> LearnerState:
        training = TrainingSet.empty(self.problem)
        if self.problem.known is not None:
            training.add(self.problem.event, *self.problem.known)
        return LearnerState(training=training, search=self.search.start())

    def ask(self, state: LearnerState, calls_left: int, free: int = 0) -> list[Proposal]:
        """Return further points to call, chosen with those in flight counted in.

        There are none if the learner must first be told of those, or if it is done. `calls_left` is
        what the budget holds beside them. A driver that never waits for a whole batch gives the
        number of its `free` workers, which then takes the place of the batch.
        """
        planner = Planner(self.problem, self.settings, self.search, state, calls_left, free)
        plan: Plan = Signal.AGAIN
        proposals: list[Proposal] = []
        while plan is Signal.AGAIN:
            plan = self.study.plan(planner)
            if isinstance(plan, Request):
                for request in plan, *plan.along:
                    proposals += self._propose(state, request, calls_left - len(proposals))
                state.purpose, state.progress = plan.purpose, plan.progress
                if plan.parents and not proposals:  # They had all been made already.
                    plan = Signal.AGAIN
        state.rounds += 1
        if plan is Signal.DONE:
            self._finish(state)
        return proposals

    def tell(self, state: LearnerState, outputs: Mapping[int, Outputs]) -> None:
        """Take in the outputs of any calls in flight, by the numbers of their proposals."""
        told = state.proposals.take(outputs)
        for _, group in groupby(told, key=lambda each: each.purpose):
            self._take_in(state, list(group), outputs)
        if told and (correction := state.goal.correction):
            targets = state.training.targets[-len(told) :].T
            both = targets, self._surrogate(state).in_levels(targets)
            gate = self.problem.at(state.goal.section).event.gate
            scores, levels = (fold(gate, each) for each in both)
            numbers = np.array([each.number for each in told])
            is_event = self.problem.on_failure == "event"
            correction.tell(numbers, scores, levels, error_is_event=is_event)

    def adopt(self, state: LearnerState, points: Array, outputs: Sequence[Outputs]) -> None:
        """Take in calls at points (n, d) that were not asked for, and seek every answer again.

        They stand in for as many of the pending points.
        """
        origins, left = [Origin()] * len(points), []
        for proposal in state.pending:
            if (is_same := np.isclose(points, proposal.point).all(axis=1)).any():
                origins[int(np.argmax(is_same))] = proposal.origin
            else:
                left.append(proposal)
        state.training.add(self.problem.event, points, outputs, origins)
        state.proposals.pending = left[: max(len(state.pending) - len(points), 0)]
        state.reopen()

    def is_done(self, state: LearnerState) -> bool:
        """Return whether the run has ended, and has no larger budget or finer accuracy now."""
        if state.ended_with is None:
            return False
        if {answer.ending for answer in state.answers} == {"converged"}:
            return not self.study.is_too_coarse(self.problem, state)
        accuracy, max_calls = state.ended_with
        return self.problem.target == accuracy and self.problem.max_calls <= max_calls

    def reopen(self, state: LearnerState) -> None:
        """Drop the answers that were given under another budget or a coarser accuracy."""
        if state.ended_with is not None or self.study.is_too_coarse(self.problem, state):
            state.reopen()

    def _propose(self, state: LearnerState, request: Request, calls_left: int) -> list[Proposal]:
        """Number the request's points, and put them in flight.

        A replicate that is among the given calls already, as after an upgrade, is not made again.
        """
        proposals: list[Proposal] = []
        parents = chain(request.parents, repeat(NO_PARENT))
        for point, parent in zip(request.points[:calls_left], parents, strict=False):
            number = state.proposals.count + len(proposals)
            proposal = Proposal(
                purpose=request.purpose,
                number=number,
                round=state.rounds,
                parent=parent,
                point=point,
            )
            if parent == NO_PARENT or not state.training.claim(point, proposal.origin):
                proposals.append(proposal)
        state.proposals.pending += proposals
        state.proposals.count += len(proposals)
        if state.goal.correction:
            state.proposals.follow(state.goal.correction)
        return proposals

    def _take_in(
        self, state: LearnerState, told: list[Proposal], by_number: Mapping[int, Outputs]
    ) -> None:
        """Add calls of one purpose to the training set, and let the checks observe them."""
        problem, training, goal, purpose = self.problem, state.training, state.goal, told[0].purpose
        points = np.array([each.point for each in told])
        outputs = [by_number[each.number] for each in told]
        failed = np.array([not each for each in outputs])
        if purpose in NEAR_EVENT:
            training.count_stray_errors(problem, points[failed])
        surrogate = self._surrogate(state) if goal.mixture else None
        training.add(problem.event, points, outputs, [each.origin for each in told])
        in_hand = problem.at(goal.section)
        scores = fold(in_hand.event.gate, training.targets.T)
        if surrogate is not None:
            news = News(
                purpose=purpose,
                numbers=[each.number for each in told],
                rows=np.arange(len(training))[-len(told) :],
                points=in_hand.lower(points),
                scores=scores[-len(told) :],
                surrogate=surrogate,
                modes=known_modes(goal.mixture),
                dimension=problem.seen.shape[1],
                pending=state.pending,
            )
            for kind in kinds_of([*order.OF_THE_EVENT, *order.OF_THE_ERROR]):
                with updating(kind, goal.notes) as check:
                    check.observe(news)
        if purpose == Purpose.REFINEMENT:
            threshold = state.responses.threshold or 0.0
            goal.plateau_streak = plateau_streak(goal.plateau_streak, scores, len(told), threshold)
        if purpose in NEAR_EVENT:
            state.responses.score(problem.event, training, int(np.sum(~failed)))

    def _surrogate(self, state: LearnerState) -> Surrogate:
        """Return the goal's surrogate as it was last fitted."""
        problem, responses = self.problem.at(state.goal.section), state.responses
        return Surrogate.of(problem, state.training, responses.members, responses.threshold or 0.0)

    def _finish(self, state: LearnerState) -> None:
        if state.answers:  # The surrogate is a result too, so it learns the last calls.
            state.responses.refit(self.problem, state.training, state.answers[0].threshold)
            state.progress = replace(state.progress, stage="done")
        state.ended_with = self.problem.target, self.problem.max_calls
