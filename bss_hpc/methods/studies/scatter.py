"""The figures and findings of a run that has modelled scatter, and what it assumed."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Details, LimitFigures, Sample, SweepFigures, Tail
from bss_hpc.core.gates import fold
from bss_hpc.core.intervals import Z95, binomial_interval, effective_size, lognormal_interval
from bss_hpc.core.problem import Problem
from bss_hpc.integration.chances import ChanceSample
from bss_hpc.learning.scatter.assessment import LEAST_CALLS, Assessment, RowEstimate
from bss_hpc.learning.scatter.state import ScatterState
from bss_hpc.methods.advice import rounded_up
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.monte_carlo import binomial_tail
from bss_hpc.methods.parts import consistent_with_whole
from bss_hpc.methods.studies.design.sections import figures_of_sections
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity
from bss_hpc.sampling.error_region import ErrorRegion

FITTED_LAW = "fitted to the calls, with one shape at all inputs"
NO_LAW = "not assumed, since the answer counts the failures among the calls"
SCORES = np.linspace(-8, 12, 401)  # The scatter's normal score at failure is found among these.
MOSTLY_BEYOND = 0.1  # A run that stops short names a larger share beyond the observed scatter.


def conclude_scatter(problem: Problem, state: ScatterState) -> Conclusion:
    """Return the conclusion of a finished run. It makes no call."""
    assessment = Assessment(problem, state)
    estimates = assessment.estimates
    main, regions = estimates[0], [_region(assessment, each) for each in estimates]
    table = np.array(list(map(_figures, estimates, regions)))
    estimate, lower, upper = table[0].tolist()
    if problem.probability is not None:
        estimate, lower, upper = _quantile(main, problem.probability, regions[0])
    details = _details(assessment, main) | {"rounds": state.rounds - 1}
    event, limits = _event(assessment, main, table[0])
    figures = Outcome(
        status="unreliable",
        estimate=estimate,
        interval=(lower, upper),
        cov=main.cov if main.is_checked else math.inf,
        curve=_curve(problem, table) if len(problem.thresholds) > 1 else None,
        event=event,
        failed_probability=regions[0].probability,
        limits=limits,
        passed=tuple(_shown(main)),
        sweep=_along_range(assessment, table),
        details=details,
    )
    findings = [
        *_of_budget(assessment, details),
        *_of_failed_calls(problem, regions, table),
    ]
    return Conclusion(consistent_with_whole(figures, problem.event.gate), findings)


def _figures(row: RowEstimate, region: ErrorRegion) -> tuple[float, float, float]:
    """Return a row's probability and the ends of its interval."""
    probability = row.probability
    lower, upper = lognormal_interval(probability, row.cov)
    if not row.is_checked:
        lower, upper = 0.0, max(upper if probability else 0.0, _bound(row))
    elif row.sample and not row.is_modelled and row.cov > row.model_cov:
        # The count is too rough to test the model, so either of the two may be the right one.
        ends = lognormal_interval(row.sample.probability, row.model_cov)
        lower, upper = min(lower, ends[0]), max(upper, ends[1])
    skipped = region.bound if region.policy == "skip" else 0.0
    return probability, lower, min(upper + skipped, 1.0)


def _bound(row: RowEstimate) -> float:
    """Return the most that the probability may be, given calls of which hardly any have failed."""
    if not len(row.calls):
        return 1.0
    share = float(binomial_interval(int(row.fails.sum()), len(row.calls))[1])
    modelled = lognormal_interval(row.sample.probability, row.model_cov)[1] if row.sample else 0.0
    return min(max(share * float(row.count.ratios.max()), modelled), 1.0)


def _quantile(row: RowEstimate, tail: float, region: ErrorRegion) -> tuple[float, float, float]:
    """Return the quantile and the ends of its interval."""
    if not row.is_checked:
        return row.threshold, -math.inf, math.inf
    least, most = lognormal_interval(tail, row.cov)
    least -= region.bound if region.policy == "skip" else 0.0
    upper = row.threshold_at(least) if least > 0 else math.inf
    return row.threshold_at(tail), row.threshold_at(most), upper


def _region(assessment: Assessment, row: RowEstimate) -> ErrorRegion:
    """Return the probability that a call fails, as the row's own calls have measured it."""
    failed, policy = assessment.training.failed[row.calls], assessment.problem.on_failure
    if not failed.any():
        return ErrorRegion(policy)
    probability = min(row.count.mean(failed), 1.0)
    upper = lognormal_interval(probability, row.count.cov(failed))[1]
    return ErrorRegion(policy, probability, upper)


def _curve(problem: Problem, table: Array) -> Tail:
    """Return the rows by rising threshold. Close ones can come out in the wrong order."""
    estimates = np.maximum.accumulate(table[:, 0])
    columns = estimates, table[:, 1], np.maximum(table[:, 2], estimates)
    return Tail(np.array(problem.thresholds), *(each[::-1] for each in columns))


def _along_range(assessment: Assessment, table: Array) -> SweepFigures | None:
    if (sweep := assessment.problem.sweep) is None:
        return None
    return figures_of_sections(sweep, table, ~np.isin(np.arange(len(table)), assessment.unsettled))


def _event(
    assessment: Assessment, row: RowEstimate, whole: Array
) -> tuple[Sample | None, LimitFigures | None]:
    """Return a sample of the inputs given failure, and the figures of the limits.

    Only the failures among the calls show which of several limits has failed.
    """
    problem, training, sample = assessment.problem, assessment.training, row.sample
    count, fails = len(problem.event.limits), row.fails
    if not fails.any():
        return None, None
    if sample and row.is_modelled and count <= 1:
        points, weights = sample.points, sample.weights * sample.chances[0]
        outputs, failing = np.full(len(points), row.threshold), np.ones((1, len(points)))
    else:
        calls, outputs = row.calls[fails], row.count.outputs[fails]
        points = problem.at(assessment.rows[0].section).lower(training.points[calls])
        weights = (row.count.shares * row.count.ratios)[fails]
        failing = (training.targets[calls].T > 0).astype(float)
    event = Sample(points, weights / weights.sum(), outputs)
    if not count:
        return event, None
    size = max(round(effective_size(weights)), 1)
    shares = binomial_tail(np.zeros(count), size * np.minimum(failing @ event.weights, 1), size)
    # A limit that does not cause the event by itself may also fail where no call was drawn.
    is_enough = fold(problem.event.gate, np.eye(count)) > 0
    upper = np.where(is_enough, shares.upper * whole[2], 1.0)
    own = replace(shares, estimates=shares.estimates * whole[0], lower=shares.lower * whole[1])
    return event, LimitFigures(replace(own, upper=upper), failing, np.zeros(failing.shape, int))


def _details(assessment: Assessment, row: RowEstimate) -> Details:
    """Return which law was assumed, and how far out in it the failures lie."""
    details: Details = {
        "scatter_law": FITTED_LAW if row.is_modelled else NO_LAW,
        "counted_calls": len(row.calls),
        "counted_estimate": row.counted,
        "counted_cov": row.count_cov,
    }
    if (sample := row.sample) is None or not assessment.has_one_law:
        return details
    model, law = sample.chance.model, sample.chance.model.laws[0]
    (medians,), (sizes,) = model.moments(assessment.training.points)
    seen = float(law.scores((model.level(assessment.outputs) - medians) / sizes).max())

    def share_beyond(score: float) -> float:
        beyond = sample.weights @ np.minimum(sample.chances[0], ndtr(-score))
        return float(min(beyond / sample.probabilities[0], 1.0))

    typical = SCORES[np.argmin([abs(share_beyond(each) - 0.5) for each in SCORES])]
    # The skew is that of the output itself, at inputs that are typical of failure.
    median, size = (each[0, 0] for each in model.moments(_typical_point(sample)))
    low, middle, high = model.output(median + size * law.residuals(np.array([-Z95, 0, Z95])))
    return details | {
        "modelled_estimate": sample.probability,
        "modelled_cov": row.model_cov,
        "scatter_skew": float((high - middle) / max(middle - low, 1e-300)),
        "scatter_seen": seen,
        "scatter_at_failure": round(float(typical), 2),
        "beyond_seen_scatter": share_beyond(seen),
    }


def _typical_point(sample: ChanceSample) -> Array:
    """Return the point (1, d) whose chance of failure is the median of the failures' chances."""
    order = np.argsort(sample.margins[0])
    masses = np.cumsum((sample.weights * sample.chances[0])[order])
    return sample.chance.lifted(sample.points[[order[np.searchsorted(masses, masses[-1] / 2)]]])


def _shown(row: RowEstimate) -> Iterator[str]:
    failures = int(row.fails.sum())
    calls = f"{len(row.calls):,} calls that were drawn at random, of which {failures:,} failed"
    if row.is_modelled:
        yield (
            f"The weighted count of {calls}, gives {row.counted:.2g} ± {row.count_cov:.0%} with no "
            "model of the scatter. Any gap between the two that chance does not explain is in the "
            "interval."
        )
    elif row.is_checked:
        yield f"The answer is the weighted count of {calls}. It assumes no law of the scatter."


def _of_budget(assessment: Assessment, details: Details) -> Iterator[Finding]:
    """Yield a finding if some row is not accurate."""
    problem, model = assessment.problem, assessment.model
    short = {k: assessment.estimates[k] for k in assessment.unsettled}
    if not short:
        return
    where, worst = "", max(row.cov if row.is_checked else math.inf for row in short.values())
    if sweep := problem.sweep:
        values = sorted(sweep.space.value(sweep.sections[k].position) for k in short)
        where = f" at {sweep.space.name} = {', '.join(f'{each:.5g}' for each in values)}"
    reason, remedy = f"too few calls have reached the event{where}", "Raise method.max_calls"
    if worst <= problem.target:
        reason = f"an output that scatters needs at least {LEAST_CALLS} calls"
    elif math.isfinite(worst):
        reason = f"the probability{where} is uncertain by {worst:.0%}"
        needed = rounded_up(problem.max_calls * max(worst / problem.target, 1.1) ** 2)
        remedy = f"It may take {needed:,} calls. Raise method.max_calls or method.accuracy,"
    text = f"The budget of {problem.max_calls} calls is spent, and {reason}."
    if model and model.has_outliers and assessment.has_one_law:
        text += " A few calls scatter far more widely than the others, and such outliers may fail."
    if (beyond := float(details.get("beyond_seen_scatter", 0))) > MOSTLY_BEYOND:
        text += (
            f" About {beyond:.0%} of the failures need a larger scatter than any call has shown, "
            "so its tail decides the answer."
        )
    yield Finding(Severity.BUDGET, f"{text} {remedy} and run again to go on.")


def _of_failed_calls(
    problem: Problem, regions: list[ErrorRegion], table: Array
) -> Iterator[Finding]:
    """Yield a finding about the row whose failed calls weigh the most beside its probability."""
    pairs = zip(regions, table[:, 0].tolist(), strict=True)
    region, probability = max(pairs, key=lambda pair: pair[0].probability / max(pair[1], 1e-300))
    outweighs = region.outweighs(*lognormal_interval(probability, problem.target))
    for text in region.warnings(probability):
        yield Finding(Severity.DOUBT if outweighs else Severity.REMARK, text)
