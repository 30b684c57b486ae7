"""The course that every surrogate method takes. A method adds its own way to learn the event."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.arrays import Array
from bss_hpc.contract import Outcome, Problem, Progress, Workers
from bss_hpc.errors import JobError
from bss_hpc.methods import METHODS
from bss_hpc.streams import stream
from bss_hpc.surrogate import failed_region
from bss_hpc.surrogate.answer import Answer
from bss_hpc.surrogate.evidence import TWINS, Evidence
from bss_hpc.surrogate.first_design import first_design, plateau_search, usual_size
from bss_hpc.surrogate.refinement import refine
from bss_hpc.surrogate.round import Request, Round
from bss_hpc.surrogate.state import Pursuit, State
from bss_hpc.surrogate.verdict import verdict

OwnState = TypeVar("OwnState", bound=State)


class SurrogateMethod(ABC, Generic[OwnState]):
    """First design, the method's own learning, then refinement and checks for each threshold."""

    state_type: type[OwnState]
    criterion = "J4"  # of the refinement

    def __init__(self, problem: Problem, workers: Workers) -> None:
        batch = METHODS["bss"].useful_batch(problem.batch, problem.max_calls)
        self.problem = replace(problem, batch=batch)
        self.workers = workers
        self.accuracy = problem.accuracy or 0.05
        size = problem.options.get("initial_design", 0)
        if size > problem.max_calls and problem.known is None:
            raise JobError(
                f"method.initial_design = {size} is more than method.max_calls = "
                f"{problem.max_calls}: lower the first or raise the second."
            )

    @abstractmethod
    def learn(self, state: OwnState, round_: Round) -> Request | None:
        """The next calls of the published algorithm, or None once it has ended."""

    def start(self) -> OwnState:
        problem = self.problem
        points, outputs = problem.known or (np.empty((0, problem.dimension)), np.empty(0))
        evidence = Evidence(points[:0], outputs[:0])
        evidence.add(points, outputs, score=False)
        if "initial_design" in problem.options:
            count = problem.options["initial_design"] - len(points)
        else:
            count = min(usual_size(problem.dimension), max(problem.max_calls // 3, 3)) - len(points)
        count += -count % problem.batch
        rng = stream(problem.seed, "first design")
        pending = first_design(count, problem.dimension, rng) if count > 0 else points[:0]
        return self.state_type(
            evidence=evidence, pending=pending, progress=Progress("first design")
        )

    def step(self, state: OwnState) -> None:
        if state.ended_with is not None or self._too_coarse(state):
            state.answers, state.pursuit, state.ended_with = [], Pursuit(), None
            state.objection, state.failed_region = None, None
        self._evaluate(state)
        state.rounds += 1
        request = self._plan(state)
        if request is None:
            if (
                state.answers
            ):  # the surrogate is a result too, and a correction left calls out of it
                state.evidence.refit(state.answers[0].threshold)
            state.pending = state.pending[:0]
            state.ended_with = (self.accuracy, self.problem.max_calls)
        else:
            state.pending, state.progress = request.points, request.progress
            state.near_event = request.near_event

    def next_points(self, state: OwnState) -> Array:
        return state.pending[: self._calls_left]

    def adopt(self, state: OwnState, points: Array, outputs: Array) -> None:
        """They stand in for as many pending points, and every answer is sought afresh."""
        if state.evidence.twins_at == len(state.evidence.outputs):
            state.evidence.twins_at = None  # the twins were pending
        state.evidence.add(points, outputs, score=False)
        new = cdist(state.pending, points).min(axis=1, initial=np.inf) > 1e-6
        state.pending = state.pending[new][: max(len(new) - len(points), 0)]
        state.answers, state.pursuit, state.ended_with = [], Pursuit(), None

    def finished(self, state: OwnState) -> bool:
        if state.ended_with is None:
            return False
        accuracy, max_calls = state.ended_with
        converged = {answer.ending for answer in state.answers} == {"converged"}
        if converged:
            return not self._too_coarse(state)
        return self.accuracy == accuracy and self.problem.max_calls <= max_calls

    def progress(self, state: OwnState) -> Progress:
        return state.progress

    def outcome(self, state: OwnState) -> Outcome:
        return verdict(self.problem, state)

    @property
    def _calls_left(self) -> int:
        return max(self.problem.max_calls - self.workers.calls, 0)

    def _too_coarse(self, state: OwnState) -> bool:
        """Whether an answer converged before the accuracy was made finer."""
        return any(one.ending == "converged" and one.cov > self.accuracy for one in state.answers)

    def _evaluate(self, state: OwnState) -> None:
        points = self.next_points(state)
        if not len(points):
            return
        outputs = self.workers.evaluate(points)
        state.evidence.add(points, outputs, score=state.near_event)
        if correction := state.pursuit.correction:
            correction.add(outputs, failure_is_event=self.problem.on_failure == "event")

    def _plan(self, state: OwnState) -> Request | None:
        if not state.evidence.informative:
            return self._explore(state)
        if not state.pursuit.correction and self._calls_left >= TWINS:
            twins = state.evidence.twins(stream(self.problem.seed, "twins"))
            if len(twins):
                return Request(twins, state.progress, near_event=False)
        goals = self.problem.thresholds[::-1] or (None,)
        while len(state.answers) < len(goals):
            round_ = self._round(state, goals[len(state.answers)])
            if not state.learnt and round_.calls_left:
                flat = state.evidence.mostly_flat
                if not flat and (request := self.learn(state, round_.uncalibrated())):
                    return request
                state.learnt = True
            result = refine(state, round_)
            if isinstance(result, Request):
                return result
            if result.ending == "unreached" and (request := self._explore(state)):
                return request
            self._record(state, result)
        return self._survey_failures(state)

    def _round(self, state: OwnState, threshold: float | None) -> Round:
        evidence = state.evidence
        if threshold is None:
            reached = state.progress.level
            threshold = float(np.quantile(evidence.values, 0.9)) if reached is None else reached
        if state.pursuit.correction is None:
            evidence.refit(threshold)
        return Round(
            problem=self.problem,
            model=evidence.model(self.problem, threshold),
            threshold=threshold,
            accuracy=self.accuracy,
            criterion=self.criterion,
            evaluations=len(evidence.outputs),
            calls_left=self._calls_left,
            rng=stream(self.problem.seed, "round", state.rounds, len(state.answers)),
        )

    def _record(self, state: OwnState, answer: Answer) -> None:
        if not state.answers:
            estimate = answer.probability if self.problem.thresholds else answer.threshold
            state.progress = Progress("done", estimate, answer.cov, answer.threshold)
        state.answers.append(answer)
        state.pursuit = Pursuit()

    def _explore(self, state: OwnState) -> Request | None:
        """Looks far and wide, while nothing seen so far leads towards the event."""
        rng = stream(self.problem.seed, "plateau", state.plateau_attempts)
        points = plateau_search(state.plateau_attempts, self.problem.dimension, rng)
        if not len(points) or not self._calls_left:
            return None
        state.plateau_attempts += 1
        state.pursuit = Pursuit()
        return Request(points, Progress("exploring"), near_event=False)

    def _survey_failures(self, state: OwnState) -> Request | None:
        """Measures the region where calls fail, with a few more calls if it matters."""
        evidence, policy, rarest = state.evidence, self.problem.on_failure, state.answers[0]
        if not evidence.failed.any():
            return None
        if evidence.scattered:
            state.failed_region = failed_region.from_share(policy, evidence.failed)
            return None
        model = evidence.model(self.problem, rarest.threshold)
        rng = stream(self.problem.seed, "survey", state.rounds)
        negligible = self.accuracy * rarest.probability
        state.failed_region, points = failed_region.survey(
            model, policy, negligible, state.survey_calls, self.problem.batch, rng
        )
        if (len(points) or evidence.lacks_twins) and self._calls_left < max(len(points), TWINS):
            state.answers = [
                replace(one, ending="budget") if one.ending == "converged" else one
                for one in state.answers
            ]
            return None
        if not len(points):
            return None
        state.survey_calls += len(points)
        stage = Progress("mapping failed calls", state.progress.estimate, state.progress.cov)
        return Request(points, stage, near_event=False)
