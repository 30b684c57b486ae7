"""The loop of a surrogate run: fit, integrate, review the checks, and act on the first that fails.

A study calls `prepare`, then `fit` and `pursue` for each of its goals, and then `close`. The checks
only say what they need. The budget, the batches and the calls in flight are dealt with here.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.integration.integral import Integral, integrate
from bss_hpc.integration.locating import locate
from bss_hpc.learning import correcting
from bss_hpc.learning.answer import OUT_OF_CALLS, Answer, Obstacle
from bss_hpc.learning.checks import order
from bss_hpc.learning.checks.check import (
    NeedsCalls,
    NeedsCorrection,
    NeedsPending,
    NeedsRefinement,
    NeedsRelearning,
    Passed,
    Review,
    review_in_order,
)
from bss_hpc.learning.checks.probes import first_probes
from bss_hpc.learning.estimate import answer_of, total_cov
from bss_hpc.learning.first_design import first_points, first_size
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.refinement import refining_points
from bss_hpc.learning.search import Search
from bss_hpc.learning.settings import Settings
from bss_hpc.learning.state import Goal, LearnerState, Notes
from bss_hpc.learning.views import GoalView, Round, RunView
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import NEAR_EVENT, Purpose
from bss_hpc.surrogate.training_set import among


@dataclass(frozen=True)
class GoalEnd:
    """A goal's answer, with the view and the integral that it came from."""

    answer: Answer
    view: GoalView
    integral: Integral


@dataclass(frozen=True)
class Planner:
    """Makes one plan for a study. Its methods change the state, and none calls the simulator."""

    problem: Problem
    settings: Settings
    search: Search[Any]
    state: LearnerState
    calls_left: int  # in the budget, beside those in flight
    free: int = 0  # the number of idle workers, or 0 if the calls go out in whole batches

    def pursue(self, round_: Round) -> Plan | GoalEnd:
        """Return the next step towards the goal's answer, or that answer."""
        if correction := self.state.goal.correction:
            return self._correct(self._goal_view(round_, correction.integral))
        return self.act(*self.assess(round_))

    def assess(self, round_: Round) -> tuple[GoalView, Review]:
        """Integrate the surrogate, and return the review of the first check that does not pass."""
        view = self._goal_view(round_, self._integrate(round_))
        reviewed = review_in_order([*order.OF_THE_EVENT, *order.OF_THE_ERROR], view)
        self.state.goal.passed = reviewed.passed
        return view, reviewed.review

    def act(self, view: GoalView, review: Review) -> Plan | GoalEnd:
        """Do what the review asks for, as far as the budget allows."""
        match review:
            case Passed():
                return self._end(view, None)
            case Obstacle():
                return self._end(view, review)
            case NeedsPending():
                return Signal.WAIT
            case NeedsRelearning(elements):
                return self.relearn(elements)
            case _ if not self.calls_left:
                return self._end(view, OUT_OF_CALLS)
            case NeedsCorrection():
                return self._begin_correction(view)
            case NeedsRefinement(integral):
                return self._refine(view, integral or view.integral)
            case NeedsCalls(restarts=True):
                return self._request_alone(review)
            case NeedsCalls(may_wait=True) if self._is_short(view, review):
                return self._refine(view, view.integral)
        return self._request(view, review)

    def prepare(self) -> Plan | None:
        """Return the calls that must come before any fit, or None if a surrogate can be fitted."""
        state = self.state
        if self.problem.section:  # The study has asked already, for the whole ranges.
            return None
        if not state.rounds:
            points = first_points(self.problem, len(state.training))
            return Request(points, state.progress, Purpose.FIRST_DESIGN)
        if state.pending and not self.calls_left:
            return Signal.WAIT
        if state.goal.correction:
            return None
        review = review_in_order(order.BEFORE_FITTING, self._run_view({})).review
        if isinstance(review, Passed):
            return None
        if isinstance(review, NeedsCalls) and self.calls_left:
            return self._request_alone(review)
        return Signal.WAIT if state.pending else Signal.DONE

    def fit(self, threshold: float) -> Round:
        """Fit the surrogate to all the calls, unless a correction has frozen it, and view it."""
        if self.state.goal.correction is None:
            self.state.responses.refit(self.problem.whole, self.state.training, threshold)
        return self._round(threshold, self.state.goal.notes)

    def finish_first_design(self, round_: Round) -> Request | None:
        """Return the rest of the first design, as probes at the distance that a plane suggests."""
        count = first_size(self.problem, round_.evaluations + len(round_.pending))
        if count <= 0 or not self.calls_left or self.state.purpose != Purpose.FIRST_DESIGN:
            return None
        round_ = replace(round_, surrogate=round_.surrogate.at_its_word())
        points = first_probes(self._goal_view(round_, self._integrate(round_)))[:count]
        self.state.goal = Goal()
        return Request(points, self.state.progress, Purpose.FIRST_DESIGN) if len(points) else None

    def relearn(self, elements: dict[str, Array]) -> Plan:
        """Have the surrogate learn these elements too, and locate its event again."""
        self.state.responses.require(elements)
        goal = self.state.goal
        goal.mixture, goal.recent, goal.measured = None, [], None
        return Signal.AGAIN

    def close(self) -> Plan:
        """Make the checks that follow the answers. They may call, or send the run back to learn."""
        state = self.state
        if state.pending:
            return Signal.WAIT
        if not state.notes:  # Later, the checks' calls must meet a surrogate that is new to them.
            state.responses.refit(self.problem.whole, state.training, state.answers[0].threshold)
        for entry in order.AFTER_THE_ANSWERS:
            rarest = state.answers[0]
            reviewed = review_in_order([entry], self._round(rarest.threshold, state.notes))
            passed = tuple(dict.fromkeys([*rarest.passed, *reviewed.passed]))
            state.answers[0] = replace(rarest, passed=passed)
            match review := reviewed.review:
                case NeedsRelearning():
                    state.relearned[reviewed.name] = state.relearned.get(reviewed.name, 0) + 1
                    state.drop_answers()
                    return Signal.AGAIN
                case NeedsCalls() if self.calls_left:
                    return self._request_alone(review)
                case NeedsCalls() | Obstacle():
                    obstacle = review if isinstance(review, Obstacle) else OUT_OF_CALLS
                    state.answers = [answer.stopped_by(obstacle) for answer in state.answers]
        return Signal.DONE

    def review_before_answer(self, view: GoalView) -> Review:
        """Return the review of the checks that come before any answer, converged or not."""
        reviewed = review_in_order(order.BEFORE_ANY_ANSWER, view)
        self.state.goal.passed += reviewed.passed
        return reviewed.review

    # The rest of the class carries out the steps above.

    def _end(self, view: GoalView, obstacle: Obstacle | None) -> Plan | GoalEnd:
        """Answer the goal, once no call is in flight that could still change the answer."""
        if self.state.pending:
            return Signal.WAIT
        if obstacle is None or not obstacle.cause:
            match review := self.review_before_answer(view):
                case NeedsRelearning(elements):
                    return self.relearn(elements)
                case Obstacle():
                    obstacle = review
        return GoalEnd(answer_of(view, obstacle), view, view.fine)

    def _is_short(self, view: GoalView, needs: NeedsCalls) -> bool:
        """Return whether these calls would leave too few to reach a useful estimate."""
        return 2 * len(needs.points) > self.calls_left and not view.is_refined

    def _request(self, view: GoalView, needs: NeedsCalls) -> Request:
        """Request a check's calls, and fill their last batch.

        On a cluster a wave takes as long as one call, however full it is. So the room goes to what
        the later checks would ask for next, and any that is left to the criterion's points.
        """
        if needs.explores_mode:
            self.state.goal.measured = None
        progress = _progress(view, needs.purpose, view.integral)
        room, along = -len(needs.points) % view.batch, []
        for later in self._later_needs(view, needs) if room and not self.free else []:
            along.append(Request(later.points[:room], progress, later.purpose, later.parents))
            if not (room := room - len(along[-1].points)):
                break
        points = needs.points
        if room:
            points = np.vstack([points, refining_points(view, view.integral)[:room]])
        return Request(points, progress, needs.purpose, needs.parents, tuple(along))

    def _later_needs(self, view: GoalView, first: NeedsCalls) -> Iterator[NeedsCalls]:
        """Yield the calls that the checks need, other than these, up to one that needs more."""
        view, asked = replace(view, batch=1), first.points
        for entry in [*order.OF_THE_EVENT, *order.OF_THE_ERROR]:
            review = review_in_order([entry], view).review
            if isinstance(review, NeedsCalls) and not review.restarts:
                if not among(review.points, asked).any():
                    asked = np.vstack([asked, review.points])
                    yield review
            elif not isinstance(review, Passed):
                return

    def _request_alone(self, needs: NeedsCalls) -> Plan:
        """Request a check's calls and no others, once nothing is in flight."""
        state = self.state
        if state.pending:
            return Signal.WAIT
        progress = replace(state.progress, stage=str(needs.purpose))
        if needs.restarts:
            state.goal, progress = Goal(section=state.goal.section), Progress(progress.stage)
        return Request(needs.points, progress, needs.purpose, needs.parents)

    def _refine(self, view: GoalView, integral: Integral) -> Request:
        progress = _progress(view, Purpose.REFINEMENT, integral)
        return Request(refining_points(view, integral), progress, Purpose.REFINEMENT)

    def _begin_correction(self, view: GoalView) -> Plan | GoalEnd:
        if not isinstance(review := self.review_before_answer(view), Passed):
            return self.act(view, review)
        self.state.goal.correction = correcting.new_correction(view, self.state.proposals.count)
        return self._correct(view)

    def _correct(self, view: GoalView) -> Plan | GoalEnd:
        """Go on with the correction. It ends with an answer, or hands back to the refinement."""
        state, goal = self.state, self.state.goal
        correction = goal.correction
        assert correction is not None
        if correction.is_early and all(each.number >= correction.first for each in state.pending):
            correction.is_early = False
            if not self._still_passes(view):
                goal.correction = None
                return Signal.AGAIN
        points = correcting.draw_points(correction, view, state.proposals, self.free)
        integral = correction.integral
        if len(points):
            so_far = correction.measurement if correction.is_usable else correction.earlier
            probability, cov = (so_far or integral).probability, total_cov(view, integral, so_far)
            progress = view.progress(Purpose.CORRECTION, integral.level, probability, cov)
            return Request(points, progress, Purpose.CORRECTION)
        if state.pending:
            return Signal.WAIT
        measured = correcting.believed(correction, view, state.responses)
        if measured and total_cov(view, integral, measured) <= view.accuracy:
            return GoalEnd(answer_of(view, None, measured), view, integral)
        if not self.calls_left:
            return GoalEnd(answer_of(view, OUT_OF_CALLS, measured), view, integral)
        # The surrogate will now learn from these calls.
        goal.correction = None
        goal.measured, goal.measured_threshold = measured, correction.threshold
        if measured:
            return Signal.AGAIN
        goal.no_correction_before = round(correcting.RETRY_GROWTH * view.evaluations)
        return self._refine(view, integral)

    def _still_passes(self, view: GoalView) -> bool:
        """Return whether the event's checks pass with the calls that ended during a correction.

        They are reviewed on a refitted copy, because the surrogate itself must stay frozen.
        """
        state = self.state
        responses, goal = deepcopy((state.responses, replace(state.goal, correction=None)))
        goal.mixture = None  # Those calls may have shown a new mode, so the event is located anew.
        trial = replace(self, state=replace(state, responses=responses, goal=goal))
        round_ = trial.fit(view.threshold)
        refitted = trial._goal_view(round_, trial._integrate(round_))
        if not correcting.reaches_event(view, refitted.integral):
            return False
        if is_passed := isinstance(review_in_order(order.OF_THE_EVENT, refitted).review, Passed):
            state.goal.notes.update(goal.notes)
        return is_passed

    def _integrate(self, round_: Round) -> Integral:
        """Return a rough integral, from the goal's mixture unless the event may have moved."""
        goal, settings, rng = self.state.goal, self.settings, round_.stream("rough integral")
        goal.mixture_age += 1
        integral = None
        is_fresh = goal.mixture_age < settings.mixture_life and self.state.purpose in NEAR_EVENT
        if goal.mixture is not None and is_fresh:
            integral = integrate(round_.surrogate, goal.mixture, rng)
        if integral is None or integral.sampling_cov >= settings.stale_cov:
            goal.mixture, goal.mixture_age = locate(round_.surrogate, rng), 0
            integral = integrate(round_.surrogate, goal.mixture, rng)
        goal.recent = [*goal.recent, integral.probability][-settings.recent_rounds :]
        return integral

    def _run_view(self, notes: Notes) -> RunView:
        return RunView(
            problem=self.problem,
            settings=self.settings,
            training=self.state.training,
            proposals=tuple(self.state.pending),
            calls_left=self.calls_left,
            batch=self.free or self.problem.batch,
            number=self.state.rounds,
            notes=notes,
            answers=tuple(self.state.answers),
            relearned=self.state.relearned,
        )

    def _round(self, threshold: float, notes: Notes) -> Round:
        problem, state = self.problem, self.state
        return Round(
            **vars(self._run_view(notes)),
            surrogate=Surrogate.of(problem, state.training, state.responses.members, threshold),
            threshold=threshold,
            criterion=self.search.criterion,
            rng=stream(problem.seed, "round", state.rounds, len(state.answers)),
        )

    def _goal_view(self, round_: Round, integral: Integral) -> GoalView:
        return GoalView(**vars(round_), goal=self.state.goal, integral=integral)


def _progress(view: GoalView, purpose: str, integral: Integral) -> Progress:
    return view.progress(purpose, integral.level, integral.probability, total_cov(view, integral))
