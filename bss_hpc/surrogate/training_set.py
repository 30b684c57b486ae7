"""The table of all the calls so far: their points, their outputs and why they were made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import Event, Outputs
from bss_hpc.core.gates import fold
from bss_hpc.core.operations import EXTREMES, REDUCTIONS
from bss_hpc.core.problem import Problem
from bss_hpc.surrogate.error_classifier import SURE, Classifier
from bss_hpc.surrogate.origins import NO_PARENT, Origin, Purpose
from bss_hpc.surrogate.response import Response

SCATTERED_AFTER = 4  # So many errors at points that were mapped as safe show that no map exists.
LARGEST_OUTPUT = 1e150  # Outputs are clipped to this size, whose square is still finite.
SAME_POINT = 1e-6  # Two points count as one within this distance, in standard deviations.


@dataclass
class TrainingSet:
    """The calls that have been made, one to a row, in standard normal space.

    Under [design], a point has one more coordinate for each variable, which is its position.
    """

    points: Array  # (n, d)
    targets: Array  # (n, J): the numbers that the event compares with 0 or its threshold, or NaN
    outputs: list[Outputs] = field(default_factory=list)  # An empty entry is a call that failed.
    origins: list[Origin] = field(default_factory=list)
    # The next two have a list for each node of the event's graph, by the node's key, with an entry
    # for each call that succeeded.
    numbers: dict[str, list[float]] = field(default_factory=dict)  # the value of a scalar node
    winners: dict[str, list[int]] = field(default_factory=dict)  # the element that a `max` chose
    stray_errors: int = 0  # failed calls at points that the map of such calls had ruled out
    coarse: list[Response] = field(default_factory=list)  # what is learnt of a coarse model
    stand_ins: Array | None = None  # (m, d): the coarse calls, if they count as probes

    @classmethod
    def empty(cls, problem: Problem) -> "TrainingSet":
        return cls(np.empty((0, problem.dimension)), np.empty((0, len(problem.event.targets))))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def failed(self) -> Array:
        """Return which calls (n,) gave no output."""
        return np.isnan(self.targets[:, 0])

    @property
    def values(self) -> Array:
        """Return the targets (J, n) of the calls that succeeded."""
        return self.targets[~self.failed].T

    @property
    def good_calls(self) -> list[Outputs]:
        """Return the outputs of the calls that succeeded."""
        return [outputs for outputs in self.outputs if outputs]

    @property
    def can_be_fitted(self) -> bool:
        """Return whether at least three calls have succeeded, with targets that differ."""
        return self.values.shape[1] >= 3 and bool(np.ptp(self.values, axis=1).any())

    def rows(self, purpose: str) -> list[int]:
        """Return the rows of the calls that were made for this purpose."""
        return [row for row, origin in enumerate(self.origins) if origin.purpose == purpose]

    def replicates(self, purpose: str) -> Array:
        """Return the pairs (k, 2) of a parent's row and its replicate's row, for this purpose."""
        pairs = [(self.origins[row].parent, row) for row in self.rows(purpose)]
        return np.array([pair for pair in pairs if pair[0] != NO_PARENT], dtype=int).reshape(-1, 2)

    @property
    def replicate_pairs(self) -> Array:
        """Return the pairs (k, 2) of calls whose outputs can differ by noise alone.

        They are the replicates that tested for noise, and any calls at one point whose outputs
        differ. Other close calls are no fair test of noise, because a criterion seeks out jumps.
        The indices count only the calls that succeeded.
        """
        pairs = self.replicates(Purpose.NOISE_REPLICATE)
        pairs = (np.cumsum(~self.failed) - 1)[pairs[~self.failed[pairs].any(axis=1)]]
        same = KDTree(self.points[~self.failed]).query_pairs(SAME_POINT, output_type="ndarray")
        values = self.values.T
        return np.vstack([pairs, same[(values[same[:, 0]] != values[same[:, 1]]).any(axis=1)]])

    @property
    def errors_are_scattered(self) -> bool:
        """Return whether calls fail here and there, and not in a region that can be mapped."""
        replicates = self.rows(Purpose.FAILED_CALL_REPLICATE)
        return self.stray_errors >= SCATTERED_AFTER or not self.failed[replicates].all()

    @property
    def has_untested_error(self) -> bool:
        """Return whether a call has failed, and no replicate has yet tested for a whole region."""
        return bool(self.failed.any()) and not self.rows(Purpose.FAILED_CALL_REPLICATE)

    def classifier(self, problem: Problem) -> Classifier | None:
        """Return the map of the region where calls fail, if there is such a region."""
        is_mapped = self.failed.any() and not self.errors_are_scattered
        return Classifier(self.points, self.failed, problem.seen) if is_mapped else None

    def reaches(self, threshold: float, problem: Problem) -> bool:
        """Return whether any call has been in the event."""
        if problem.on_failure == "event" and self.failed.any() and not self.errors_are_scattered:
            return True
        return bool(fold(problem.event.gate, self.at(problem).values).max() > threshold)

    def rows_at(self, problem: Problem) -> Array:
        """Return the rows of the calls at the problem's design value, or all if it has none."""
        if problem.section is None:
            return np.arange(len(self))
        is_own = problem.section.holds(self.points) & self.failed
        is_own[~self.failed] = problem.section.holds(self.points[~self.failed])
        return np.flatnonzero(is_own)

    def at(self, problem: Problem) -> "TrainingSet":
        """Return the points and targets of `rows_at`, in the problem's own coordinates."""
        section, sweep = problem.section, problem.whole.sweep
        if section is None or sweep is None:
            return self
        rows = self.rows_at(problem)
        own = TrainingSet(section.lower(self.points[rows]), self.targets[rows])
        if problem.event.used_inputs.keys() & set(sweep.space.owners):
            for place, row in enumerate(rows):  # The targets move with the position.
                if self.outputs[row] and np.any(self.points[row, section.axis] != section.position):
                    targets = own._take_in(problem.event, own.points[place], self.outputs[row])
                    own.targets[place] = np.nan_to_num(targets, nan=-LARGEST_OUTPUT)
        return own

    def safe_elsewhere(self, problem: Problem) -> Array:
        """Return the points (n, d) that count as probed, though they have no call of their own."""
        points = self._of_other_designs(problem)
        if (others := self.stand_ins) is None:
            return points
        own = others[problem.section.holds(others)] if problem.section else others
        return np.vstack([points, problem.lower(own)])

    def _of_other_designs(self, problem: Problem) -> Array:
        """Return the safe calls (n, d) of other design values, in this problem's coordinates.

        If a distribution's parameter is varied, it changes only how likely a call's inputs are. A
        call that was safe at one design value then shows that its inputs are safe at every other.
        """
        section, sweep = problem.section, problem.whole.sweep
        if section is None or sweep is None or len(sweep.space.parameters) < len(sweep.space.axes):
            return np.empty((0, problem.dimension))
        whole, here = problem.whole.event.space, problem.event.space
        assert whole is not None and here is not None
        good = self.points[~self.failed]
        is_safe = fold(problem.event.gate, self.values) < problem.thresholds[-1]
        values = whole.to_physical(good[is_safe & ~section.holds(good)])[:, : len(here.names)]
        with np.errstate(all="ignore"):
            points = here.to_standard(values)
        return points[np.isfinite(points).all(axis=1)]

    def add(
        self,
        event: Event,
        points: Array,
        outputs: Sequence[Outputs],
        origins: Sequence[Origin] | None = None,
    ) -> None:
        """Append the calls at points (n, d). Without `origins`, they count as given."""
        _refuse_mixed_kinds(event, [*islice(filter(None, self.outputs), 1), *filter(None, outputs)])
        targets = np.full((len(points), len(event.targets)), np.nan)
        for row, call in enumerate(outputs):
            if call:
                targets[row] = self._take_in(event, points[row], call)
        self.outputs += [{name: call[name] for name in event.outputs if call} for call in outputs]
        self.origins += origins or [Origin()] * len(points)
        self.points = np.vstack([self.points, points])
        self.targets = np.vstack([self.targets, targets])

    def claim(self, point: Array, origin: Origin) -> bool:
        """Give this origin to a given call at the point (d,). Return whether there was one."""
        for row in np.flatnonzero(cdist(point[None], self.points)[0] < SAME_POINT):
            if self.origins[row].purpose == Purpose.GIVEN and row != origin.parent:
                self.origins[row] = origin
                return True
        return False

    def count_stray_errors(self, problem: Problem, points: Array) -> None:
        """Count the new failed calls, at points (n, d), that the map had ruled out.

        A call whose nearest neighbour has also failed only shows that the region reaches farther.
        """
        if len(points) and (classifier := self.classifier(problem)):
            is_alone = ~self.failed[cdist(points, self.points).argmin(axis=1)]
            self.stray_errors += int(np.sum(is_alone & (classifier.margins(points) <= -SURE)))

    def _take_in(self, event: Event, point: Array, call: Outputs) -> Array:
        """Append a call's `numbers` and `winners`, and return its targets (J,)."""
        graph = event.graph
        given = event.given_inputs(point[None]) | event.given_outputs(call)
        for node in graph.below(event.roots):
            if (action := graph.action(node)) in REDUCTIONS:
                operand = graph.operands(node)[0]
                (given[operand],) = graph.evaluate([operand], given)
                (given[node],) = graph.evaluate([node], given)
                if action in EXTREMES:
                    winner = int(EXTREMES[action](given[operand]))
                    self.winners.setdefault(graph.keys[node], []).append(winner)
        targets = event.evaluate(given, 1)
        for node, value in {**given, **dict(zip(event.targets, targets, strict=True))}.items():
            if np.ndim(value) == 1:
                number = float(np.clip(value[0], -LARGEST_OUTPUT, LARGEST_OUTPUT))
                self.numbers.setdefault(graph.keys[node], []).append(number)
        return np.clip(targets[:, 0], -LARGEST_OUTPUT, LARGEST_OUTPUT)


def _refuse_mixed_kinds(event: Event, calls: Sequence[Outputs]) -> None:
    """Raise SimulatorError if an output is a number in one of these calls and a list in another."""
    for name in event.outputs:
        if len({np.ndim(call[name]) for call in calls}) > 1:
            raise SimulatorError(
                f"The output {name} is one number in some calls and a list in others, so no "
                "surrogate can learn it. Have the simulator always give a list, and remove any "
                "evaluations that hold it as one number, or that are of another model."
            )


def among(points: Array, others: Array) -> Array:
    """Return which of the points (n, d) are also among the others (m, d)."""
    return cdist(points, others).min(axis=1, initial=np.inf) < SAME_POINT
