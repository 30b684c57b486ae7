"""The ordinary runs at the design in hand, and what becomes of them when that design moves."""

import math
from dataclasses import replace

import numpy as np

from bss_hpc.core.estimates import Progress
from bss_hpc.core.intervals import lognormal_interval
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.coverage import measure
from bss_hpc.learning.answer import Answer
from bss_hpc.learning.planner import GoalEnd, Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import Goal
from bss_hpc.methods.studies.design.roots import NEAR, SLOPE_ERROR, surrogate_at
from bss_hpc.methods.studies.design.rows import log_ratio, still_holds
from bss_hpc.methods.studies.sides import confirm_side, is_doubted, rough_answer
from bss_hpc.methods.studies.sizing.optimiser import Design
from bss_hpc.methods.studies.sizing.search import DesignSearch
from bss_hpc.methods.studies.sizing.state import SizingState, SizingTrial
from bss_hpc.methods.studies.thresholds import Thresholds
from bss_hpc.surrogate.origins import Purpose

SHORT_MOVE = 0.3  # in positions; the calls and checks of a design hold after a shorter move
MOST_MOVES = 16
FEW_PROBES = 3  # So few are cheaper to lose than another search is to make.
SPARED = 3  # A limit needs no accurate figure if it is surely so many times below its target.
TRIAL_ACCURACY = 0.95  # The rest of the accuracy is left for carrying a correction along a move.


class Trials:
    """Has the `ordinary` study make each trial, for one plan."""

    def __init__(self, planner: Planner, ordinary: Thresholds) -> None:
        sweep = planner.problem.sweep
        assert sweep is not None and sweep.sizing is not None
        self.planner, self.problem, self.state = planner, planner.problem, planner.state
        self.sizing, self.ordinary = sweep.sizing, ordinary
        self.own: SizingState = planner.state.sizing
        self.evaluations = len(self.state.training)

    def begin(self, search: DesignSearch, design: Design) -> None:
        """Begin the trials at a design. After a short move, the checks that have passed count."""
        own, section = self.own, search.section(design.position)
        if own.trials and self.is_short_move(search, design):
            lower, upper = zip(own.trials[-1].section.span, section.span, strict=True)
            span = tuple(np.min(lower, axis=0).tolist()), tuple(np.max(upper, axis=0).tolist())
            section = replace(section, span=span)
            for trial in own.trials:
                self._carry(trial, replace(section, limit=trial.section.limit))
        else:
            limits = dict.fromkeys([*(each.limit for each in self.sizing.targets), None])
            own.trials = [
                SizingTrial(Goal(section=replace(section, limit=each))) for each in limits
            ]
        own.section, own.best, own.tried_at = section, design.position, self.evaluations
        own.is_hopeless = bool(design.shortfall)

    def go_on_with(self, trial: SizingTrial) -> Plan:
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
            state.goal.correction = None  # It may count on these calls.
            if state.pending:
                return Signal.WAIT
            own.moves += 1
            self.give_up()
            return Signal.AGAIN
        if isinstance(plan, Request) and (limit := trial.section.limit) is not None:
            stage = f"{plan.progress.stage} for {self.problem.event.limits[limit]}"
            return replace(plan, progress=Progress(stage))  # Its estimate is not the event's.
        return plan

    def holds(self, trial: SizingTrial) -> bool:
        """Return whether a trial has an answer that later calls have not put in doubt."""
        if (answer := trial.answer) is None:
            return False
        if trial.evaluations == self.evaluations or answer.ending in ("lost", "unreached"):
            return True
        if not answer.is_corrected or answer.obstacle:
            return False
        trial.evaluations = self.evaluations
        return still_holds(answer, self._measure(trial.section))

    def close(self) -> Plan:
        """Make the checks that follow the event's answer."""
        plan = self.ordinary.plan(self._planner_at(self.own.section))
        if not self.state.answers:  # One of them has undone it, but the design may well stand.
            self.own.is_over = False
            self.own.trials[-1] = SizingTrial(Goal(section=self.own.section))
        return plan

    def give_up(self) -> None:
        """Hand back to the search. The trials are kept, since its next design may be near."""
        for trial in self.own.trials:
            trial.goal.correction = None
        self.own.section, self.own.in_hand, self.state.goal = None, None, Goal()

    @property
    def may_move(self) -> bool:
        return self.own.moves < MOST_MOVES and self.planner.calls_left > 0

    def is_short_move(self, search: DesignSearch, design: Design) -> bool:
        """Return whether the calls that count for the trials would also count at this design."""
        before = self.own.trials[-1].section
        position, ends = np.array(before.position), np.array(before.span)
        is_seen = np.ptp(search.section(position).span, axis=0) == 0
        if np.abs(np.where(is_seen, ends, position) - design.position).max() > SHORT_MOVE:
            return False
        old = search.optimiser.design_at(position).excess
        changes = np.abs(old - design.excess) * np.sqrt(-2 * np.log(search.aims))
        return bool(np.all((changes < NEAR) | (np.maximum(old, design.excess) < -1)))

    def _carry(self, trial: SizingTrial, section: CrossSection) -> None:
        """Move a trial. Only a correction's answer is carried along, since it took many calls."""
        answer, goal, before = trial.answer, trial.goal, trial.section
        goal.section, goal.correction, goal.measured, trial.answer = section, None, None, None
        if answer and answer.is_corrected and not answer.obstacle and not self.problem.life:
            ratio = self._measure(section) / max(self._measure(before), 1e-300)
            probability = answer.probability * ratio
            cov = math.hypot(answer.cov, SLOPE_ERROR * log_ratio(ratio, 1.0))
            if cov <= self.problem.target:
                interval = lognormal_interval(probability, cov)
                moved = replace(answer, probability=probability, interval=interval, cov=cov)
                trial.answer = trial.figures = moved

    def _measure(self, section: CrossSection) -> float:
        """Return the surrogate's probability in a section. Two sections get like errors."""
        surrogate = surrogate_at(self.problem, self.state, section)
        return measure(surrogate, stream(self.problem.seed, "move"), cov=0.005).probability

    def _planner_at(self, section: CrossSection | None) -> Planner:
        # The checks count their patience from the start of the trials.
        spent = self.evaluations + len(self.state.pending) - self.own.tried_at
        problem = replace(self.problem.at(section), max_calls=self.planner.calls_left + spent)
        if not problem.life:
            problem = replace(problem, accuracy=TRIAL_ACCURACY * problem.target)
        return replace(self.planner, problem=problem)

    def _target_of(self, trial: SizingTrial) -> float | None:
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
        if own.is_hopeless or self.evaluations == own.tried_at or not self.may_move:
            return False
        purposes = {each.purpose for each in self.state.training.origins[own.tried_at :]}
        if request.purpose == Purpose.PROBE and purposes == {Purpose.REFINEMENT}:
            return len(request.points) > FEW_PROBES
        if target is None or found.level_probability is None or found.cov is None:
            return False
        is_known = found.cov < self.planner.settings.roughly_known
        return is_known and log_ratio(found.level_probability, target) > NEAR
