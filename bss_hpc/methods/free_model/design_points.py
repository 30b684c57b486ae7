"""The most likely failures: found on the calibrated coarse model, and confirmed by fine calls."""

from dataclasses import replace

import numpy as np

from bss_hpc.analysis.design_point import TOLERANCE
from bss_hpc.analysis.modes import find_modes
from bss_hpc.analysis.weighted import distinct
from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.estimates import DesignPoint, Sample
from bss_hpc.core.gates import fold, governing
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.climbs import coarse_columns
from bss_hpc.methods.free_model.estimate import fails
from bss_hpc.methods.free_model.state import DESIGN_POINT, FreeModelState

MOST_MODES = 3  # The report draws no more.
STARTS = 6  # A history has a local design point at every peak, so a mode is searched several times.
# A nearly linear margin needs only the whole steps. Later steps shrink, since a parameter that
# moves a history's peak in time makes the iteration swing to and fro.
ITERATIONS, WHOLE_STEPS = 30, 4
SETTLED = 0.05  # A search has ended when its step is this short, in standard deviations.
DIFFERENCE = 0.01  # the step of the finite differences, in standard deviations
# Fine calls lie at these distances from a point along its ray, in standard deviations. The coarse
# model's error is largest at such a smooth input, so they reach well past its usual residual.
OFFSETS = TOLERANCE * np.arange(-4, 5)


def search(
    problem: Problem, coarse: Workers, calibration: Calibration, event: Sample
) -> list[DesignPoint]:
    """Return the coarse model's design point in each of the largest modes where one is found."""
    event, found = distinct(event), list[DesignPoint]()
    for mode in find_modes(event, problem.thresholds[-1])[:MOST_MODES]:
        rows = mode.rows[np.argsort(-event.outputs[mode.rows], kind="stable")[:STARTS]]
        ends = [_nearest(problem, coarse, calibration, start) for start in event.points[rows]]
        points = [each for each in ends if each is not None and _is_new(each, found)]
        if points:
            point = min(points, key=lambda each: float(each @ each))
            found.append(DesignPoint(start=mode.point, point=point, share=mode.share))
    return found


def ray_points(rays: list[DesignPoint]) -> Array:
    """Return the points of the fine calls along these design points' rays, ray by ray."""
    return np.vstack([each.point + OFFSETS[:, None] * unit_rows(each.point[None]) for each in rays])


def confirmed(problem: Problem, state: FreeModelState) -> tuple[DesignPoint, ...]:
    """Return, for each ray that passes from safe to failed, the call nearest to the boundary."""
    if not state.rays or state.pending:
        return ()
    training, gate, found = state.training, problem.event.gate, []
    calls = state.rows(DESIGN_POINT)[-len(state.rays) * len(OFFSETS) :].reshape(-1, len(OFFSETS))
    for ray, rows in zip(state.rays, calls, strict=True):
        margins = fold(gate, training.targets[rows].T) - problem.thresholds[-1]
        is_in = fails(problem, training.targets[rows])
        if not (entries := np.flatnonzero((margins[:-1] <= 0) & (margins[1:] > 0))).size:
            continue
        if is_in[: entries[0]].any():
            continue
        inner, outer = margins[entries[0] : entries[0] + 2]
        share = float(inner / (inner - outer))  # of the way from the safe call to the failed one
        row = rows[entries[0] + 1]
        targets = training.targets[row]
        point = training.points[row - 1] + share * (training.points[row] - training.points[row - 1])
        limit = int(governing(gate, targets[:, None])[0]) if problem.event.limits else None
        own = {"outputs": training.outputs[row], "targets": targets, "limit": limit}
        found.append(replace(ray, point=point, shift=0.0, agrees=True, **own))
    return tuple(found)


def _is_new(point: Array, found: list[DesignPoint]) -> bool:
    return all(np.linalg.norm(point - each.point) > TOLERANCE for each in found)


def _nearest(
    problem: Problem, coarse: Workers, calibration: Calibration, point: Array
) -> Array | None:
    """Return where the iteration of Rackwitz and Fiessler 1978 settles, or None if it does not."""
    steps = DIFFERENCE * np.eye(len(point) + 1, len(point), -1)
    for done in range(1, ITERATIONS + 1):
        columns = coarse_columns(coarse.evaluate, point + steps)
        margins = fold(problem.event.gate, calibration.scores(columns))
        slope = (margins[1:] - margins[0]) / DIFFERENCE
        if np.isnan(columns).any() or not slope.any():
            return None
        nearest = slope * (slope @ point - margins[0]) / (slope @ slope)
        point, before = point + min(WHOLE_STEPS / done, 1) * (nearest - point), point
        if np.abs(point).max() + OFFSETS[-1] > min(problem.reach, 2 * np.linalg.norm(before) + 2):
            return None
        if np.linalg.norm(point - before) < SETTLED:
            return point if slope @ point > 0 else None
    return None
