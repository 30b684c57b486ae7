"""The study under [time] or [given], for the surrogate methods.

Its one goal is failure at any time, before the evidence. Once that goal's checks have passed, three
more must pass on the same surrogate: every figure's error must be small enough, the search for
hidden modes must reach as far as the rarest figure needs, and fresh calls must go as predicted
where the figures arise.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.gates import fold
from bss_hpc.core.intervals import lognormal_interval
from bss_hpc.core.problem import DEFAULT_ACCURACY, Problem, whole_batches
from bss_hpc.core.streams import stream
from bss_hpc.integration.sample import ExcursionSample
from bss_hpc.learning.acquisition import choose
from bss_hpc.learning.answer import Answer
from bss_hpc.learning.checks.check import (
    NeedsCalls,
    NeedsCorrection,
    NeedsPending,
    NeedsRefinement,
    Passed,
    Review,
)
from bss_hpc.learning.checks.failed_calls import FailedCallRegion
from bss_hpc.learning.correcting import MOST_SURPRISE
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import LearnerState
from bss_hpc.learning.views import GoalView, Round
from bss_hpc.methods.life.aims import FoundAim
from bss_hpc.methods.life.conclusion import LifeCurve, conclude_life
from bss_hpc.methods.life.hidden import review_hidden_modes
from bss_hpc.methods.life.learnt import find_aims, predicted
from bss_hpc.methods.life.paths import PathErrors, path_errors
from bss_hpc.methods.life.proposal import HistoryProposal
from bss_hpc.methods.life.tally import (
    CUMULATIVE,
    HAZARD,
    PRIOR,
    HistoryTally,
    allowed_errors,
    needed_times,
)
from bss_hpc.methods.studies.findings import Conclusion
from bss_hpc.methods.studies.thresholds import Thresholds
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import Purpose

# One round of draws has so many histories, and so many more for each time, up to the last number.
DRAWS, DRAWS_PER_TIME, MOST_DRAWS = 8000, 250, 30_000
FIRST_REFITS = 2
# A round grows until its failures are worth so many equal ones, or it holds so many numbers.
LEAST_HITS, MOST_NUMBERS = 200, 2**22
MOST_ROUNDS = 60  # of draws, at the default accuracy
LAST_FIT_ROUNDS = 2  # The last refit has the draws of so many rounds.
MODEL_SHARE = 0.8  # The surrogate may have this share of a figure's allowed error.
SAMPLING_SHARES = (0.3, 0.6)  # The sampling has what is left, within these bounds.
UNSEEN_SHARE = 0.25  # This share of the accuracy stands for what no call has met.
# The aims are sought again when the training set has grown by this factor, and at the end.
STALE_GROWTH = 2.0
# Under `calls = "step"` an integration predicts every time by itself, which is slow. So a round of
# refinement adds at least this share of the calls so far.
STEPPED_GROWTH = 0.15
CONFIRMATIONS = 4
MOST_RETURNS = 3  # The run learns again so often if a correction contradicts the surrogate.


@dataclass
class LifeState:
    """The work on the figures."""

    found: list[FoundAim] = field(default_factory=list)
    found_at: int = 0  # the size of the training set when the aims were sought
    proposal: HistoryProposal | None = None
    confirming: list[int] = field(default_factory=list)  # the numbers of the latest such calls
    curve: LifeCurve | None = None  # It is set while all the checks pass.
    returns: int = 0
    effort: int = 1  # A round has this multiple of the usual draws.


class LifeStudy(Thresholds):
    """Gives the probability at each time, given the evidence."""

    def plan(self, planner: Planner) -> Plan:
        state = planner.state
        own = state.study = state.study or LifeState()
        plan = super().plan(_LifePlanner(**vars(planner)))
        if isinstance(plan, Request):  # Its estimate is that of the goal, which was not asked for.
            return replace(plan, progress=Progress(plan.progress.stage))
        if plan is Signal.DONE and state.answers and state.answers[0].ending == "converged":
            curve = _curve_of(planner.problem, state)
            if curve.shared > UNSEEN_SHARE * planner.problem.target and own.returns < MOST_RETURNS:
                own.returns += 1
                state.drop_answers()
                return Signal.AGAIN
            estimate = float(curve.tally.figures[CUMULATIVE, -1])
            state.progress = Progress("done", estimate, float(curve.covs[CUMULATIVE, -1]))
        return plan

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        is_finer = state.ended_with is not None and problem.target < state.ended_with[0]
        return is_finer or super().is_too_coarse(problem, state)

    def headline(self, problem: Problem, state: LearnerState) -> Answer:
        curve = _curve_of(problem, state)
        estimate, cov = (float(each[CUMULATIVE, -1]) for each in (curve.tally.figures, curve.covs))
        interval = lognormal_interval(estimate, cov) if math.isfinite(cov) else (0.0, 1.0)
        return replace(state.answers[0], probability=estimate, interval=interval, cov=cov)

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        of_goal = super().conclude(problem, state)
        region = FailedCallRegion.of(state.notes).region
        curve = _curve_of(problem, state) if state.answers else None
        return conclude_life(problem, of_goal, curve, region.bound if region else 0.0)


def _curve_of(problem: Problem, state: LearnerState) -> LifeCurve:
    """Return the figures that have passed their checks, or else those of the latest surrogate.

    If true calls have corrected the goal's probability, every figure may be as far out.
    """
    assert problem.life is not None
    own, answer = state.study or LifeState(), state.answers[0]
    if (curve := own.curve) is None or answer.obstacle:
        surrogate = Surrogate.of(problem, state.training, state.responses.members, 0.0)
        work = _Integration(problem, surrogate, LifeState(), stream(problem.seed, "last figures"))
        curve = work.measure(work.errors(len(state.training)))
    bias = abs(math.log(max(answer.correction_factor, 1e-9)))
    if not problem.life.is_stepped:
        prior = max(float(curve.tally.figures[PRIOR, -1]), 1e-300)
        bias = abs(math.log(max(answer.probability, 1e-300) / prior))
    chance = 2 * math.hypot(answer.cov, curve.covs[PRIOR, -1])
    unchecked = answer.cov if answer.obstacle else 0.0
    return replace(curve, shared=math.hypot(math.sqrt(max(bias**2 - chance**2, 0)), unchecked))


class _LifePlanner(Planner):
    """A planner that makes the checks of the figures after those of the goal."""

    def assess(self, round_: Round) -> tuple[GoalView, Review]:
        view, review = super().assess(round_)
        own: LifeState = self.state.study
        own.curve = None
        if not isinstance(review, Passed | NeedsCorrection):
            return view, review
        if view.proposals:
            return view, NeedsPending()
        work = _Integration(self.problem, view.surrogate, own, view.stream("figures"))
        errors = work.errors(view.evaluations)
        needs = self._needs(work, errors, view)
        if needs is None and _telling_calls(view, own.found_at) > len(own.confirming):
            work.search(view.evaluations)
            errors = work.errors(view.evaluations)
            needs = self._needs(work, errors, view)
        if (needs := needs or self._confirmations(work, errors, view)) is not None:
            return view, needs
        own.curve = work.measure(errors)
        self.state.goal.passed += work.shown()
        return view, review

    def _needs(self, work: "_Integration", errors: PathErrors, view: GoalView) -> Review | None:
        """Return the calls that the figures need before they can be confirmed, if they need any."""
        own: LifeState = self.state.study
        life, figures = work.life, work.tally.figures
        if not work.tally.failures.weights.any():
            return None
        allowed = allowed_errors(life, figures, view.accuracy)
        is_rough = (errors.relative * figures > MODEL_SHARE * allowed)[[CUMULATIVE, HAZARD]].any()
        if is_rough:
            own.confirming = []
            if not errors.masses.any():
                return NeedsRefinement()
            count = round(STEPPED_GROWTH * view.evaluations) if life.is_stepped else 0
            count = max(min(whole_batches(count, view.batch), view.calls_left), view.size, 1)
            return NeedsCalls(Purpose.REFINEMENT, _most_telling(view, errors, count))
        needs = review_hidden_modes(life, work.tally, view)
        if isinstance(needs, NeedsCalls) and needs.explores_mode:
            own.confirming = []
        return needs

    def _confirmations(
        self, work: "_Integration", errors: PathErrors, view: GoalView
    ) -> Review | None:
        """Return fresh calls where the figures arise, unless the latest ones went as predicted."""
        own: LifeState = self.state.study
        if not work.tally.failures.weights.any():
            return None
        ended = {each.number for each in view.training.origins}.issuperset(own.confirming)
        surprise = self.state.responses.surprise(len(own.confirming))
        if own.confirming and ended and surprise <= MOST_SURPRISE:
            return None
        count = whole_batches(CONFIRMATIONS, view.batch)
        own.confirming = [self.state.proposals.count + each for each in range(count)]
        return NeedsCalls(Purpose.CONFIRMATION, work.confirming_points(errors, count))


def _telling_calls(view: GoalView, start: int) -> int:
    """Return how many calls from this row on may have shown a new mode. A safe probe shows none."""
    training = view.training
    is_safe = fold(view.surrogate.gate, training.targets.T) <= view.threshold
    return sum(
        not (is_safe[row] and training.origins[row].purpose == Purpose.PROBE)
        for row in range(start, len(training))
    )


def _most_telling(view: GoalView, errors: PathErrors, count: int) -> Array:
    """Return the calls that remove most of the responses' variance where it matters."""
    masses = errors.masses
    if classifier := view.surrogate.classifier:
        safe = masses * (classifier.margins(errors.points) < -view.settings.candidate_safety)
        masses = safe if safe.any() else masses
    even = np.ones(len(masses))
    sample = ExcursionSample(errors.points, masses, 0 * even, even)
    few = sample.pruned(max(view.settings.candidates, 2 * count), view.stream("candidates"))
    return choose(_AllResponses(view.surrogate), few, "timse", count)


@dataclass(frozen=True)
class _AllResponses:
    """The responses' errors together. It follows `integration/integrand.py:Correlated`."""

    surrogate: Surrogate

    def correlation(self, points: Array, observed: bool = False) -> Array:
        pairs = zip(self.surrogate.responses, self.surrogate.posteriors, strict=True)
        project = self.surrogate.project
        return np.mean([own.correlation(project(each, points), observed) for each, own in pairs], 0)


class _Integration:
    """The integration of one surrogate. It keeps the aims and the proposal in the state."""

    tally: HistoryTally  # of the latest round that `errors` has drawn

    def __init__(
        self, problem: Problem, surrogate: Surrogate, state: LifeState, rng: np.random.Generator
    ) -> None:
        assert problem.life is not None
        self.life, self.accuracy = problem.life, problem.target
        self.surrogate, self.state, self.rng = surrogate, state, rng

    @property
    def size(self) -> int:
        """Return how many histories a round draws."""
        return self.state.effort * min(DRAWS + DRAWS_PER_TIME * len(self.life.times), MOST_DRAWS)

    def search(self, evaluations: int) -> None:
        """Seek the aims, and fit a new proposal to them."""
        found = find_aims(self.life, self.surrogate, self.rng)
        samples = [each.draws for each in found if each.draws is not None]
        self.state.found = [replace(each, draws=None) for each in found]
        self.state.proposal = HistoryProposal.of(self.life, samples, self.rng)
        self.state.found_at = evaluations
        for _ in range(FIRST_REFITS):
            tally = self._draw(self.size, refits=True)[2]
        # A very precise measurement leaves few draws with any weight, so more must be made.
        most = MOST_NUMBERS / self.life.numbers_per_history
        while 0 < tally.hits[CUMULATIVE, -1] < LEAST_HITS and 2 * self.size < most:
            self.state.effort *= 2
            tally = self._draw(self.size, refits=True)[2]

    def errors(self, evaluations: int) -> PathErrors:
        """Draw one round of histories, set `tally` to it, and return the surrogate's errors."""
        if evaluations >= STALE_GROWTH * self.state.found_at:
            self.search(evaluations)
        points, weights, self.tally = self._draw(self.size, refits=True)
        return path_errors(self.life, self.surrogate, points, weights, self.accuracy, self.rng)

    def measure(self, errors: PathErrors) -> LifeCurve:
        """Return the figures, with sampling errors that hardly matter."""
        tally, model = None, np.hypot(errors.relative, UNSEEN_SHARE * self.accuracy)
        self._draw(LAST_FIT_ROUNDS * self.size, refits=True)
        for _ in range(math.ceil(MOST_ROUNDS * max(DEFAULT_ACCURACY / self.accuracy, 1) ** 2)):
            tally = self._draw(self.size, refits=False)[2].after(tally, self.rng)
            allowed = allowed_errors(self.life, tally.figures, self.accuracy)
            left = np.sqrt(np.maximum(1 - (model * tally.figures / allowed) ** 2, 0))
            if np.all(tally.deviations <= np.clip(left, *SAMPLING_SHARES) * allowed):
                break
        assert tally is not None
        return LifeCurve(tally=tally, found=self.state.found, model=model)

    def confirming_points(self, errors: PathErrors, count: int) -> Array:
        """Return calls (count, d) where the errors arise, and at failures spread over the times."""
        failures, rng = self.tally.failures, self.rng
        odds = failures.weights / np.bincount(failures.first, failures.weights)[failures.first]
        odds *= needed_times(self.life, self.tally.figures)[failures.first] + 1e-9
        unsure = min(count // 2, int(np.count_nonzero(errors.masses)))
        drawn = failures.take(rng.choice(len(odds), count - unsure, p=odds / odds.sum()))
        points = self.life.call_points_at(drawn.points, drawn.first)
        if not unsure:
            return points
        chances = errors.masses / errors.masses.sum()
        return np.vstack([points, rng.choice(errors.points, unsure, replace=False, p=chances)])

    def shown(self) -> list[str]:
        """Return what the checks of the figures have shown, for the report."""
        where = "after the evidence" if self.life.is_conditional else "at each time"
        if not (count := len(self.state.confirming)):
            return []
        return [f"{count} new calls, where failure is likely {where}, went as predicted."]

    def _draw(self, count: int, refits: bool) -> tuple[Array, Array, HistoryTally]:
        """Return a round's points, their weights and their tally. It may refit the proposal."""
        assert self.state.proposal is not None
        points, weights = self.state.proposal.draw(self.life, count, self.rng)
        histories = predicted(self.life, self.surrogate, points, self.rng)
        if refits:
            refitted = self.state.proposal.refit(self.life, points, weights, histories, self.rng)
            self.state.proposal = refitted
        return points, weights, HistoryTally.of(self.life, points, weights, histories)
