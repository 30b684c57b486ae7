"""The conclusion of a [design] study: that of its main row, with the curve beside it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bss_hpc.core.estimates import SweepFigures, Tail
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import END
from bss_hpc.integration.coverage import measure
from bss_hpc.learning.checks.failed_calls import FailedCallRegion, measure_region
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.studies.conclusion import conclude
from bss_hpc.methods.studies.design.roots import change_along_range, nearest_root, surrogate_at
from bss_hpc.methods.studies.design.rows import (
    NEGLIGIBLE_PROBABILITY,
    CurveRow,
    CurveState,
    log_ratio,
    roots,
)
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity, status_of

MOST_SHOWN = 6  # design values in one warning
OUTLINE_EXCESS = 10  # The bound of a region of failed calls is often this many times too large.


def conclude_curve(problem: Problem, state: LearnerState) -> Conclusion:
    """Return the conclusion of a finished study that has answers."""
    sweep, curve = problem.sweep, state.study
    assert sweep is not None and isinstance(curve, CurveState)
    main, rows = curve.row(curve.main), curve.in_order
    assert main is not None
    conclusion = conclude(problem.at(main.section), replace(state, answers=state.answers[:1]))
    figures, table, doubted = conclusion.figures, [], []
    for row in rows:
        values, is_sound = (figures.estimate, *figures.interval), True
        if row is not main:
            values, is_sound = _values_of(problem, state, row)
        table.append((sweep.space.value(row.position), *values))
        doubted += [] if is_sound else [row]

    findings = [each for each in conclusion.findings if each.message]
    if status_of(findings) != "converged":
        where = _named(problem, [main.position])
        findings[0] = replace(findings[0], message=f"At {where}: {findings[0].message}")
    elif doubted:
        findings.append(_of_doubted_rows(problem, doubted))
    met = roots(rows, sweep.target) if sweep.target else []
    findings += _of_target(problem, main, rows, met, status_of(findings) == "converged")

    along = SweepFigures(
        section=main.section,
        value=sweep.space.value(main.position),
        interval=_interval_of_root(problem, state, main, figures) if main.is_root else None,
        roots=tuple(map(sweep.space.value, met)),
        curve=Tail(*np.array(table).T),
        is_accurate=np.array(
            [r.is_exact and not r.answer.obstacle and r not in doubted for r in rows]
        ),
        is_probed=np.array([row.probed_for is not None for row in rows]),
    )
    calls = state.training.points[~state.training.failed]
    return Conclusion(replace(figures, design=calls, sweep=along), findings)


def _values_of(
    problem: Problem, state: LearnerState, row: CurveRow
) -> tuple[tuple[float, float, float], bool]:
    """Return a row's estimate and interval, widened for failed calls, and whether it is sound."""
    answer, region = row.answer, FailedCallRegion.of(state.notes).region
    (lower, upper), is_sound = answer.interval, answer.ending == "converged"
    if answer.ending == "unreached":
        lower = 0.0
    if region is None:
        return (answer.probability, lower, upper), is_sound
    if not state.training.errors_are_scattered:
        surrogate, rng = surrogate_at(problem, state, row.section), stream(problem.seed, "survey")
        region, _ = measure_region(surrogate, problem.on_failure, rng)
    # Calls have mapped the region only at the main row, so no other exact row may depend on it.
    slack = max(problem.target * answer.probability, NEGLIGIBLE_PROBABILITY)
    if row.is_exact and (region.probability > slack or region.bound > OUTLINE_EXCESS * slack):
        is_sound = False
    if region.policy == "event":
        lower = max(lower - region.probability, 0.0)
    return (answer.probability, lower, min(upper + region.bound, 1.0)), is_sound


def _of_doubted_rows(problem: Problem, doubted: list[CurveRow]) -> Finding:
    endings = {row.answer.ending for row in doubted}
    where = _named(problem, [row.position for row in doubted])
    if endings == {"budget"}:
        return Finding(
            Severity.BUDGET,
            f"The budget of {problem.max_calls} calls is spent, and the curve is unfinished at "
            f"{where}. Raise method.max_calls and run again to go on.",
        )
    cause = "calls fail there too often"
    if "lost" in endings:
        cause = "the surrogate could not learn the event"
    elif "unreached" in endings:
        cause = "no call reached the event"
    key = "values" if problem.sweep and problem.sweep.listed else "range"
    text = f"The curve is not to be relied on at {where}: {cause}. Narrow design.{key}."
    return Finding(Severity.FAULT, text)


def _of_target(
    problem: Problem, main: CurveRow, rows: list[CurveRow], met: list[float], is_sound: bool
) -> Iterator[Finding]:
    """Yield a finding unless the target is met at exactly one position, or there is no target."""
    assert problem.sweep is not None
    target, at = problem.sweep.target, _named(problem, [main.position])
    if target is None or (main.is_root and len(met) == 1):
        return
    if main.is_root:
        times = "twice" if len(met) == 2 else f"{len(met)} times"
        yield Finding(
            Severity.REMARK,
            f"The target is met {times} in the range: at about {_named(problem, met)}. The answer "
            f"is {at}. For another, narrow design.range round it.",
        )
    elif main.is_jump:
        others = [each for each in met if each != main.position]
        yield Finding(
            Severity.REMARK,
            f"The probability jumps past the target at {at}, so no value there meets it exactly. "
            "The figures are for the side of the jump that is below the target."
            + (f" It also passes it at about {_named(problem, others)}." if others else ""),
        )
    elif met:
        yield Finding(
            Severity.DOUBT,
            f"The probability passes the target at about {_named(problem, met)}, but no value was "
            f"found that meets it: the curve may jump there. The figures are for {at}.",
        )
    else:
        side = "above" if main.answer.probability > target else "below"
        verb = "is not met" if is_sound else "does not seem to be met"
        advice = " Widen design.range past that end." if main in (rows[0], rows[-1]) else ""
        yield Finding(
            Severity.REMARK,
            f"The target {verb} in the range: the probability stays {side} {target:g}. The figures "
            f"are for {at}, where it comes nearest.{advice}",
        )


def _named(problem: Problem, positions: list[float]) -> str:
    """Return the design values at these positions as words, such as "depth = 0.2 and 0.3"."""
    assert problem.sweep is not None
    space, more = problem.sweep.space, len(positions) - MOST_SHOWN
    texts = [f"{space.value(each):.5g}" for each in positions[:MOST_SHOWN]]
    *first, last = [*texts, f"{more} more"] if more > 0 else texts
    return f"{space.name} = " + (f"{', '.join(first)} and {last}" if first else last)


def _interval_of_root(
    problem: Problem, state: LearnerState, main: CurveRow, figures: Outcome
) -> tuple[float, float]:
    """Return the design values between which the target lies within the probability's interval."""
    assert problem.sweep is not None
    surrogate, rng = surrogate_at(problem, state, main.section), stream(problem.seed, "value")
    change = change_along_range(problem, surrogate, measure(surrogate, rng, cov=1.0))
    least, most = (log_ratio(problem.sweep.target or 0.0, each) for each in figures.interval[::-1])
    least, most = min(least, -math.ulp(1)), max(most, math.ulp(1))

    def excess(position: float) -> float:
        return max(change(position) - most, least - change(position))

    ends = ((way, nearest_root(excess, main.position, [way])) for way in (-1, 1))
    lower, upper = (problem.sweep.space.value(way * END if at is None else at) for way, at in ends)
    return lower, upper
