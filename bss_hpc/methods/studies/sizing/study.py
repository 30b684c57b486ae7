"""Searches for the cheapest design, and then puts it on trial.

The search calls only where a cheaper design may yet meet the targets. A trial is an ordinary run at
the best design, for one limit or for the event. If a trial gives another probability than the
search expected, the design is adjusted, or the search goes on.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem
from bss_hpc.learning.answer import OUT_OF_CALLS, Answer
from bss_hpc.learning.planner import Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import Goal, LearnerState
from bss_hpc.methods.studies.design.rows import log_ratio
from bss_hpc.methods.studies.findings import Conclusion
from bss_hpc.methods.studies.sizing.conclusion import conclude_sizing
from bss_hpc.methods.studies.sizing.optimiser import MET, Design
from bss_hpc.methods.studies.sizing.search import CLOSE, DesignSearch
from bss_hpc.methods.studies.sizing.seeking import LEAST_GAIN, Seeking
from bss_hpc.methods.studies.sizing.state import SizingState
from bss_hpc.methods.studies.sizing.trials import Trials
from bss_hpc.methods.studies.thresholds import Thresholds

DOUBT_AFTER_TRIALS = 1.5  # New trials cost many calls, so they need this much more to gain.
PULL = 0.3  # It keeps an adjustment from sliding along a target for next to no gain.
FAR_BELOW = 2.5  # A design is adjusted if an active target is missed by so many accuracies.


class SizingStudy(Thresholds):
    """Gives the cheapest design that has passed the checks of an `ordinary` study."""

    def __init__(self, ordinary: Thresholds) -> None:
        self.ordinary = ordinary

    def plan(self, planner: Planner) -> Plan:
        state = planner.state
        state.sizing, state.search = state.sizing or SizingState(), None
        work = _SizingPlan(planner, self.ordinary)
        return work.placed(planner.prepare() or work.plan())

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        return self.ordinary.is_too_coarse(problem, state)

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        if not state.answers:
            return super().conclude(problem, state)
        at_design = self.ordinary.conclude(problem.at(state.sizing.section), state)
        return conclude_sizing(problem, state, at_design)


class _SizingPlan:
    """One plan of the study. The planner's problem and points have the positions as coordinates."""

    def __init__(self, planner: Planner, ordinary: Thresholds) -> None:
        sweep = planner.problem.sweep
        assert sweep is not None and sweep.sizing is not None
        self.planner, self.problem, self.state = planner, planner.problem, planner.state
        self.sweep, self.sizing, self.trials = sweep, sweep.sizing, Trials(planner, ordinary)
        self.own: SizingState = planner.state.sizing

    def plan(self) -> Plan:
        own, state = self.own, self.state
        if own.is_over and not state.answers:  # The budget, the accuracy or the calls are new.
            own.is_over, own.moves = False, 0
            for trial in own.trials:
                trial.answer = None
            self.trials.give_up()
        if own.is_over:
            return self.trials.close()
        if own.in_hand is not None:
            return self.trials.go_on_with(own.trials[own.in_hand])
        state.responses.refit(self.problem, state.training, self.problem.thresholds[-1])
        if own.section is None:
            return self._search()
        for place, trial in enumerate(own.trials):
            if not self.trials.holds(trial):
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
            points = section.lift_beside(points, self.state.training.points[list(plan.parents)])
        positions, allowed = self.sizing.snapped(points[:, axes]), self.sizing.allowed
        if len(rows := np.flatnonzero(~self.sizing.is_allowed(positions))):
            positions[rows] = allowed[cdist(positions[rows], allowed).argmin(axis=1)]
        points[:, axes] = positions
        along = tuple(cast(Request, self.placed(each)) for each in plan.along)
        return replace(plan, points=points, along=along)

    def _search(self) -> Plan:
        """Go on with the search, or else put its best design on trial."""
        seeking = Seeking(self.planner)
        if isinstance(best := seeking.step(), Request):
            return best
        if self.state.pending:
            return Signal.WAIT
        search, own = seeking.search, self.own
        if own.trials:  # Their probes are lost in a long move, which must be worth that.
            search.prepare(before := np.array(own.trials[-1].section.position), CLOSE)
            near = search.optimiser.adjusted(before, PULL)
            if (
                self.trials.is_short_move(search, near)
                and search.gain(near, best) <= LEAST_GAIN / 2
            ):
                best = near
        self.trials.begin(search, best)
        return Signal.AGAIN

    def _judge(self) -> None:
        """Accept the design, or else adjust it to the probabilities that its trials have given."""
        own, state = self.own, self.state
        answers = [cast(Answer, trial.figures) for trial in own.trials]
        obstacles = [each.obstacle for each in answers if each.obstacle]
        if self.trials.may_move and not obstacles:
            seeking, position = Seeking(self.planner), cast(Array, own.best)
            search = seeking.search
            better = self._adjusted(search, answers[: len(search.targets)])
            near = better or search.optimiser.design_at(position)
            # The trials' calls may have shown that the search was too sure of the other designs.
            hope = seeking.hope([position])
            is_open = seeking.is_worth_calls(search.gain(near, hope) / DOUBT_AFTER_TRIALS)
            if better or is_open:
                own.moves += 1
                if is_open or near.shortfall or not self.trials.is_short_move(search, near):
                    self.trials.give_up()
                else:
                    self.trials.begin(search, near)
                return
        answer = cast(Answer, own.trials[-1].answer)
        for obstacle in [*obstacles, *([OUT_OF_CALLS] if own.is_cut_short else [])]:
            answer = answer.stopped_by(obstacle)
        state.answers, state.goal, own.is_over = [answer], Goal(section=own.section), True
        state.progress = Progress("done", answers[-1].probability, answers[-1].cov)

    def _adjusted(self, search: DesignSearch, answers: list[Answer]) -> Design | None:
        """Return a nearby design that suits the trials' answers, unless the present one does."""
        position = cast(Array, self.own.best)
        known = [each.probability if each.interval[0] else None for each in answers]
        search.calibrate(position, known)
        here = search.optimiser.design_at(position)
        there = search.optimiser.adjusted(position, PULL)
        pairs = zip(answers, search.targets, strict=True)
        misses = np.array([log_ratio(own.probability, target.probability) for own, target in pairs])
        if misses.max() > 0:
            is_safest = self.own.is_hopeless and search.gain(here, there) <= LEAST_GAIN
            return None if is_safest else there
        is_active = (there.excess > -MET) & np.array([each is not None for each in known])
        is_wasteful = is_active & (misses < -FAR_BELOW * self.problem.target)
        gain = search.gain(replace(here, excess=there.excess), there)
        return there if not there.shortfall and (is_wasteful.any() or gain > LEAST_GAIN) else None
