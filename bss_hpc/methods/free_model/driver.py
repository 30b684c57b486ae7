"""Chooses between a surrogate and a free model, for the surrogate methods in rounds.

A run begins with its surrogate. A learnt history takes over if the first calls show a long list
that vibrates through many peaks, or if the surrogate is lost. It hands the run on to a sampling
method if the list is far from linear in the load, and back to the surrogate if calls fail.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem, Workers, whole_batches
from bss_hpc.learning.search import Search
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.advice import handover_advice
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.free_model import recognition, sampling
from bss_hpc.methods.free_model.history import (
    HistoryState,
    LearntHistory,
    failing_size,
    learning_calls,
)
from bss_hpc.methods.handover import Handover, RoundsThenSampling, SuccessorMethod
from bss_hpc.methods.studies.findings import Finding, Severity

HISTORY = "history"  # the name of the handover to a learnt history
# A history is learnt only if the budget leaves so many calls more, which give a first estimate.
SPARE_CALLS = sampling.LADDER_CALLS + sampling.LEAST_CALLS


class RoundsOrFreeModel(RoundsThenSampling):
    """A surrogate method in rounds, which a free model takes over where that does better."""

    def __init__(
        self, search: Callable[[Problem, Workers], Search[Any]], problem: Problem, workers: Workers
    ) -> None:
        super().__init__(search, problem, workers)
        is_open = sampling.can_serve(problem) and not (problem.published or problem.is_external)
        self._inputs = recognition.split_inputs(problem) if is_open else None
        self._history = LearntHistory(problem, workers)
        self._successors[HISTORY] = SuccessorMethod(
            self._history, self._suited_history, self._of_history
        )

    def step(self, state: LearnerState) -> None:
        if count := self._telling_calls(state):
            numbers = [each.number for each in state.pending[:count]]
            outputs = self.workers.observe(self.next_points(state))
            self.learner.tell(state, dict(zip(numbers, outputs, strict=True)))
        else:
            super().step(state)

    def next_points(self, state: LearnerState) -> Array:
        return super().next_points(state)[: self._telling_calls(state) or None]

    def outcome(self, state: LearnerState) -> Outcome:
        outcome = super().outcome(state)
        if outcome.status != "converged" and (remark := self._why_no_history(state)):
            return replace(outcome, warnings=(*outcome.warnings, remark))
        return outcome

    def _of_history(self, handover: Handover) -> Outcome:
        conclusion = self._history.conclude(handover.state)
        if self._history.is_lost(handover.state):
            advice = handover_advice(self.problem, None)
            conclusion = conclusion.adding(Finding(Severity.REMARK, advice))
        return conclusion.outcome

    def _in_charge(self, state: LearnerState) -> Handover | None:
        return None if _why_declined(state) else state.handover

    def _due(self, state: LearnerState) -> str | None:
        if (handover := self._in_charge(state)) and handover.name == HISTORY:
            return self._affordable(None) if self._history.is_lost(handover.state) else None
        if self._calls_left >= self._history_calls and self._suited_history(state):
            return HISTORY
        return super()._due(state)

    def _telling_calls(self, state: LearnerState) -> int:
        """Return how many calls of the first design go ahead of the rest, to show the outputs."""
        if self._inputs is None or len(state.training) or state.handover:
            return 0
        count = whole_batches(recognition.TELLING_CALLS, self.problem.batch)
        return (
            count if count + self.problem.batch <= min(len(state.pending), self._calls_left) else 0
        )

    @property
    def _history_calls(self) -> int:
        return learning_calls(*map(len, self._inputs or ((), ()))) + SPARE_CALLS

    def _suited_history(self, state: LearnerState) -> HistoryState | None:
        """Return the first state of a learnt history, if kriging cannot do and a history may."""
        endings = {answer.ending for answer in state.answers}
        if self._inputs is None or state.handover or "converged" in endings:
            return None
        loads, parameters = self._inputs
        if (first := recognition.first_histories(state.training, len(loads))) is None:
            return None
        is_lost = "lost" in endings or super()._due(state) is not None
        if not is_lost and not recognition.has_many_peaks(self.problem, *first):
            return None
        size = failing_size(self.problem, loads, *first)
        return HistoryState(loads=loads, parameters=parameters, size=size, calls=[])

    def _why_no_history(self, state: LearnerState) -> str:
        """Return a remark on a history that the run has not learnt, or "" if it has none."""
        if cause := _why_declined(state):
            return f"The list output was not learnt as a history: {cause}."
        if self._suited_history(state):
            return (
                f"With {self._history_calls:,} more calls in method.max_calls, the same command "
                "tries to learn the list output as a linear response to the list input."
            )
        return ""


def _why_declined(state: LearnerState) -> str:
    """Return why a history has handed the run back to the surrogate, or "" if none has."""
    handover = state.handover
    return handover.state.declined if handover and handover.name == HISTORY else ""
