"""A job's [time] and [given]: when a structure first fails, and how well it fits the evidence.

A *history* is one point of the inputs over all T times. A job with evidence and no [time] has one
time. Under `calls = "step"` a history is made of T calls, each at one time, so a history's point
and a call's point have different coordinates. Otherwise they are the same.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event, Inputs

LEAST_LOG_LIKELIHOOD = -700.0  # It stands for a likelihood of 0, and its exponential is finite.
FARTHEST_SCORE = 37.0  # A value on the edge of its range gets this normal score.
# Under `calls = "step"` every time gets a call, or so many evenly spaced ones if there are more.
MOST_VISITS = 100


@dataclass(frozen=True)
class Evidence:
    """One entry of [given]. `node` is an event's margin, a measured quantity or a likelihood."""

    name: str
    kind: Literal["event", "measured", "likelihood"]
    node: int
    value: float = 0.0  # what a measurement gave
    std: float = 1.0  # the deviation of a measurement's error


@dataclass(frozen=True)
class Histories:
    """What happens at n points. Where a call has failed, the margins are NaN."""

    margins: Array  # (J, T, n): above 0 where a limit fails at a time
    observed: Array  # (k, n): above 0 where each event that was seen is true
    misfits: Array  # (m, n): the error of each measurement, in its deviations
    log_likelihood: Array  # (n,): of the measurements, whose peak is 1, and of the likelihoods

    @cached_property
    def is_known(self) -> Array:
        """Return which points (n,) have a whole history."""
        return ~np.isnan(self.margins.max(axis=(0, 1)))

    @cached_property
    def first_failure(self) -> Array:
        """Return the index (n,) of the first time at which a limit fails, or T if none does."""
        fails = (self.margins > 0).any(axis=0)
        return np.where(fails.any(axis=0), fails.argmax(axis=0), self.margins.shape[1])

    def likelihood(self, survived: int) -> Array:
        """Return the likelihood (n,) of all the evidence, with that many times survived."""
        agrees = self.is_known & (self.observed > 0).all(axis=0) & (self.first_failure >= survived)
        return np.where(agrees, np.exp(self.log_likelihood), 0.0)


@dataclass(frozen=True, kw_only=True)
class Life:
    """What [time] and [given] ask, and how to make histories from calls.

    The `watched` nodes of `event` give the margin of each limit at each time, and then the value of
    each piece of evidence. Under `calls = "step"` they give each limit's margin, and then the
    outputs that the evidence needs.
    """

    event: Event
    evidence: tuple[Evidence, ...] = ()
    name: str | None = None  # of the time
    times: tuple[float, ...] = (0.0,)
    survived: int = 0  # how many of the times are known to have passed without failure
    target: float | None = None
    hazard_target: float | None = None
    # The last two are set only under `calls = "step"`.
    history_space: Inputs | None = None
    varying: Collection[str] = ()  # the inputs that have a value for each time, and the time

    @property
    def is_stepped(self) -> bool:
        return self.history_space is not None

    @property
    def is_conditional(self) -> bool:
        return bool(self.evidence or self.survived)

    @property
    def is_plain(self) -> bool:
        """Return whether failure by the last time is just the job's event, with no condition."""
        return not (self.is_conditional or self.is_stepped)

    @property
    def calls_per_history(self) -> int:
        return len(self.times) if self.is_stepped else 1

    @property
    def numbers_per_history(self) -> int:
        """Return how many numbers one history's point and the scores of its calls take."""
        return self.space.dimension + self.calls_per_history * len(self.event.scored)

    @property
    def space(self) -> Inputs:
        """Return the space of the histories' points."""
        space = self.history_space or self.event.space
        assert space is not None
        return space

    @property
    def time_column(self) -> int:
        """Return the coordinate of a call's point that gives its time, under `calls = "step"`."""
        assert self.event.space is not None and self.name is not None
        return int(np.abs(self.event.space.basis([self.name])).argmax())

    def call_points(self, points: Array) -> Array:
        """Return the points of the calls that make n histories, one time after another."""
        if not self.is_stepped:
            return points
        count, layout = len(self.times), self.space.layout
        values, steps = self.space.to_physical(points), self.event.space
        assert steps is not None
        columns = [
            layout.read(values, name).T.reshape(-1, 1)
            if name in self.varying
            else np.tile(values[:, layout.places[name]], (count, 1))
            for name in layout.inputs
        ]
        scores = steps.to_standard(np.hstack(columns))
        return np.clip(np.nan_to_num(scores), -FARTHEST_SCORE, FARTHEST_SCORE)

    def call_points_at(self, points: Array, times: Array) -> Array:
        """Return the point of one call of each history, at the times with these indices (n,)."""
        if not self.is_stepped:
            return points
        return self.call_points(points)[times * len(points) + np.arange(len(points))]

    def reader(self, points: Array) -> Callable[[Array], Histories]:
        """Return the function that makes the histories at these points from their calls.

        It takes the watched values (W, calls), in the order of `call_points`.
        """
        shape = len(self.event.limits), len(self.times), len(points)
        rows = shape[0] * (1 if self.is_stepped else shape[1])
        inputs = self._whole_evidence.given_inputs(points) if self.is_stepped else {}

        def read(watched: Array) -> Histories:
            values = watched[rows:]
            if self.is_stepped:
                nodes = (node for node, _ in self.event.watched[shape[0] :])
                outputs = dict(zip(nodes, values.reshape(-1, *shape[1:]), strict=True))
                values = self._whole_evidence.evaluate(inputs | outputs, len(points))
            return self._weighed(watched[:rows].reshape(shape), values)

        return read

    @cached_property
    def _whole_evidence(self) -> Event:
        """Return the evidence as the targets of an event, in which every output is a history."""
        nodes = tuple(each.node for each in self.evidence)
        return replace(self.event, targets=nodes, limits=(), watched=(), space=self.space)

    def _weighed(self, margins: Array, values: Array) -> Histories:
        """Return the histories with these margins, given each piece of evidence's values (n,)."""
        observed, misfits, logs = [], [], np.zeros(margins.shape[2])
        for each, own in zip(self.evidence, values, strict=True):
            if each.kind == "event":
                observed.append(own)
            elif each.kind == "measured":
                misfits.append(np.clip((own - each.value) / each.std, -1e6, 1e6))
                logs -= misfits[-1] ** 2 / 2
            else:
                logs += np.log(np.maximum(own, np.exp(LEAST_LOG_LIKELIHOOD)))
        logs = np.minimum(np.where(np.isnan(logs), -np.inf, logs), -LEAST_LOG_LIKELIHOOD / 4)
        empty = np.empty((0, len(logs)))
        return Histories(margins, np.vstack([empty, *observed]), np.vstack([empty, *misfits]), logs)
