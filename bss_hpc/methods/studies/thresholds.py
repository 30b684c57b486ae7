"""The study of a probability for each of some thresholds, or of a quantile."""

from dataclasses import replace

import numpy as np

from bss_hpc.core.estimates import Progress
from bss_hpc.core.problem import Problem
from bss_hpc.learning.answer import Answer, Obstacle
from bss_hpc.learning.planner import GoalEnd, Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.state import Goal, LearnerState
from bss_hpc.learning.views import Round
from bss_hpc.methods.studies.conclusion import conclude
from bss_hpc.methods.studies.findings import Conclusion

FIRST_QUANTILE = 0.9  # This quantile of the outputs stands for one that is not yet estimated.


class Thresholds:
    """Runs the method's search, and then pursues one goal for each threshold, the rarest first.

    The other studies extend this one.
    """

    def plan(self, planner: Planner) -> Plan:
        """Return what the run is to do next."""
        problem, state = planner.problem, planner.state
        if plan := planner.prepare():
            return plan
        if len(state.answers) >= max(len(problem.thresholds), 1):
            return planner.close()
        round_ = planner.fit(_threshold(problem, state))
        step = (
            planner.finish_first_design(round_)
            or _search(planner, round_)
            or planner.pursue(round_)
        )
        if isinstance(step, GoalEnd):
            _accept(problem, state, step.answer)
            return Signal.AGAIN
        return step

    def is_too_coarse(self, problem: Problem, state: LearnerState) -> bool:
        """Return whether a converged answer misses the accuracy, which may have been made finer."""
        return any(one.ending == "converged" and one.cov > problem.target for one in state.answers)

    def headline(self, problem: Problem, state: LearnerState) -> Answer:
        """Return the answer with the probability that the result will give, at little cost."""
        return state.answers[0]

    def conclude(self, problem: Problem, state: LearnerState) -> Conclusion:
        """Return the figures and findings of a finished run. It makes no call."""
        return conclude(problem, state)


def _threshold(problem: Problem, state: LearnerState) -> float:
    """Return the rarest threshold that has no answer, or the latest estimate of the quantile."""
    if problem.thresholds:
        return problem.thresholds[-1 - len(state.answers)]
    if state.progress.level is not None:
        return state.progress.level
    return float(np.quantile(state.training.values, FIRST_QUANTILE))


def _search(planner: Planner, round_: Round) -> Plan | GoalEnd | None:
    """Return the next step of the method's own search, or None once that search is over."""
    state, surrogate = planner.state, round_.surrogate
    if state.search is None or not planner.calls_left or state.goal.correction:
        return None
    if surrogate.has_plateau or surrogate.tells_only_signs:  # There are no levels to climb.
        state.search = None
        return None
    # The search sees the Gaussian process's own deviations, as the published algorithms do.
    plain = replace(round_, surrogate=surrogate.uncalibrated())
    found = planner.search.propose(state.search, plain)
    if isinstance(found, Request):
        # Its probabilities are not shown, since so early they can be out by orders of magnitude.
        return replace(found, progress=Progress(found.progress.stage, level=found.progress.level))
    if found.trouble and state.pending:
        return Signal.WAIT
    state.search, state.details = None, found.details
    if found.trouble is None:
        return None
    view, _ = planner.assess(round_)
    return planner.act(view, Obstacle("lost", found.trouble, advises_sampling=False))


def _accept(problem: Problem, state: LearnerState, answer: Answer) -> None:
    if not state.answers:
        estimate = answer.probability if problem.thresholds else answer.threshold
        state.progress = Progress("done", estimate, answer.cov, answer.threshold)
    state.answers.append(answer)
    state.goal = Goal()
