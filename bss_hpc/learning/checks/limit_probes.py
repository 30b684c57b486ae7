"""Follows each limit, on each of its sides, to where it comes nearest to failing.

The criterion makes no call for a limit that the surrogate takes to be far off, so nothing else
would show that its output steepens on the way there.
"""

from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.gates import members
from bss_hpc.core.streams import stream
from bss_hpc.learning.checks.check import Check, NeedsCalls, Passed, Review
from bss_hpc.learning.checks.probes import WideProbes, probe_radius
from bss_hpc.learning.views import GoalView
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.origins import Purpose


@dataclass
class LimitProbes(Check[GoalView]):
    """Some call must have come near each limit's worst point at the probes' radius."""

    name = "limit-probes"

    STARTS = 100  # The climbs start from the best of so many directions, and from its opposite.
    CLIMBS = 4  # steps along the gradient; a plane needs only one
    # A call stands for a probe if it comes this near, in deviations of the inputs or of the limit.
    SLACK = 0.75

    def review(self, view: GoalView) -> Review:
        is_single_output = view.surrogate.warp is not None
        if is_single_output or view.is_probing or WideProbes.of(view.notes).is_spared(view):
            return Passed()
        if len(points := self.owed(view, view.integral.probability)):
            return NeedsCalls(Purpose.PROBE, points, may_wait=True)
        return Passed("A call was made where each limit is predicted to be nearest to failing.")

    def owed(self, view: GoalView, probability: float) -> Array:
        """Return the probes (k, d) that an event of this probability still needs."""
        surrogate, found = view.surrogate, [view.surrogate.points[:0]]
        if surrogate.warp is not None:
            return found[0]
        radius = min(probe_radius(probability), view.problem.reach)
        unit = 1.0 if surrogate.event.limits else float(surrogate.spreads[0, 0])
        rng = stream(view.problem.seed, "limits")
        starts = radius * unit_rows(rng.standard_normal((self.STARTS, surrogate.dimension)))
        heights, reached = surrogate.predictive(starts).mean, surrogate.left_out()[0]
        for row in members(surrogate.gate):
            first = self._climb(surrogate, row, starts[np.argmax(heights[row])])
            second = self._climb(surrogate, row, -first)
            for point in [first, second] if first @ second < 0 else [first]:
                wanted = surrogate.predictive(point[None]).mean[row, 0] - self.SLACK * unit
                on_its_side = reached[row, surrogate.points @ point > 0]
                # A call that failed counts too, since another there would only fail again.
                is_tried = np.linalg.norm(view.made - point, axis=1).min() < self.SLACK
                if not is_tried and on_its_side.max(initial=-np.inf) <= min(
                    wanted, surrogate.level
                ):
                    found.append(point[None])
        return np.vstack(found)

    def _climb(self, surrogate: Surrogate, row: int, point: Array) -> Array:
        """Move a point over its sphere, towards where the limit's gradient points outwards."""
        radius = np.linalg.norm(point)
        for _ in range(self.CLIMBS):
            slope = surrogate.gradient(point[None], np.array([row]))
            if not slope.any():
                break
            point = radius * unit_rows(slope)[0]
        return point
