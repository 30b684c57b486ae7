"""Goes on by sampling the true simulator, if no surrogate will do and the budget allows."""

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
from bss_hpc.methods.contract import Method, Outcome
from bss_hpc.methods.rounds import Rounds
from bss_hpc.methods.scatter import Scatter, can_model_scatter
from bss_hpc.methods.studies.diagnosis import known_probability

# The time of a fit grows as the cube of its calls. So a surrogate that has no answer after this
# many is given up, if sampling can be paid for.
MOST_LEARNT_CALLS = 2500
SCATTER = "scatter"  # the name under which the model of scatter takes over


@dataclass
class Handover:
    """The sampling method or the free model that has taken over a run, and its state."""

    name: str
    state: Any
    after: int  # the calls that had been made by then


def _to_sampling(state: LearnerState) -> Handover | None:
    """Return the state's handover if it is to a sampling method or to the model of scatter."""
    handover = state.handover
    return handover if handover and handover.name in (*METHODS, SCATTER) else None


class RoundsThenSampling(Rounds):
    """A surrogate method in rounds, which a sampling method takes over if the surrogate is lost."""

    def __init__(
        self, search: Callable[[Problem, Workers], Search[Any]], problem: Problem, workers: Workers
    ) -> None:
        super().__init__(search, problem, workers)
        self._plain = replace(
            problem, options={}, particles=None, known=None, accuracy=problem.target
        )
        self._scatter = Scatter(problem, workers)
        self._samplers: dict[str, Method[Any]] = {SCATTER: self._scatter}

    def step(self, state: LearnerState) -> None:
        if name := self._due(state):
            if name == SCATTER:
                first = self._scatter.start_from(state.training)
            else:
                first = self._sampler(name).start()
            state.handover = Handover(name, first, self.workers.calls)
            state.proposals.pending = []
        elif handover := _to_sampling(state):
            self._sampler(handover.name).step(handover.state)
        else:
            super().step(state)

    def finished(self, state: LearnerState) -> bool:
        if handover := _to_sampling(state):
            return self._sampler(handover.name).finished(handover.state)
        return super().finished(state) and not self._due(state)

    def progress(self, state: LearnerState) -> Progress:
        if handover := _to_sampling(state):
            return self._sampler(handover.name).progress(handover.state)
        return super().progress(state)

    def outcome(self, state: LearnerState) -> Outcome:
        if not (handover := _to_sampling(state)):
            return super().outcome(state)
        outcome = self._sampler(handover.name).outcome(handover.state)
        if handover.name == SCATTER:
            remark = (
                f"After {handover.after:,} calls the output proved far noisier for some inputs "
                "than for others, so the run went on with a model of that scatter."
            )
            return replace(outcome, warnings=(*outcome.warnings, remark))
        remark = (
            f"After {handover.after:,} calls no surrogate was good enough, so the answer comes "
            f'from the true simulator alone, by the method "{handover.name}".'
        )
        details = {**outcome.details, SAMPLED_BY: handover.name}
        return replace(outcome, warnings=(*outcome.warnings, remark), details=details)

    def can_adopt(self, state: LearnerState) -> bool:
        return _to_sampling(state) is None and not self._due(state)

    def next_points(self, state: LearnerState) -> Array:
        if state.handover and state.handover.name == SCATTER:
            return self._scatter.next_points(state.handover.state)
        return super().next_points(state)

    def _due(self, state: LearnerState) -> str | None:
        """Return the name of the sampling method that is to take over now, if there is one."""
        if _to_sampling(state):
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

    def _sampler(self, name: str) -> Method[Any]:
        if name not in self._samplers:
            self._samplers[name] = METHODS[name].load()(self._plain, self.workers)
        return self._samplers[name]
