"""The law of the standardised scatter, which may be skewed and may have heavy or light tails.

A residual r has the normal score z = S(r), with S(0) = 0. The logarithm of the slope of S is a
spline in asinh r. It is 0 for a normal law, and falls with the slope 1/2 in an exponential tail and
with a slope near 1 in a power tail. The prior penalises only its bends, so beyond the residuals
that calls have shown the tail goes on as it began, and becomes ever more uncertain. Rare
outliers are a separate part of the law, which `outliers.py` describes.
"""

from functools import cached_property

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.surrogate.scatter.outliers import OutlierPosterior, Outliers

KNOT_STEP = 0.5
KNOTS = np.arange(-5, 6.1, KNOT_STEP)  # in asinh r; the last is 200 times the scatter's size
# The prior deviation of a second difference of the spline's coefficients, at the median and from
# `TAIL` outwards. Gumbel's law needs about 0.03, and Student's with three degrees of freedom 0.12.
MIDDLE_BEND, TAIL_BEND, TAIL = 0.06, 0.12, 2.0
# The bends of the two tails have this correlation, since one heavy tail is a sign of another.
SYMMETRY = 0.5
SKEW = 0.25  # the prior deviation of the first difference at the median; Gumbel's law has 0.12
PINNED = 0.01  # that of the coefficient at the median, which would only repeat the scatter's size
TAIL_SCORE = 2.5  # Outliers are measured against the residuals of this normal score.

GRID = np.linspace(-7, 7, 561)  # S is tabulated at these values of asinh r.
RESIDUALS = np.sinh(GRID)
_BELLS = np.exp(-0.5 * ((np.clip(GRID, KNOTS[0], KNOTS[-1])[:, None] - KNOTS) / KNOT_STEP) ** 2)
BASIS = _BELLS / _BELLS.sum(axis=1, keepdims=True)  # (grid, knots)


def prior_precision() -> Array:
    """Return the precision matrix of the prior of the spline's coefficients."""
    unit, middle = np.eye(len(KNOTS)), int(np.argmin(np.abs(KNOTS)))
    skew = (unit[middle + 1] - unit[middle - 1]) / 2
    inner = KNOTS[1:-1]
    sizes = MIDDLE_BEND + (TAIL_BEND - MIDDLE_BEND) * np.minimum((inner / TAIL) ** 2, 1)
    bends = np.diff(unit, 2, axis=0) / sizes[:, None]
    correlation = np.where(np.isclose(inner[:, None], -inner), SYMMETRY, 0.0)
    np.fill_diagonal(correlation, 1.0)
    others = np.vstack([skew / SKEW, unit[middle] / PINNED])
    return bends.T @ np.linalg.solve(correlation, bends) + others.T @ others


class ScatterLaw:
    """The law whose residuals on the grid have these normal scores."""

    def __init__(self, scores: Array) -> None:
        self._scores = scores

    def scores(self, residuals: Array) -> Array:
        """Return the normal scores S(r). Beyond the table, S grows in proportion to r."""
        return _looked_up(self._scores, residuals) * np.maximum(abs(residuals) / RESIDUALS[-1], 1)

    def residuals(self, scores: Array) -> Array:
        """Return the residuals that have these normal scores."""
        return np.interp(scores, self._scores, RESIDUALS)

    def mixed_with(self, outliers: Outliers | None) -> "ScatterLaw":
        """Return this law with the outliers added, if there are any."""
        if outliers is None:
            return self
        return ScatterLaw(
            outliers.mixed_scores(RESIDUALS / self.tail_sizes(RESIDUALS), self._scores)
        )

    def tail_sizes(self, residuals: Array) -> Array:
        """Return the deviation of the normal law that reaches as far on each residual's side."""
        ends = np.array([-TAIL_SCORE, TAIL_SCORE])
        below, above = self.residuals(ends) / ends
        return np.where(residuals > 0, above, below)


class SplineLaw(ScatterLaw):
    """The smooth law whose spline has these coefficients, one for each of the `KNOTS`."""

    def __init__(self, coefficients: Array) -> None:
        self._log_slopes = BASIS @ coefficients
        self._slopes = np.exp(self._log_slopes)
        super().__init__(_integral(self._slopes[:, None])[:, 0])

    def log_density(self, residuals: Array) -> Array:
        """Return the logarithm of the density."""
        normal = -(self.scores(residuals) ** 2 + np.log(2 * np.pi)) / 2
        return _looked_up(self._log_slopes, residuals) + normal

    def outliers(self, residuals: Array) -> OutlierPosterior:
        """Return what the residuals (n,) say about outliers from this law."""
        sizes = self.tail_sizes(residuals)
        return OutlierPosterior.of(residuals / sizes, self.log_density(residuals) + np.log(sizes))

    def gradients(self, residuals: Array) -> Array:
        """Return the derivatives (n, 2 + knots) of the log density of n outputs.

        They are with respect to the median in units of the size, the logarithm of the size, and
        each coefficient of the spline.
        """
        return _looked_up(self._gradients, residuals)

    @cached_property
    def information(self) -> Array:
        """Return Fisher's information of one output, for the parameters of `gradients`."""
        masses = np.exp(self._log_slopes - self._scores**2 / 2) * np.cosh(GRID)
        return (self._gradients.T * masses / masses.sum()) @ self._gradients

    @cached_property
    def _gradients(self) -> Array:
        falls = self._scores * self._slopes - np.gradient(self._log_slopes, GRID) / np.cosh(GRID)
        shape = BASIS - self._scores[:, None] * _integral(self._slopes[:, None] * BASIS)
        return np.c_[falls, RESIDUALS * falls - 1, shape]


def _integral(table: Array) -> Array:
    """Return the integral of each column over the residual, from the median to each grid point."""
    steps = (table[1:] + table[:-1]) / 2 * np.diff(RESIDUALS)[:, None]
    sums = np.vstack([np.zeros(table.shape[1]), np.cumsum(steps, axis=0)])
    return sums - sums[len(GRID) // 2]


def _looked_up(table: Array, residuals: Array) -> Array:
    """Return the rows of a table on the grid, interpolated linearly at these residuals."""
    places = np.clip((np.arcsinh(residuals) - GRID[0]) / (GRID[1] - GRID[0]), 0, len(GRID) - 1)
    below = np.minimum(places.astype(int), len(GRID) - 2)
    shares = (places - below).reshape(residuals.shape + (1,) * (table.ndim - 1))
    return table[below] * (1 - shares) + table[below + 1] * shares
