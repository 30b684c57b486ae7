"""Shows with few calls that a probability lies below a level, where its value is not wanted."""

import math
from dataclasses import replace

from bss_hpc.core.intervals import lognormal_interval
from bss_hpc.learning.answer import OUT_OF_CALLS, Answer, Obstacle
from bss_hpc.learning.checks.check import Passed, Review
from bss_hpc.learning.checks.limit_probes import LimitProbes
from bss_hpc.learning.checks.probes import WideProbes, owed_probes
from bss_hpc.learning.checks.unexpected_failures import UnexpectedFailures
from bss_hpc.learning.planner import GoalEnd, Planner
from bss_hpc.learning.plans import Plan, Request, Signal
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.origins import Purpose

MARKOV = 20  # A probability passes this multiple of its mean once in twenty times at most.
UNSURE = 0.5  # With more misclassified, the probability is mostly the surrogate's uncertainty.


def has_unexpected_failures(view: GoalView) -> bool:
    """Return whether a call has failed where the surrogate predicted safety."""
    return bool(UnexpectedFailures.of(view.notes).failures)


def is_doubted(view: GoalView, review: Review) -> bool:
    """Return whether a check has found a reason not to take the surrogate's word."""
    has_cause = isinstance(review, Obstacle) and bool(review.cause)
    return has_cause or has_unexpected_failures(view)


def rough_answer(view: GoalView, accuracy: float) -> Answer:
    """Return the surrogate's answer. No call tests it, so its error is at least the accuracy."""
    integral = view.integral
    unsure, probability = integral.misclassified_fraction, integral.probability
    cov = math.hypot(integral.model_cov, integral.sampling_cov, unsure, accuracy)
    lower, upper = lognormal_interval(probability, cov)
    return Answer(
        threshold=view.threshold,
        probability=probability,
        interval=(lower if unsure < UNSURE else 0.0, min(upper, MARKOV * probability)),
        cov=cov,
        obstacle=None,
        details={},
        power=WideProbes.POWER,
    )


def confirm_side(
    planner: Planner, view: GoalView, answer: Answer, level: float | None
) -> Plan | GoalEnd | Answer:
    """Return the probes for a missed region as likely as `level`, if any, and then the answer."""
    points, power = view.pending[:0], answer.power
    if level is not None:
        points, power = owed_probes(view, level, share=1.0, power=power)
        if not len(points) and not view.is_probing:
            points = LimitProbes().owed(view, level)
    if len(points) and view.calls_left:
        progress = view.progress(Purpose.PROBE, view.integral.level, answer.probability, answer.cov)
        return Request(points, progress, Purpose.PROBE)
    if planner.state.pending:
        return Signal.WAIT
    if not isinstance(last := planner.review_before_answer(view), Passed):
        return planner.act(view, last)
    return replace(answer, obstacle=OUT_OF_CALLS if len(points) else None, power=power)
