"""The conclusion of a search for the cheapest design: that of its trials, with what holds it."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import norm

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import LimitFigures, Restraint, SizingFigures, Tail
from bss_hpc.core.problem import Problem
from bss_hpc.core.sizing import END, REGION_GRID
from bss_hpc.core.streams import stream
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity, status_of
from bss_hpc.methods.studies.sizing.optimiser import STEP, Design, slopes
from bss_hpc.methods.studies.sizing.search import DesignSearch, Knowledge, are_distinct
from bss_hpc.methods.studies.sizing.state import SizingState

SAFER = 10  # The report gives the cost of targets that are so many times smaller.
NEARLY_SAME = 0.02  # Another optimum gets a warning if it costs at most so much more.
NOTED_DOUBT = 0.01  # So does a design that may be cheaper by more than this.
ACTIVE_EXCESS = 0.08  # A target holds the design if its index is missed by less.
ACTIVE_MARGIN = 2e-3  # So does a rule with less margin, in its own spread.


def conclude_sizing(problem: Problem, state: LearnerState, at_design: Conclusion) -> Conclusion:
    """Return the conclusion of a finished study, given that of the ordinary run at its design."""
    own: SizingState = state.sizing
    assert own.section is not None and own.best is not None
    rng = stream(problem.seed, "last design")
    search = DesignSearch(problem, state, deepcopy(own.knowledge), rng)
    sizing, figures = search.sizing, at_design.figures
    answers = [trial.figures for trial in own.trials if trial.figures]
    rows = [(each.probability, *each.interval) for each in answers]
    rows[-1] = (figures.estimate, *figures.interval)
    levels = np.array([each.probability for each in sizing.targets])
    targets = Tail(levels, *np.array(rows[: len(levels)]).T)
    is_feasible = bool(np.all(targets.estimates <= levels * (1 + problem.target)))
    search.prepare(own.best)
    design = search.optimiser.design_at(own.best)
    active = tuple(_restraints(search, design, targets)) if is_feasible else ()
    rivals = _rivals(search, design, own) if is_feasible else []
    sized = SizingFigures(
        section=own.section,
        values=sizing.named(own.best),
        cost=design.cost,
        is_feasible=is_feasible,
        targets=targets,
        active=active,
        safer=_safer(search, own.best) if is_feasible else None,
        rivals=tuple((sizing.named(each.position), each.cost) for each in rivals),
        region=_region(search, own.best) if len(own.best) == 2 else None,
    )
    if figures.limits and len(levels) > 1:
        figures = replace(figures, limits=_with_checked(figures.limits, targets))
    findings = [*at_design.findings]
    findings += _findings(problem, own, sized, status_of(findings) == "converged")
    calls = state.training.points[~state.training.failed]
    return Conclusion(replace(figures, design=calls, sizing=sized), findings)


def _with_checked(limits: LimitFigures, targets: Tail) -> LimitFigures:
    return replace(limits, own=replace(targets, levels=limits.own.levels))


def _restraints(search: DesignSearch, design: Design, checked: Tail) -> Iterator[Restraint]:
    """Yield what holds the design, with the multipliers of the Karush-Kuhn-Tucker conditions."""
    sizing, position = search.sizing, design.position
    free = np.setdiff1d(np.arange(len(position)), list(sizing.catalogues))
    (_, *margins), (cost, *rules) = slopes(sizing.evaluate, position, free)
    excesses = slopes(search.optimiser.near(position), position, free)[1]
    # Each restraint keeps some margin above 0. It is listed with that margin's gradient, and with
    # the rate at which the margin grows as the restraint is eased.
    held: list[tuple[Restraint, Array, float]] = []
    for place, (target, excess, gradient) in enumerate(
        zip(search.targets, design.excess, excesses, strict=True)
    ):
        if excess > -ACTIVE_EXCESS:
            name = "event" if target.limit is None else search.problem.event.limits[target.limit]
            rate = target.probability / norm.pdf(ndtri(target.probability))
            if not checked.lower[place]:  # The limit jumps, whatever its target is.
                rate = 0.0
            held.append((Restraint("target", name, None, target.probability), -gradient, rate))
    for text, margin, spread, rule in zip(
        sizing.rules, margins, sizing.spreads[1:], rules, strict=True
    ):
        if margin < ACTIVE_MARGIN * spread:
            held.append((Restraint("constraint", text, None), rule, 1.0))
    for i, name in enumerate(sizing.scales):
        if END - abs(position[i]) < 2 * STEP:
            ends = sizing.values(np.outer([END, END - STEP], np.sign(position)))[:, i].tolist()
            inward = -np.sign(position[i]) * (free == i)
            held.append(
                (Restraint("bound", name, None, ends[0]), inward, STEP / (ends[0] - ends[1]))
            )
    normals = np.array([normal for _, normal, _ in held]).reshape(len(held), len(free))
    multipliers = nnls(normals.T, cost)[0] if normals.size else np.zeros(len(held))
    for (restraint, normal, rate), multiplier in zip(held, multipliers, strict=True):
        yield replace(restraint, derivative=float(0 - multiplier * rate) if normal.any() else None)


def _rivals(search: DesignSearch, design: Design, own: SizingState) -> list[Design]:
    found: list[Design] = []
    for each in map(search.settle, own.rivals):
        is_new = all(are_distinct(each, other) for other in [design, *found])
        found += [each] if is_new and abs(search.gain(design, each)) <= NEARLY_SAME else []
    return found


def _safer(search: DesignSearch, start: Array) -> tuple[dict[str, float], float] | None:
    targets = [replace(each, probability=each.probability / SAFER) for each in search.targets]
    knowledge = Knowledge(shifts=search.knowledge.shifts)
    found = DesignSearch(search.problem, search.state, knowledge, search.rng, targets).settle(start)
    return None if found.shortfall else (search.sizing.named(found.position), found.cost)


def _region(search: DesignSearch, best: Array) -> Array:
    """Return each target's excess on the grid, with scenarios from all over the ranges."""
    for position in [*product((-END / 2, END / 2), repeat=2), best]:
        search.prepare(np.array(position))
    grid = np.array(list(product(REGION_GRID, repeat=2)))
    # Each set of scenarios counts most near its own design, and the sum of them has no seams.
    centres = np.array(
        [each[0].position for each in search.knowledge.draws if not each[0].optimism]
    )
    weights = (cdist(centres, grid) + STEP) ** -4
    weights *= weights > 0.01 * weights.max(axis=0)
    total = np.zeros((len(search.targets), len(grid)))
    for centre, own in zip(centres, weights, strict=True):
        if own.any():
            total[:, own > 0] += own[own > 0] * search.optimiser.near(centre)(grid[own > 0])
    return (total / weights.sum(axis=0)).reshape(-1, len(REGION_GRID), len(REGION_GRID))


def _findings(
    problem: Problem, own: SizingState, sized: SizingFigures, is_sound: bool
) -> Iterator[Finding]:
    if not sized.is_feasible and own.is_hopeless:
        is_sure = math.isfinite(own.doubt)
        advice = " Widen design.vary, or ease a constraint." if is_sound and is_sure else ""
        verb = "meets" if is_sound and is_sure else "has been found that meets"
        yield Finding(
            Severity.REMARK if is_sure else Severity.DOUBT,
            f"No design in the ranges {verb} the targets. The figures are for the safest one, "
            f"{_named(sized.values)}.{advice}",
        )
    elif not sized.is_feasible:
        yield Finding(
            Severity.DOUBT,
            f"The design {_named(sized.values)} misses its target, and the search could not settle "
            "on one that meets it. Do not use it.",
        )
    if own.doubt > NOTED_DOUBT or own.is_cut_short:
        gain = f"up to {own.doubt:.1%} cheaper" if sized.is_feasible else "safer"
        gain = gain if math.isfinite(own.doubt) else "good enough"
        cause = "the budget was short" if own.is_cut_short else "the surrogate stayed unsure"
        yield Finding(
            Severity.REMARK,
            f"The search ended early, since {cause}. A design that is {gain} may exist. "
            "Narrower ranges are easier to search.",
        )
    for values, cost in sized.rivals:
        yield Finding(
            Severity.REMARK,
            f"Another design costs nearly the same, {cost:.5g} against {sized.cost:.5g}: "
            f"{_named(values)}. It has not been checked. To get it, narrow design.vary round it.",
        )


def _named(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
