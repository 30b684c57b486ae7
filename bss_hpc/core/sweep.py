"""A sweep, which is a job's [design]: the probability as a function of one design value.

The design value becomes one more coordinate of a point, called its *position*. The surrogate spans
that coordinate too, but no probability is integrated over it. Each probability is computed in a
`CrossSection`, which is an ordinary problem at one position.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Inputs

# The range of design values maps to positions from −END to END, so that a Gaussian process sees it
# on the same scale as any other input.
END = 3.0
SAME = 1e-9  # the rounding error of converting a position to a design value and back
# The first positions run from the outside in, so that the ends' probes can stand for the rest.
GRID = tuple(END * each / 4 for each in (-4, 4, 0, -3, 3, -2, 2, -1, 1))


class VariedInputs(Protocol):
    """The part of the inputs' space that a sweep uses."""

    name: str  # the input or parameter that is varied
    owner: str  # the input that is varied, or whose parameter is
    axis: int  # the index of the position among a point's coordinates

    def value(self, position: float) -> float:
        """Return the design value at a position."""

    def at(self, position: float) -> Inputs:
        """Return the inputs' space with the design value fixed at a position."""


@dataclass(frozen=True)
class Sweep:
    """What a [design] varies, and what is asked about it."""

    space: VariedInputs
    own: float  # the position of the job's own value, or the nearest one of the curve
    target: float | None  # the probability to meet
    listed: tuple[float, ...] = ()  # the positions of the job's `values`, if it lists any

    @property
    def ends(self) -> tuple[float, float]:
        """Return the least and the greatest design value."""
        return self.space.value(-END), self.space.value(END)

    @property
    def sections(self) -> list["CrossSection"]:
        """Return the sections of a curve whose rows are fixed, with the job's own one first."""
        others = [each for each in self.listed or GRID if abs(each - self.own) > SAME]
        return [CrossSection(self.space.axis, at, (at, at)) for at in (self.own, *others)]


@dataclass(frozen=True)
class CrossSection:
    """The points at one position. A call whose position is within `span` counts as made here."""

    axis: int
    position: float
    span: tuple[float, float]

    def lift(self, points: Array) -> Array:
        """Return the points (n, d) with this position inserted, as (n, d + 1)."""
        return np.insert(points, self.axis, self.position, axis=1)

    def lower(self, points: Array) -> Array:
        """Return the points (n, d + 1) without their position, as (n, d)."""
        return np.delete(points, self.axis, axis=1)

    def holds(self, points: Array) -> Array:
        """Return a mask (n,) of the calls (n, d + 1) that count as made at this position.

        If no call lies within `span`, the nearest call counts.
        """
        positions = points[:, self.axis]
        gaps = np.abs(positions - np.clip(positions, *self.span))
        return (gaps <= SAME) | (np.arange(len(gaps)) == np.argmin(gaps))
