"""Chooses the hyperparameters: by gradient from a warm start, and now and then among structures."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.gp.likelihood import Coordinates, restricted_loss
from bss_hpc.gp.spec import GpSpec, Warp
from bss_hpc.gp.starts import RIVALS, fresh_starts, plain_kernel, usual_scale

SCALE_SPREAD = 1.0  # prior deviation of a log length scale: a few points cannot rule an input out
DIRECTION_PRICE = 1.5  # log likelihood that each coefficient of an active direction must earn
IDLE = 1e-3  # of a list's widest spread; an element below it may be rounding, and gets no say


def fit(
    points: Array,
    outputs: Array,
    anchor: float,
    previous: GpSpec | None,
    *,
    search: bool,
    shapes: Array | None = None,
) -> GpSpec:
    """Fits outputs (n,), or a list's (n, k). `anchor` is the level that matters most.

    With `search`, other warps, smoothnesses and numbers of directions compete with `previous`.
    `shapes` are those of `Additive`.
    """
    spreads = np.ptp(outputs, axis=0)
    if not spreads.any():
        warp = Warp(anchor=anchor, scale=float(np.abs(outputs).max()) or 1.0)
        return GpSpec(
            points=points, outputs=outputs, kernel=plain_kernel(points.shape[1]), warp=warp
        )
    if spreads.min() < IDLE * spreads.max():
        lively = outputs[:, spreads >= IDLE * spreads.max()]
        return replace(
            fit(points, lively, anchor, previous, search=search, shapes=shapes), outputs=outputs
        )
    starts, optimise = [], partial(_optimise, shapes=shapes)
    if previous is not None:
        warp = previous.warp.anchored(anchor)
        starts = [GpSpec(points=points, outputs=outputs, kernel=previous.kernel, warp=warp)]
        if not search:
            return optimise(starts[0], iterations=12)[1]
    starts += fresh_starts(points, outputs, anchor)
    best = min(map(optimise, starts), key=lambda fitted: fitted[0])
    for rivals in RIVALS:
        best = min([best, *map(optimise, rivals(best[1]))], key=lambda fitted: fitted[0])
    return best[1]


def _bounds(spec: GpSpec) -> Array:
    gaps = np.abs(spec.outputs - spec.warp.anchor)
    # A scale far below the gaps would let the Jacobian at a few points outbid the fit.
    scales = np.log([0.02 * np.quantile(gaps[gaps > 0], 0.25), 100 * gaps.max()])
    length_scales = [np.log([0.05, 3000])] * len(spec.kernel.length_scales)
    active_directions = [(-20, 20)] * spec.kernel.active_directions.size
    trend = [(-12.0, 9.0)] * 2
    if spec.kernel.additive:  # long length scales may then take the trend's place
        trend = [*[(-20, 12)] * 5, (-1, 1), (-0.3, 0.3), (-20, 12), (-20, 12)]
    return np.array([*length_scales, *active_directions, *trend, (-28, 0), scales, (-5, 5)])


def _scale_penalty(logs: Array) -> tuple[float, Array]:
    """Minus the log prior of the log length scales, and its gradient.

    Of many inputs, most are alike and a few may matter far more: Cauchy's law, about their mean.
    """
    excess = (logs - np.log(usual_scale(len(logs)))) / SCALE_SPREAD
    if len(logs) <= MANY_INPUTS:
        return float(excess @ excess) / 2, excess / SCALE_SPREAD
    centre = excess.mean()
    own = excess - centre
    pull = 2 * own / (1 + own**2)
    pull += centre / len(logs) - pull.mean()
    return float(np.log1p(own**2).sum() + centre**2 / 2), pull / SCALE_SPREAD


def _optimise(start: GpSpec, shapes: Array | None, iterations: int = 40) -> tuple[float, GpSpec]:
    """The least penalised loss near `start`, and the process that has it."""
    dimension = start.points.shape[1]
    is_additive = start.kernel.additive is not None
    coordinates = Coordinates(
        dimension, start.kernel.smoothness, start.warp.anchor, is_additive, shapes
    )
    bounds = _bounds(start)
    origin = np.clip(coordinates.pack(start.kernel, start.warp), *bounds.T)
    # The optimiser's steps are alike in every coordinate, and directions are far smaller than logs.
    units = np.ones(len(origin))
    directions = start.kernel.active_directions
    units[dimension : dimension + directions.size] = 0.3 * np.linalg.norm(directions) + 1e-4
    if is_additive:
        units[-7:-5] = 0.05, 0.01  # the bends

    def objective(move: Array) -> tuple[float, Array]:
        vector = origin + units * move
        loss, gradient = restricted_loss(*coordinates.unpack(vector), start.points, start.outputs)
        penalty, pull = _scale_penalty(vector[:dimension])
        gradient[:dimension] += pull
        # Less the outputs' units, which would otherwise move the optimiser's stopping test.
        loss -= (len(start.points) - 1) * bounds[-2, 1]
        return loss + penalty, gradient * units

    found = minimize(
        objective,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        bounds=(bounds - origin[:, None]) / units[:, None],
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 2e-6, "gtol": 0.03},
    )
    kernel, warp = coordinates.unpack(origin + units * found.x)
    return found.fun + DIRECTION_PRICE * kernel.active_directions.size, replace(
        start, kernel=kernel, warp=warp
    )
