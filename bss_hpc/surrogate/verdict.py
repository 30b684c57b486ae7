"""A finished surrogate run as an `Outcome`: the answer, and the reasons to trust it or not."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from bss_hpc.contract import Outcome, Problem, Sample, Status, Tail
from bss_hpc.criteria.belief import probability_std
from bss_hpc.methods.failures import FailedRegion
from bss_hpc.sampling.smc import residual_resample
from bss_hpc.streams import stream
from bss_hpc.surrogate.answer import Answer, lognormal_interval
from bss_hpc.surrogate.evidence import Evidence
from bss_hpc.surrogate.first_design import PLATEAU_DRAWS, PLATEAU_RADII
from bss_hpc.surrogate.integral import integrate, locate, stages
from bss_hpc.surrogate.model import Model
from bss_hpc.surrogate.refinement import MANY_INPUTS
from bss_hpc.surrogate.rounding import rounding_step
from bss_hpc.surrogate.state import State

EVENT_SAMPLE = 4000


def verdict(problem: Problem, state: State) -> Outcome:
    if not state.answers:
        return _without_surrogate(problem, state)
    evidence, rarest = state.evidence, state.answers[0]
    model = replace(evidence.model(problem, rarest.threshold), tail=None)
    rng = stream(problem.seed, "verdict")
    tail = _tail(model, rng)
    status, warnings = _judge(problem, state)
    region = state.failed_region or FailedRegion(problem.on_failure)
    curve = _curve(problem, state, region, rng)
    if problem.thresholds:
        estimate, interval = float(curve.estimates[-1]), (curve.lower[-1], curve.upper[-1])
    else:
        estimate, interval = rarest.threshold, _quantile_interval(rarest, region, model, rng)
        if not np.isfinite(interval).all():
            status = "unreliable"
            warnings.append("Calls may fail more often than the quantile is passed.")
    if state.failed_region:
        warnings += region.warnings(problem.probability or estimate)
        low, high = lognormal_interval(rarest.probability, problem.accuracy or 0.05)
        if evidence.scattered:
            warnings.append(
                "Calls fail at scattered points, which no surrogate can map, so their share of the "
                "calls stands for their probability. Mend the simulator, or allow it retries."
            )
        if status == "converged" and (evidence.scattered or region.outweighs(low, high)):
            status = "unreliable"
    return Outcome(
        status=status,
        estimate=estimate,
        interval=(float(interval[0]), float(interval[1])),
        cov=rarest.cov if _was_seen(problem, evidence, rarest) else math.inf,
        warnings=tuple(warnings),
        curve=curve if len(problem.thresholds) > 1 else None,
        tail=tail,
        event=None if rarest.ending == "unreached" else _event_sample(model, rng),
        failed_probability=region.probability,
        surrogate=evidence.spec,
        details={**state.details, **rarest.details, "rounds": state.rounds},
    )


def _judge(problem: Problem, state: State) -> tuple[Status, list[str]]:
    unmet = [answer for answer in state.answers if answer.ending != "converged"]
    if not unmet:
        return "converged", []
    answer, evidence = unmet[0], state.evidence
    objections = [state.objection] if state.objection else []
    if not _was_seen(problem, evidence, answer):
        nearest = problem.sign * evidence.values.max()
        remedy = (
            "Raise method.max_calls"
            if answer.ending == "budget"
            else "Check the threshold and its side"
        )
        return "budget" if answer.ending == "budget" else "unreliable", [
            *objections,
            f"No call reached the threshold: the nearest output was {nearest:.6g}. The event may "
            "be impossible, or lie where nothing has led to it, so read the interval's upper end "
            f"as a bound. {remedy}. {_advice(problem, answer)}",
        ]
    if objections:
        return "unreliable", objections
    cause = "the output has kinks, jumps or noise, or varies too fast, for a smooth surrogate"
    if problem.dimension > MANY_INPUTS:
        cause = f"{problem.dimension} inputs are too many for a surrogate of this output"
    doubt = f"the probability is uncertain by {min(answer.cov, 99):.0%} or more"
    if answer.ending != "budget":
        return "unreliable", [
            f"After {len(evidence.outputs)} calls {doubt}: {cause}. {_advice(problem, answer)}"
        ]
    if answer.cov <= (problem.accuracy or 0.05):
        doubt = "the checks for a missed failure region and of the surrogate are unfinished"
    hint = f" If that gains little, {cause}." if len(evidence.outputs) >= 200 else ""
    return "budget", [
        f"The budget of {problem.max_calls} calls is spent, and {doubt}. Raise method.max_calls "
        f"and run again to go on.{hint} {_advice(problem, answer)}"
    ]


def _was_seen(problem: Problem, evidence: Evidence, answer: Answer) -> bool:
    """Whether a call has been in the event. A quantile's threshold is no question of that."""
    if not problem.thresholds or (problem.on_failure == "event" and evidence.failed.any()):
        return True
    return bool(evidence.values.max() > answer.threshold)


def _advice(problem: Problem, answer: Answer) -> str:
    """Walks cost N · depth moves of 20 calls, and need N = depth / accuracy²."""
    probability = max(answer.probability, 1e-12) if answer.ending != "unreached" else 1e-9
    accuracy = problem.accuracy or 0.05
    name, calls = "moving-particles", 20 * (math.log(probability) / accuracy) ** 2
    if (plain := 1 / (probability * accuracy**2)) < max(calls, 1e5):
        name, calls = "monte-carlo", plain
    return (
        f'With no surrogate, method.name = "{name}" would take about {float(f"{calls:.1g}"):,.0f} '
        'calls, and "importance" often takes far fewer.'
    )


def _tail(model: Model, rng: np.random.Generator) -> Tail:
    """One level for each tenfold fall of the probability, from a subset simulation."""
    rows: list[tuple[float, ...]] = []
    for level, belief, population in stages(model, 1000, rng):
        probability = math.exp(population.log_probability)
        spread = probability_std(model.posterior, belief, rng) / max(probability, 1e-300)
        cov = math.sqrt(spread**2 + 2 * population.relative_variance)  # 2: chains mix imperfectly
        if not rows or model.output(level) > rows[-1][0]:
            rows.append((model.output(level), probability, *lognormal_interval(probability, cov)))
    return Tail(*np.array(rows).T)


def _curve(problem: Problem, state: State, region: FailedRegion, rng: np.random.Generator) -> Tail:
    evidence, rows = state.evidence, []
    for answer in state.answers:
        estimate, (lower, upper) = answer.probability, answer.interval
        if not _was_seen(problem, evidence, answer):
            # All that the calls show: the event is rarer than the highest output that they reached.
            model = evidence.model(problem, float(evidence.values.max()))
            reached = integrate(model, locate(model, rng), rng, cov=0.05)
            cov = math.hypot(reached.model_cov, reached.sampling_cov, reached.belief.blur)
            lower, upper = 0.0, max(upper, lognormal_interval(reached.probability, cov)[1])
            estimate = 0.0 if answer.ending == "unreached" else estimate
        rows.append((answer.threshold, estimate, lower, upper))
    levels, estimates, lowers, uppers = np.array(rows).T
    # Thresholds are measured one by one, so close ones can come out in the wrong order.
    estimates = np.maximum.accumulate(estimates)
    curve = Tail(levels[::-1], estimates[::-1], lowers[::-1], np.maximum(uppers, estimates)[::-1])
    if not region.bound:
        return curve
    if evidence.scattered:  # the process then spans the failed points, as if they had succeeded
        most = np.minimum(curve.upper + region.bound, 1.0)
        share = region.probability if region.policy == "event" else 0.0
        joined = share + (1 - share) * curve.estimates
        return Tail(curve.levels, joined, curve.lower * (1 - region.bound), most)
    return region.widen(curve)


def _quantile_interval(
    answer: Answer, region: FailedRegion, model: Model, rng: np.random.Generator
) -> tuple[float, float]:
    """Widened for rounded outputs, and as if skipped points were in the tail."""
    lower, upper = answer.interval

    def quantile(probability: float, errors: float) -> float:
        other = replace(model, tail=probability)
        integral = integrate(other, locate(other, rng), rng, cov=0.02)
        return other.output(integral.level_at(math.exp(errors * min(answer.cov, 1))))

    if region.bound >= answer.probability:
        upper = math.inf
    elif region.bound and region.policy == "skip":
        upper = max(upper, quantile(answer.probability - region.bound, -2))
    slack = rounding_step(model.posterior.spec.outputs, answer.threshold) / 2
    return lower - slack, upper + slack


def _event_sample(model: Model, rng: np.random.Generator) -> Sample | None:
    integral = integrate(model, locate(model, rng), rng, cov=1.0)
    masses = integral.belief.weights * integral.belief.excursion
    if not masses.any():
        return None
    rows, copies = np.unique(residual_resample(masses, EVENT_SAMPLE, rng), return_counts=True)
    outputs = model.posterior.spec.warp.inverse(integral.forecast.mean[rows])
    return Sample(integral.belief.points[rows], copies / EVENT_SAMPLE, outputs)


def _without_surrogate(problem: Problem, state: State) -> Outcome:
    """The outputs were all equal, or too few."""
    evidence = state.evidence
    values, count = evidence.values, len(evidence.outputs)
    searched = state.plateau_attempts > len(PLATEAU_RADII) and count < problem.max_calls
    status: Status = "unreliable" if searched else "budget"
    reason = f"Only {len(values)} of {count} calls gave an output, too few to fit a surrogate."
    if len(values) >= 3:
        reason = (
            f"All {len(values)} outputs are {problem.sign * values[0]:.6g}, so nothing leads to "
            "the event. Check that the inputs reach the simulator, and the number that is read."
        )
    if not searched:
        reason += " Raise method.max_calls and run again to go on."
    if not problem.thresholds:
        estimate = float(values.max()) if len(values) else math.nan
        interval = (-math.inf, math.inf)
        return Outcome(
            status=status, estimate=estimate, interval=interval, cov=math.inf, warnings=(reason,)
        )
    # Only the last draws of the search follow the inputs' law, so only they bound anything.
    other = 1.0
    if searched and not evidence.failed[-PLATEAU_DRAWS:].any():
        other = float(betaincinv(1, PLATEAU_DRAWS, 0.95))
    levels = np.array(problem.thresholds)
    inside = (values.max(initial=-np.inf) > levels).astype(float)
    curve = Tail(levels, inside, np.maximum(inside - other, 0), np.minimum(inside + other, 1))
    return Outcome(
        status=status,
        estimate=float(inside[-1]),
        interval=(float(curve.lower[-1]), float(curve.upper[-1])),
        cov=math.inf,
        warnings=(reason,),
        curve=curve if len(levels) > 1 else None,
    )
