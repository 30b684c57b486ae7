"""Samples a nearly free coarse model directly, and measures its error with fine calls.

Steps alternate. One uses only the coarse model, to choose fine calls, and the next makes them. The
calls first compare the two models at all levels, then measure the error in rounds until the
estimate is accurate. Probes follow the first of those rounds, and the design points come last.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.estimates import Progress
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem, Workers, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.methods import useful_batch, walk_calls
from bss_hpc.methods.advice import rounded_up
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.free_model import design_points, probes
from bss_hpc.methods.free_model.climbs import CoarseRun, CoarseTask, climb
from bss_hpc.methods.free_model.conclusion import event_sample, figures
from bss_hpc.methods.free_model.estimate import (
    CorrectedEstimate,
    calibration_of,
    fails,
    pooled,
    variance_of_a_call,
)
from bss_hpc.methods.free_model.scales import Column, IndexScale, TowardsFailure
from bss_hpc.methods.free_model.state import (
    CORRECTION,
    DESIGN_POINT,
    LADDER,
    PROBE,
    CoarseSample,
    DrawnRound,
    FreeModelState,
    PendingCalls,
)
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity
from bss_hpc.sampling.smc import systematic_draws
from bss_hpc.surrogate.training_set import TrainingSet

PILOT_CHAINS = 60  # A pilot then knows an index to about 0.1, which is enough to guide by.
CHAINS = 200  # With fewer, a run would often lose one of several modes on its way.
CALLS_PER_RUN = 8  # More fine calls from one coarse run would often be at related points.
LEAST_RUNS = 8  # The spread of fewer runs says little of their error.
OWN_RUNS = 8  # They give the coarse model's own probability to about 10%, which is only reported.
# The coarse runs go this far past the calibrated threshold, in indices, since it may yet move.
OVERSHOOT = 0.2
# The coarse samples' share of the variance is at least this, however little their calls cost. A
# smaller one would save few fine calls, and take much more time.
LEAST_COARSE_SHARE = 0.15

# The first calls give the residuals' deviation to about a quarter, with a few for every limit.
LADDER_CALLS, LADDER_CALLS_PER_LIMIT = 24, 6
# They reach one index past the coarse model's threshold, but end between these two indices.
LADDER_ENDS = 3.0, 6.5
LEAST_PAIRS = 8  # Fewer calls at which both models answered give no calibration.
FIRST_ROUND = 32  # calls; a round then at most doubles the calls, so the calibration can improve
LEAST_ROUND = 16  # calls; smaller rounds would spend the time on choosing levels
ROUND_SHARE = 0.7  # A round makes this share of the calls that seem to be missing.
LEAST_CALLS = 64  # With fewer, an error that one call in twenty shows might not be seen.
LEAST_FAILURES = 25  # So many calls in the event are needed for the interval and for the sample.
# The coarse model is too poor if one fine call has a larger relative variance. The residuals are
# then so wide that the estimate rests on their far tail, which few calls reach.
MOST_VARIANCE = 40.0
DOUBT_ERRORS = 1.0  # The residuals' deviation is given the benefit of so many standard errors.
RAREST = 1e-13  # The coarse runs do not reach a smaller probability.
MOST_COST = 300  # A coarse model is nearly free if all its calls cost less than so many fine ones.
USUAL_PROBABILITY = 1e-6  # stands in for the probability before any call


def can_serve(problem: Problem) -> bool:
    """Return whether the question is one that sampling with a free model can answer."""
    is_one_probability = problem.quantity == "probability" and len(problem.thresholds) == 1
    is_plain = problem.sweep is None and problem.life is None and not problem.seed_axes
    return is_one_probability and is_plain and problem.noise == "include"


def is_nearly_free(problem: Problem, cost: float) -> bool:
    """Return whether a coarse model of this cost, in fine calls, is cheap enough to be sampled."""
    accuracy = problem.target * math.sqrt(LEAST_COARSE_SHARE)
    return cost * walk_calls("subset", USUAL_PROBABILITY, accuracy) <= MOST_COST


class FreeModelSampling:
    """The fine model's probability, with a coarse model that costs `cost` fine calls a call.

    With `same_modes`, the coarse model is taken to have every way to fail that the fine one has.
    """

    state_type = FreeModelState

    def __init__(
        self, problem: Problem, workers: Workers, coarse: Workers, cost: float, same_modes: bool
    ) -> None:
        if not can_serve(problem):
            raise JobError(
                "A coarse model can be sampled only for the probability of one threshold or of "
                '[limits], with no [design] and without noise = "remove".'
            )
        self.problem, self.workers, self.coarse = problem, workers, coarse
        self.cost, self.same_modes = cost, same_modes
        self._batch = useful_batch(problem.batch, problem.max_calls)
        self._targets = len(problem.event.targets)

    def start(self) -> FreeModelState:
        training = TrainingSet.empty(self.problem)
        return FreeModelState(training=training, coarse=np.empty((0, self._targets)))

    def step(self, state: FreeModelState) -> None:
        if state.pending:
            self._call(state, state.pending)
        elif action := self._next_action(state):
            action(state)
            state.rounds += 1

    def finished(self, state: FreeModelState) -> bool:
        if self.is_lost(state) or self._calls_left == 0:
            return True
        return state.pending is None and self._next_action(state) is None

    def is_lost(self, state: FreeModelState) -> bool:
        """Return whether the coarse model has proved too poor. `state.lost` then says why."""
        return bool(state.lost)

    def calls_needed(self, state: FreeModelState) -> int | None:
        """Return how many more fine calls the accuracy seems to need, or None if it is unknown."""
        if state.lost or not len((estimate := CorrectedEstimate(self.problem, state)).rows):
            return None
        missing = max(self._needs(estimate)[0] - len(estimate.rows), 0)
        return missing + probes.owed(estimate, self.same_modes)

    def progress(self, state: FreeModelState) -> Progress:
        stage = state.pending.purpose if state.pending else "sampling the coarse model"
        if state.lost or not len((estimate := CorrectedEstimate(self.problem, state)).rows):
            return Progress(stage)
        return Progress(stage, estimate.probability, min(estimate.cov, 1e6))

    def outcome(self, state: FreeModelState) -> Outcome:
        conclusion = self.conclude(state)
        if self.same_modes and not state.lost:
            remark = (
                "As same_modes says, the coarse model was taken to have every way to fail that "
                f"the fine model has. Only {len(state.rows(PROBE))} far fine calls tested that."
            )
            conclusion = conclusion.adding(Finding(Severity.REMARK, remark))
        return conclusion.outcome

    def conclude(self, state: FreeModelState, model: str = "coarse model") -> Conclusion:
        """Return the figures and the findings, in which the free model is called `model`."""
        found, findings = figures(self.problem, state, self.same_modes), []
        if state.lost:
            findings.append(Finding(Severity.FAULT, f"The {model} cannot serve: {state.lost}."))
        elif not self._is_answered(state):
            text = f"The calls ran out before the {model} was corrected and checked."
            if more := self.calls_needed(state):
                budget = rounded_up((self.workers.calls + more) / ROUND_SHARE)
                text += f" With method.max_calls = {budget}, the same command should finish."
            findings.append(Finding(Severity.BUDGET, text))
        if calls := found.details.get("correction_calls"):
            shown = f"{calls:,} calls at random points measured the error of the {model}."
            found = replace(found, passed=(f"{shown} The estimate is corrected for it.",))
        is_skipped = self.problem.on_failure == "skip"
        if is_skipped and found.failed_probability > self.problem.target * found.estimate:
            text = "So many fine calls near the event gave no output that the answer is uncertain."
            findings.append(Finding(Severity.DOUBT, text))
        return Conclusion(found, findings)

    @property
    def _calls_left(self) -> int:
        return max(self.problem.max_calls - self.workers.calls, 0)

    def _next_action(self, state: FreeModelState) -> Callable[[FreeModelState], None] | None:
        """Return the work on the coarse model that comes next, or None if there is no more."""
        if not state.scales:
            return self._plan_ladder
        if not len((estimate := CorrectedEstimate(self.problem, state)).rows):
            return self._plan_round
        if probes.owed(estimate, self.same_modes):
            return self._plan_probes
        if not self._is_accurate(estimate):
            return self._plan_round
        return self._plan_design_points if state.rays is None else None

    def _is_answered(self, state: FreeModelState) -> bool:
        estimate = CorrectedEstimate(self.problem, state)
        if not len(estimate.rows) or probes.owed(estimate, self.same_modes):
            return False
        return self._is_accurate(estimate)

    def _is_accurate(self, estimate: CorrectedEstimate) -> bool:
        has_calls = len(estimate.rows) >= LEAST_CALLS and estimate.in_event.sum() >= LEAST_FAILURES
        return bool(has_calls and estimate.cov <= self.problem.target)

    def _needs(self, estimate: CorrectedEstimate) -> tuple[int, int]:
        """Return the fine calls and the coarse runs in all that reach the accuracy most cheaply."""
        run_cost = self.cost * walk_calls("subset", estimate.predicted, None, 10 * CHAINS) / 2
        coarse = math.sqrt(estimate.sample_variance * run_cost)
        share = max(coarse / (coarse + math.sqrt(estimate.call_variance)), LEAST_COARSE_SHARE)
        calls = estimate.call_variance / ((1 - share) * self.problem.target**2)
        for_failures = LEAST_FAILURES * len(estimate.rows) / max(estimate.in_event.sum(), 1)
        runs = estimate.sample_variance / (share * self.problem.target**2)
        return math.ceil(max(calls, for_failures, LEAST_CALLS)), math.ceil(runs)

    def _climb(self, state: FreeModelState, purpose: str, guide: TowardsFailure) -> CoarseTask:
        name = (self.problem.seed, f"free model: {purpose}", state.rounds, 0)
        dimension = self.problem.dimension
        return CoarseTask(
            dimension=dimension, guide=guide, top=OVERSHOOT, chains=CHAINS, stream=name
        )

    def _repeat(self, first: CoarseTask, chosen: CoarseRun, count: int) -> list[CoarseRun]:
        """Return independent runs with the levels that the run `first` has `chosen`."""
        names = [(*first.stream[:3], index + 1) for index in range(count)]
        return self.coarse.map(climb, [replace(first, plan=chosen.plan, stream=n) for n in names])

    def _sample(self, run: CoarseRun) -> CoarseSample:
        return CoarseSample(run.weights, run.columns[:, : self._targets].copy())

    def _plan_ladder(self, state: FreeModelState) -> None:
        """Climb each column of the coarse model, and choose fine calls at all its levels."""
        problem = self.problem
        pieces = [
            CoarseTask(
                dimension=problem.dimension,
                guide=Column(column),
                top=np.inf,
                chains=PILOT_CHAINS,
                stream=(problem.seed, "free model: pilots", 0, column),
            )
            for column in range(len(problem.event.scored))
        ]
        runs = self.coarse.map(climb, pieces)
        state.scales = [IndexScale.of(run.columns[:, k], run.weights) for k, run in enumerate(runs)]
        state.pilots = [self._sample(run) for run in runs[: self._targets]]
        count = whole_batches(
            max(LADDER_CALLS, LADDER_CALLS_PER_LIMIT * self._targets), self._batch
        )
        points, columns = [], []
        for target, share in enumerate(np.array_split(np.arange(count), self._targets)):
            run, scale = runs[target], state.scales[target]
            end = np.clip(scale.index(problem.thresholds[-1]) + 1, *LADDER_ENDS)
            # The square root puts most of the calls at the high levels, where the fit is used.
            wanted = end * np.sqrt((np.arange(len(share)) + 0.5) / len(share))
            rows = _nearest_distinct(scale.index(run.columns[:, target]), wanted)
            points.append(run.points[rows])
            columns.append(run.columns[rows, : self._targets])
        state.pending = PendingCalls(LADDER, np.vstack(points), np.vstack(columns))
        state.coarse_estimate = self._own_probability(state)

    def _own_probability(self, state: FreeModelState) -> tuple[float, float]:
        """Return the probability that the coarse model alone gives, and its relative error."""
        event, level = self.problem.event, self.problem.thresholds[-1]
        guide = TowardsFailure.of(event, state.scales, np.full(self._targets, level))
        first = self._climb(state, "own probability", guide)
        runs = self._repeat(first, self.coarse.map(climb, [first])[0], OWN_RUNS)
        found = np.array([run.weights @ (fold(event.gate, run.columns.T) > level) for run in runs])
        if not found.any():
            return 0.0, math.inf
        return float(found.mean()), float(found.std(ddof=1) / found.mean() / math.sqrt(OWN_RUNS))

    def _plan_round(self, state: FreeModelState) -> None:
        """Sample the coarse model again, and draw fine calls where its prediction is uncertain."""
        problem, gate = self.problem, self.problem.event.gate
        calibration = calibration_of(problem, state)
        guide = TowardsFailure.of(problem.event, state.scales, calibration.thresholds(state.scales))
        first = self._climb(state, "samples", guide)
        (chosen,) = self.coarse.map(climb, [first])
        sample = pooled([*state.samples, self._sample(chosen)])
        if not variance_of_a_call(calibration.at_best(DOUBT_ERRORS), gate, sample) <= MOST_VARIANCE:
            state.lost = "it predicts the simulator's output too poorly near failure"
        elif sample.weights @ calibration.chance(gate, sample.targets) < RAREST:
            state.lost = f"it finds no failure that is more likely than {RAREST:g}"
        if state.lost:
            return
        calls, count = self._round_sizes(state)
        runs = self._repeat(first, chosen, count)
        state.samples += map(self._sample, runs)
        state.rays = None
        if not calls:
            return
        new = pooled(state.samples[-count:])
        rng = stream(problem.seed, "free model: draws", state.rounds)
        odds = new.weights * calibration.density(gate, new.targets)
        # The draws are shuffled, so that any first part of them is a fair sample too.
        rows = rng.permutation(systematic_draws(odds, calls, rng))
        points = np.vstack([run.points for run in runs])[rows]
        state.pending = PendingCalls(CORRECTION, points, new.targets[rows])
        state.draws.append(DrawnRound(calibration))

    def _round_sizes(self, state: FreeModelState) -> tuple[int, int]:
        """Return the fine calls and the coarse runs of the next round."""
        if not (made := len((estimate := CorrectedEstimate(self.problem, state)).rows)):
            calls = whole_batches(FIRST_ROUND, self._batch)
            return calls, max(math.ceil(calls / CALLS_PER_RUN), LEAST_RUNS)
        all_calls, all_runs = self._needs(estimate)
        if all_calls <= made:
            return 0, max(all_runs - len(state.samples), LEAST_RUNS)
        wanted = max(min(ROUND_SHARE * (all_calls - made), made), LEAST_ROUND)
        calls = whole_batches(wanted, self._batch)
        runs = math.ceil(all_runs * min((made + calls) / all_calls, 1)) - len(state.samples)
        return calls, max(runs, math.ceil(calls / CALLS_PER_RUN))

    def _plan_probes(self, state: FreeModelState) -> None:
        estimate = CorrectedEstimate(self.problem, state)
        count = whole_batches(probes.owed(estimate, self.same_modes), self._batch)
        if len((chosen := probes.choose(estimate, self.coarse, count)).points):
            state.pending = chosen
        else:
            state.lost = "it is clearly safe at no far point, so hidden modes cannot be looked for"

    def _plan_design_points(self, state: FreeModelState) -> None:
        estimate = CorrectedEstimate(self.problem, state)
        event = event_sample(estimate)
        assert event is not None
        found = design_points.search(self.problem, self.coarse, estimate.calibration, event)
        state.rays = found[: self._calls_left // len(design_points.OFFSETS)]
        if state.rays:
            points = design_points.ray_points(state.rays)
            unused = np.full((len(points), self._targets), np.nan)
            state.pending = PendingCalls(DESIGN_POINT, points, unused)

    def _call(self, state: FreeModelState, pending: PendingCalls) -> None:
        """Make the pending fine calls that the budget allows, and see whether they end the run."""
        count = min(len(pending.points), self._calls_left)
        points, training = pending.points[:count], state.training
        training.add(self.problem.event, points, self.workers.observe(points))
        state.coarse = np.vstack([state.coarse, pending.coarse[:count]])
        state.purposes += [pending.purpose] * count
        rest = PendingCalls(pending.purpose, pending.points[count:], pending.coarse[count:])
        state.pending = rest if len(rest.points) else None
        if pending.purpose == CORRECTION:
            state.draws[-1].calls += count
        state.lost = self._why_lost(state, pending.purpose)

    def _why_lost(self, state: FreeModelState, purpose: str) -> str:
        """Return why the latest calls show that the coarse model cannot serve, or ""."""
        rows = state.rows(purpose)
        targets = state.training.targets[rows]
        if purpose == LADDER and not state.pending:
            if np.sum(~np.isnan(targets + state.coarse[rows]).any(axis=1)) < LEAST_PAIRS:
                return "too few calls gave an output from both models"
        elif purpose == PROBE:
            if fails(self.problem, targets).any():
                return "the simulator fails at a far point where it is safe, so it may lack a mode"
            if np.isnan(targets[:, 0]).mean() > 0.5 and not state.pending:
                return "most far calls gave no output, so it could not be checked for hidden modes"
        elif purpose == CORRECTION and len(rows) >= LEAST_CALLS:
            estimate = CorrectedEstimate(self.problem, state)
            if estimate.call_variance > 2 * MOST_VARIANCE or not estimate.in_event.any():
                return "the simulator's failures are not where it predicts them"
        return ""


def _nearest_distinct(values: Array, wanted: Array) -> list[int]:
    """Return for each wanted number the row of the nearest value that is not yet taken."""
    values, rows = np.nan_to_num(values, nan=1e9), []
    is_free = np.ones(len(values), dtype=bool)
    for each in wanted:
        rows.append(row := int(np.argmin(np.where(is_free, np.abs(values - each), np.inf))))
        is_free[row] = False
    return rows
