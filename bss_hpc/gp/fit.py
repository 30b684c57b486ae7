"""Chooses the hyperparameters: by gradient from a warm start, and now and then among structures."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bss_hpc.arrays import Array
from bss_hpc.gp.kernels import SMOOTHNESSES
from bss_hpc.gp.likelihood import Coordinates, restricted_loss
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import GpSpec, Kernel, Warp

RANGE_SPREAD = 1.0  # prior deviation of a log range: a few points cannot rule an input out
RIDGE_PRICE = 1.5  # log likelihood that each coefficient of a ridge must earn
POINTS_PER_COEFFICIENT = 4  # a ridge is not tried on fewer
MOST_RIDGES = 4


def fit(
    points: Array, outputs: Array, anchor: float, previous: GpSpec | None, *, search: bool
) -> GpSpec:
    """Fits outputs (n,) that are not all equal. `anchor` is the level that matters most.

    With `search`, other warps, smoothnesses and numbers of ridges compete with `previous`.
    """
    fresh = [
        GpSpec(points=points, outputs=outputs, kernel=_plain_kernel(points.shape[1]), warp=warp)
        for warp in _first_warps(outputs, anchor)
    ]
    starts = fresh
    if previous is not None:
        warp = previous.warp.anchored(anchor)
        warm = GpSpec(points=points, outputs=outputs, kernel=previous.kernel, warp=warp)
        if not search:
            return _optimise(warm, iterations=12)[1]
        starts = [warm, *fresh]
    best = min(map(_optimise, starts), key=lambda fitted: fitted[0])
    for rivals in (_other_ridges, _other_smoothnesses):
        best = min([best, *map(_optimise, rivals(best[1]))], key=lambda fitted: fitted[0])
    return best[1]


def _usual_range(dimension: int) -> float:
    return 5 * float(np.sqrt(dimension))


def _plain_kernel(dimension: int) -> Kernel:
    return Kernel(
        smoothness=2.5,
        ranges=np.full(dimension, _usual_range(dimension)),
        ridges=np.zeros((dimension, 0)),
        linear=0.3,
        quadratic=0.1,
        noise=1e-6,
    )


def _first_warps(outputs: Array, anchor: float) -> list[Warp]:
    """A nearly linear warp, and a logarithm that tames the longer tail of the outputs."""
    low, middle, high = np.quantile(outputs, [0, 0.5, 1]).tolist()
    linear = Warp(anchor=anchor, scale=2 * float(np.abs(outputs - anchor).max()))
    end = low if high - middle > middle - low else high
    scale = max(abs(middle - end), abs(anchor - end) / 20) or high - low
    return [linear, Warp(anchor=anchor, scale=scale, shift=(anchor - end) / scale)]


def _other_smoothnesses(spec: GpSpec) -> Iterator[GpSpec]:
    for smoothness in SMOOTHNESSES:
        if abs(smoothness - spec.kernel.smoothness) == 1:
            yield replace(spec, kernel=replace(spec.kernel, smoothness=smoothness))


def _other_ridges(spec: GpSpec) -> Iterator[GpSpec]:
    """One ridge fewer, and more of them along the directions in which the slope varies most."""
    kernel = spec.kernel
    count, dimension = spec.points.shape
    rank = kernel.ridges.shape[1]
    if rank:
        axes, lengths, _ = np.linalg.svd(kernel.ridges, full_matrices=False)
        yield replace(spec, kernel=replace(kernel, ridges=(axes * lengths)[:, :-1]))
    room = min(MOST_RIDGES, dimension - 1, count // (POINTS_PER_COEFFICIENT * dimension))
    if rank < room:
        posterior = Posterior(spec)
        here = posterior.mean(spec.points)
        slopes = np.array([posterior.mean(spec.points + h) - here for h in 0.1 * np.eye(dimension)])
        axes, lengths, _ = np.linalg.svd(slopes - slopes.mean(axis=1)[:, None], full_matrices=False)
        size = max(1 / kernel.ranges.min(), np.linalg.norm(kernel.ridges)) / (lengths[0] or 1)
        ridges = (axes * lengths * size)[:, : rank + 1]
        yield replace(spec, kernel=replace(kernel, ranges=2 * kernel.ranges, ridges=ridges))


def _bounds(spec: GpSpec) -> Array:
    gaps = np.abs(spec.outputs - spec.warp.anchor)
    # A scale far below the gaps would let the Jacobian at a few points outbid the fit.
    scales = np.log([0.02 * np.quantile(gaps[gaps > 0], 0.25), 100 * gaps.max()])
    ranges = [np.log([0.05, 3000])] * len(spec.kernel.ranges)
    ridges = [(-20, 20)] * spec.kernel.ridges.size
    return np.array([*ranges, *ridges, (-12, 9), (-12, 9), (-28, 0), scales, (-5, 5)])


def _optimise(start: GpSpec, iterations: int = 40) -> tuple[float, GpSpec]:
    """The least penalised loss near `start`, and the process that has it."""
    dimension = start.points.shape[1]
    coordinates = Coordinates(dimension, start.kernel.smoothness, start.warp.anchor)
    usual = np.log(_usual_range(dimension))
    bounds = _bounds(start)
    origin = np.clip(coordinates.pack(start.kernel, start.warp), *bounds.T)
    # The optimiser's steps are alike in every coordinate, and ridges are far smaller than logs.
    units = np.ones(len(origin))
    units[dimension:-5] = 0.3 * np.linalg.norm(start.kernel.ridges) + 1e-4

    def objective(move: Array) -> tuple[float, Array]:
        vector = origin + units * move
        loss, gradient = restricted_loss(*coordinates.unpack(vector), start.points, start.outputs)
        excess = (vector[:dimension] - usual) / RANGE_SPREAD
        gradient[:dimension] += excess / RANGE_SPREAD
        # Less the outputs' units, which would otherwise move the optimiser's stopping test.
        loss -= (len(start.points) - 1) * bounds[-2, 1]
        return loss + float(excess @ excess) / 2, gradient * units

    found = minimize(
        objective,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        bounds=(bounds - origin[:, None]) / units[:, None],
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 2e-6, "gtol": 0.03},
    )
    kernel, warp = coordinates.unpack(origin + units * found.x)
    return found.fun + RIDGE_PRICE * kernel.ridges.size, replace(start, kernel=kernel, warp=warp)
