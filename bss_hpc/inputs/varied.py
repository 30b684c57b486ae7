"""The inputs' space of a [design], with an extra coordinate for the design value."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.sweep import END, SAME
from bss_hpc.inputs.marginals import Marginal
from bss_hpc.inputs.space import InputSpace

WIDE = 10  # a range whose ends differ by this factor or more is spaced logarithmically


@dataclass(frozen=True)
class Ramp:
    """The map between positions and design values. It has the interface of a `Marginal`."""

    lower: float
    upper: float

    @property
    def is_wide(self) -> bool:
        return 0 < WIDE * self.lower <= self.upper

    def from_normal(self, normal: Array) -> Array:
        share = (np.clip(normal, -END, END) + END) / (2 * END)
        values = self.lower + (self.upper - self.lower) * share
        if self.is_wide:
            values = self.lower * (self.upper / self.lower) ** share
        # Rounding makes a value that the user wrote come back from its position unchanged.
        return np.array([float(f"{value:.14g}") for value in values.tolist()])

    def to_normal(self, values: Array) -> Array:
        share = (values - self.lower) / (self.upper - self.lower)
        if self.is_wide:
            with np.errstate(all="ignore"):
                share = np.log(values / self.lower) / np.log(self.upper / self.lower)
        return np.where(np.abs(share - 0.5) <= 0.5 + SAME, END * (2 * share - 1), np.nan)


class VariedSpace(InputSpace):
    """An `InputSpace` in which one more coordinate, the position, sets the design value.

    A varied constant keeps its own column. A varied parameter gets an extra column after the
    layout's, which is only recorded. `law` gives the marginal of the input `owner` at a design
    value. The copula is that of `base` at every position.
    """

    def __init__(
        self, base: InputSpace, name: str, ramp: Ramp, law: Callable[[float], Marginal]
    ) -> None:
        super().__init__({**base.marginals, name: ramp}, None, base.layout, base.dependence)
        self.base, self.name, self.ramp, self._law = base, name, ramp, law
        self.owner, self.axis = name.partition(".")[0], self.random_names.index(name)
        if base.factor is not None:
            rows = np.insert(base.factor, self.axis, 0, axis=0)
            self.factor = np.insert(rows, self.axis, np.eye(self.dimension)[self.axis], axis=1)

    def value(self, position: float) -> float:
        """Return the design value at a position."""
        return float(self.ramp.from_normal(np.array([position]))[0])

    def position(self, value: float) -> float:
        """Return the position of a design value, or of the nearest end of the range."""
        inside = np.clip([value], self.ramp.lower, self.ramp.upper)
        return float(self.ramp.to_normal(inside)[0])

    def at(self, position: float) -> InputSpace:
        """Return the ordinary inputs' space, with the design value fixed at a position."""
        own = self.layout.columns[self.layout.places[self.owner]]
        marginals = self.base.marginals | dict.fromkeys(own, self._law(self.value(position)))
        space = InputSpace(marginals, None, self.layout, self.dependence)
        space.factor = self.base.factor
        return space

    def to_physical(self, points: Array) -> Array:
        if self.name == self.owner:
            return super().to_physical(points)
        values = np.empty((len(points), len(self.names)), order="F")
        for position in np.unique(points[:, -1]):
            rows = points[:, -1] == position
            values[rows, :-1] = self.at(position).to_physical(points[rows, :-1])
        values[:, -1] = self.ramp.from_normal(points[:, -1])
        return values

    def _hashed(self, points: Array) -> Array:
        """Leave out the position, so that a point has the same seeds in the space `at` it."""
        return np.delete(points, self.axis, axis=1)

    def to_standard(self, values: Array) -> Array:
        if self.name == self.owner:
            return super().to_standard(values)
        points = np.full((len(values), self.dimension), np.nan)
        points[:, -1] = positions = self.ramp.to_normal(values[:, -1])
        for position in np.unique(positions[np.isfinite(positions)]):
            rows = positions == position
            points[rows, :-1] = self.at(position).to_standard(values[rows, :-1])
        return points

    def own_values(self, scores: Array) -> Array:
        values = super().own_values(scores)
        values[self.axis] = scores
        return values

    def ancestor_coordinates(self, name: str) -> Array:
        return np.setdiff1d(super().ancestor_coordinates(name), [self.axis])

    def basis(self, names: Collection[str]) -> Array:
        basis = super().basis(names)
        if self.name != self.owner and self.owner in self.dependence.with_ancestors(names):
            return np.c_[basis, np.eye(self.dimension)[-1]]
        return basis
