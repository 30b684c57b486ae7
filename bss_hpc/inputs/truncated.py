"""Any marginal, given that it lies between two bounds."""

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.inputs.marginals import Marginal, normal_from_tails, special

LEAST_MASS = 1e-250
# A tail this small, beside the mass cut off, is mostly rounded away when the two are added.
NEAR = 1e-5


class Truncated:
    """Truncates the base's normal variable: Φ(v) = Φ(a) + mass Φ(u), for v in (a, b)."""

    def __init__(self, base: Marginal, lower: float, upper: float) -> None:
        self.base, self.lower, self.upper = base, lower, upper
        median = base.from_normal(np.zeros(1))[0]
        bounds = np.array([lower, upper])
        ends = base.to_normal(bounds)
        ends = np.where(np.isfinite(ends), ends, np.where(bounds < median, -np.inf, np.inf))
        self.start, self.end = ends
        self.mass = float(_between(self.start, self.end))
        if not self.mass > LEAST_MASS:
            raise ValueError("the bounds leave no probability between them; widen them")
        self.edges = [
            self._fit_edge(side, bound, float(special().ndtr(-side * end)))
            for side, bound, end in zip((-1, 1), bounds, ends, strict=True)
            if abs(end) < 30
        ]

    def from_normal(self, normal: Array) -> Array:
        values = self._through_base(normal)
        for side, bound, reach, slope, bend in self.edges:
            t = special().ndtr(-side * normal) / reach
            values = np.where(t < 1, bound + t * (slope + bend * t), values)
        return np.clip(values, self.lower, self.upper)

    def to_normal(self, values: Array) -> Array:
        inner = self.base.to_normal(values)
        normal = normal_from_tails(
            _between(self.start, inner) / self.mass, _between(inner, self.end) / self.mass
        )
        for side, bound, reach, slope, bend in self.edges:
            gap = (values - bound) / slope
            t = 2 * gap / (1 + np.sqrt(1 + 4 * gap * bend / slope))
            normal = np.where(gap < 1, -side * special().ndtri(t * reach), normal)
        return np.where((self.lower < values) & (values < self.upper), normal, np.nan)

    def _through_base(self, normal: Array) -> Array:
        ndtr = special().ndtr
        below = ndtr(self.start) + self.mass * ndtr(normal)
        above = ndtr(-self.end) + self.mass * ndtr(-normal)
        return self.base.from_normal(normal_from_tails(below, above))

    def _fit_edge(self, side: int, bound: float, cut: float) -> tuple[float, ...]:
        """Next to a bound, the value is a parabola in the tail probability, through the bound."""
        reach = NEAR * min(1.0, cut / self.mass)
        one, two = self._through_base(-side * special().ndtri(reach * np.array([1, 2]))) - bound
        return side, bound, reach, 2 * one - two / 2, two / 2 - one


def _between(start: Array, end: Array) -> Array:
    """Φ(end) - Φ(start), from the nearer tail."""
    ndtr = special().ndtr
    return np.where(start > 0, ndtr(-start) - ndtr(-end), ndtr(end) - ndtr(start))
