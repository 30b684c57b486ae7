"""A sweep, which is a job's [design]: the probability as a function of one design value.

The design value becomes one more coordinate of a point, called its *position*. The surrogate spans
that coordinate too, but no probability is integrated over it. Each probability is computed in a
`CrossSection`, which is an ordinary problem at one position. A job that asks for the cheapest
design has one such coordinate for each variable.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Inputs
from bss_hpc.core.sizing import END, Sizing

SAME = 1e-9  # the rounding error of converting a position to a design value and back
# The first positions run from the outside in, so that the ends' probes can stand for the rest.
GRID = tuple(END * each / 4 for each in (-4, 4, 0, -3, 3, -2, 2, -1, 1))


class VariedInputs(Protocol):
    """The part of the inputs' space that a sweep uses."""

    owners: tuple[str, ...]  # each input that is varied, or whose parameter is
    parameters: tuple[str, ...]  # the variables that are parameters, whose columns come last
    axes: tuple[int, ...]  # the index of each variable's position among a point's coordinates
    # The next two are those of the first variable, which is the only one of a curve.
    name: str
    axis: int

    def value(self, position: float) -> float:
        """Return the design value at a position."""

    def at(self, position: Any) -> Inputs:
        """Return the inputs' space with the design fixed at a position."""


@dataclass(frozen=True)
class Sweep:
    """What a [design] varies, and what is asked about it."""

    space: VariedInputs
    own: Any  # the position of the job's own value, or the nearest one of the curve
    target: float | None  # the probability to meet, or the least of several
    listed: tuple[float, ...] = ()  # the positions of the job's `values`, if it lists any
    sizing: Sizing | None = None  # It is set if the job asks for the cheapest design.
    history_space: VariedInputs | None = None  # `Life.history_space`, over the ranges

    def section_at(self, position: Any, seen: Array) -> "CrossSection":
        """Return the section at a position, given the directions (d, k) that the simulator sees.

        The section holds every value of a variable that the simulator never sees.
        """
        is_seen = seen[list(self.space.axes)].any(axis=1)
        span = [tuple(np.where(is_seen, position, end).tolist()) for end in (-END, END)]
        if self.sizing is None:
            return CrossSection(self.space.axis, position, (span[0][0], span[1][0]))
        return CrossSection(self.space.axes, tuple(map(float, position)), (span[0], span[1]))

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
    """The points at one position. A call whose position is within `span` counts as made here.

    Under a `Sizing`, the axis, the position and each end of the span are tuples, with an entry for
    each variable.
    """

    axis: Any
    position: Any
    span: tuple[Any, Any]
    limit: int | None = None  # the one limit that is asked about here, in place of the event

    def lift(self, points: Array) -> Array:
        """Return the points (n, d) with this position inserted, as (n, d + k)."""
        lifted = np.empty((len(points), points.shape[1] + np.size(self.axis)))
        lifted[:, np.delete(np.arange(lifted.shape[1]), self.axis)] = points
        lifted[:, self.axis] = self.position
        return lifted

    def lift_beside(self, points: Array, parents: Array) -> Array:
        """Return the points lifted, where the first m repeat or step from the calls (m, d + k).

        Each of those keeps the position of its call, as far as that lies within `span`.
        """
        lifted = self.lift(points)
        lifted[: len(parents), self.axis] = np.clip(parents[:, self.axis], *self.span)
        return lifted

    def lower(self, points: Array) -> Array:
        """Return the points (n, d + k) without their position, as (n, d)."""
        return np.delete(points, self.axis, axis=1)

    def holds(self, points: Array) -> Array:
        """Return a mask (n,) of the calls (n, d + k) that count as made at this position.

        If no call lies within `span`, the nearest call counts.
        """
        positions = points[:, np.atleast_1d(self.axis)]
        gaps = np.abs(positions - np.clip(positions, *self.span)).max(axis=1)
        return (gaps <= SAME) | (np.arange(len(gaps)) == np.argmin(gaps))
