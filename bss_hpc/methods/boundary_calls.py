"""Simulator calls that put the design points of a sampling method on the failure boundary.

Each point comes from a fit to the sample of the event. Among many inputs no sampled point lies near
it, so the fit can be far out. The simulator is therefore called along the ray from the medians
through the point, which must pass from safe to failed close to it.
"""

from dataclasses import replace

import numpy as np

from bss_hpc.analysis.design_point import TOLERANCE
from bss_hpc.analysis.modes import find_modes
from bss_hpc.analysis.sections import Section, hold_states
from bss_hpc.analysis.weighted import distinct
from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.estimates import DesignPoint
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.methods.contract import Outcome
from bss_hpc.methods.each_value import WorkersAt

# The first calls lie at these distances from the point along its ray, in standard deviations.
OFFSETS = np.linspace(-TOLERANCE, TOLERANCE, 7)
# The step that holds the boundary is halved so often, which leaves 0.003 standard deviations.
HALVINGS = 5
CALLS_PER_MODE = len(OFFSETS) + HALVINGS


def with_design_points(
    outcome: Outcome, problem: Problem, workers: Workers, level: float
) -> Outcome:
    """Return the outcome with the design points that the budget allows calls for.

    The event is that the output is above `level`. The largest modes come first.
    """
    sample = outcome.event
    if sample is None or not 0 < sample.weights.sum() < np.inf or problem.seed_axes:
        return outcome
    if outcome.sweep:
        workers = WorkersAt(workers, outcome.sweep.section)
        problem = problem.at(outcome.sweep.section)
    event, starts, sections, points = distinct(sample), [], [], list[Array]()
    affordable = max(problem.max_calls - workers.calls, 0) // CALLS_PER_MODE
    for mode in find_modes(event, level) if affordable else []:
        within, section = hold_states(mode, event, level, problem.event.space)
        if within.placed and len(points) < affordable:
            starts.append(mode)
            sections.append(section)
            points.append(within.point)
    if not points:
        return outcome
    try:
        found = _onto_boundary(points, sections, problem, workers, level)
    except SimulatorError:
        return outcome  # The estimate does not rest on these calls, so a failed one stops nothing.
    design_points = tuple(
        DesignPoint(
            start=mode.point,
            point=section.reported(point if placed is None else placed),
            share=mode.share,
            agrees=placed is not None,
        )
        for mode, section, point, placed in zip(starts, sections, points, found, strict=True)
    )
    return replace(outcome, design_points=design_points)


def _onto_boundary(
    points: list[Array], sections: list[Section], problem: Problem, workers: Workers, level: float
) -> list[Array | None]:
    """Return where each point's ray enters the event, or None if it does not do so nearby."""

    def moved(mode: int, offset: float) -> Array:
        """Return a mode's point, moved outwards along its ray by `offset`."""
        distance = float(np.linalg.norm(points[mode]))
        return points[mode] * max(1 + offset / max(distance, 1e-9), 0)

    def classify(modes: Array, offsets: Array) -> tuple[Array, Array]:
        """Return which of these points are safe, and which fail. A skipped call is neither."""
        rows = [sections[k].embed(moved(k, at)[None]) for k, at in zip(modes, offsets, strict=True)]
        outputs = workers.evaluate(np.vstack(rows))
        if problem.event.limits:
            outputs = fold(problem.event.gate, outputs.T)
        is_event_error = np.isnan(outputs) & (problem.on_failure == "event")
        return outputs <= level, (outputs > level) | is_event_error

    count = len(points)
    grid = classify(np.repeat(np.arange(count), len(OFFSETS)), np.tile(OFFSETS, count))
    is_safe, fails = (each.reshape(count, -1) for each in grid)
    enters = is_safe[:, :-1] & fails[:, 1:]
    crossed = np.flatnonzero(enters.any(axis=1))
    step = enters[crossed].argmax(axis=1)
    inner, outer = OFFSETS[step], OFFSETS[step + 1]
    for _ in range(HALVINGS if len(crossed) else 0):
        middle = (inner + outer) / 2
        is_inside = classify(crossed, middle)[1]
        inner, outer = np.where(is_inside, inner, middle), np.where(is_inside, middle, outer)

    # If the continuous inputs fail at their medians, that is the most likely point of the event.
    found: list[Array | None] = [
        point if np.linalg.norm(point) < TOLERANCE and row[0] else None
        for point, row in zip(points, fails, strict=True)
    ]
    for mode, low, high in zip(crossed.tolist(), inner, outer, strict=True):
        is_on_boundary = low - 1e-9 <= 0 <= high + 1e-9
        found[mode] = moved(mode, 0.0 if is_on_boundary else high)
    return found
