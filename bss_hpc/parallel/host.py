"""The host of a simulator, which does pieces of work and sends slow calls to the journal.

After a kill, the interrupted round of work is done again. It asks for the same points, so their
outputs are looked up among the journalled calls instead of being computed twice.

A piece's points are evaluated in chunks. A call's targets are the J numbers that the method works
with: the margins of the limits and their sides, or else the one output, signed so that larger is
nearer failure.
"""

import statistics
import time
from collections import deque
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import ERRORS_KEPT, Call, CallCount, abridged, count_numbers
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import OUTPUT, Outputs
from bss_hpc.core.stopping import Paused, Stop
from bss_hpc.core.targets import is_bare, is_bare_call, quantity_of, targets_of, ways_past_errors
from bss_hpc.core.witnesses import KEPT, Witnesses, figure_columns, join, most_telling
from bss_hpc.parallel.orders import HostedSimulator, Keep, Order, Reply
from bss_hpc.parallel.replay import Replay, key_of
from bss_hpc.simulators import CallError, CallInterrupted, Evaluation

# Writing to the journal takes about a millisecond. So under `journal = "slow"`, what is journalled
# depends on the seconds that a call takes.
QUICK = 0.001  # Calls that are typically quicker than this are not journalled.
SLOW = 0.01  # Calls that are typically this slow are journalled one by one, and others in bunches.
STRAGGLER = 0.1  # A call that takes this long is journalled even if the typical call is quick.
BUNCH_SECONDS = 0.5  # the time of the calls in one bunch, which is all that a kill costs a worker
CHUNK_NUMBERS = 2**22  # the most numbers in one chunk's fields, outputs and margins: 32 MB
REFERENCES_PER_PIECE = 3  # the call at the edge of the event, and the two extremes
SIGNAL_DELAY = 2.0  # seconds that a scheduler may take to signal all of a job's processes


class Host:
    """The simulator of one process, with what is needed to replay, time and journal its calls."""

    def __init__(self, model: HostedSimulator, stop: Stop, rank: int) -> None:
        self._model = model
        self._stop = stop
        self._rank = rank
        self._recent_seconds: deque[float] = deque(maxlen=5)  # a call's time, in each recent chunk
        self._bunch: list[Call] = []
        self._bunch_seconds = 0.0
        self._is_bare = is_bare(model.event)
        self._coarse = Host(coarse, stop, rank) if (coarse := model.coarse) else None
        self.field_labels = model.field_labels

    @property
    def _journal(self) -> str:
        """Return which calls of the present order are journalled."""
        return self._model.journal_for(self._order.purpose)

    def execute(self, order: Order, keep: Keep) -> Reply:
        """Run an order's task with this host's score function, and return the reply.

        Calls to be journalled are passed to `keep`, which must return only once they are on disk.
        """
        if order.is_coarse and self._coarse:
            return self._coarse.execute(order, keep)
        self._order, self._keep, self._tally, self._waited = order, keep, CallCount(), 0.0
        self._replay = Replay(order.replay, self._model.space)
        # The values, targets and figures of each chunk in the latest use of the score function.
        self._latest: list[tuple[Array, Array, dict[str, Array]]] = []
        self._observed: list[Call | str] = []
        self._highest = -np.inf
        # Each piece finds anew how many numbers a call's outputs hold. That count sets the size of
        # the chunks, on which a model's last bits may depend, so it must not come from whichever
        # piece this host happened to do before.
        simulator = self._model.simulator
        is_known = self._is_bare or (self._journal == "none" and not simulator.lists)
        self._output_size = len(simulator.reads) if is_known else None
        start = time.perf_counter()
        try:
            score: Any = self._score_aside if order.purpose == "recheck" else self._score
            answer = order.task(order.piece, score)
        finally:
            self._flush()
        witnesses = self._reference_calls()
        seconds = time.perf_counter() - start - self._waited
        used = self._replay.used
        return Reply(answer, self._tally, self._rank, seconds, used, witnesses, self._observed)

    def close(self) -> None:
        """End any helper process of the simulator."""
        self._model.simulator.close()
        if self._coarse:
            self._coarse.close()

    def _reference_calls(self) -> Witnesses | None:
        """Return a few reference calls from the piece's latest evaluation, or None if it had none.

        A resumed run repeats some reference calls, to detect a changed simulator.
        """
        if not self._latest or self._model.is_coarse:
            return None
        event, sign = self._model.event, self._model.sign
        found = join(
            [
                Witnesses(
                    values,
                    quantity_of(event, sign, targets),
                    figures,
                    np.full(len(values), self._typical_seconds),
                )
                for values, targets, figures in self._latest
            ]
        )
        if len(found.outputs) <= KEPT:  # Choosing would cost more than so small a piece.
            return found
        return most_telling([found], sign, self._model.threshold, REFERENCES_PER_PIECE)

    def _score_aside(self, values: Array) -> dict[str, Array]:
        """Return the outputs' figures at physical inputs, with no call counted or journalled."""
        try:
            self._stop.check()
            return figure_columns(self._evaluate(values, stop=False).outputs)
        finally:
            self.close()  # A helper process must not carry state from these calls into the run.

    def _score(self, points: Array) -> Array:
        """Return the targets at points (n, d): (n, J) if the job has limits, and otherwise (n,)."""
        self._tally.calls += len(points)
        event, values = self._model.event, self._model.values_at(points)
        targets, start = np.empty((len(points), len(event.scored))), 0
        found = self._replay.find(points) if self._order.replay else None
        self._latest, earlier = [], self._latest
        while start < len(points):
            rows = slice(start, start + self._chunk_size())
            if found is None:
                targets[rows] = self._call_chunk(points[rows], values[rows])
            else:
                targets[rows] = self._replay_or_call(points[rows], values[rows], found[rows])
            start = rows.stop
        self._latest = self._latest or earlier
        return targets if event.limits else targets[:, 0]

    def _replay_or_call(self, points: Array, values: Array, found: list[Call | None]) -> Array:
        """Return a chunk's targets (n, J), calling the simulator only where `found` is None.

        `found` holds the journalled call of each point, if it has one.
        """
        targets = np.full((len(points), len(self._model.event.scored)), np.nan)
        if missing := [row for row, call in enumerate(found) if call is None]:
            targets[missing] = self._call_chunk(points[missing], values[missing])
        made = [self._observed.pop() for _ in missing] if self._order.purpose == "observe" else []
        for row, call in enumerate(found):
            if self._order.purpose == "observe":
                self._observed.append(call.key if call else made.pop())
            if call and call.output is None:
                self._tally.add(CallCount(0, 1, [call]))
            elif call and call.output is not None:
                targets[row] = call.margins or self._model.sign * call.output
                if self._output_size is None:
                    self._output_size = count_numbers(call.named) + len(call.named)
        return targets

    def _chunk_size(self) -> int:
        """Return how many points to give the simulator at once.

        A chunk must fit in memory. Unless the model is vectorized, it must also be so short that a
        kill loses little. Calls go one by one until the size of their outputs is known.
        """
        if self._output_size is None:
            return 1
        layout = self._model.space.layout if self._model.space else None
        numbers = self._output_size + (layout.size if layout and layout.fields else 0)
        most = max(CHUNK_NUMBERS // (numbers + len(self._model.event.scored)), 1)
        if self._model.simulator.vectorized:
            return most
        if (
            self._journal == "all"
            or len(self._recent_seconds) < 2
            or self._typical_seconds >= QUICK
        ):
            return 1
        return min(int(SLOW / max(self._recent_seconds[-1], 1e-6)) + 1, 1000, most)

    @property
    def _typical_seconds(self) -> float:
        """Return the median seconds of the recent calls, which ignores a first call's imports."""
        return statistics.median_low(self._recent_seconds)

    def _call_chunk(self, points: Array, values: Array) -> Array:
        """Evaluate one chunk, journal its calls if they are slow, and return the targets (n, J).

        `points` are in standard normal space, and `values` are the same points in physical units. A
        failed call has NaN targets, or raises `SimulatorError` if the job stops at an error.
        """
        model = self._model
        self._stop.check()
        start = time.perf_counter()
        evaluation = self._evaluate(values, model.stop_at_error)
        call_seconds = (time.perf_counter() - start) / len(points)
        # A piece's first call goes alone, so it bears all of a vectorized model's overhead. Its
        # time is not typical, and is used only if there is no other.
        if self._output_size is not None or not (
            self._recent_seconds and model.simulator.vectorized
        ):
            self._recent_seconds.append(call_seconds)
        targets, errors = self._targets_and_errors(values, evaluation)
        journalled = self._journal == "all" or (
            self._journal == "slow"
            and (self._typical_seconds >= QUICK or call_seconds >= STRAGGLER)
        )
        journalled |= bool(evaluation.warnings)  # A warning reaches the master with its call.
        if errors or journalled or self._order.purpose == "observe":
            outputs = quantity_of(model.event, model.sign, targets)

            def call(row: int) -> Call:
                bare = self._record_of(
                    points[row], values[row], outputs[row], errors.get(row), call_seconds
                )
                if row in evaluation.ids and row not in errors:
                    bare = replace(bare, list_ids=evaluation.ids[row])
                if row in evaluation.warnings:
                    bare = replace(bare, warnings=evaluation.warnings[row])
                return self._with_outputs(bare, evaluation.call(row), targets[row])

            if journalled or self._order.purpose == "observe":
                # After an error that stops the run, the other rows may have had no call.
                made = sorted({*np.flatnonzero(evaluation.ok).tolist(), *errors})
                self._pass_on([call(row) for row in made], journalled)
            self._count_errors(len(errors), [call(row) for row in islice(errors, ERRORS_KEPT)])
        if self._output_size is None and not errors:
            self._output_size = count_numbers(evaluation.call(0)) + len(evaluation.outputs)
        if self._journal != "none":
            kept = values if model.space else values.copy()
            self._latest.append((kept, targets, figure_columns(evaluation.outputs)))
        return targets

    def _count_errors(self, count: int, first: list[Call]) -> None:
        """Count failed calls, keep the `first` as examples, and raise if the job stops at one."""
        self._tally.add(CallCount(0, count, [replace(call, outputs=None) for call in first]))
        if first and self._model.stop_at_error:
            call, model = first[0], self._model
            if model.space is not None:  # A constant list, such as the times, would bury the cause.
                random, inputs = set(model.space.random_names), call.inputs.items()
                call = replace(
                    call, inputs={k: v for k, v in inputs if k in random or "[" not in k}
                )
            raise SimulatorError(
                f"{call.describe()}\nThe finished calls are kept. To go on past failed "
                f"ones, set on_error = {ways_past_errors(model.event)} under [simulator]."
            )

    def _evaluate(self, values: Array, stop: bool) -> Evaluation:
        """Call the simulator at physical inputs. With `stop`, it may end at the first failure."""
        model = self._model
        if model.space is not None:  # a varied parameter has a column, but is no input
            values = values[:, : len(model.space.layout.columns)]
        with self._stop.call(may_have_children=self._journal != "none"):
            try:
                return model.simulator.evaluate(values, model.folder, stop)
            except CallInterrupted:
                time.sleep(SIGNAL_DELAY)  # If this process is signalled too, the run pauses.
                raise

    def _targets_and_errors(
        self, values: Array, evaluation: Evaluation
    ) -> tuple[Array, dict[int, CallError]]:
        """Return an evaluation's targets (n, J), and the error of each failed call by row.

        A call fails in the simulator, or when the event cannot be computed from its outputs. Raise
        `Paused` instead if a signal has arrived, since that may be why the call failed.
        """
        errors, output = evaluation.failures, evaluation.outputs.get(OUTPUT)
        if self._is_bare and len(evaluation.outputs) == 1 and getattr(output, "ndim", 0) == 1:
            # The simulator has already checked this output.
            targets = self._model.sign * evaluation.outputs[OUTPUT][:, None]
        else:
            targets, faults = targets_of(self._model.event, values, evaluation.outputs)
            targets[~evaluation.ok] = np.nan
            own = {row: CallError(fault) for row, fault in faults.items() if evaluation.ok[row]}
            errors = dict(sorted((own | errors).items()))
        if errors and self._stop.warned:
            raise Paused(self._stop.reason)
        return targets, errors

    def _record_of(
        self, point: Array, values: Array, output: float, error: CallError | None, seconds: float
    ) -> Call:
        """Return the record of one call, without its named outputs.

        With states of the user's own in place of inputs, a record holds its state only if its
        output is the piece's most extreme so far.
        """
        space, state = self._model.space, None
        if space is None and self._model.sign * output > self._highest:
            self._highest, state = self._model.sign * output, point.ravel().tolist()
        return Call(
            inputs=dict(zip(space.names, values.tolist(), strict=True)) if space else {},
            output=None if error else float(output),
            status="failed" if error else "ok",
            message=error.message if error else None,
            folder=error.folder if error else None,
            seconds=round(seconds, 6),
            rank=self._rank,
            step=self._order.step,
            piece=self._order.index,
            key=key_of(point),
            state=state,
            coarse=self._model.is_coarse or None,
        )

    def _with_outputs(self, call: Call, outputs: Outputs, targets: Array) -> Call:
        """Return the call with its named outputs and margins, unless it has just one plain output.

        Long lists are abridged, except for an order whose purpose is "observe".
        """
        if not outputs or (self._is_bare and is_bare_call(outputs)):
            return call
        # Each list is copied, because a view would keep its whole chunk in memory.
        outputs = {name: np.array(v) if np.ndim(v) else v for name, v in outputs.items()}
        return replace(
            call,
            outputs=outputs if self._order.purpose == "observe" else abridged(outputs),
            margins=targets.tolist() if self._model.event.limits and call.status == "ok" else None,
        )

    def _pass_on(self, calls: list[Call], journalled: bool) -> None:
        """Add observed calls to the reply, and send the calls to the journal if `journalled`.

        Slow calls are sent at once, and quicker ones in bunches.
        """
        if self._order.purpose == "observe":
            self._observed += [call.key if journalled else call for call in calls]
        if not journalled:
            return
        self._bunch += calls
        self._bunch_seconds += sum(call.seconds for call in calls)
        at_once = self._journal == "all" or self._typical_seconds >= SLOW
        if at_once or self._bunch_seconds >= BUNCH_SECONDS:
            self._flush()

    def _flush(self) -> None:
        """Send the pending bunch of calls to the journal, and wait until it is on disk."""
        bunch, self._bunch, self._bunch_seconds = self._bunch, [], 0.0
        if bunch:
            start = time.perf_counter()
            self._keep(bunch)
            self._waited += time.perf_counter() - start
