"""Runs the learner on the coarse model, and then on the fine model with that surrogate as its base.

The second run is an ordinary one, with every check made by fine calls. Only two things differ: its
surrogate learns how the two models differ, and some of its calls go to the coarse model instead.
A nearly free coarse model that kriging cannot learn is sampled directly, by `methods/free_model/`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import CoarseFigures, Progress
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Problem, TwoModelWorkers, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.learning.checks.unexpected_failures import UnexpectedFailures
from bss_hpc.learning.first_design import first_points
from bss_hpc.learning.search import Search
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods import FREE_MODEL
from bss_hpc.methods.coarse import routing
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.free_model.sampling import FreeModelSampling, can_serve, is_nearly_free
from bss_hpc.methods.free_model.state import FreeModelState
from bss_hpc.methods.handover import RoundsThenSampling
from bss_hpc.methods.rounds import Rounds
from bss_hpc.surrogate.origins import Origin, Purpose
from bss_hpc.surrogate.response import Response

# A run on a smooth model takes about this many calls, and this many more for each input.
USUAL_CALLS, USUAL_CALLS_PER_INPUT = 14, 7
# The coarse run may cost this share of such a run, and all the coarse calls the second share. That
# bounds what a useless coarse model can waste.
RUN_SHARE, WHOLE_SHARE = 0.2, 0.3
MOST_COARSE_CALLS = 400  # in the coarse run, since the time of a fit grows as their cube
TIMED_CALLS = 3  # If the cost is not stated, both models are timed at so many points.
ROUGHLY_KNOWN = 0.5  # The coarse model's own answer is given if its error is less than this.
# With more inputs than this, a surrogate takes more fine calls than sampling a free model does.
MOST_LEARNT_INPUTS = 50


@dataclass(kw_only=True)
class TwoModelState:
    """The state of `TwoModels`."""

    cost: float | None  # None until it is measured, and 1 if that has failed
    is_timed: bool = True  # False if every call of a model failed while they were being timed
    fine: LearnerState  # Its training set is all that it has until `is_started`.
    coarse: LearnerState | None = None  # None until the cost is known, and if that is too high
    free: FreeModelState | None = None  # It is set if the coarse model is sampled, or has been.
    coarse_estimate: float | None = None
    coarse_run: int | None = None  # the calls that the coarse run took, once it has ended
    is_started: bool = False
    is_stacked: bool = False  # whether the first fine calls found the coarse model of use
    is_contradicted: bool = False  # A fine call has shown a mode that the coarse model lacks.
    routed: Array | None = None  # (k, d): the coarse calls to make before the next fine ones
    unmet: Array | None = None  # (k, d): the coarse calls that fine ones must repeat first


class TwoModels:
    """A surrogate method for a job with a coarse model. Each step calls one of the two."""

    state_type = TwoModelState

    def __init__(
        self,
        search: Callable[[Problem, Any], Search[Any]],
        problem: Problem,
        workers: TwoModelWorkers,
    ) -> None:
        assert problem.coarse is not None
        self.search, self.workers, self.stated = search, workers, problem.coarse
        self.problem = problem = replace(problem, coarse=None)
        # With a coarse model the first fine calls are the whole first design.
        first = min(routing.NEAR_CALLS + routing.FAR_CALLS, problem.max_calls)
        short = {"initial_design": first, **problem.options}
        self._fine = {
            False: RoundsThenSampling(search, problem, workers),
            True: RoundsThenSampling(search, replace(problem, options=short), workers),
        }

    def start(self) -> TwoModelState:
        state = TwoModelState(cost=self.stated.cost, fine=self._fine[False].learner.start())
        if state.cost is not None:
            self._start_coarse_run(state)
        return state

    def step(self, state: TwoModelState) -> None:
        if state.cost is None:
            self._time_both(state)
        elif free := _sampled(state):
            self._step_sampling(state, free)
        elif state.coarse is not None and state.coarse_run is None:
            self._step_coarse_run(state, state.coarse)
        elif not state.is_started:
            self._make_first_fine_calls(state)
        elif state.routed is not None:
            self._take_coarse(state, state.routed, self.workers.coarse.observe(state.routed))
        elif state.unmet is not None:
            self._repeat_on_fine(state, self.next_points(state))
        elif not self._driver(state).can_adopt(state.fine):
            self._driver(state).step(state.fine)  # A sampling method has taken over.
        else:
            self._driver(state).make_calls(state.fine)
            self._ask(state)

    def finished(self, state: TwoModelState) -> bool:
        if free := _sampled(state):
            return self._sampling(state).finished(free)
        has_own_calls = state.routed is not None or state.unmet is not None
        return state.is_started and not has_own_calls and self._driver(state).finished(state.fine)

    def progress(self, state: TwoModelState) -> Progress:
        if free := _sampled(state):
            return self._sampling(state).progress(free)
        if state.is_started:
            return self._driver(state).progress(state.fine)
        if state.coarse is None or state.coarse_run is not None:
            return Progress("comparing the two models")
        return Progress(f"coarse model, {state.coarse.progress.stage}")

    def outcome(self, state: TwoModelState) -> Outcome:
        if free := _sampled(state):
            return self._sampled_outcome(state, free)
        outcome, training = self._driver(state).outcome(state.fine), state.fine.training
        is_used, fine = routing.is_stacked(state.fine), training.values
        coarse = fine[:, :0]
        if state.coarse and state.coarse.responses.members:
            points = training.points[~training.failed]
            coarse = routing.surrogate_of(self.problem, state.coarse).targets(points)
        is_vouched = training.stand_ins is not None and not state.fine.handover
        figures = CoarseFigures(
            cost=state.cost or 1.0,
            estimate=state.coarse_estimate,
            calls_alone=state.coarse_run if state.coarse_estimate is not None else None,
            made_probes=is_vouched,
            fine=fine[:, : coarse.shape[1]],
            coarse=coarse,
        )
        remarks = self._remarks(state, is_used, is_vouched)
        return replace(outcome, coarse=figures, warnings=(*outcome.warnings, *remarks))

    # The next five methods follow `methods/contract.py:Adopter` and `TwoModelAdopter`.

    def awaits_coarse(self, state: TwoModelState) -> bool:
        return state.routed is not None or (state.coarse is not None and state.coarse_run is None)

    def can_adopt(self, state: TwoModelState) -> bool:
        is_learning = state.cost is not None and not _sampled(state)
        return is_learning and self._driver(state).can_adopt(state.fine)

    def next_points(self, state: TwoModelState) -> Array:
        if state.coarse is not None and state.coarse_run is None:
            return self._coarse_run(state).next_points(state.coarse)
        if not state.is_started:
            return self._first_points(state)
        if state.unmet is not None:
            return state.unmet[: self._calls_left]
        return self._driver(state).next_points(state.fine) if state.routed is None else state.routed

    def adopt(self, state: TwoModelState, points: Array, calls: list[Outputs]) -> None:
        if len(points):
            self._driver(state).adopt(state.fine, points, calls)
            state.routed = state.unmet = None

    def adopt_coarse(self, state: TwoModelState, points: Array, calls: list[Outputs]) -> None:
        if state.coarse is not None and len(points):
            self._coarse_run(state).adopt(state.coarse, points, calls)

    @property
    def _calls_left(self) -> int:
        return max(self.problem.max_calls - self.workers.calls, 0)

    def _driver(self, state: TwoModelState) -> RoundsThenSampling:
        return self._fine[state.is_stacked]

    def _coarse_budget(self, state: TwoModelState, share: float) -> int:
        usual = USUAL_CALLS + USUAL_CALLS_PER_INPUT * self.problem.seen.shape[1]
        usual = min(usual, self.problem.max_calls) * (3 if self.problem.sweep else 1)
        return round(share * min(usual / (state.cost or 1.0), MOST_COARSE_CALLS / RUN_SHARE))

    def _coarse_run(self, state: TwoModelState) -> Rounds:
        """Return the driver of the run on the coarse model. A failed call there means nothing."""
        options = {k: v for k, v in self.problem.options.items() if k != "initial_design"}
        problem = replace(
            self.problem,
            max_calls=self._coarse_budget(state, RUN_SHARE),
            seed=int(stream(self.problem.seed, "coarse").integers(2**62)),
            on_failure="skip",
            options=options | {"correction": False},
            known=None,
        )
        return Rounds(self.search, problem, self.workers.coarse)

    def _start_coarse_run(self, state: TwoModelState) -> None:
        """Begin to sample or to learn the coarse model, unless a first design costs too much."""
        if self.problem.seen.shape[1] > MOST_LEARNT_INPUTS and self._may_sample(state):
            state.free = self._sampling(state).start()
        elif self._coarse_budget(state, RUN_SHARE) >= 2 * self.problem.seen.shape[1] + 8:
            state.coarse = self._coarse_run(state).start()

    def _time_both(self, state: TwoModelState) -> None:
        """Call both models at a few points. The quickest calls give the cost."""
        points = first_points(self.problem, 0)[: min(TIMED_CALLS, self.problem.max_calls)]
        state.fine.training.add(self.problem.event, points, self.workers.observe(points))
        self.workers.coarse.observe(points)
        ratio = self.workers.coarse.quickest_seconds / self.workers.quickest_seconds
        state.is_timed = not np.isnan(ratio)
        state.cost = float(f"{np.clip(np.nan_to_num(ratio, nan=1.0), 1e-9, 1):.2g}")
        self._start_coarse_run(state)

    def _step_coarse_run(self, state: TwoModelState, coarse: LearnerState) -> None:
        run = self._coarse_run(state)
        run.step(coarse)
        if run.finished(coarse):
            outcome, state.coarse_run = run.outcome(coarse), len(coarse.training)
            state.coarse_estimate = outcome.estimate if outcome.cov < ROUGHLY_KNOWN else None
            if state.coarse_estimate is None and self._may_sample(state):
                state.free = self._sampling(state).start()

    def _may_sample(self, state: TwoModelState) -> bool:
        is_open = can_serve(self.problem) and not self.problem.is_external
        return is_open and is_nearly_free(self.problem, state.cost or 1.0)

    def _sampling(self, state: TwoModelState) -> FreeModelSampling:
        workers, cost = self.workers, state.cost or 1.0
        return FreeModelSampling(
            self.problem, workers, workers.coarse, cost, self.stated.same_modes
        )

    def _step_sampling(self, state: TwoModelState, free: FreeModelState) -> None:
        """Make a step of sampling. If the coarse model proves poor, a surrogate gets the calls."""
        sampling = self._sampling(state)
        sampling.step(free)
        if sampling.is_lost(free):
            state.fine.training.add(self.problem.event, free.training.points, free.training.outputs)
            state.coarse, state.is_started = None, True
            self._ask(state)

    def _sampled_outcome(self, state: TwoModelState, free: FreeModelState) -> Outcome:
        outcome, targets = self._sampling(state).outcome(free), free.training.targets
        both = ~np.isnan(targets + free.coarse).any(axis=1)
        own, error = free.coarse_estimate or (0.0, np.inf)
        figures = CoarseFigures(
            cost=state.cost or 1.0,
            estimate=own if error < ROUGHLY_KNOWN else None,
            calls_alone=None,
            made_probes=self.stated.same_modes,
            fine=targets[both].T,
            coarse=free.coarse[both].T,
        )
        return replace(outcome, coarse=figures, details={**outcome.details, FREE_MODEL: "coarse"})

    def _first_points(self, state: TwoModelState) -> Array:
        if state.coarse is None or not state.coarse.responses.members:
            return np.empty((0, self.problem.dimension))
        rng = stream(self.problem.seed, "first fine")
        points = routing.first_fine_points(self.problem, state.coarse, rng)
        return points[: self._calls_left]

    def _make_first_fine_calls(self, state: TwoModelState) -> None:
        """Compare the two models at a few points, and start the fine run."""
        points, fine = self._first_points(state), state.fine
        origins = [Origin(purpose=Purpose.FIRST_DESIGN)] * len(points)
        fine.training.add(self.problem.event, points, self.workers.observe(points), origins)
        state.is_started = True
        if state.coarse is not None and state.coarse.responses.members:
            fine.training.coarse = _copies(state.coarse)
            fine.responses.threshold = state.coarse.responses.threshold
            self._review_coarse(state)
        state.is_stacked = routing.is_stacked(fine)
        self._ask(state)

    def _repeat_on_fine(self, state: TwoModelState, points: Array) -> None:
        """Call the fine model in the modes that only coarse calls have met."""
        origins = [Origin(purpose=Purpose.PROBE)] * len(points)
        state.fine.training.add(self.problem.event, points, self.workers.observe(points), origins)
        state.fine.reopen()
        state.unmet = None
        self._ask(state)

    def _take_coarse(self, state: TwoModelState, points: Array, calls: list[Outputs]) -> None:
        """Improve the coarse surrogate with further calls, and have the fine one build on that."""
        coarse, fine = state.coarse, state.fine
        assert coarse is not None
        coarse.training.add(self.problem.event, points, calls)
        coarse.responses.refit(self.problem, coarse.training, coarse.responses.threshold or 0.0)
        fine.training.coarse, fine.responses.fitted_at = _copies(coarse), 0
        state.routed = None
        self._ask(state)

    def _ask(self, state: TwoModelState) -> None:
        """Have the fine run choose its next calls, and withdraw them if coarse ones come first."""
        fine, coarse = state.fine, state.coarse
        if coarse is not None and fine.training.coarse:
            self._review_coarse(state)
        if state.unmet is not None:
            return
        self._driver(state).ask(fine)
        self._ration_probes(state)
        left = self._coarse_budget(state, WHOLE_SHARE) - self.workers.coarse.calls
        if coarse is None or left <= 0:
            return
        rng = stream(self.problem.seed, "routing", fine.rounds)
        if len(points := routing.coarse_points(self.problem, fine, coarse, state.cost or 1.0, rng)):
            state.routed, fine.proposals.pending = points[:left], []

    def _ration_probes(self, state: TwoModelState) -> None:
        """Let a round of fine probes add only half to the fine calls, while coarse ones may yet do.

        A few calls can make two models seem to disagree, and the next probes then settle that.
        """
        fine, batch = state.fine, self._driver(state).problem.batch
        is_open = self._may_stand_in(state) and fine.training.stand_ins is None
        are_probes = all(each.purpose == Purpose.PROBE for each in fine.pending)
        if is_open and are_probes and routing.is_stacked(fine):
            del fine.pending[whole_batches(len(fine.training) / 2, batch) :]

    def _may_stand_in(self, state: TwoModelState) -> bool:
        """Return whether coarse calls may count as probes, provided that the two models agree."""
        return self.stated.same_modes and not state.is_contradicted

    def _review_coarse(self, state: TwoModelState) -> None:
        """Fit the fine surrogate, and let the coarse calls count as probes while the two agree."""
        fine = state.fine
        assert state.coarse is not None
        if fine.goal.correction or fine.answers or not fine.training.can_be_fitted:
            return
        fine.responses.refit(self.problem, fine.training, fine.responses.threshold or 0.0)
        state.is_contradicted |= bool(UnexpectedFailures.of(fine.goal.notes).failures)
        fine.training.stand_ins = state.unmet = None
        if not (self._may_stand_in(state) and routing.models_agree(self.problem, fine)):
            return
        points = state.coarse.training.points[~state.coarse.training.failed]
        surrogate = routing.surrogate_of(self.problem, fine)
        if not len(unmet := routing.unmet_modes(self.problem, surrogate, points)):
            fine.training.stand_ins = points
        elif self._calls_left:
            state.unmet = unmet

    def _remarks(self, state: TwoModelState, is_used: bool, is_vouched: bool) -> list[str]:
        if state.free:
            return [f"The answer does not use the coarse model, since {state.free.lost}."]
        if not state.is_timed:
            return [
                "The coarse model was not used, since its cost could not be measured: one of the "
                f"two models failed in each of its first {TIMED_CALLS} calls."
            ]
        if state.coarse is None:
            return [
                f"The coarse model was not used: at {state.cost:.2g} of a fine call's cost, "
                "learning it would cost more than it could save."
            ]
        if not is_used:
            return ["The coarse model does not follow the fine one, so the answer does not use it."]
        if self.stated.same_modes and not is_vouched:
            return [
                "The fine calls do not bear out same_modes, so the probes for hidden modes were "
                "fine calls."
            ]
        return []


def _sampled(state: TwoModelState) -> FreeModelState | None:
    """Return the state of sampling the coarse model, if that is what the run rests on."""
    return state.free if state.free and not state.free.lost else None


def _copies(coarse: LearnerState) -> list[Response]:
    """Return the coarse responses as they are now. A later fit changes the originals in place."""
    return [replace(each, scores=[]) for each in coarse.responses.members]
