"""A host of the simulator: it does pieces of work, and sees that slow calls reach the journal.

A round of work is made again after a kill. It asks for the same points, so their outputs are looked
up among the journalled calls instead of being paid for twice.
"""

import statistics
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import ERRORS_KEPT, Call, CallCount
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import OUTPUT
from bss_hpc.core.problem import Score
from bss_hpc.core.stopping import Paused, Stop
from bss_hpc.core.witnesses import KEPT, Witnesses, most_telling
from bss_hpc.inputs import InputSpace
from bss_hpc.parallel.replay import Replay, key_of
from bss_hpc.simulators import CallError, CallInterrupted, Evaluation, Simulator

Keep = Callable[[list[Call]], None]

# In seconds a call. Journalling costs about a millisecond, so quicker calls go in bunches.
QUICK, SLOW, STRAGGLER = 0.001, 0.01, 0.1
BUNCH_SECONDS = 0.5
SIGNAL_DELAY = 2.0  # seconds that a scheduler may take to signal all of a job's processes


@dataclass(frozen=True, kw_only=True)
class HostedSimulator:
    """All that a rank needs to give the `Score` of points."""

    simulator: Simulator
    space: InputSpace | None  # None for states of the user's own, which go to the simulator as is
    sign: float
    stop_at_error: bool
    journal: Literal["all", "slow", "none"]
    folder: Path | None  # of the calls' own folders
    threshold: float | None = None  # in the user's units; calls near it are kept as witnesses


@dataclass(frozen=True)
class Order:
    """A piece of work, with those of its calls that an earlier start has made, by their keys."""

    task: Callable[[Any, Score], Any]
    piece: Any
    step: int
    index: int
    replay: Mapping[str, Call]
    aside: bool = False  # its score is in the user's units, and neither counted nor journalled


@dataclass(frozen=True)
class Reply:
    answer: Any
    tally: CallCount
    rank: int
    seconds: float  # at work, without the waits for the journal
    replayed: set[str] = field(default_factory=set)  # the keys that were used
    witnesses: Witnesses | None = None


def score_piece(points: Array, score: Score) -> Array:
    return score(points)


class Host:
    """`keep` returns once its calls are on disk."""

    def __init__(self, model: HostedSimulator, stop: Stop, rank: int) -> None:
        self._model = model
        self._stop = stop
        self._rank = rank
        self._paces: deque[float] = deque(maxlen=5)  # seconds a call, lately
        self._bunch: list[Call] = []
        self._bunch_seconds = 0.0

    def execute(self, order: Order, keep: Keep) -> Reply:
        self._order, self._keep, self._tally, self._waited = order, keep, CallCount(), 0.0
        self._replay = Replay(order.replay, self._model.space)
        self._latest: tuple[Array, Array] | None = None  # values and outputs
        self._highest = -np.inf
        start = time.perf_counter()
        try:
            answer = order.task(order.piece, self._score_aside if order.aside else self._score)
        finally:
            self._flush()
        witnesses = self._witnesses()
        seconds = time.perf_counter() - start - self._waited
        return Reply(answer, self._tally, self._rank, seconds, self._replay.used, witnesses)

    def close(self) -> None:
        self._model.simulator.close()

    def _witnesses(self) -> Witnesses | None:
        if self._latest is None:
            return None
        values, outputs = self._latest
        found = Witnesses(values, outputs, np.full(len(outputs), self._pace))
        if len(outputs) <= KEPT:  # choosing would cost more than such a piece's work
            return found
        return most_telling([found], self._model.sign, self._model.threshold, 3)

    def _score_aside(self, values: Array) -> Array:
        model, self._model = self._model, replace(self._model, stop_at_error=False)
        try:
            self._stop.check()
            return self._evaluate(values).outputs[OUTPUT]
        finally:
            self._model = model
            self.close()  # a helper process does not carry these calls into the run

    def _score(self, points: Array) -> Array:
        self._tally.calls += len(points)
        if not self._order.replay:
            return self._model.sign * self._make(points)
        outputs, missing = np.full(len(points), np.nan), []
        for row, call in enumerate(self._replay.find(points)):
            if call is None:
                missing.append(row)
            elif call.output is None:
                self._tally.add(CallCount(0, 1, [call]))
            else:
                outputs[row] = call.output
        outputs[missing] = self._make(points[missing])
        return self._model.sign * outputs

    def _make(self, points: Array) -> Array:
        space = self._model.space
        values = points if space is None else space.to_physical(points)
        outputs, start = np.empty(len(points)), 0
        while start < len(points):
            rows = slice(start, start + self._chunk_size(len(points)))
            outputs[rows] = self._make_chunk(points[rows], values[rows])
            start = rows.stop
        if len(points) and self._model.journal != "none":
            self._latest = values if space else values.copy(), outputs
        return outputs

    def _chunk_size(self, count: int) -> int:
        """As many calls as can be lost to a kill without regret."""
        if self._model.simulator.vectorized:
            return count
        if self._model.journal == "all" or len(self._paces) < 2 or self._pace >= QUICK:
            return 1
        return min(int(SLOW / max(self._paces[-1], 1e-6)) + 1, 1000)

    @property
    def _pace(self) -> float:
        """The seconds of a typical call: not of the first, which may have had to import much."""
        return statistics.median_low(self._paces)

    def _make_chunk(self, points: Array, values: Array) -> Array:
        self._stop.check()
        start = time.perf_counter()
        evaluation = self._evaluate(values)
        pace = (time.perf_counter() - start) / len(points)
        self._paces.append(pace)

        outputs = evaluation.outputs[OUTPUT]

        def call(row: int) -> Call:
            failure = evaluation.failures.get(row)
            return self._describe(points[row], values[row], outputs[row], failure, pace)

        failures = [call(row) for row in list(evaluation.failures)[:ERRORS_KEPT]]
        self._tally.add(CallCount(0, len(evaluation.failures), failures))
        journal = self._model.journal
        if journal == "all" or (journal == "slow" and (self._pace >= QUICK or pace >= STRAGGLER)):
            # After a failure that stops the run, the other rows may have had no call.
            made = [*np.flatnonzero(evaluation.ok).tolist(), *evaluation.failures]
            self._bunch += map(call, made)
            self._bunch_seconds += pace * len(points)
            if journal == "all" or self._pace >= SLOW or self._bunch_seconds >= BUNCH_SECONDS:
                self._flush()
        if failures and self._model.stop_at_error:
            raise SimulatorError(
                f"{failures[0].describe()}\nThe finished calls are kept. To go on past failed "
                'ones, set on_failure = "event" or "skip" under [simulator].'
            )
        return outputs

    def _evaluate(self, values: Array) -> Evaluation:
        model = self._model
        with self._stop.call():
            try:
                evaluation = model.simulator.evaluate(values, model.folder, model.stop_at_error)
            except CallInterrupted:
                time.sleep(SIGNAL_DELAY)  # our own signal, if it comes, makes this a pause
                raise
        if evaluation.failures and self._stop.warned:
            raise Paused(self._stop.reason)  # the signal may be what made the call fail
        return evaluation

    def _describe(
        self, point: Array, values: Array, output: float, failure: CallError | None, seconds: float
    ) -> Call:
        space, state = self._model.space, None
        if space is None and self._model.sign * output > self._highest:
            self._highest, state = self._model.sign * output, point.ravel().tolist()
        return Call(
            inputs=dict(zip(space.names, values.tolist(), strict=True)) if space else {},
            output=None if failure else float(output),
            status="failed" if failure else "ok",
            message=failure.message if failure else None,
            folder=failure.folder if failure else None,
            seconds=round(seconds, 6),
            rank=self._rank,
            step=self._order.step,
            piece=self._order.index,
            key=key_of(point),
            state=state,
        )

    def _flush(self) -> None:
        bunch, self._bunch, self._bunch_seconds = self._bunch, [], 0.0
        if bunch:
            start = time.perf_counter()
            self._keep(bunch)
            self._waited += time.perf_counter() - start
