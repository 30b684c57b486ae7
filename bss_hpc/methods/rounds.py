"""Drives a learner in rounds, so that it is told every output before it is asked again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.estimates import Progress
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.learning import settings
from bss_hpc.learning.learner import Learner
from bss_hpc.learning.search import Search
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods import QUANTITIES, useful_batch
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.life.study import LifeStudy
from bss_hpc.methods.studies.design.study import DesignStudy
from bss_hpc.methods.studies.findings import Conclusion
from bss_hpc.methods.studies.published import Published, first_size
from bss_hpc.methods.studies.sizing.study import SizingStudy
from bss_hpc.methods.studies.thresholds import Thresholds


def study_of(problem: Problem) -> Thresholds:
    """Return the study that answers the problem's question."""
    if problem.sweep and problem.sweep.sizing:
        return SizingStudy(LifeStudy() if problem.life else Thresholds())
    if problem.life:
        return LifeStudy()
    if problem.sweep:
        return DesignStudy()
    return Published() if problem.published else QUANTITIES[problem.quantity].load_study()()


class Driver:
    """The part of `contract.Method` that is the same in rounds and in the eager schedule."""

    state_type = LearnerState

    def __init__(
        self, search: Callable[[Problem, Workers], Search[Any]], problem: Problem, workers: Workers
    ) -> None:
        size = problem.options.get(
            "initial_design", first_size(problem) if problem.published else 0
        )
        if size > problem.max_calls and problem.known is None:
            raise JobError(
                f"method.initial_design = {size} is more than method.max_calls = "
                f"{problem.max_calls}: lower the first or raise the second."
            )
        self.problem = problem = replace(
            problem, batch=useful_batch(problem.batch, problem.max_calls)
        )
        self.workers, self.study = workers, study_of(problem)
        self.learner = Learner(problem, settings.DEFAULTS, search(problem, workers), self.study)

    def finished(self, state: LearnerState) -> bool:
        return self.learner.is_done(state)

    def progress(self, state: LearnerState) -> Progress:
        """Return the progress. Under limits it has no level, which would mean nothing to a user."""
        return replace(state.progress, level=None) if self.problem.event.limits else state.progress

    def outcome(self, state: LearnerState) -> Outcome:
        return self.conclude(state).outcome

    def conclude(self, state: LearnerState) -> Conclusion:
        return self.study.conclude(self.problem, state)

    def can_adopt(self, state: LearnerState) -> bool:
        return True

    def adopt(self, state: LearnerState, points: Array, calls: list[Outputs]) -> None:
        self.learner.adopt(state, points, calls)

    def next_points(self, state: LearnerState) -> Array:
        points = [each.point for each in state.pending[: self._calls_left]]
        return np.reshape(points, (-1, self.problem.dimension))

    @property
    def _calls_left(self) -> int:
        return max(self.problem.max_calls - self.workers.calls, 0)


class Rounds(Driver):
    """A surrogate method whose step is one round of calls."""

    def start(self) -> LearnerState:
        state = self.learner.start()
        self.learner.ask(state, self._calls_left)
        return state

    def step(self, state: LearnerState) -> None:
        """Make the pending calls, and then ask, so that a checkpoint holds the next points."""
        self.make_calls(state)
        self.ask(state)

    def make_calls(self, state: LearnerState) -> None:
        """Make the pending calls, and tell the learner their outputs."""
        self.learner.reopen(state)
        del state.pending[self._calls_left :]  # The budget may have been lowered since.
        if state.pending:
            outputs = self.workers.observe(self.next_points(state))
            numbers = [each.number for each in state.pending]
            self.learner.tell(state, dict(zip(numbers, outputs, strict=True)))

    def ask(self, state: LearnerState) -> None:
        """Have the learner choose its next calls."""
        self.learner.ask(state, self._calls_left)
