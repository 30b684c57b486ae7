"""Finds the journalled call of a point, when a piece of work is made again after a kill."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import Call
from bss_hpc.inputs import InputSpace

ROUNDING = 1e-8  # standard deviations
FARTHEST = 1e3  # stands for a value on the edge of its range, which has no standard normal one


def key_of(point: Array) -> str:
    return hashlib.blake2b(point.tobytes(), digest_size=12).hexdigest()


def values_of(calls: Iterable[Call], names: Sequence[str]) -> Array:
    """The calls' inputs, (n, len(names))."""
    return np.array([[call.inputs[name] for name in names] for call in calls]).reshape(
        -1, len(names)
    )


def points_at(values: Array, space: InputSpace) -> Array:
    """In standard normal space, (n, dimension)."""
    return space.to_standard(space.off_the_edges(values))


class Replay:
    """A piece's calls from earlier starts, by their keys.

    Another processor or library rounds differently, so a point whose bits are unknown takes the
    call that lies within rounding of it, if no other point has.
    """

    def __init__(self, calls: Mapping[str, Call], space: InputSpace | None) -> None:
        self.used: set[str] = set()
        self._calls, self._space = calls, space
        self._keys = list(calls)
        self._tree: Any = None

    def find(self, points: Array) -> list[Call | None]:
        found = [self._calls.get(key_of(point)) for point in points]
        self.used.update(call.key for call in found if call)
        rows = [row for row, call in enumerate(found) if call is None]
        if rows and self._space and len(self.used) < len(self._keys):
            for row, places in zip(rows, self._near(points[rows], self._space), strict=True):
                keys = (self._keys[place] for place in sorted(places))
                if key := next((key for key in keys if key not in self.used), None):
                    found[row] = self._calls[key]
                    self.used.add(key)
        return found

    def _near(self, points: Array, space: InputSpace) -> Array:
        from scipy.spatial import KDTree

        if self._tree is None:
            self._tree = KDTree(
                _finite(space.to_standard(values_of(self._calls.values(), space.names)))
            )
        # There and back, so that both sides lose the same digits.
        asked = _finite(space.to_standard(space.to_physical(points)))
        return self._tree.query_ball_point(asked, ROUNDING, p=np.inf)


def _finite(points: Array) -> Array:
    return np.nan_to_num(points, nan=2 * FARTHEST, posinf=FARTHEST, neginf=-FARTHEST)
