"""How a point's row of values becomes the named inputs that a simulator and the event see.

A row has a column for each number, for each element of a `count`, and for each term of a field. It
is what is journalled, sent and stored, so a field's many points exist only where they are read.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from bss_hpc.core.arrays import Array

BLOCK = 2**20  # numbers of lists that are worked on at once: 8 MB


class Expansion(Protocol):
    """A list that is made from fewer columns than it has elements."""

    @property
    def size(self) -> int: ...

    @property
    def columns(self) -> list[str]: ...

    def values(self, terms: Array, elements: Array | None = None) -> Array:
        """(n, columns) -> (n, size), or only some elements, counted from 0."""


def element_names(name: str, count: int) -> list[str]:
    return [f"{name}[{element + 1}]" for element in range(count)]


class Layout:
    """`lists` gives the count or the expansion of each input that is a list."""

    def __init__(self, inputs: Iterable[str], lists: Mapping[str, int | Expansion] = {}) -> None:
        self.inputs = tuple(inputs)
        self.fields = {name: each for name, each in lists.items() if not isinstance(each, int)}
        self.lengths = {
            n: each if isinstance(each, int) else each.size for n, each in lists.items()
        }
        self.columns: list[str] = []
        self.places: dict[str, slice] = {}
        for name in self.inputs:
            own = element_names(name, self.lengths[name]) if name in lists else [name]
            own = self.fields[name].columns if name in self.fields else own
            self.places[name] = slice(len(self.columns), len(self.columns) + len(own))
            self.columns += own
        self.size = sum(self.lengths.get(name, 1) for name in self.inputs)  # when spelt out
        self.rows_at_once = max(BLOCK // max(self.size, 1), 1)

    def read(self, values: Array, name: str, elements: Array | None = None) -> Array:
        """An input at values (n, columns): (n,), or (n, k) for a list or some of its elements."""
        own = values[:, self.places[name]]
        if name in self.fields:
            return self.fields[name].values(own, elements)
        if name not in self.lengths:
            return own[:, 0]
        return own if elements is None else own[:, elements]

    def spelt_out(self, values: Array) -> Array:
        """(n, columns) -> (n, size): the inputs in their order, each list in its place."""
        if not self.fields:
            return values
        return np.column_stack([self.read(values, name) for name in self.inputs])

    def given(self, values: Array, name: str) -> "Array | ListAt":
        """An input as `Graph.evaluate` takes it."""
        if name in self.lengths:
            return ListAt(self, values, name)
        # On strided columns NumPy may use other routines, whose last bits differ.
        return np.ascontiguousarray(self.read(values, name), dtype=float)


@dataclass(frozen=True)
class ListAt:
    """Stands for a list input (k, n), of which only the elements that are asked for are made."""

    layout: Layout
    values: Array
    name: str
    ndim: ClassVar[int] = 2

    def __len__(self) -> int:
        return self.layout.lengths[self.name]

    def __getitem__(self, points: Any) -> "ListAt":
        """At some of the points, as with an input that is a number."""
        return ListAt(self.layout, self.values[points], self.name)

    def take(self, elements: Array | None) -> Array:
        return np.ascontiguousarray(self.layout.read(self.values, self.name, elements).T, float)
