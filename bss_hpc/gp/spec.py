"""A fitted Gaussian process as plain data, which a checkpoint can hold."""

from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Warp:
    """The increasing map w = asinh((y − anchor) / scale + shift) from outputs to modelled values.

    It is linear for a large scale, a logarithm for a large shift, and with no shift it compresses
    what lies far from the anchor on both sides.
    """

    anchor: float
    scale: float
    shift: float = 0.0

    def argument(self, outputs: Array | float) -> Array:
        return (np.asarray(outputs) - self.anchor) / self.scale + self.shift

    def anchored(self, anchor: float) -> "Warp":
        """The same map, written about another anchor."""
        return Warp(anchor=anchor, scale=self.scale, shift=float(self.argument(anchor)))

    def forward(self, outputs: Array | float) -> Array:
        return np.arcsinh(self.argument(outputs))

    def inverse(self, values: Array | float) -> Array:
        return (np.sinh(np.clip(values, -300, 300)) - self.shift) * self.scale + self.anchor


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """k(x, y) = Matérn(r) + linear · t + quadratic · t², up to the process's variance.

    Here r² = |(x − y) / length scales|² + |(x − y) active directions|², and t = x·y / (9 d). The
    output may vary fast along directions that are no input's own. `noise` adds to k(x, x).
    """

    smoothness: float  # 1.5, 2.5 or 3.5
    length_scales: Array  # (d,)
    active_directions: Array  # (d, r), where r may be 0
    linear: float = 0.0
    quadratic: float = 0.0
    noise: float = 0.0


@dataclass(frozen=True, kw_only=True)
class GpSpec:
    """The evaluations that a process is conditioned on, and its hyperparameters."""

    points: Array  # (n, d)
    outputs: Array  # (n,), or (n, k) for elements of a list, each with its own mean and variance
    kernel: Kernel
    warp: Warp
    inflation: float = 1.0  # multiplies the posterior deviation
