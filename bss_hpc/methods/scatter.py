"""What a surrogate method does if the output is random at given inputs.

`learning/scatter/` chooses the calls and estimates the probabilities. This file makes the calls.
"""

from dataclasses import replace

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.learning.scatter.rounds import plan_round
from bss_hpc.learning.scatter.state import UNCOUNTED, ScatterState
from bss_hpc.methods import useful_batch
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.studies.scatter import conclude_scatter
from bss_hpc.surrogate.training_set import TrainingSet


def can_model_scatter(problem: Problem) -> bool:
    """Return whether `Scatter` can answer the problem's question."""
    has_target = problem.sweep is not None and problem.sweep.target is not None
    is_asked = problem.quantity in ("probability", "quantile") and not has_target
    return is_asked and not problem.life and problem.noise == "include" and not problem.published


class Scatter:
    """A method whose step is one round of calls, drawn where the model expects failures."""

    state_type = ScatterState

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.problem = replace(problem, batch=useful_batch(problem.batch, problem.max_calls))
        self.workers = workers

    def start(self) -> ScatterState:
        training = TrainingSet.empty(self.problem)
        if self.problem.known is not None:
            training.add(self.problem.event, *self.problem.known)
        return self.start_from(training)

    def start_from(self, training: TrainingSet) -> ScatterState:
        """Return the first state of a run that has made these calls already."""
        state = ScatterState.of(training)
        plan_round(self.problem, state, self._calls_left)
        return state

    def step(self, state: ScatterState) -> None:
        """Make the pending calls, and then plan, so that a checkpoint holds the next points."""
        state.keep_pending(self._calls_left)  # The budget may have been lowered since.
        if len(points := state.pending):
            state.training.add(self.problem.event, points, self.workers.observe(points))
            state.pending = points[:0]
        plan_round(self.problem, state, self._calls_left)

    def finished(self, state: ScatterState) -> bool:
        if state.ended_with is None:
            return False
        accuracy, max_calls = state.ended_with
        if state.is_accurate:
            return self.problem.target >= accuracy
        return self.problem.target == accuracy and self.problem.max_calls <= max_calls

    def progress(self, state: ScatterState) -> Progress:
        return state.progress

    def outcome(self, state: ScatterState) -> Outcome:
        return conclude_scatter(self.problem, state).outcome

    def can_adopt(self, state: ScatterState) -> bool:
        return True

    def next_points(self, state: ScatterState) -> Array:
        return state.pending[: self._calls_left]

    def adopt(self, state: ScatterState, points: Array, calls: list[Outputs]) -> None:
        """Give the model these calls. They are not counted, since their density is not known."""
        state.keep_pending(0)
        state.propose(points, UNCOUNTED, 0.0, 0.0)
        state.training.add(self.problem.event, points, calls)
        state.pending, state.ended_with = points[:0], None

    @property
    def _calls_left(self) -> int:
        return max(self.problem.max_calls - self.workers.calls, 0)
