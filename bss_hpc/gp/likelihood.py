"""The restricted likelihood of a warped process of unknown mean and variance, with gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotri, dpotrs

from bss_hpc.core.arrays import Array
from bss_hpc.gp import additive, kernels
from bss_hpc.gp.spec import Additive, Kernel, Warp


@dataclass(frozen=True)
class Coordinates:
    """Hyperparameters as the vector that the optimiser moves.

    It holds log length scales (d), active directions (d r), any additive terms' log sizes (5) and
    bends (2), log linear, log quadratic, log noise, log scale and asinh shift.
    """

    dimension: int
    smoothness: float
    anchor: float
    is_additive: bool = False
    shapes: Array | None = None

    @staticmethod
    def pack(kernel: Kernel, warp: Warp) -> Array:
        positive = np.maximum([kernel.linear, kernel.quadratic, kernel.noise, warp.scale], 1e-300)
        parts = [np.log(kernel.length_scales), kernel.active_directions.ravel()]
        if kernel.additive:
            parts += np.log(kernel.additive.sizes), kernel.additive.bends
        return np.concatenate([*parts, np.log(positive), [np.arcsinh(warp.shift)]])

    def unpack(self, vector: Array) -> tuple[Kernel, Warp]:
        linear, quadratic, noise, scale = np.exp(vector[-5:-1]).tolist()
        active_directions, terms = vector[self.dimension : -5], None
        if self.is_additive:
            active_directions, sizes, bends = np.split(active_directions, [-7, -2])
            terms = Additive(np.exp(sizes), bends.copy(), self.shapes)
        kernel = Kernel(
            smoothness=self.smoothness,
            length_scales=np.exp(vector[: self.dimension]),
            active_directions=active_directions.reshape(
                self.dimension, len(active_directions) // self.dimension
            ).copy(),
            linear=linear,
            quadratic=quadratic,
            noise=noise,
            additive=terms,
        )
        return kernel, Warp(anchor=self.anchor, scale=scale, shift=float(np.sinh(vector[-1])))


def restricted_loss(
    kernel: Kernel, warp: Warp, points: Array, outputs: Array
) -> tuple[float, Array]:
    """Minus the restricted log likelihood up to a constant, and its gradient in `Coordinates`.

    With P = K⁻¹ − K⁻¹11ᵀK⁻¹ / 1ᵀK⁻¹1 and the variance profiled out, the loss is
    ½ [(n − 1) log wᵀPw + log det K + log 1ᵀK⁻¹1] − (n − 1) mean(log w′). The last term is the
    warp's Jacobian, counted n − 1 times so that rescaling w changes nothing.

    Outputs (n, k) are a list's elements. They tell much the same, so together they count as one
    column, whose wᵀPw is their mean.
    """
    count = len(points)
    placed = kernels.place(kernel, points)
    distance, product = kernels.distances(placed, placed), kernels.products(placed, placed)
    matrix = kernels.matern(kernel.smoothness, distance)
    matrix += kernels.trend(kernel, placed, placed, product)
    factor = kernels.factorise(matrix, kernels.noises(kernel, points))

    argument = warp.argument(outputs).reshape(count, -1)
    width = argument.shape[1]
    root = np.hypot(1, argument)
    values = np.arcsinh(argument)
    values -= values.mean(axis=0)
    solved = dpotrs(factor, np.column_stack([values, np.ones(count)]), lower=True)[0]
    solved, ones = solved[:, :-1], solved[:, -1]
    total = ones.sum()
    weights = solved - np.outer(ones, solved.sum(axis=0) / total)
    misfit = max(float(np.vdot(weights, values)) / width, 1e-300)
    log_slope = -np.log(warp.scale) - np.log(root).mean()
    loss = (count - 1) * (np.log(misfit) / 2 - log_slope)
    loss += np.log(factor.diagonal()).sum() + np.log(total) / 2

    # d loss = ½ Σ sensitivity ∘ dK
    lower = dpotri(factor, lower=True)[0]
    sensitivity = lower + lower.T
    np.fill_diagonal(sensitivity, lower.diagonal())
    sensitivity -= np.outer(ones, ones / total)
    sensitivity -= weights @ (weights.T * ((count - 1) / misfit / width))
    pull = sensitivity * kernels.matern_slope(kernel.smoothness, distance)
    np.fill_diagonal(pull, 0)
    coordinates = placed.coordinates
    spread = coordinates.T @ (pull.sum(axis=1)[:, None] * coordinates - pull @ coordinates)
    noise_term = kernel.noise * np.trace(sensitivity)
    np.fill_diagonal(sensitivity, sensitivity.diagonal() * (1 + kernels.JITTER))
    by_terms = np.empty(0)
    if kernel.additive and placed.features is not None:
        by_terms = additive.gradient(kernel.additive, points, placed.features, sensitivity)
    sensitivity *= product
    by_argument = (count - 1) * (weights / misfit + argument / root / count) / root / width
    scalars = [
        kernel.linear * sensitivity.sum() / 2,
        kernel.quadratic * np.vdot(sensitivity, product) / 2,
        noise_term / 2,
        count - 1 - np.vdot(by_argument, argument - warp.shift),
        by_argument.sum() * np.hypot(1, warp.shift),
    ]
    parts = (
        spread.diagonal() / kernel.length_scales**2,
        -(spread @ kernel.active_directions).ravel(),
        by_terms,
        scalars,
    )
    return float(loss), np.concatenate(parts)
