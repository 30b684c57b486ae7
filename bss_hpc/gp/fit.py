"""Chooses the hyperparameters: by gradient from a warm start, and now and then among structures."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.gp.kernels import SMOOTHNESSES
from bss_hpc.gp.likelihood import Coordinates, restricted_loss
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import Additive, GpSpec, Kernel, Warp

SCALE_SPREAD = 1.0  # prior deviation of a log length scale: a few points cannot rule an input out
DIRECTION_PRICE = 1.5  # log likelihood that each coefficient of an active direction must earn
POINTS_PER_COEFFICIENT = 4  # an active direction is not tried on fewer
IDLE = 1e-3  # of a list's widest spread; an element below it may be rounding, and gets no say
SCREENED, LEAST_SCREENED = 6, 20  # inputs that are singled out, and the calls that this needs
FAINT_TREND, STRONG_TREND = 1e-3, 3.0  # of the variance of what those inputs add
TRIAL_NOISE = 1e-3  # of the process's variance
MOST_DIRECTIONS = 4  # each costs d coefficients, which tens of calls cannot fit


def fit(
    points: Array, outputs: Array, anchor: float, previous: GpSpec | None, *, search: bool
) -> GpSpec:
    """Fits outputs (n,), or a list's (n, k). `anchor` is the level that matters most.

    With `search`, other warps, smoothnesses and numbers of directions compete with `previous`.
    """
    spreads = np.ptp(outputs, axis=0)
    if not spreads.any():
        warp = Warp(anchor=anchor, scale=float(np.abs(outputs).max()) or 1.0)
        return GpSpec(
            points=points, outputs=outputs, kernel=plain_kernel(points.shape[1]), warp=warp
        )
    if spreads.min() < IDLE * spreads.max():
        lively = outputs[:, spreads >= IDLE * spreads.max()]
        return replace(fit(points, lively, anchor, previous, search=search), outputs=outputs)
    fresh = [
        GpSpec(points=points, outputs=outputs, kernel=plain_kernel(points.shape[1]), warp=warp)
        for warp in _first_warps(outputs, anchor)
    ]
    fresh += _screened(fresh[0], FAINT_TREND)
    starts = fresh
    if previous is not None:
        warp = previous.warp.anchored(anchor)
        warm = GpSpec(points=points, outputs=outputs, kernel=previous.kernel, warp=warp)
        if not search:
            return _optimise(warm, iterations=12)[1]
        starts = [warm, *fresh]
    best = min(map(_optimise, starts), key=lambda fitted: fitted[0])
    for rivals in (_noisier, _screened, _bent_plane, _other_directions, _other_smoothnesses):
        best = min([best, *map(_optimise, rivals(best[1]))], key=lambda fitted: fitted[0])
    return best[1]


def _usual_scale(dimension: int) -> float:
    return 5 * float(np.sqrt(dimension))


def plain_kernel(dimension: int) -> Kernel:
    return Kernel(
        smoothness=2.5,
        length_scales=np.full(dimension, _usual_scale(dimension)),
        active_directions=np.zeros((dimension, 0)),
        linear=0.3,
        quadratic=0.1,
        noise=1e-6,
        additive=Additive(np.full(5, 0.01), np.zeros(2)) if dimension > MANY_INPUTS else None,
    )


def _first_warps(outputs: Array, anchor: float) -> list[Warp]:
    """A nearly linear warp, and a logarithm that tames the longer tail of the outputs."""
    low, middle, high = np.quantile(outputs, [0, 0.5, 1]).tolist()
    linear = Warp(anchor=anchor, scale=2 * float(np.abs(outputs - anchor).max()))
    end = low if high - middle > middle - low else high
    scale = max(abs(middle - end), abs(anchor - end) / 20) or high - low
    return [linear, Warp(anchor=anchor, scale=scale, shift=(anchor - end) / scale)]


def _bending(spec: GpSpec) -> Array:
    """(d, d): how each product of two inputs goes with the left-out errors."""
    errors = Posterior(spec).left_out_scores.reshape(len(spec.points), -1)[:, 0]
    scaled = spec.points / np.sqrt(np.mean(spec.points**2, axis=1, keepdims=True) + 1e-9)
    return (scaled.T * (errors - errors.mean())) @ scaled


def _bent_plane(spec: GpSpec) -> Iterator[GpSpec]:
    """A start that is a plane in many inputs, bent along the direction that its errors suggest."""
    count, dimension = spec.points.shape
    rank = spec.kernel.active_directions.shape[1]
    # The plane takes d calls, and each direction twice as many and a bit: any fewer fit anything.
    if spec.kernel.additive is None or rank >= min(MOST_DIRECTIONS, (count / dimension - 3.3) / 2):
        return
    plane = replace(
        plain_kernel(dimension),
        length_scales=np.full(dimension, 100 * _usual_scale(dimension)),
        active_directions=spec.kernel.active_directions,
        linear=float(dimension),
        quadratic=0.1 * dimension,
        additive=Additive(np.array([1e-3, 1e-3, 1e-3, 1e-3, 1e-2]), np.zeros(2)),
    )
    sizes, axes = np.linalg.eigh(_bending(replace(spec, kernel=plane)))
    directions = np.c_[plane.active_directions, axes[:, np.argmax(np.abs(sizes))] / 8]
    yield replace(spec, kernel=replace(plane, active_directions=directions))


def _screened(spec: GpSpec, trend: float = STRONG_TREND) -> Iterator[GpSpec]:
    """A start in which only a few of many inputs bend the output, beside a trend of this size.

    They are those whose squares and products go best with what `spec` leaves unexplained. From
    equal length scales, the gradient only leads to inputs with a slope.
    """
    points, terms = spec.points, spec.kernel.additive
    if terms is None or len(points) < LEAST_SCREENED:
        return
    scores = np.abs(_bending(spec))
    scores /= np.sqrt(1 + np.eye(len(scores)))
    scales = np.full(len(scores), 10 * _usual_scale(len(scores)))
    chosen = np.argsort(-scores.max(axis=1))[:SCREENED]
    chosen = np.r_[chosen, np.argmin(spec.kernel.length_scales)]
    scales[chosen] = _usual_scale(SCREENED if trend < 1 else 1)
    terms = Additive(trend * np.array([0.1, 0.01, 1, 0.1, 0.1]), np.zeros(2))
    kernel = replace(plain_kernel(len(scales)), length_scales=scales, additive=terms)
    kernel = replace(kernel, linear=trend, quadratic=trend / 3)
    yield replace(spec, kernel=kernel)


def _noisier(spec: GpSpec) -> Iterator[GpSpec]:
    """The likelihood is flat in a small noise, so no gradient leads from there to a real one."""
    count, dimension = spec.points.shape
    if count > POINTS_PER_COEFFICIENT * dimension and spec.kernel.noise < TRIAL_NOISE / 10:
        yield replace(spec, kernel=replace(plain_kernel(dimension), noise=TRIAL_NOISE))


def _other_smoothnesses(spec: GpSpec) -> Iterator[GpSpec]:
    for smoothness in SMOOTHNESSES:
        if abs(smoothness - spec.kernel.smoothness) == 1:
            yield replace(spec, kernel=replace(spec.kernel, smoothness=smoothness))


def _other_directions(spec: GpSpec) -> Iterator[GpSpec]:
    """One active direction fewer, and one more: those along which the slope varies most."""
    kernel = spec.kernel
    count, dimension = spec.points.shape
    rank = kernel.active_directions.shape[1]
    if rank:
        axes, lengths, _ = np.linalg.svd(kernel.active_directions, full_matrices=False)
        yield replace(spec, kernel=replace(kernel, active_directions=(axes * lengths)[:, :-1]))
    room = min(MOST_DIRECTIONS, dimension - 1, count // (POINTS_PER_COEFFICIENT * dimension))
    if rank < room:
        posterior = Posterior(spec)
        here = posterior.mean(spec.points)
        slopes = np.array([posterior.mean(spec.points + h) - here for h in 0.1 * np.eye(dimension)])
        changes = (slopes - slopes.mean(axis=1)[:, None]).reshape(dimension, -1)
        axes, lengths, _ = np.linalg.svd(changes, full_matrices=False)
        size = max(1 / kernel.length_scales.min(), np.linalg.norm(kernel.active_directions)) / (
            lengths[0] or 1
        )
        active_directions = (axes * lengths * size)[:, : rank + 1]
        yield replace(
            spec,
            kernel=replace(
                kernel, length_scales=2 * kernel.length_scales, active_directions=active_directions
            ),
        )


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
    excess = (logs - np.log(_usual_scale(len(logs)))) / SCALE_SPREAD
    if len(logs) <= MANY_INPUTS:
        return float(excess @ excess) / 2, excess / SCALE_SPREAD
    centre = excess.mean()
    own = excess - centre
    pull = 2 * own / (1 + own**2)
    pull += centre / len(logs) - pull.mean()
    return float(np.log1p(own**2).sum() + centre**2 / 2), pull / SCALE_SPREAD


def _optimise(start: GpSpec, iterations: int = 40) -> tuple[float, GpSpec]:
    """The least penalised loss near `start`, and the process that has it."""
    dimension = start.points.shape[1]
    is_additive = start.kernel.additive is not None
    coordinates = Coordinates(dimension, start.kernel.smoothness, start.warp.anchor, is_additive)
    bounds = _bounds(start)
    origin = np.clip(coordinates.pack(start.kernel, start.warp), *bounds.T)
    # The optimiser's steps are alike in every coordinate, and directions are far smaller than logs.
    units = np.ones(len(origin))
    directions = start.kernel.active_directions
    units[dimension : dimension + directions.size] = 0.3 * np.linalg.norm(directions) + 1e-4
    if is_additive:
        units[-7:-5] = 0.05, 0.01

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
