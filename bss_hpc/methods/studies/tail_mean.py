"""The study of the output's mean given the event, which is u + N / p.

Here u is the threshold, p its probability and N the expected excess over it. The probability is
established first, as in any run. Then each round of calls measures N afresh. A round that falls
short teaches the surrogate. The next is as large as all before it, so that no small round can end
the run by luck.
"""

import math
from dataclasses import dataclass, replace

from bss_hpc.core.estimates import Progress
from bss_hpc.core.intervals import Z95, lognormal_interval, relative_error
from bss_hpc.core.problem import Problem, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.integration.correction import LEAST_CALLS
from bss_hpc.integration.excess import ExcessDraws, draw_excess
from bss_hpc.learning.answer import OUT_OF_CALLS, Obstacle
from bss_hpc.learning.checks.failed_calls import FailedCallRegion
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity
from bss_hpc.methods.studies.thresholds import Thresholds

PURPOSE = "measuring the excess"
COARSEST_EXCESS = 0.1  # A larger relative error of N is not normal, however little it matters.
MOST_HIDDEN = 0.2  # If failed calls hide a larger share of N, the run says so, whatever N's error.
PROBABILITY_SHARE = 0.7  # The error of p may be this share of that allowed, leaving as much for N.
FINEST = 0.1  # For a mean near 0, p is refined to this share of the accuracy at most.
SPARE = 0.9  # The probability is refined a little further than needed, since N will still move.
PATIENCE = 4 * LEAST_CALLS  # After so many calls, an endless tail is no error of extrapolation.
ENDLESS = Obstacle(
    "lost",
    "Outputs a trillion times rarer than the event still add to the mean, which may be infinite.",
    advises_sampling=False,
)
NEAR_ZERO = Obstacle(
    "lost",
    "The mean is too near 0 for a relative accuracy. Its interval is still valid.",
    advises_sampling=False,
)


@dataclass
class TailState:
    """The work on the excess."""

    fineness: float = 1.0  # The probability must be known to this share of the accuracy.
    draws: ExcessDraws | None = None  # of the latest round
    first: int = 0  # the number of the proposal for the first of those draws
    excess: float | None = None  # N / p
    excess_cov: float = math.inf
    hidden: float = 0.0  # the share of N that the surrogate predicts where calls failed

    def cov(self, threshold: float) -> float:
        """Return the relative error of the mean."""
        if not self.excess:
            return math.inf
        return relative_error(threshold + self.excess, self.excess * self.excess_cov)


class TailMeanStudy(Thresholds):
    """Establishes the probability, and then measures the excess."""

    def plan(self, planner: Planner) -> Plan:
        problem, state = planner.problem, planner.state
        tail = state.study = state.study or TailState()
        if not state.answers:
            tail.draws, tail.excess = None, None
        finer = replace(problem, accuracy=problem.target * tail.fineness)
        plan = super().plan(replace(planner, problem=finer))
        if isinstance(plan, Request):  # Its estimate is of the probability, and is not shown.
            return replace(plan, progress=replace(plan.progress, estimate=None, cov=None))
        if plan is not Signal.DONE or not state.answers:
            return plan
        (answer,) = state.answers
        if answer.ending != "unreached" and state.training.reaches(answer.threshold, problem):
            plan = _judge_round(problem, state, tail) or _next_round(planner, tail)
        else:
            plan = _stop(state, OUT_OF_CALLS)
        if plan is Signal.DONE:
            state.progress = _progress("done", tail, answer.threshold)
        return plan

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        if state.study and state.ended_with and state.answers:
            return bool(state.study.cov(state.answers[0].threshold) > problem.target)
        return super().is_too_coarse(problem, state)

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        """Return the mean. Its interval is open until calls have measured the excess."""
        conclusion, tail = super().conclude(problem, state), state.study or TailState()
        event, (threshold,) = conclusion.figures, problem.thresholds
        excess, lower, upper = tail.excess or 0.0, 0.0, math.inf
        if excess and math.isfinite(tail.excess_cov):
            # Where calls fail, the excess may be anything from none to twice the predicted one.
            region = FailedCallRegion.of(state.notes).region
            hidden = min(tail.hidden + (region.bound / event.estimate if region else 0.0), 1.0)
            lower, upper = lognormal_interval(excess, tail.excess_cov, most=math.inf)
            # The whole hidden part is taken off, since it may be a wild extrapolation.
            lower, upper = max(lower - hidden * excess, 0.0), upper * (1 + hidden)
            if tail.draws and tail.draws.is_endless:
                upper = math.inf
            if hidden > min(Z95 * tail.excess_cov, MOST_HIDDEN):
                text = (
                    f"Calls fail on inputs that may hold {hidden:.0%} of the excess over the "
                    "threshold, or more. Mend the simulator there."
                )
                conclusion = conclusion.adding(Finding(Severity.DOUBT, text))
        own = {"probability": event.estimate, "probability_cov": event.cov}
        figures = replace(
            event,
            estimate=threshold + excess,
            interval=(threshold + lower, threshold + upper),
            cov=tail.cov(threshold),
            details=event.details | own | {"excess_calls": len(state.training.rows(PURPOSE))},
        )
        return replace(conclusion, figures=figures)


def _judge_round(problem: Problem, state: LearnerState, tail: TailState) -> Plan | None:
    """Take in the latest round's calls. Return DONE if no further round is needed, or can help."""
    (answer,), training = state.answers, state.training
    rows = [row for row in training.rows(PURPOSE) if training.origins[row].number >= tail.first]
    if tail.draws is None or len(rows) < len(tail.draws.points):
        return None
    rows.sort(key=lambda row: training.origins[row].number)
    total, cov, tail.hidden = tail.draws.measured(training.targets[rows, 0] - answer.threshold)
    tail.excess, tail.excess_cov = total / answer.probability, math.hypot(cov, answer.cov)
    if tail.draws.is_endless:
        return _stop(state, ENDLESS) if len(training.rows(PURPOSE)) >= PATIENCE else None
    if cov > max(COARSEST_EXCESS, problem.target):
        return None
    if tail.cov(answer.threshold) <= problem.target:
        return Signal.DONE
    return _stop(state, NEAR_ZERO) if _fineness(tail.excess, answer.threshold) < FINEST else None


def _next_round(planner: Planner, tail: TailState) -> Plan:
    """Return the next round's calls, unless the probability must first be refined."""
    problem, state = planner.problem, planner.state
    (answer,) = state.answers
    count = _round_size(planner) if answer.ending == "converged" else 0
    surrogate = planner.fit(answer.threshold).surrogate
    rng, accuracy = stream(problem.seed, "excess", state.rounds), problem.target * tail.fineness
    draws = draw_excess(surrogate, state.training, answer.probability, count, accuracy, rng)
    if tail.excess is None:  # Nothing has yet tested the surrogate inside the event.
        tail.excess, tail.excess_cov = draws.total / answer.probability, math.inf
    if not count:
        return _stop(state, OUT_OF_CALLS)
    fineness = _fineness(tail.excess, answer.threshold)
    if fineness >= FINEST and answer.cov > fineness * problem.target:
        tail.fineness = SPARE * fineness
        state.drop_answers()
        return Signal.AGAIN
    tail.draws, tail.first = draws, state.proposals.count
    return Request(draws.points, _progress(PURPOSE, tail, answer.threshold), PURPOSE)


def _fineness(excess: float, threshold: float) -> float:
    """Return the share of the accuracy that p must meet. It is small for a mean near 0."""
    return PROBABILITY_SHARE / relative_error(threshold + excess, excess)


def _round_size(planner: Planner) -> int:
    """Return the calls of the next round. The last takes all that is left, if that is enough."""
    count, left = max(LEAST_CALLS, len(planner.state.training.rows(PURPOSE))), planner.calls_left
    if left < max(LEAST_CALLS, count / 2):
        return 0
    count = whole_batches(count, planner.problem.batch)
    return left if left < 1.5 * count else count


def _stop(state: LearnerState, obstacle: Obstacle) -> Plan:
    state.answers = [answer.stopped_by(obstacle) for answer in state.answers]
    return Signal.DONE


def _progress(stage: str, tail: TailState, threshold: float) -> Progress:
    if tail.excess is None or not math.isfinite(tail.excess_cov):
        return Progress(stage)
    return Progress(stage, threshold + tail.excess, tail.cov(threshold))
