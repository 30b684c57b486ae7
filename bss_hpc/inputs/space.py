"""The map between independent standard normal points and the inputs' values."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.layout import Layout
from bss_hpc.inputs.copulas import Copula
from bss_hpc.inputs.dependence import CHECKED_RADIUS, Dependence
from bss_hpc.inputs.field import Field
from bss_hpc.inputs.marginals import Constant, Discrete, Marginal
from bss_hpc.inputs.overall import Overall
from bss_hpc.inputs.seeds import Seed, seeds_of

FARTHEST_PULLED = 40.0  # a coordinate is cut off here before its point is moved inward
EDGE_SHARES = (1e-16, 1e-14, 1e-12)  # steps from an edge, as shares of the way to the median


class InputSpace:
    """Marginals joined by a Gaussian copula: x_i = F_i⁻¹(Φ(z_i)), with z = L u and L Lᵀ = R.

    `correlation` is R, over the random columns in their order, or None if they are independent.
    `marginals` and `names` are those of the layout's columns. A field's terms are standard normal.

    With a `dependence` this is Rosenblatt's transformation. A pair's copula then changes the score
    z_i of one of its inputs. A conditional input's column has a standard normal marginal, whose
    value is then mapped by the distribution that its parents give it.
    """

    def __init__(
        self,
        marginals: Mapping[str, Marginal],
        correlation: Array | None = None,
        layout: Layout | None = None,
        dependence: Dependence | None = None,
    ) -> None:
        self.dependence = dependence or Dependence()
        self._overall: dict[str, Overall] = {}
        self.layout = layout or Layout(marginals)
        self.fields = {n: each for n, each in self.layout.fields.items() if isinstance(each, Field)}
        # The lists that are computed from terms: the fields, and those with a predictive fit.
        self.expansions: dict[str, Any] = self.layout.fields
        self.marginals = dict(marginals)
        self.names = tuple(marginals)
        self.random_names = tuple(n for n in self.names if not isinstance(marginals[n], Constant))
        self.dimension = len(self.random_names)
        self.factor = None if correlation is None else np.linalg.cholesky(correlation)
        columns = enumerate(marginals.values())
        self._random = [(i, each) for i, each in columns if not isinstance(each, Constant)]
        starts = np.searchsorted([i for i, _ in self._random], np.arange(len(self.names) + 1))
        # The coordinates of each input that is not constant.
        self.coordinates = {
            name: slice(int(starts[own.start]), int(starts[own.stop]))
            for name, own in self.layout.places.items()
            if starts[own.start] < starts[own.stop]
        }
        # The coordinates of the seeds. Each only enters the hash that gives a call its seeds.
        self.seed_axes = tuple(i for i, (_, m) in enumerate(self._random) if isinstance(m, Seed))
        self._constants = [
            (column, marginal.value)
            for column, marginal in enumerate(marginals.values())
            if isinstance(marginal, Constant)
        ]

    @property
    def whole_names(self) -> tuple[str, ...]:
        """Return the names of the columns that take only whole numbers."""
        return tuple(
            name
            for name, marginal in self.marginals.items()
            if (isinstance(marginal, Constant) and marginal.value % 1 == 0)
            or (isinstance(marginal, Discrete) and not np.any(marginal.values % 1))
        )

    def marginal_of(self, name: str) -> Marginal:
        """Return the marginal of an input. For a list or a field, it is that of each element.

        That of a conditional input is only approximate.
        """
        if name in self.expansions:
            return self.expansions[name].marginal
        if name in self.dependence.conditionals:
            if name not in self._overall:
                self._overall[name] = self._sample_overall(name)
            return self._overall[name]
        return self.marginals[self.names[self.layout.places[name].start]]

    def _sample_overall(self, name: str) -> Overall:
        ancestors, own = self.ancestor_coordinates(name), self.coordinates[name]

        def values_at(sample: Array) -> Array:
            points = np.zeros((len(sample), self.dimension))
            points[:, ancestors], points[:, own] = sample[:, 1:], sample[:, :1]
            return self.to_physical(points)[:, self.layout.places[name]]

        return Overall(values_at, 1 + len(ancestors), len(self.names))

    def ancestor_coordinates(self, name: str) -> Array:
        """Return the coordinates that decide the parameters of a conditional input."""
        return np.flatnonzero(self.basis(self.dependence.parents[name]).any(axis=1))

    def to_physical(self, points: Array) -> Array:
        """Return the values (n, len(names)) of standard normal points (n, dimension).

        The columns are contiguous. A point's values are identical, to the bit, whichever other
        points are in the array.
        """
        values = self.from_scores(self.all_scores(points))
        if self.dependence.conditionals:
            pulled = np.clip(points, -FARTHEST_PULLED, FARTHEST_PULLED)
            for name in self._conditional_names:
                self._pull_in(name, pulled, values)
        if self.seed_axes:
            columns = [self._random[axis][0] for axis in self.seed_axes]
            values[:, columns] = seeds_of(self._hashed(points), len(columns))
        return values

    def _hashed(self, points: Array) -> Array:
        """Return the coordinates of the points that decide their seeds."""
        return points

    @property
    def _conditional_names(self) -> list[str]:
        return [name for name in self.dependence.order if name in self.dependence.conditionals]

    def _pull_in(self, name: str, points: Array, values: Array) -> None:
        """Give a conditional input a value, in place, where its parameters are impossible.

        A job is refused if that happens within CHECKED_RADIUS. Beyond it, where there is next to no
        probability, the ancestors are moved towards their medians until the input has a value.
        """
        own, is_point = self.layout.places[name], ~np.isnan(points).any(axis=1)
        while len(rows := np.flatnonzero(is_point & np.isnan(values[:, own]).any(axis=1))):
            ancestors = self.ancestor_coordinates(name)
            radii = np.linalg.norm(points[np.ix_(rows, ancestors)], axis=1)
            if not radii.min() > CHECKED_RADIUS:
                raise JobError(f"inputs.{name}: {self.fault(name, values[rows[radii.argmin()]])}")
            points[np.ix_(rows, ancestors)] *= 0.95
            values[rows] = self.from_scores(self.all_scores(points[rows]))

    def fault(self, name: str, row: Array) -> str:
        """Return text on why a conditional input has no value in a row of values (len(names),)."""
        law, layout = self.dependence.conditionals[name], self.layout
        numbers = [n for n in law.parents if n not in layout.lengths][:5]
        place = ", ".join(f"{n} = {layout.read(row[None], n)[0]:.4g}" for n in numbers)
        cause = law.fault(layout, row, layout.lengths.get(name, 1))
        return f"at {place}, {cause}" if place else cause

    def all_scores(self, points: Array) -> Array:
        """Return the random columns' normal scores (n, dimension) at points (n, dimension)."""
        normals = np.array(np.transpose(points), dtype=float, order="C")
        if self.factor is not None:
            _correlate(self.factor, normals)
        with np.errstate(all="ignore"):
            for own, partner, copula in self.pairs():
                normals[own] = copula.join(normals[own], normals[partner])
        return normals.T

    def points_of(self, scores: Array) -> Array:
        """Return the points (n, dimension) whose `all_scores` are given."""
        normals = np.array(np.transpose(scores), dtype=float, order="C")
        with np.errstate(all="ignore"):
            for own, partner, copula in reversed(self.pairs()):
                normals[own] = copula.separate(normals[own], normals[partner])
            if self.factor is not None:
                _decorrelate(self.factor, normals)
        return np.ascontiguousarray(normals.T)

    def pairs(self) -> list[tuple[int, int, Copula]]:
        """Return each pair's coordinates and copula, with a partner's own copula first."""
        copulas, places = self.dependence.copulas, self.coordinates
        pairs = ((name, *copulas[name]) for name in self.dependence.order if name in copulas)
        return [(places[own].start, places[other].start, copula) for own, other, copula in pairs]

    def from_scores(self, scores: Array) -> Array:
        """Return the values (n, len(names)) whose `all_scores` are given.

        A conditional input is NaN where its parameters are impossible.
        """
        normals, values = scores.T, np.empty((len(self.names), len(scores)))
        with np.errstate(all="ignore"):
            for name, own in self.coordinates.items():
                found = self._random[own.start][1].from_normal(normals[own].ravel())
                values[self.layout.places[name]] = found.reshape(normals[own].shape)
        for column, value in self._constants:
            values[column] = value
        for name in self._conditional_names:
            law, own = self.dependence.conditionals[name], self.layout.places[name]
            values[own] = law.from_normal(values[own], self.layout, values.T)
        return values.T

    def to_standard(self, values: Array) -> Array:
        """Return the standard normal points (n, dimension) of values (n, len(names)).

        Constants are ignored. A row with a value outside its input's support, or on the edge of it,
        is not finite.
        """
        return self.points_of(self.to_scores(values))

    def to_scores(self, values: Array) -> Array:
        """Return the normal scores (n, dimension) of values (n, len(names))."""
        columns = np.array(np.transpose(values), dtype=float, order="C")
        with np.errstate(all="ignore"):
            normals = np.array([marginal.to_normal(columns[i]) for i, marginal in self._random])
        for name, law in self.dependence.conditionals.items():
            own = self.coordinates[name]
            normals[own] = law.to_normal(normals[own], self.layout, columns.T)
        return normals.T

    def off_the_edges(self, values: Array) -> Array:
        """Return the values (n, len(names)), with any on a support's edge moved just inside."""
        values = np.array(values, dtype=float)
        for column, marginal in self._random:
            own, median = values[:, column], marginal.from_normal(np.zeros(1))
            for share in EDGE_SHARES:
                with np.errstate(all="ignore"):
                    edge = ~np.isfinite(marginal.to_normal(own))
                own[edge] = np.nextafter(own + share * (median - own), median)[edge]
        for name in self._conditional_names:
            law, own = self.dependence.conditionals[name], values.T[self.layout.places[name]]
            median = law.from_normal(np.zeros(own.shape), self.layout, values)
            for share in EDGE_SHARES:
                edge = ~np.isfinite(law.to_normal(own, self.layout, values))
                own[edge] = np.nextafter(own + share * (median - own), median)[edge]
        return values

    def scores(self, points: Array, name: str) -> Array:
        """Return an uncertain input's normal scores (n, elements) at points (n, dimension).

        Those of a conditional input are within the distribution that its parents give it.
        """
        own = self.coordinates[name]
        if name in self.expansions:
            return self.expansions[name].scores(points[:, own])
        if name in self.dependence.copulas:
            return self.all_scores(points)[:, own]
        return points[:, own] if self.factor is None else points @ self.factor[own].T

    def farthest(self, points: Array) -> Array:
        """Return, for each point, the largest absolute normal score of any input."""
        found, step = np.zeros(len(points)), self.layout.rows_at_once
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            scores = np.hstack([self.scores(points[rows], name) for name in self.coordinates])
            found[rows] = np.abs(scores).max(axis=1)
        return found

    def own_values(self, scores: Array) -> Array:
        """Return each coordinate's values (dimension, G) at the same normal scores (G,).

        A conditional input has no one shape, so it gets the scores themselves.
        """
        values = np.empty((self.dimension, len(scores)))
        with np.errstate(all="ignore"):
            for own in self.coordinates.values():
                values[own] = self._random[own.start][1].from_normal(scores)
        return values

    def states(self) -> dict[int, tuple[Array, Array]]:
        """Return the middles and the masses of each discrete input's states, by coordinate."""
        marginals = enumerate(marginal for _, marginal in self._random)
        return {i: (one.middles, one.masses) for i, one in marginals if isinstance(one, Discrete)}

    def snap(self, points: Array) -> Array:
        """Return the points (n, dimension), with each discrete input at the middle of its state."""
        for i in self.states():
            points, marginal = points.copy(), self._random[i][1]
            points[:, i] = marginal.to_normal(marginal.from_normal(points[:, i]))
        return points

    def basis(self, names: Collection[str]) -> Array:
        """Return orthonormal columns (d, k) that span the directions in which these inputs vary.

        A seed has no direction, since no output follows its coordinate.
        """
        names = set(self.dependence.with_ancestors(names)) - set(self.layout.seeds)
        wanted = (own for name, own in self.coordinates.items() if name in names)
        rows = [row for own in wanted for row in range(own.start, own.stop)]
        if self.factor is None or not rows:
            return np.eye(self.dimension)[:, rows]
        axes, triangle = np.linalg.qr(self.factor[rows].T)
        return axes * np.sign(triangle.diagonal())


def _correlate(factor: Array, normals: Array) -> None:
    """Replace u (d, n) by L u, in place.

    BLAS is not used, because its order of summation depends on the number of points.
    """
    for i in reversed(range(len(factor))):
        normals[i] *= factor[i, i]
        for j in np.flatnonzero(factor[i, :i]):
            normals[i] += factor[i, j] * normals[j]


def _decorrelate(factor: Array, normals: Array) -> None:
    """Replace z (d, n) by L⁻¹ z, in place."""
    for i in range(len(factor)):
        for j in np.flatnonzero(factor[i, :i]):
            normals[i] -= factor[i, j] * normals[j]
        normals[i] /= factor[i, i]
