"""The `Workers` that a method is given, which cut its work into pieces and count the calls."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import Call, CallCount
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Piece, Returned, Score
from bss_hpc.core.witnesses import Witnesses, most_telling
from bss_hpc.parallel.orders import HostedSimulator, Keep, Order, Reply, score_piece
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.parallel.replay import key_of, points_at, values_of

LARGEST_PIECE = 2**18  # numbers in a piece's points, which then stay in a core's cache
PIECES_PER_WORKER = 16  # for a model that takes one point at a time, whose calls may be uneven
FAILURE_LIMIT = (
    10  # A run stops after a round if this many calls have failed and none has succeeded.
)
# During a round it takes more failures, because they may come back sooner than successful calls.
FAILURE_LIMIT_IN_A_ROUND = 100
LEAST_SECONDS = 1e-6  # The journal rounds the time of a call to this.
MOST_REFERENCE_SETS = 256  # sets of candidate reference calls to hold before they are reduced


class Dispatcher:
    """The implementation of `core/problem.py:Workers` that waits for each round of calls.

    How work is cut depends on `batch` and never on the number of ranks, so neither does the result.
    `keep` journals calls, and returns them as they are stored. `replay` holds the calls that
    earlier starts journalled after the last checkpoint.
    """

    def __init__(
        self,
        pool: WorkerPool,
        model: HostedSimulator,
        batch: int,
        tally: CallCount,
        keep: Callable[[list[Call]], list[Call]],
        replay: Iterable[Call],
    ) -> None:
        self.tally = tally
        self.step = 0  # the number of the run's present step, which `end_step` advances
        self.unused = 0  # journalled calls that were not asked for again
        self.witnesses: list[Witnesses | None] = []  # candidates for the reference calls
        self.busy = [0.0] * pool.size  # each worker's seconds since the run loop last read them
        self.quickest_seconds = math.nan  # of the successful calls of the latest `observe`
        self.others: list[Dispatcher] = []  # the coarse model's, which counts the same steps
        self._pool = pool
        self._model = model
        self._batch = batch
        self._keep = keep
        # This counts the journalled calls while all have failed, and is None once one succeeds.
        self._only_failures: CallCount | None = CallCount()
        self._replay: dict[tuple[int, int], dict[str, Call]] = {}  # by step and piece, then by key
        for call in replay:
            self._replay.setdefault((call.step, call.piece), {})[call.key] = call
        self._replayed: set[tuple[int, str]] = set()  # the piece and key of this step's replays

    @property
    def calls(self) -> int:
        return self.tally.calls

    @property
    def replaying(self) -> bool:
        """Return whether an earlier start journalled calls for this step or a later one."""
        return bool(self._replay) or any(each.replaying for each in self.others)

    @property
    def coarse(self) -> "Dispatcher":
        """Return the same workers, as they call the coarse model."""
        return self.others[0]

    def add_coarse(self, model: HostedSimulator, tally: CallCount, replay: Iterable[Call]) -> None:
        """Set up `coarse`, with the count of its calls so far and those to replay."""
        self.others = [Dispatcher(self._pool, model, self._batch, tally, self._keep, replay)]
        self.coarse.step, self.coarse.busy = self.step, self.busy

    def evaluate(self, points: Array) -> Array:
        """Return the `Score` of points (n, d), whose calls are spread over the workers."""
        if len(points) == 0:
            event = self._model.event
            return np.empty((0, len(event.scored)) if event.limits else 0)
        return np.concatenate(self.map(score_piece, self._cut(points, "score")))

    def observe(self, points: Array) -> list[Outputs]:
        """Return the named outputs at points (n, d), with an empty mapping for a failed call."""
        kept: dict[int, dict[str, Call]] = defaultdict(dict)  # by piece and key

        def keep(calls: list[Call]) -> None:
            for call in self._journal_and_check(calls):
                kept[call.piece][call.key] = call

        if not len(points):
            return []
        replies = self._run(score_piece, self._cut(points, "observe"), "observe", keep)
        calls = []
        for piece, reply in enumerate(replies):
            known = self._replay.get((self.step, piece), {}) | kept[piece]
            calls += [known[each] if isinstance(each, str) else each for each in reply.observed]
        seconds = (max(call.seconds, LEAST_SECONDS) for call in calls if call.status == "ok")
        self.quickest_seconds = min(seconds, default=math.nan)
        return outputs_of(calls)

    def map(
        self, task: Callable[[Piece, Score], Returned], pieces: Sequence[Piece]
    ) -> list[Returned]:
        """Run `task(piece, score)` on the workers for each piece, and return results in order."""
        return [reply.answer for reply in self._run(task, pieces, "score", self._journal_and_check)]

    def _run(
        self,
        task: Callable[[Any, Score], Any],
        pieces: Sequence[Any],
        purpose: Literal["score", "observe"],
        keep: Keep,
    ) -> list[Reply]:
        """Run one round of pieces, add their calls to the counts, and return the replies."""
        step, replay, is_coarse = self.step, self._replay, self._model.is_coarse
        orders = [
            Order(task, piece, step, index, replay.get((step, index), {}), purpose, is_coarse)
            for index, piece in enumerate(pieces)
        ]
        replies = self._pool.run(orders, keep)
        for index, reply in enumerate(replies):
            self._replayed.update((index, key) for key in reply.replayed)
            self.witnesses.append(reply.witnesses)
            self.tally.add(reply.tally)
            self.busy[max(reply.rank - 1, 0)] += reply.seconds
        if len(self.witnesses) > MOST_REFERENCE_SETS:
            self.choose_witnesses()
        refuse_if_all_failed(self.tally, FAILURE_LIMIT)
        return replies

    def at_work(self) -> AbstractContextManager[None]:
        """Return a context to enclose the steps of a run.

        It does nothing here, because no call outlasts its step. `Flights` overrides it.
        """
        return nullcontext()

    def choose_witnesses(self) -> Witnesses | None:
        """Reduce the candidates for reference calls to the most useful few, and return those."""
        self.witnesses = [most_telling(self.witnesses, self._model.sign, self._model.threshold)]
        return self.witnesses[0]

    def end_step(self) -> None:
        """Go to the next step, and count this one's journalled calls that were not replayed."""
        for step, piece in [place for place in self._replay if place[0] <= self.step]:
            calls = self._replay.pop((step, piece))
            self.unused += sum((piece, key) not in self._replayed for key in calls)
        self._replayed.clear()
        self.step += 1
        for each in self.others:
            each.end_step()

    def strays_from(self, points: Array) -> bool:
        """Return whether evaluating these points in this step would depart from the journal.

        It would if the journal has another point for this step, or if it has later steps but lacks
        one of these points.
        """
        asked = {(self.step, piece, key_of(point)) for piece, point in enumerate(points)}
        made = {(*place, key) for place, calls in self._replay.items() for key in calls}
        now = {each for each in made if each[0] == self.step}
        return not now <= asked or (now != made and now != asked)

    def take_rest(self) -> tuple[Array, list[Outputs]]:
        """Count the journalled calls that were not replayed, and return their points and outputs.

        A call whose inputs have no finite standard normal point is counted as unused instead.
        """
        calls = [call for some in self._replay.values() for call in some.values()]
        space = self._model.space
        assert space is not None
        points = points_at(values_of(calls, space.names), space)
        usable = np.flatnonzero(np.isfinite(points).all(axis=1))
        calls = [calls[row] for row in usable]
        errors = [call for call in calls if call.output is None]
        self.tally.add(CallCount(len(calls), len(errors), errors))
        self.unused += len(points) - len(calls)
        self._replay.clear()
        return points[usable], outputs_of(calls)

    def drop_rest(self) -> None:
        """Forget the journalled calls that were not replayed, and count them as unused."""
        for each in self, *self.others:
            each.unused += sum(map(len, each._replay.values()))
            each._replay.clear()

    def _cut(self, points: Array, purpose: str) -> list[Array]:
        return np.array_split(np.ascontiguousarray(points), self._count_pieces(points, purpose))

    def _count_pieces(self, points: Array, purpose: str) -> int:
        """Return how many pieces to cut the points into: one a point if all are journalled."""
        if self._model.journal_for(purpose) == "all":
            return len(points)
        wanted = self._batch * (1 if self._model.simulator.vectorized else PIECES_PER_WORKER)
        rounds = math.ceil(points.size / (wanted * LARGEST_PIECE))
        return min(len(points), wanted * max(rounds, 1))

    def _journal_and_check(self, calls: list[Call]) -> list[Call]:
        """Journal calls and return them as stored. Raise if many have failed and none succeeded.

        A round may hold thousands of slow calls, so a broken solver must be found before its end.
        """
        calls = self._keep(calls)
        if self.tally.calls > self.tally.failed or any(call.status == "ok" for call in calls):
            self._only_failures = None
        if self._only_failures is not None:
            self._only_failures.add(CallCount(len(calls), len(calls), calls))
            refuse_if_all_failed(self._only_failures, FAILURE_LIMIT_IN_A_ROUND)
        return calls


def outputs_of(calls: Iterable[Call]) -> list[Outputs]:
    """Return each call's named outputs, with an empty mapping for a failed call."""
    return [call.named if call.status == "ok" else {} for call in calls]


def refuse_if_all_failed(tally: CallCount, least: int) -> None:
    """Raise `SimulatorError` if there have been at least `least` calls, and all have failed.

    A simulator that never answers is broken, whatever `on_error` says.
    """
    if tally.failed == tally.calls >= least:
        raise SimulatorError(
            f"Every one of the first {tally.calls} calls failed, so nothing can be estimated. Mend "
            f"the simulator and run the job again.\n{tally.failures[0].describe()}"
        )
