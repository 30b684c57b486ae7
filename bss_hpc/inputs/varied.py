"""The inputs' space of a [design], with an extra coordinate for each design variable."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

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
    listed: tuple[float, ...] = ()  # a catalogue, whose values alone may be called

    @property
    def is_wide(self) -> bool:
        return 0 < WIDE * self.lower <= self.upper

    def from_normal(self, normal: Array) -> Array:
        share = (np.clip(normal, -END, END) + END) / (2 * END)
        values = self.lower + (self.upper - self.lower) * share
        if self.is_wide:
            values = self.lower * (self.upper / self.lower) ** share
        # Rounding makes a value that the user wrote come back from its position unchanged.
        distinct, places = np.unique(values, return_inverse=True)
        return np.array([float(f"{value:.14g}") for value in distinct.tolist()])[places]

    def value(self, position: float) -> float:
        """Return the design value at one position."""
        return float(self.from_normal(np.array([position]))[0])

    def position(self, value: float) -> float:
        """Return the position of one design value, or of the nearest end of the range."""
        return float(self.to_normal(np.clip([value], self.lower, self.upper))[0])

    def to_normal(self, values: Array) -> Array:
        share = (values - self.lower) / (self.upper - self.lower)
        if self.is_wide:
            with np.errstate(all="ignore"):
                share = np.log(values / self.lower) / np.log(self.upper / self.lower)
        return np.where(np.abs(share - 0.5) <= 0.5 + SAME, END * (2 * share - 1), np.nan)


# Gives the marginal of an input, from its name and the values of the design variables.
Law = Callable[[str, Mapping[str, float]], Marginal]


class VariedSpace(InputSpace):
    """An `InputSpace` in which one more coordinate for each design variable sets its value.

    A varied constant keeps its own column. A varied parameter gets an extra column after the
    layout's, which is only recorded. The copula is that of `base` at every position.
    """

    def __init__(self, base: InputSpace, ramps: Mapping[str, Ramp], law: Law) -> None:
        super().__init__({**base.marginals, **ramps}, None, base.layout, base.dependence)
        self.base, self.ramps, self._law = base, dict(ramps), law
        self.owners = tuple(dict.fromkeys(name.partition(".")[0] for name in ramps))
        self.parameters = tuple(name for name in ramps if "." in name)
        self.axes = tuple(map(self.random_names.index, ramps))
        self.name, self.axis = next(iter(ramps)), self.axes[0]
        self._others = np.delete(np.arange(self.dimension), self.axes)
        if base.factor is not None:
            self.factor = np.eye(self.dimension)
            self.factor[np.ix_(self._others, self._others)] = base.factor

    @property
    def whole_names(self) -> tuple[str, ...]:
        listed = (name for name, ramp in self.ramps.items() if ramp.listed)
        return *super().whole_names, *(
            n for n in listed if not any(np.mod(self.ramps[n].listed, 1))
        )

    def value(self, position: float) -> float:
        """Return the first variable's value at a position."""
        return self.ramps[self.name].value(position)

    def position(self, value: float) -> float:
        """Return the position of the first variable's value, or of the nearest end of its range."""
        return self.ramps[self.name].position(value)

    def at(self, position: Any) -> InputSpace:
        """Return the ordinary inputs' space, with the design fixed at a position."""
        pairs = zip(self.ramps.items(), np.atleast_1d(position), strict=True)
        values = {name: ramp.value(own) for (name, ramp), own in pairs}
        marginals = dict(self.base.marginals)
        for owner in self.owners:
            own = self.layout.columns[self.layout.places[owner]]
            marginals |= dict.fromkeys(own, self._law(owner, values))
        space = InputSpace(marginals, None, self.layout, self.dependence)
        space.factor = self.base.factor
        return space

    def to_physical(self, points: Array) -> Array:
        if not self.parameters:
            return super().to_physical(points)
        values, own = np.empty((len(points), len(self.names)), order="F"), len(self.base.names)
        for position, rows in _groups(points[:, self.axes]):
            values[rows, :own] = self.at(position).to_physical(points[rows][:, self._others])
        for place, name in enumerate(self.parameters, -len(self.parameters)):
            values[:, place] = self.ramps[name].from_normal(points[:, place])
        return values

    def _hashed(self, points: Array) -> Array:
        """Leave out the position, so that a point has the same seeds in the space `at` it."""
        return points[:, self._others]

    def to_standard(self, values: Array) -> Array:
        if not self.parameters:
            return super().to_standard(values)
        points, own = np.full((len(values), self.dimension), np.nan), len(self.base.names)
        for axis, (name, ramp) in zip(self.axes, self.ramps.items(), strict=True):
            points[:, axis] = ramp.to_normal(values[:, self.names.index(name)])
        for position, rows in _groups(points[:, self.axes]):
            points[np.ix_(rows, self._others)] = self.at(position).to_standard(values[rows, :own])
        return points

    def own_values(self, scores: Array) -> Array:
        values = super().own_values(scores)
        values[list(self.axes)] = scores
        return values

    def ancestor_coordinates(self, name: str) -> Array:
        return np.setdiff1d(super().ancestor_coordinates(name), self.axes)

    def basis(self, names: Collection[str]) -> Array:
        family, first = self.dependence.with_ancestors(names), -len(self.parameters)
        own = [i for i, n in enumerate(self.parameters, first) if n.partition(".")[0] in family]
        return np.c_[super().basis(names), np.eye(self.dimension)[:, own]]


def _groups(positions: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each finite position among these (n, k), with the rows that have it."""
    rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    distinct, places = np.unique(positions[rows], axis=0, return_inverse=True)
    for place, position in enumerate(distinct):
        yield position, rows[places.ravel() == place]
