"""Where the optimiser starts: afresh, and from the rivals of the best process so far."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.gp.additive import far_noise
from bss_hpc.gp.kernels import SMOOTHNESSES
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import Additive, GpSpec, Kernel, Warp

POINTS_PER_COEFFICIENT = 4  # an active direction is not tried on fewer
MOST_DIRECTIONS = 4  # each costs d coefficients, which tens of calls cannot fit
TRIAL_NOISE = 1e-3  # of the process's variance
SCREENED, LEAST_SCREENED = 6, 20  # inputs that are singled out, and the calls that this needs
FAINT_TREND, STRONG_TREND = 1e-3, 3.0  # over the variance that those inputs add
# Calls for each input, before a plane is bent and for each further bend. Any fewer fit anything.
FIRST_BEND, NEXT_BEND = 3.3, 2.0


def usual_scale(dimension: int) -> float:
    return 5 * float(np.sqrt(dimension))


def plain_kernel(dimension: int) -> Kernel:
    return Kernel(
        smoothness=2.5,
        length_scales=np.full(dimension, usual_scale(dimension)),
        active_directions=np.zeros((dimension, 0)),
        linear=0.3,
        quadratic=0.1,
        noise=1e-6,
        additive=Additive(np.full(5, 0.01), np.zeros(2)) if dimension > MANY_INPUTS else None,
    )


def fresh_starts(points: Array, outputs: Array, anchor: float) -> list[GpSpec]:
    kernel = plain_kernel(points.shape[1])
    plain = [
        GpSpec(points=points, outputs=outputs, kernel=kernel, warp=warp)
        for warp in _first_warps(outputs, anchor)
    ]
    return [*plain, *_screened(plain[0], FAINT_TREND)]


def _first_warps(outputs: Array, anchor: float) -> list[Warp]:
    """A nearly linear warp, and a logarithm that tames the longer tail of the outputs."""
    low, middle, high = np.quantile(outputs, [0, 0.5, 1]).tolist()
    linear = Warp(anchor=anchor, scale=2 * float(np.abs(outputs - anchor).max()))
    end = low if high - middle > middle - low else high
    scale = max(abs(middle - end), abs(anchor - end) / 20) or high - low
    return [linear, Warp(anchor=anchor, scale=scale, shift=(anchor - end) / scale)]


def _noisier(spec: GpSpec) -> Iterator[GpSpec]:
    """The likelihood is flat in a small noise, so no gradient leads from there to a real one."""
    count, dimension = spec.points.shape
    if count > POINTS_PER_COEFFICIENT * dimension and spec.kernel.noise < TRIAL_NOISE / 10:
        yield replace(spec, kernel=replace(plain_kernel(dimension), noise=TRIAL_NOISE))


def _screened(spec: GpSpec, trend: float = STRONG_TREND) -> Iterator[GpSpec]:
    """A start in which only a few of many inputs bend the output, beside a trend of this size.

    They are those whose squares and products go best with what `spec` leaves unexplained. From
    equal length scales, the gradient only leads to inputs with a slope.
    """
    if spec.kernel.additive is None or len(spec.points) < LEAST_SCREENED:
        return
    scores = np.abs(_bending(spec))
    scores /= np.sqrt(1 + np.eye(len(scores)))
    scales = np.full(len(scores), 10 * usual_scale(len(scores)))
    chosen = np.argsort(-scores.max(axis=1))[:SCREENED]
    chosen = np.r_[chosen, np.argmin(spec.kernel.length_scales)]
    scales[chosen] = usual_scale(SCREENED if trend < 1 else 1)
    terms = Additive(trend * np.array([0.1, 0.01, 1, 0.1, 0.1]), np.zeros(2))
    kernel = replace(plain_kernel(len(scales)), length_scales=scales, additive=terms)
    kernel = replace(kernel, linear=trend, quadratic=trend / 3)
    yield replace(spec, kernel=kernel)


def _bent_plane(spec: GpSpec) -> Iterator[GpSpec]:
    """A start that is a plane in many inputs, bent along the direction that its errors suggest."""
    if spec.kernel.additive is None:
        return
    dimension, rank = spec.kernel.active_directions.shape
    count = np.sum(far_noise(spec.kernel.additive, spec.points) == 0)  # probes may be discounted
    if rank >= min(MOST_DIRECTIONS, (count / dimension - FIRST_BEND) / NEXT_BEND):
        return
    plane = replace(
        plain_kernel(dimension),
        length_scales=np.full(dimension, 100 * usual_scale(dimension)),
        active_directions=spec.kernel.active_directions,
        linear=float(dimension),
        quadratic=0.1 * dimension,
        additive=Additive(np.array([1e-3, 1e-3, 1e-3, 1e-3, 1e-2]), np.zeros(2)),
    )
    sizes, axes = np.linalg.eigh(_bending(replace(spec, kernel=plane)))
    directions = np.c_[plane.active_directions, axes[:, np.argmax(np.abs(sizes))] / 8]
    yield replace(spec, kernel=replace(plane, active_directions=directions))


def _bending(spec: GpSpec) -> Array:
    """(d, d): how each product of two inputs goes with the left-out errors."""
    errors = Posterior(spec).left_out_scores.reshape(len(spec.points), -1)[:, 0]
    scaled = spec.points / np.sqrt(np.mean(spec.points**2, axis=1, keepdims=True) + 1e-9)
    return (scaled.T * (errors - errors.mean())) @ scaled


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


def _other_smoothnesses(spec: GpSpec) -> Iterator[GpSpec]:
    for smoothness in SMOOTHNESSES:
        if abs(smoothness - spec.kernel.smoothness) == 1:
            yield replace(spec, kernel=replace(spec.kernel, smoothness=smoothness))


RIVALS = (_noisier, _screened, _bent_plane, _other_directions, _other_smoothnesses)
