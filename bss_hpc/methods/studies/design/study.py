"""Takes the planner from one position to the next, on one surrogate that spans them all.

Without a target, each row of the curve is worked to the accuracy. With one, only the main row is,
and it moves as the estimate changes. The other rows are only put on their side of the target. At
the end, every answer must hold on the last surrogate.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from bss_hpc.core.estimates import Progress
from bss_hpc.core.intervals import lognormal_interval
from bss_hpc.core.problem import Problem
from bss_hpc.core.sweep import END, CrossSection
from bss_hpc.integration.correction import LEAST_CALLS
from bss_hpc.learning.answer import Answer
from bss_hpc.learning.checks.check import NeedsCalls, Review
from bss_hpc.learning.checks.headway import Headway
from bss_hpc.learning.checks.probes import WideProbes, is_surprising
from bss_hpc.learning.checks.unexpected_failures import UnexpectedFailures
from bss_hpc.learning.estimate import total_cov
from bss_hpc.learning.planner import GoalEnd, Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import Goal, LearnerState
from bss_hpc.learning.views import GoalView
from bss_hpc.methods.studies.design.conclusion import conclude_curve
from bss_hpc.methods.studies.design.roots import (
    FAR,
    NEAR,
    ROOT_TOLERANCE,
    SLOPE_ERROR,
    change_along_range,
    nearest_root,
    section_at,
)
from bss_hpc.methods.studies.design.rows import (
    FINEST_GAP,
    JUMP_WIDTH,
    NEGLIGIBLE_PROBABILITY,
    CurveRow,
    CurveState,
    is_at,
    log_ratio,
)
from bss_hpc.methods.studies.design.schedule import COMMON, Schedule
from bss_hpc.methods.studies.findings import Conclusion
from bss_hpc.methods.studies.sides import (
    confirm_side,
    has_unexpected_failures,
    is_doubted,
    rough_answer,
)
from bss_hpc.methods.studies.thresholds import Thresholds

CLOSE = 0.1  # The main row stays where it is within this distance from the target, in ln p.
MOST_MOVES = 4  # of the main row between two calls
MAIN_SHARE = 0.95  # The main row has this share of the accuracy. The rest is left for that step.
SIDE_ACCURACY = 0.2  # of a row that need only be put on its side of the target
DEEPER = 10  # A row needs its own probes if it is so many times rarer than its probed neighbours.
FEW_CONFIRMATIONS = 1  # at a row other than the main one, beside its call in the event


class DesignStudy(Thresholds):
    """Gives the curve, and the design value that meets a target.

    The method's search is not run, since it is made for one fixed event.
    """

    def plan(self, planner: Planner) -> Plan:
        planner.state.study = planner.state.study or CurveState()
        work = _Work(planner)
        return work.placed(planner.prepare() or work.plan())

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        return conclude_curve(problem, state) if state.answers else super().conclude(problem, state)


class _Work:
    """One plan of the study. The planner's problem and points have the position as a coordinate."""

    def __init__(self, planner: Planner) -> None:
        assert planner.problem.sweep is not None
        self.planner, self.problem, self.state = planner, planner.problem, planner.state
        self.sweep, self.target = planner.problem.sweep, planner.problem.sweep.target
        self.curve: CurveState = planner.state.study
        self.schedule = Schedule(
            self.problem, self.sweep, self.state, self.curve, planner.calls_left
        )

    def plan(self) -> Plan:
        state, curve = self.state, self.curve
        if curve.is_over and not state.answers:  # The budget, the accuracy or the calls are new.
            curve.rows = [row for row in curve.rows if row.answer.ending == "converged"]
            curve.is_over, curve.attempts = False, 0
        if not curve.is_over and state.goal.section is None:
            state.responses.refit(self.problem, state.training, self.problem.thresholds[-1])
            self._begin_next_row()
        planner = self._planner_of_section()
        if curve.is_over:
            return planner.close()
        round_ = planner.fit(self.problem.thresholds[-1])
        if state.goal.correction:
            step = planner.pursue(round_)
        else:
            view, review = planner.assess(round_)
            steer = self._follow_target if self._is_main else self._settle_side
            step = steer(planner, view, review) or planner.act(view, review)
        if isinstance(step, GoalEnd):
            self._accept(step)
            return Signal.AGAIN
        return step

    def placed(self, plan: Plan) -> Plan:
        """Return the plan with its points in the whole space, and a stage that says where."""
        if not isinstance(plan, Request):
            return plan
        points, progress, space = plan.points.copy(), plan.progress, self.sweep.space
        if points.shape[1] < self.problem.dimension:
            section = self._section
            points = section.lift_beside(points, self.state.training.points[list(plan.parents)])
            stage = f"{progress.stage} at {space.name} = {space.value(section.position):.5g}"
            progress = replace(progress, stage=stage)
            progress = progress if self._is_main else replace(progress, estimate=None, cov=None)
        points[:, space.axis] = np.clip(points[:, space.axis], -END, END)
        along = tuple(cast(Request, self.placed(each)) for each in plan.along)
        return replace(plan, points=points, progress=progress, along=along)

    @property
    def _section(self) -> CrossSection:
        """Return the section of the row in hand, or at the end that of the main row."""
        assert self.state.goal.section is not None
        return self.state.goal.section

    @property
    def _is_main(self) -> bool:
        return self.curve.main is not None and is_at(self._section.position, self.curve.main)

    def _begin_next_row(self) -> None:
        """Take the next row in hand, or hand in the answers if none is left."""
        state, curve = self.state, self.curve
        if (position := self.schedule.advance()) is not None:
            curve.began_at = len(state.training)
            # With all that is known by now, a later row may need fewer calls than a correction.
            earliest = curve.began_at + LEAST_CALLS if curve.rows else 0
            section = section_at(self.problem, position)
            state.goal = Goal(section=section, no_correction_before=earliest)
            return
        main = curve.row(curve.main)
        assert main is not None
        others = (row for row in curve.rows if row is not main)
        owed = [row.answer for row in others if row.is_exact or row.answer.obstacle]
        state.answers, state.goal = [main.answer, *owed], Goal(section=main.section)
        found, curve.is_over = main.answer, True
        state.progress = Progress("done", found.probability, found.cov, found.threshold)

    def _planner_of_section(self) -> Planner:
        """Return the planner of the row in hand, with the accuracy and the checks that it needs."""
        state, curve, target, settings = self.state, self.curve, self.target, self.planner.settings
        # A surrogate that is lost at one row would spend as many calls again at each of the others.
        is_lost = any(row.answer.ending == "lost" for row in curve.rows)
        calls_left = 0 if is_lost and not curve.is_over else self.planner.calls_left
        # The checks count their patience from the start of this row.
        spent = len(state.training) + len(state.pending) - curve.began_at
        problem = replace(self.problem.at(self._section), max_calls=calls_left + spent)
        if not self._is_main:
            above = min(self._probed_by_neighbours(), COMMON if target is None else math.e * target)
            settings = replace(settings, confirmations=FEW_CONFIRMATIONS, probed_above=above)
        if target is not None and self._is_main:
            problem = replace(problem, accuracy=MAIN_SHARE * problem.target)
        elif target is not None:
            options = {**problem.options, "correction": False}
            problem = replace(problem, accuracy=max(SIDE_ACCURACY, problem.target), options=options)
        return replace(self.planner, problem=problem, settings=settings, calls_left=calls_left)

    def _probed_by_neighbours(self) -> float:
        """Return the probability above which the probes of the rows on both sides will do here.

        A missed region that is flat-sided in the position too matters most at one of those two.
        """
        probed = [(row.position, row.probed_for) for row in self.curve.in_order if row.probed_for]
        left = [each for position, each in probed if position < self._section.position]
        right = [each for position, each in probed if position > self._section.position]
        if not left or not right or self.curve.is_surprised:
            return math.inf
        return min(left[-1], right[0]) / DEEPER

    def _follow_target(self, _: Planner, view: GoalView, review: Review) -> Plan | None:
        """Move the main row towards the target, if the estimate there is too far from it."""
        target, integral, here = self.target, view.integral, self._section.position
        if target is None or (has_unexpected_failures(view) and isinstance(review, NeedsCalls)):
            return None
        miss = log_ratio(integral.probability, target)
        lower, upper = lognormal_interval(integral.probability, total_cov(view, integral))
        if abs(miss) <= (NEAR if lower < target < upper else CLOSE) or not self._may_move:
            return None
        if abs(miss) <= FAR:
            change = change_along_range(self.problem, view.surrogate, integral)
            position = nearest_root(lambda at: miss + change(at), here)
        else:
            position = self.schedule.rough_curve.aim(here, integral.probability)
        if position is None or is_at(position, here):
            return None
        if abs(position - here) < JUMP_WIDTH and miss < 0:  # It is on the safe side of a jump.
            return None
        if self.state.pending:
            return Signal.WAIT
        self._move(position, keeps_checks=abs(miss) <= NEAR)
        return Signal.AGAIN

    @property
    def _may_move(self) -> bool:
        return self.curve.moved_at < len(self.state.training) or self.curve.moves < MOST_MOVES

    def _move(self, position: float, keeps_checks: bool) -> None:
        """Move the main row. After a long move, the checks that it has passed are made again."""
        curve, goal, evaluations = self.curve, self.state.goal, len(self.state.training)
        curve.moves = curve.moves + 1 if curve.moved_at == evaluations else 1
        curve.moved_at, curve.main = evaluations, position
        curve.is_surprised |= bool(UnexpectedFailures.of(goal.notes).failures)
        if keeps_checks:
            goal.section, goal.correction, goal.measured = self._stretched_to(position), None, None
            return
        notes = {
            WideProbes.name: {"is_surprised": WideProbes.of(goal.notes).is_surprised},
            Headway.name: vars(Headway.of(goal.notes)),
        }
        self.state.goal = Goal(section=section_at(self.problem, position), notes=notes)

    def _stretched_to(self, position: float) -> CrossSection:
        """Return the section at a nearby position, in which the present one's calls still count."""
        low, high = self._section.span
        span = min(low, position), max(high, position)
        return replace(self._section, position=position, span=span)

    def _settle_side(
        self, planner: Planner, view: GoalView, review: Review
    ) -> Plan | GoalEnd | None:
        """End a row early if it is surely on one side of the target, or surely negligible."""
        target, answer = self.target, rough_answer(view, self.problem.target)
        level, (lower, upper) = target or NEGLIGIBLE_PROBABILITY, answer.interval
        # Right beside a root the side does not matter, and the root's probes serve here too.
        is_beside_root = any(
            row.is_root and abs(row.position - self._section.position) < FINEST_GAP
            for row in self.curve.rows
        )
        is_decided = is_beside_root or upper < level or lower > (target or 1)
        if is_doubted(view, review) or not is_decided:
            return None
        is_probed = is_beside_root or (upper < level and self._probed_by_neighbours() > level)
        if upper < min(level, NEGLIGIBLE_PROBABILITY):
            answer = replace(answer, interval=(0.0, NEGLIGIBLE_PROBABILITY))
        step = confirm_side(
            planner, view, answer, level if is_probed and not is_beside_root else None
        )
        if not isinstance(step, Answer):
            return step
        self._add_row(step, is_exact=False, probed_for=level if is_probed else None)
        return Signal.AGAIN

    def _accept(self, end: GoalEnd) -> None:
        """Add a row with the goal's answer. The main row first steps onto the target."""
        answer, view, target, here = end.answer, end.view, self.target, self._section.position
        self.curve.is_surprised |= is_surprising(view)
        is_probed = not WideProbes.of(view.notes).is_spared(view)
        is_exact, is_jump, root = target is None or self._is_main, False, None
        miss = log_ratio(answer.probability, target) if target else math.inf
        if self._is_main and abs(miss) <= FAR:
            change = change_along_range(self.problem, view.surrogate, end.integral)
            root = nearest_root(lambda at: miss + change(at), here)
        if root is not None and abs(miss + change(root)) > 2 * ROOT_TOLERANCE:
            is_jump, root = miss < 0 and abs(root - here) < JUMP_WIDTH, None
        if root is not None:
            cov = math.hypot(answer.cov, SLOPE_ERROR * miss)
            is_too_far = answer.ending == "converged" and cov > self.problem.target
            if is_too_far and self._may_move:
                self._move(root, keeps_checks=abs(miss) <= NEAR)
                return
            if is_too_far:
                root = None
            else:
                probability = answer.probability * math.exp(change(root))
                interval = lognormal_interval(probability, cov) if cov < math.inf else (0.0, 1.0)
                answer = replace(answer, probability=probability, interval=interval, cov=cov)
                self.state.goal.section, self.curve.main = self._stretched_to(root), root
        row = self._add_row(answer, is_exact, answer.probability if is_probed else None)
        row.is_root, row.is_jump = root is not None, is_jump

    def _add_row(self, answer: Answer, is_exact: bool, probed_for: float | None) -> CurveRow:
        row = CurveRow(self._section, answer, is_exact, probed_for, len(self.state.training))
        others = [each for each in self.curve.rows if not is_at(each.position, row.position)]
        self.curve.rows, self.state.goal = [*others, row], Goal()
        return row
