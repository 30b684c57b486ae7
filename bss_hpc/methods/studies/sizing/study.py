"""Searches for the cheapest design, and then puts it on trial.

The search calls only where a cheaper design may yet meet the targets. A trial is an ordinary run at
the best design, for one limit or for the event. If a trial gives another probability than the
search expected, the design is adjusted, or the search goes on.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.intervals import lognormal_interval
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.coverage import measure
from bss_hpc.learning.answer import OUT_OF_CALLS, Answer
from bss_hpc.learning.planner import GoalEnd, Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import Goal, LearnerState
from bss_hpc.methods.studies.design.roots import NEAR, surrogate_at
from bss_hpc.methods.studies.design.rows import log_ratio
from bss_hpc.methods.studies.findings import Conclusion
from bss_hpc.methods.studies.sides import confirm_side, is_doubted, rough_answer
from bss_hpc.methods.studies.sizing.conclusion import conclude_sizing
from bss_hpc.methods.studies.sizing.optimiser import MET, Design
from bss_hpc.methods.studies.sizing.search import CLOSE, DesignSearch, are_distinct
from bss_hpc.methods.studies.sizing.state import SizingState, Trial
from bss_hpc.methods.studies.thresholds import Thresholds
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import Purpose

# The search ends when no design that the surrogate's errors may allow is cheaper by this share.
LEAST_GAIN = 0.005
# After so many calls for each variable and each input, the search is content with more doubt.
PATIENCE_PER_VARIABLE, PATIENCE_PER_INPUT = 20, 5
MOST_PATIENCES = 3
DOUBT_AFTER_TRIALS = 1.5  # New trials cost many calls, so they need this much more to gain.
TRIAL_SHARE = 0.35  # The search leaves this share of the budget to the trials.
RIVAL_GAIN = -0.05  # Another optimum is examined if it costs at most so much more.
MOST_RIVALS = 2
PULL = 0.3  # It keeps an adjustment from sliding along a target for next to no gain.
SHORT_MOVE = 0.3  # in positions; the calls and checks of a design hold after a shorter move
FAR_BELOW = 2.5  # A design is adjusted if an active target is missed by so many accuracies.
MOST_MOVES = 16
FEW_PROBES = 3
SPARED = 3  # A limit needs no accurate figure if it is surely so many times below its target.
TRIAL_ACCURACY = 0.95  # The rest of the accuracy is left for carrying a correction along a move.


class SizingStudy(Thresholds):
    """Gives the cheapest design that has passed the checks of an `ordinary` study."""

    def __init__(self, ordinary: Thresholds) -> None:
        self.ordinary = ordinary

    def plan(self, planner: Planner) -> Plan:
        state = planner.state
        state.sizing, state.search = state.sizing or SizingState(), None
        work = _Work(planner, self.ordinary)
        return work.placed(planner.prepare() or work.plan())

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        return self.ordinary.is_too_coarse(problem, state)

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        if not state.answers:
            return super().conclude(problem, state)
        at_design = self.ordinary.conclude(problem.at(state.sizing.section), state)
        return conclude_sizing(problem, state, at_design)


class _Work:
    """One plan of the study. The planner's problem and points have the positions as coordinates."""

    def __init__(self, planner: Planner, ordinary: Thresholds) -> None:
        sweep = planner.problem.sweep
        assert sweep is not None and sweep.sizing is not None
        self.planner, self.problem, self.state = planner, planner.problem, planner.state
        self.sweep, self.sizing, self.ordinary = sweep, sweep.sizing, ordinary
        self.own: SizingState = planner.state.sizing
        self.evaluations = len(self.state.training)

    def plan(self) -> Plan:
        own, state = self.own, self.state
        if own.is_over and not state.answers:  # The budget, the accuracy or the calls are new.
            own.is_over, own.moves = False, 0
            for trial in own.trials:
                trial.answer = None
            self._resume_search()
        if own.is_over:
            return self._close()
        if own.in_hand is not None:
            return self._go_on_with(own.trials[own.in_hand])
        state.responses.refit(self.problem, state.training, self.problem.thresholds[-1])
        if own.section is None:
            return self._search()
        for place, trial in enumerate(own.trials):
            if not self._holds(trial):
                own.in_hand, state.goal = place, trial.goal
                trial.goal.mixture = None
                return Signal.AGAIN
        self._judge()
        return Signal.AGAIN

    def placed(self, plan: Plan) -> Plan:
        """Return the plan with its points in the whole space, and at designs that are allowed."""
        if not isinstance(plan, Request):
            return plan
        points, axes = plan.points.copy(), self.sweep.space.axes
        if points.shape[1] < self.problem.dimension:
            section = self.state.goal.section
            assert section is not None
            points = section.lift(points)
            # A call that repeats another, or steps from it, is made at that call's own position.
            positions = self.state.training.points[list(plan.parents)][:, axes]
            points[: len(positions), axes] = np.clip(positions, *section.span)
        positions, allowed = self.sizing.snapped(points[:, axes]), self.sizing.allowed
        if len(rows := np.flatnonzero(~self.sizing.is_allowed(positions))):
            positions[rows] = allowed[cdist(positions[rows], allowed).argmin(axis=1)]
        points[:, axes] = positions
        along = tuple(cast(Request, self.placed(each)) for each in plan.along)
        return replace(plan, points=points, along=along)

    # The search

    def _new_search(self) -> DesignSearch:
        problem, state = self.problem, self.state
        members, threshold = state.responses.members, problem.thresholds[-1]
        surrogate = Surrogate.of(problem, state.training, members, threshold)
        rng = stream(problem.seed, "sizing", state.rounds, self.own.moves)
        return DesignSearch(problem, surrogate, self.own.knowledge, rng)

    def _search(self) -> Plan:
        """Call where a cheaper design may be hiding, or else put the best design on trial."""
        own, search, planner = self.own, self._new_search(), self.planner
        is_first = own.best is None
        best = search.settle(self._first_position() if own.best is None else own.best)
        hope = self._hope(search, [best.position, *([] if own.hope is None else [own.hope])])
        if is_first or not self._is_worth_calls(search.gain(best, hope)):
            best = self._best_of_all(search, best)
            far = search.hopeful.optima([best.position, *own.rivals])[0]
            hope = self._hope(search, [best.position, far.position])
        own.best, own.hope, own.doubt = best.position, hope.position, search.gain(best, hope)
        if self._is_worth_calls(own.doubt):
            round_ = planner.fit(self.problem.thresholds[-1])
            points = search.telling_calls(hope, round_.size, round_.pending)
            own.searched += len(points)
            stage = f"seeking the cheapest design, which so far costs {best.cost:.5g}"
            stage = "seeking a design that meets the targets" if best.shortfall else stage
            return Request(points, Progress(stage), Purpose.SEARCH)
        if self.state.pending:
            return Signal.WAIT
        own.is_cut_short = self._is_worth_calls(own.doubt, with_any_budget=True)
        if own.trials:  # Their probes are lost in a long move, which must be worth that.
            search.prepare(before := np.array(own.trials[-1].section.position), CLOSE)
            near = search.optimiser.adjusted(before, PULL)
            if self._is_short_move(search, near) and search.gain(near, best) <= LEAST_GAIN / 2:
                best = near
        self._put_on_trial(search, best)
        return Signal.AGAIN

    def _is_worth_calls(self, gain: float, with_any_budget: bool = False) -> bool:
        """Return whether the search is to go on for a design that may be so much better."""
        patience = PATIENCE_PER_VARIABLE * len(self.sizing.scales)
        spent = self.own.searched / (patience + PATIENCE_PER_INPUT * self.problem.dimension)
        can_pay = with_any_budget or self.planner.calls_left > TRIAL_SHARE * self.problem.max_calls
        return can_pay and spent < MOST_PATIENCES and gain > LEAST_GAIN * max(spent, 1) ** 2

    def _first_position(self) -> Array:
        allowed, own = self.sizing.allowed, self.sizing.snapped(np.array([self.sweep.own]))
        return own[0] if self.sizing.is_allowed(own)[0] else allowed[cdist(own, allowed).argmin()]

    def _hope(self, search: DesignSearch, starts: list[Array]) -> Design:
        """Return the best design from these starts that the surrogate's errors may allow."""
        hopeful, start = search.hopeful, starts[0]
        if len(starts) > 1:
            hopeful.prepare(start)
            start = min(
                map(hopeful.optimiser.adjusted, starts), key=lambda each: each.rank
            ).position
        return hopeful.settle(start)

    def _best_of_all(self, search: DesignSearch, best: Design) -> Design:
        """Return the best optimum from many starts, and keep those of nearly the same cost."""
        others = [
            each
            for each in search.optima([best.position, *self.own.rivals])
            if are_distinct(each, best) and search.gain(best, each) > RIVAL_GAIN
        ]
        found = [search.settle(each.position, CLOSE) for each in [best, *others[:MOST_RIVALS]]]
        best = min(found, key=lambda each: each.rank)
        self.own.rivals = [each.position for each in found if are_distinct(each, best)]
        return best

    # The trials

    def _put_on_trial(self, search: DesignSearch, design: Design) -> None:
        """Begin the trials at a design. After a short move, the checks that have passed count."""
        own, section = self.own, search.section(design.position)
        if own.trials and self._is_short_move(search, design):
            lower, upper = zip(own.trials[-1].section.span, section.span, strict=True)
            span = tuple(np.min(lower, axis=0).tolist()), tuple(np.max(upper, axis=0).tolist())
            section = replace(section, span=span)
            for trial in own.trials:
                self._carry(trial, replace(section, limit=trial.section.limit))
        else:
            limits = dict.fromkeys([*(each.limit for each in self.sizing.targets), None])
            own.trials = [Trial(Goal(section=replace(section, limit=each))) for each in limits]
        own.section, own.best, own.tried_at = section, design.position, self.evaluations
        own.is_hopeless = bool(design.shortfall)

    def _is_short_move(self, search: DesignSearch, design: Design) -> bool:
        position = np.array(self.own.trials[-1].section.position)
        if np.abs(position - design.position).max() > SHORT_MOVE:
            return False
        old = search.optimiser.design_at(position).excess
        changes = np.abs(old - design.excess) * np.sqrt(-2 * np.log(search.aims))
        return bool(np.all((changes < NEAR) | (np.maximum(old, design.excess) < -1)))

    def _carry(self, trial: Trial, section: CrossSection) -> None:
        """Move a trial. Only a correction's answer is carried along, since it took many calls."""
        answer, goal, before = trial.answer, trial.goal, trial.section
        goal.section, goal.correction, goal.measured, trial.answer = section, None, None, None
        if answer and answer.is_corrected and not answer.obstacle and not self.problem.life:
            ratio = self._measure(section) / max(self._measure(before), 1e-300)
            probability = answer.probability * ratio
            cov = math.hypot(answer.cov, 0.1 * log_ratio(ratio, 1.0))
            if cov <= self.problem.target:
                interval = lognormal_interval(probability, cov)
                moved = replace(answer, probability=probability, interval=interval, cov=cov)
                trial.answer = trial.figures = moved

    def _measure(self, section: CrossSection) -> float:
        """Return the surrogate's probability in a section. Two sections get like errors."""
        surrogate = surrogate_at(self.problem, self.state, section)
        return measure(surrogate, stream(self.problem.seed, "move"), cov=0.005).probability

    def _holds(self, trial: Trial) -> bool:
        """Return whether a trial has an answer that later calls have not put in doubt."""
        if (answer := trial.answer) is None:
            return False
        if trial.evaluations == self.evaluations or answer.ending in ("lost", "unreached"):
            return True
        if not answer.is_corrected or answer.obstacle:
            return False
        # The surrogate may now be anywhere between its old figure and the corrected one.
        trial.evaluations = self.evaluations
        change = abs(log_ratio(self._measure(trial.section), answer.probability))
        return change <= abs(math.log(answer.correction_factor)) + 3 * answer.cov

    def _planner_at(self, section: CrossSection | None) -> Planner:
        # The checks count their patience from the start of the trials.
        spent = self.evaluations + len(self.state.pending) - self.own.tried_at
        problem = replace(self.problem.at(section), max_calls=self.planner.calls_left + spent)
        if not problem.life:
            problem = replace(problem, accuracy=TRIAL_ACCURACY * problem.target)
        return replace(self.planner, problem=problem)

    def _go_on_with(self, trial: Trial) -> Plan:
        """Take one step of a trial, and give it up if its design turns out to be far off."""
        own, state = self.own, self.state
        trial.goal = state.goal
        planner = self._planner_at(trial.goal.section)
        target = self._target_of(trial)
        step = self._spare(planner, target) if trial is not own.trials[-1] else None
        if isinstance(step, Answer):
            state.answers = [step]
        plan = self.ordinary.plan(planner) if step is None else step
        if state.answers:
            trial.answer, trial.evaluations = state.answers[0], self.evaluations
            trial.figures = self.ordinary.headline(planner.problem, state)
            trial.goal.correction = None
            state.answers, state.goal, own.in_hand = [], Goal(), None
            return Signal.AGAIN
        assert not isinstance(plan, Answer)
        if isinstance(plan, Request) and self._is_far_off(plan, target):
            if state.pending:
                return Signal.WAIT
            own.moves += 1
            self._resume_search()
            return Signal.AGAIN
        if isinstance(plan, Request) and (limit := trial.section.limit) is not None:
            stage = f"{plan.progress.stage} for {self.problem.event.limits[limit]}"
            return replace(plan, progress=Progress(stage))  # Its estimate is not the event's.
        return plan

    def _target_of(self, trial: Trial) -> float | None:
        own = (each for each in self.sizing.targets if each.limit == trial.section.limit)
        return next((each.probability for each in own), None)

    def _spare(self, planner: Planner, target: float | None) -> Plan | Answer | None:
        """Return the probes or the answer of a limit that is surely well below its target."""
        if target is None or self.state.goal.correction:
            return None
        view, review = planner.assess(planner.fit(self.problem.thresholds[-1]))
        answer, level = rough_answer(view, self.problem.target), target / SPARED
        if answer.interval[1] < level and not is_doubted(view, review):
            step = confirm_side(planner, view, replace(answer, interval=(0.0, level)), level)
        else:
            step = planner.act(view, review)
        return step.answer if isinstance(step, GoalEnd) else step

    def _is_far_off(self, request: Request, target: float | None) -> bool:
        """Return whether a trial's calls so far may have moved the optimum far.

        They have if the probability is far above its target. They may have if the surrogate needed
        refining, and that is best found out before the probes, which hold only at one design.
        """
        found, own = request.progress, self.own
        if own.is_hopeless or self.evaluations == own.tried_at or not self._may_move:
            return False
        purposes = {each.purpose for each in self.state.training.origins[own.tried_at :]}
        if request.purpose == Purpose.PROBE and purposes == {Purpose.REFINEMENT}:
            return len(request.points) > FEW_PROBES
        if target is None or found.level_probability is None or found.cov is None:
            return False
        is_known = found.cov < self.planner.settings.roughly_known
        return is_known and log_ratio(found.level_probability, target) > NEAR

    @property
    def _may_move(self) -> bool:
        return self.own.moves < MOST_MOVES and self.planner.calls_left > 0

    def _resume_search(self) -> None:
        for trial in self.own.trials:
            trial.goal.correction = None
        self.own.section, self.own.in_hand, self.state.goal = None, None, Goal()

    def _judge(self) -> None:
        """Accept the design, or else adjust it to the probabilities that its trials have given."""
        own, state = self.own, self.state
        answers = [cast(Answer, trial.figures) for trial in own.trials]
        obstacles = [each.obstacle for each in answers if each.obstacle]
        if self._may_move and not obstacles:
            search, position = self._new_search(), cast(Array, own.best)
            better = self._adjusted(search, answers[: len(search.targets)])
            near = better or search.optimiser.design_at(position)
            # The trials' calls may have shown that the search was too sure of the other designs.
            hope = self._hope(search, [position])
            is_open = self._is_worth_calls(search.gain(near, hope) / DOUBT_AFTER_TRIALS)
            if better or is_open:
                own.moves += 1
                if is_open or near.shortfall or not self._is_short_move(search, near):
                    self._resume_search()
                else:
                    self._put_on_trial(search, near)
                return
        answer = cast(Answer, own.trials[-1].answer)
        for obstacle in [*obstacles, *([OUT_OF_CALLS] if own.is_cut_short else [])]:
            answer = answer.stopped_by(obstacle)
        state.answers, state.goal, own.is_over = [answer], Goal(section=own.section), True
        state.progress = Progress("done", answers[-1].probability, answers[-1].cov)

    def _adjusted(self, search: DesignSearch, answers: list[Answer]) -> Design | None:
        """Return a nearby design that suits the trials' answers, unless the present one does."""
        position = cast(Array, self.own.best)
        search.calibrate(
            position, [each.probability if each.interval[0] else None for each in answers]
        )
        here, there = (
            search.optimiser.design_at(position),
            search.optimiser.adjusted(position, PULL),
        )
        pairs = zip(answers, search.targets, strict=True)
        misses = np.array([log_ratio(own.probability, target.probability) for own, target in pairs])
        if misses.max() > 0:
            is_safest = self.own.is_hopeless and search.gain(here, there) <= LEAST_GAIN
            return None if is_safest else there
        is_wasteful = (there.excess > -MET) & (misses < -FAR_BELOW * self.problem.target)
        gain = search.gain(replace(here, excess=there.excess), there)
        return there if not there.shortfall and (is_wasteful.any() or gain > LEAST_GAIN) else None

    def _close(self) -> Plan:
        """Make the checks that follow the event's answer."""
        plan = self.ordinary.plan(self._planner_at(self.own.section))
        if not self.state.answers:  # One of them has undone it, but the design may well stand.
            self.own.is_over = False
            self.own.trials[-1] = Trial(Goal(section=self.own.section))
        return plan
