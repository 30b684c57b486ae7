"""How a point's row of values becomes the named inputs that a simulator and the event see.

A row has one column for each scalar input, each element of a list, and each term of a random field.
Only rows are journalled, sent and stored, so a field's values at its many points are computed only
where they are read.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from bss_hpc.core.arrays import Array

BLOCK = 2**20  # how many list elements are held in memory at once: 8 MB


class Expansion(Protocol):
    """A list input, such as a random field, that is computed from a few columns."""

    @property
    def size(self) -> int: ...

    @property
    def columns(self) -> list[str]: ...

    def values(self, terms: Array, elements: Array | None = None) -> Array:
        """Return the list (n, size) from its terms (n, columns).

        With `elements`, counted from 0, return only those.
        """


def element_names(name: str, count: int) -> list[str]:
    """Return the names `name[1]` to `name[count]` of a list's elements."""
    return [f"{name}[{element + 1}]" for element in range(count)]


class Layout:
    """The columns that each input takes in a row of values.

    `lists` gives the length or the `Expansion` of each input that is a list. `seeds` names
    the inputs that a simulator must get as whole numbers.
    """

    def __init__(
        self,
        inputs: Iterable[str],
        lists: Mapping[str, int | Expansion] = {},
        seeds: Iterable[str] = (),
    ) -> None:
        self.inputs, self.seeds = tuple(inputs), tuple(seeds)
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
        # `size` counts every element of every list, and every point of every field.
        self.size = sum(self.lengths.get(name, 1) for name in self.inputs)
        self.rows_at_once = max(BLOCK // max(self.size, 1), 1)

    def read(self, values: Array, name: str, elements: Array | None = None) -> Array:
        """Return one input from rows of values (n, columns).

        The shape is (n,) for a scalar, and (n, k) for a list or for the chosen `elements` of it.
        """
        own = values[:, self.places[name]]
        if name in self.fields:
            return self.fields[name].values(own, elements)
        if name not in self.lengths:
            return own[:, 0]
        return own if elements is None else own[:, elements]

    def spelt_out(self, values: Array) -> Array:
        """Return rows of values (n, columns) as (n, size), with each field expanded in place."""
        if not self.fields:
            return values
        return np.column_stack([self.read(values, name) for name in self.inputs])

    def given(self, values: Array, name: str) -> "Array | ListAt":
        """Return one input from rows of values, in the form that `Graph.evaluate` takes."""
        if name in self.lengths:
            return ListAt(self, values, name)
        # On strided columns NumPy may use other routines, whose last bits differ.
        return np.ascontiguousarray(self.read(values, name), dtype=float)


@dataclass(frozen=True)
class ListAt:
    """A lazy list input of shape (k, n), whose elements are computed only when asked for."""

    layout: Layout
    values: Array
    name: str
    ndim: ClassVar[int] = 2

    def __len__(self) -> int:
        return self.layout.lengths[self.name]

    def __getitem__(self, points: Any) -> "ListAt":
        """Return the list at some of the points, just as indexing a scalar input does."""
        return ListAt(self.layout, self.values[points], self.name)

    def take(self, elements: Array | None) -> Array:
        """Return the chosen elements, or all k of them, as an array (k, n)."""
        return np.ascontiguousarray(self.layout.read(self.values, self.name, elements).T, float)
