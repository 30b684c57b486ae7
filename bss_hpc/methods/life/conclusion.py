"""Turns the tally of a job with [time] or [given] into its figures and findings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import LifeFigures, LimitFigures, Sample, Tail
from bss_hpc.core.intervals import Z95, effective_size, lognormal_interval
from bss_hpc.core.life import Life
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.methods.life.aims import FoundAim
from bss_hpc.methods.life.tally import (
    CAPPED,
    CUMULATIVE,
    EVIDENCE,
    HAZARD,
    LEAST_SHARE,
    PLAIN,
    PRIOR,
    WEIGHTED,
    HistoryTally,
    allowed_errors,
    needed_times,
)
from bss_hpc.methods.parts import consistent_with_whole
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity, status_of

LEAST_HITS = 30  # With fewer effective failures, a figure has only an upper bound.
DISAGREEMENT = 4.0  # standard errors between the tally and the search for an aim
# Two estimates from successive surrogates, or from skewed weights, may differ by this much more.
DISAGREEMENT_SLACK = 0.1
UNLIKELY = 1e-3  # Evidence gets a warning if the model gives evidence so extreme less often.


@dataclass(frozen=True, kw_only=True)
class LifeCurve:
    """The figures' tally, the searches that it must agree with, and its other errors."""

    tally: HistoryTally
    found: Sequence[FoundAim]
    model: Array | float = 0.0  # (4, T): the relative errors that are due to a surrogate
    shared: float = 0.0  # a further relative error of every figure

    @property
    def covs(self) -> Array:
        """Return the whole relative errors (4, T)."""
        figures = self.tally.figures
        sampling = np.where(
            figures > 0, self.tally.deviations / np.maximum(figures, 1e-300), np.inf
        )
        # A figure near 1 is as well known as its complement.
        others = np.hypot(self.model, self.shared * (1 - np.minimum(figures, 1)))
        return np.hypot(sampling, others)


def conclude_life(
    problem: Problem, search: Conclusion, curve: LifeCurve | None, unknown: float
) -> Conclusion:
    """Return the conclusion, given that of the search for failure before the evidence.

    `unknown` bounds the probability of the inputs on which calls fail.
    """
    life = problem.life
    assert life is not None
    is_sound, figures = status_of(search.findings) == "converged", search.figures
    if not life.is_plain:  # What the search found explains another event.
        figures = replace(figures, event=None, limits=None, design_points=())
    elif figures.limits:  # The time of a limit's largest margin is not the time when it fails.
        limits = replace(figures.limits, elements=0 * figures.limits.elements)
        figures = replace(figures, limits=limits)
    if curve is None or not curve.tally.sums[WEIGHTED].any():
        figures = replace(figures, estimate=math.nan, interval=(0.0, 1.0), cov=math.inf)
        impossible = [_impossible(life, curve.tally)] if curve else []
        return Conclusion(figures, [*search.findings, *impossible])
    tally, times = curve.tally, np.array(life.times)
    estimates, covs = tally.figures, curve.covs
    hidden = max(unknown * life.calls_per_history, tally.unknown / tally.count)
    hidden /= min(max(estimates[EVIDENCE, -1], 1e-300), 1.0)
    lower, upper = _intervals(life, curve, hidden)
    errors = np.where(estimates > 0, np.minimum(covs, 1e6) * estimates, 0) + hidden / Z95
    is_met = (errors <= allowed_errors(life, estimates, problem.target))[[CUMULATIVE, HAZARD]]
    is_needed = needed_times(life, estimates)
    is_accurate = is_needed & is_met.all(axis=0) & (lower[CUMULATIVE] > 0)
    findings = [*search.findings, *_of_evidence(life, tally), *_of_searches(curve)]
    if is_sound and (missed := is_needed & ~is_accurate).any():
        findings.append(_of_inaccurate(problem, times[missed], curve, hidden))
    cumulative, hazard, prior, evidence = (
        Tail(times, *rows) for rows in zip(estimates, lower, upper, strict=True)
    )
    density = math.prod(
        1 / (each.std * math.sqrt(2 * math.pi)) for each in life.evidence if each.kind == "measured"
    )
    own = LifeFigures(
        cumulative=cumulative,
        hazard=hazard,
        is_accurate=is_accurate & (status_of(findings) == "converged"),
        prior=prior,
        evidence=tuple(density * each[-1] for each in (evidence.estimates, lower[-1], upper[-1])),
        posterior=_sample(tally.posterior.points, tally.posterior.weights),
    )
    figures = replace(
        figures,
        estimate=float(estimates[CUMULATIVE, -1]),
        interval=(float(lower[CUMULATIVE, -1]), float(upper[CUMULATIVE, -1])),
        cov=float(covs[CUMULATIVE, -1]),
        tail=None,
        life=own,
    )
    if figures.event is None and len(tally.failures):
        event, of_limits = _of_failures(problem, curve)
        figures = replace(figures, event=event, limits=of_limits)
    return Conclusion(consistent_with_whole(figures, problem.event.gate), findings)


def _intervals(life: Life, curve: LifeCurve, hidden: float) -> tuple[Array, Array]:
    """Return the lower and the upper ends (4, T) of the figures' intervals.

    A cumulative probability with few failures in the sample is bounded by that of a later time.
    """
    tally, estimates = curve.tally, curve.tally.figures
    lower, upper = lognormal_interval(estimates, curve.covs, most=np.inf)
    is_few = np.vstack([tally.hits < LEAST_HITS, np.zeros(len(life.times), dtype=bool)])
    lower[is_few] = 0
    for row, sums in (CUMULATIVE, WEIGHTED), (PRIOR, PLAIN):
        one_draw = tally.squares[sums].sum() / tally.sums[sums].sum() ** 2
        unseen = estimates[row] + 2 * Z95 * (tally.deviations[row] + one_draw)
        ends = np.where(is_few[row], np.inf, upper[row])
        ends[-1] = max(upper[row, -1], unseen[-1]) if is_few[row, -1] else ends[-1]
        upper[row] = np.minimum.accumulate(ends[::-1])[::-1]
    if all(each.kind != "likelihood" for each in life.evidence):  # The likelihood is at most 1.
        upper[CUMULATIVE] = np.minimum(
            upper[CUMULATIVE], upper[PRIOR] / np.maximum(lower[EVIDENCE], 1e-300)
        )
    width = (upper - estimates)[CUMULATIVE] / np.maximum(1 - upper[CUMULATIVE], 1e-300)
    upper[HAZARD] = np.where(is_few[HAZARD], estimates[HAZARD] + width, upper[HAZARD])
    upper[:EVIDENCE] = np.minimum(upper[:EVIDENCE] + hidden, 1.0)
    upper[[CUMULATIVE, HAZARD], : life.survived] = 0
    return lower, upper


def _sample(points: Array, weights: Array, outputs: Array | None = None) -> Sample:
    return Sample(points, weights / weights.sum(), 0 * weights if outputs is None else outputs)


def _of_failures(problem: Problem, curve: LifeCurve) -> tuple[Sample, LimitFigures]:
    """Return a sample of the failures as calls at their first failure, and each limit's figures."""
    life, tally = problem.life, curve.tally
    assert life is not None
    failures = tally.failures.thinned(stream(problem.seed, "failures"))
    units = [each[each > 0].mean() if (each > 0).any() else 1.0 for each in failures.margins.T]
    points = life.call_points_at(failures.points, failures.first)
    sample = _sample(points, failures.weights, (failures.margins / units).max(axis=1))
    (sums, squares), whole = tally.limits, tally.figures[CUMULATIVE, -1]
    estimates, hits = sums / tally.sums[WEIGHTED].sum(), sums**2 / np.maximum(squares, 1e-300)
    # A limit that seldom governs was not refined, so its error may be as large as the whole's.
    of_whole = curve.covs[CUMULATIVE, -1] * np.sqrt(whole / np.maximum(estimates, 1e-300))
    lower, upper = lognormal_interval(estimates, np.hypot(of_whole, 1 / np.sqrt(hits + 1e-9)))
    bound = estimates + 2 * Z95 * whole * curve.covs[CUMULATIVE, -1]
    lower, upper = np.where(
        hits < LEAST_HITS, [0 * bound, bound], [lower, np.minimum(upper, bound)]
    )
    elements = np.zeros(failures.margins.T.shape, dtype=int)
    own = Tail(np.zeros(len(sums)), estimates, lower, upper)
    return sample, LimitFigures(own, failures.margins.T > 0, elements)


def _impossible(life: Life, tally: HistoryTally) -> Finding:
    return Finding(
        Severity.FAULT,
        "No inputs were found that agree with the evidence, so there is no probability given it. "
        "Check the entries of [given], their units, and the model. A likelihood below 0 counts as "
        f"0.{_strangest_measurement(life, tally)}",
    )


def _strangest_measurement(life: Life, tally: HistoryTally) -> str:
    """Return a sentence on the measurement that is farthest from its prediction, if any is."""
    if not (measured := [each for each in life.evidence if each.kind == "measured"]):
        return ""
    means, squares = tally.misfits[1:] / tally.sums[PLAIN].sum()
    spreads = np.sqrt(np.maximum(squares - means**2, 0))
    place = int(np.argmax(np.abs(means) / np.hypot(spreads, 1)))
    own = measured[place]
    mean, spread = own.value + own.std * means[place], own.std * spreads[place]
    given = f"{mean:.4g} ± {spread:.2g}"
    return f" For {own.name}, {own.value:g} was measured where the model gives {given}."


def _of_evidence(life: Life, tally: HistoryTally) -> Iterator[Finding]:
    """Yield a warning if the model makes the evidence very unlikely.

    For a linear model, the squared shift of the inputs and the measurements' squared errors add up
    to a χ² variable, with a degree of freedom for each measurement.
    """
    if not life.is_conditional:
        return
    total, draws = tally.sums[WEIGHTED].sum(), tally.posterior
    shift = np.average(draws.points, axis=0, weights=draws.weights)
    noise = len(shift) / effective_size(draws.weights)
    squares = shift @ shift - noise + np.sum((tally.misfits[0] / total) ** 2)
    chance = float(chdtrc(max(len(life.evidence), 1), max(squares, 0)))
    if all(each.kind == "event" for each in life.evidence):
        chance = total / tally.count
    if chance < UNLIKELY:
        yield Finding(
            Severity.REMARK,
            "The model makes this evidence very unlikely: evidence so far from what it predicts "
            f"has a probability of about {max(chance, 1e-300):.1g}. That usually means a wrong "
            "model or unit. The figures hold only if both are right."
            + _strangest_measurement(life, tally),
        )


def _of_searches(curve: LifeCurve) -> Iterator[Finding]:
    """Yield a finding if the importance sample has missed a part of what a search found."""
    tally = curve.tally
    for found in (each for each in curve.found if each.probability > 0):
        row = CAPPED if found.aim.is_conditional else PLAIN
        own = slice(0, found.aim.horizon or None)
        total = max(tally.sums[row, own].sum(), 1e-300)
        error = math.hypot(found.cov, math.sqrt(tally.squares[row, own].sum()) / total)
        gap = math.log(found.probability * tally.count / total)
        model = np.broadcast_to(curve.model, tally.figures.shape)[CUMULATIVE, found.aim.horizon - 1]
        if gap > DISAGREEMENT * math.hypot(error, model) + DISAGREEMENT_SLACK:
            yield Finding(
                Severity.DOUBT,
                f"The search for failure found {math.exp(min(gap, 99)):.2g} times the probability "
                "that the importance sample of the histories did. The event may have more modes "
                "than that sample can hold, so the figures may be too low.",
            )
            return


def _of_inaccurate(problem: Problem, times: Array, curve: LifeCurve, hidden: float) -> Finding:
    """Return the finding about figures that needed the accuracy and lack it."""
    assert problem.life is not None
    more = f" and {len(times) - 1} more" if len(times) > 1 else ""
    where = f" at {problem.life.name} {times[0]:g}{more}" if problem.life.name else ""
    cause = "the importance sample of the histories did not settle"
    if effective_size(curve.tally.posterior.weights) < LEAST_HITS:
        cause = "too few of the histories that were drawn agree with the evidence"
    elif not curve.tally.failures.weights.any():
        cause = "no failure was found that agrees with the evidence. That may rule failure out"
    elif hidden > problem.target * curve.tally.figures[CUMULATIVE, -1] * LEAST_SHARE:
        cause = "calls fail on inputs that may matter there. Mend the simulator"
    elif curve.shared:
        cause = "true calls gave another probability than the surrogate's medians do"
    text = f"The probability is not accurate{where}: {cause}."
    has_measurement = any(each.kind == "measured" for each in problem.life.evidence)
    if has_measurement and not hidden and not curve.shared:
        text += " If a measurement is very precise, a somewhat larger std is easier to sample."
    return Finding(Severity.DOUBT, text)
