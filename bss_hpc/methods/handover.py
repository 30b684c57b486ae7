"""Gives a run to another method, if no surrogate will do and the budget allows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.learning.checks.local_noise import LOCAL_NOISE
from bss_hpc.learning.scatter.assessment import LEAST_CALLS
from bss_hpc.learning.search import Search
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods import METHODS, SAMPLED_BY
from bss_hpc.methods.advice import successor
from bss_hpc.methods.contract import Adopter, Method, Outcome
from bss_hpc.methods.rounds import Rounds
from bss_hpc.methods.scatter import Scatter, can_model_scatter
from bss_hpc.methods.studies.diagnosis import known_probability

# The time of a fit grows as the cube of its calls. So a surrogate that has no answer after this
# many is given up, if sampling can be paid for.
MOST_LEARNT_CALLS = 2500
SCATTER = "scatter"  # the name under which the model of scatter takes over


@dataclass
class Handover:
    """The name of the `SuccessorMethod` that has taken over a run, and its state."""

    name: str
    state: Any
    after: int  # the calls that had been made by then


@dataclass(frozen=True)
class SuccessorMethod:
    """A method that can take over a run from its surrogate."""

    method: Any  # It has the `step`, `finished` and `progress` of a `Method`.
    start: Callable[[LearnerState], Any]  # returns its first state
    outcome: Callable[[Handover], Outcome]  # returns its answer, which says that it took over


class RoundsThenSampling(Rounds):
    """A surrogate method in rounds, which another method takes over if the surrogate is lost."""

    def __init__(
        self, search: Callable[[Problem, Workers], Search[Any]], problem: Problem, workers: Workers
    ) -> None:
        super().__init__(search, problem, workers)
        self._plain = replace(
            problem, options={}, particles=None, known=None, accuracy=problem.target
        )
        # A sampling method joins these when it is first needed.
        self._successors = {SCATTER: _by_scatter(Scatter(problem, workers))}

    def step(self, state: LearnerState) -> None:
        if name := self._due(state):
            state.handover = Handover(name, self._successor(name).start(state), self.workers.calls)
        elif handover := self._in_charge(state):
            self._successor(handover.name).method.step(handover.state)
        else:
            super().step(state)

    def finished(self, state: LearnerState) -> bool:
        if handover := self._in_charge(state):
            has_ended = self._successor(handover.name).method.finished(handover.state)
        else:
            has_ended = super().finished(state)
        return has_ended and not self._due(state)

    def progress(self, state: LearnerState) -> Progress:
        if handover := self._in_charge(state):
            return self._successor(handover.name).method.progress(handover.state)
        return super().progress(state)

    def outcome(self, state: LearnerState) -> Outcome:
        if handover := self._in_charge(state):
            return self._successor(handover.name).outcome(handover)
        return super().outcome(state)

    def can_adopt(self, state: LearnerState) -> bool:
        return not self._in_charge(state) and not self._due(state)

    def next_points(self, state: LearnerState) -> Array:
        handover = self._in_charge(state)
        if handover and isinstance(method := self._successor(handover.name).method, Adopter):
            return method.next_points(handover.state)
        return super().next_points(state)

    def _in_charge(self, state: LearnerState) -> Handover | None:
        """Return the handover that the run now rests on, or None if it rests on the surrogate."""
        return state.handover

    def _due(self, state: LearnerState) -> str | None:
        """Return the name of the successor that is to take over now, if there is one."""
        if self._in_charge(state):
            return None
        probability: float | None = None
        unsuited: tuple[str, ...] = ()
        if super().finished(state):
            is_uneven = any(each.obstacle == LOCAL_NOISE for each in state.answers)
            if is_uneven and can_model_scatter(self.problem) and self._calls_left >= LEAST_CALLS:
                return SCATTER
            answer = next((each for each in state.answers if each.ending == "lost"), None)
            if answer is None or answer.obstacle is None or not answer.obstacle.advises_sampling:
                return None
            probability, unsuited = known_probability(answer), answer.obstacle.unsuited
        elif self.workers.calls < MOST_LEARNT_CALLS or state.answers:
            return None
        return self._affordable(probability, unsuited)

    def _affordable(self, probability: float | None, unsuited: tuple[str, ...] = ()) -> str | None:
        """Return the name of the cheapest sampling method, if the budget allows for it."""
        found = successor(self.problem, probability, unsuited)
        return found.name if found and found.usual_calls <= self._calls_left else None

    def _successor(self, name: str) -> SuccessorMethod:
        if name not in self._successors:
            self._successors[name] = _by_sampling(METHODS[name].load()(self._plain, self.workers))
        return self._successors[name]


def _by_sampling(method: Method[Any]) -> SuccessorMethod:
    """Return the successor that samples the true simulator, and uses no earlier call."""

    def start(state: LearnerState) -> Any:
        state.proposals.pending = []
        return method.start()

    def outcome(handover: Handover) -> Outcome:
        found = method.outcome(handover.state)
        remark = (
            f"After {handover.after:,} calls no surrogate was good enough, so the answer comes "
            f'from the true simulator alone, by the method "{handover.name}".'
        )
        details = {**found.details, SAMPLED_BY: handover.name}
        return replace(found, warnings=(*found.warnings, remark), details=details)

    return SuccessorMethod(method, start, outcome)


def _by_scatter(method: Scatter) -> SuccessorMethod:
    """Return the successor that models the scatter, and starts from the surrogate's calls."""

    def start(state: LearnerState) -> Any:
        state.proposals.pending = []
        return method.start_from(state.training)

    def outcome(handover: Handover) -> Outcome:
        found = method.outcome(handover.state)
        remark = (
            f"After {handover.after:,} calls the output proved far noisier for some inputs than "
            "for others, so the run went on with a model of that scatter."
        )
        return replace(found, warnings=(*found.warnings, remark))

    return SuccessorMethod(method, start, outcome)
