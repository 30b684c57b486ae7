"""The master and the workers, which are the two sides of one protocol.

    master -> worker   MODEL once, ORDER for each piece, END once; CANCEL to abandon a piece
    worker -> master   CALLS for slow calls, answered by KEPT once they are on disk; REPLY

An error travels as the content of a message. A `Link` carries the messages, over MPI or over pipes
to forks of the master. A wave is a set of pieces that are sent at the same moment. Under MPI, a
wave of walks or particles goes out in one scatter, as a SHARE for each worker, and its replies come
back in one gather.
"""

import atexit
import math
import pickle
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from bss_hpc.core.calls import Call
from bss_hpc.core.errors import BssHpcError
from bss_hpc.core.stopping import WALL_TIME, Paused, Stop
from bss_hpc.parallel.host import QUICK, Host
from bss_hpc.parallel.links import LONGEST_NAP, Link, Tag, wait_until
from bss_hpc.parallel.orders import Flight, HostedSimulator, Keep, Order, Reply, score_piece
from bss_hpc.parallel.scatter import ScatterLink, load, mpi_link, pack

CANCEL_POLL = 0.2  # seconds between checks for CANCEL, each of which interrupts a Python model
CANCEL_GRACE = 5.0  # seconds; a worker that needs longer to cancel is stuck in compiled code
OTHER_FIELD = (
    "Rank {} has another random field than rank 0. Give every rank the same points, or give run "
    "the path of a job file, which only rank 0 reads."
)


def portable(error: BaseException, rank: int) -> BaseException:
    """Return an error that another rank can unpickle and show, with a traceback if unexpected."""
    if isinstance(error, BssHpcError | Paused):
        return error
    trace = "".join(traceback.format_exception(error)).rstrip()
    return BssHpcError(f"Rank {rank} met an error:\n{trace}")


class Master:
    """The `WorkerPool` of rank 0, which gives each piece to whichever worker is free."""

    scatters = True  # A benchmark turns this off, to compare scatters with single sends.

    def __init__(
        self, stop: Stop, say: Callable[[str], None], *, send_model: bool, link: Link | None = None
    ) -> None:
        self._link = link or mpi_link()
        self._stop = stop
        self._say = say
        self._send_model = send_model  # False when each rank has built its own model
        self.size = self._link.size - 1
        self._workers = range(1, self._link.size)
        self._free = deque(self._workers)
        self._busy: dict[int, int] = {}  # the index of the order that each rank has
        self._since: dict[int, float] = {}  # when each rank's latest call began
        self._calls_are_quick = (
            False  # whether the latest piece's calls took under `QUICK` seconds each
        )

    def open(self, model: HostedSimulator) -> None:
        """Send the workers the model or, if each has built its own, the parts that must agree."""
        if self._send_model:
            self._send(Tag.MODEL, dict.fromkeys(self._workers, model))
        else:
            self._send(Tag.FIELDS, dict.fromkeys(self._workers, model.field_labels))
            both = model.simulator, model.simulator.coarse
            if any(each and each.is_from_files for each in both):  # Ranks may have read others.
                self._send(Tag.SIMULATOR, dict.fromkeys(self._workers, model.simulator))

    def run(self, orders: Sequence[Order], keep: Keep) -> list[Reply]:
        """Return the replies to the orders, in order. On an error or a pause, abandon the rest."""
        with self._stop.interruptible(False):
            try:
                return self._dispatch(orders, keep)
            finally:
                self.abandon(keep)

    def close(self, verdict: object, exit_code: int | None = None) -> None:
        """End the workers' service, so that `Worker.serve` returns `verdict` on each.

        A rank that is stuck in a call can only be ended by aborting the whole job. If the run has
        an `exit_code`, the abort is delayed so that this process can show its result.
        """
        if self._busy:
            if isinstance(verdict, BaseException):
                print(verdict, file=sys.stderr)
            who = f"Rank {min(self._busy)}" if len(self._busy) == 1 else "A rank"
            self._say(f"{who} does not leave its call, so the job is aborted.")
            if exit_code is not None:
                atexit.register(self._abort, exit_code)
                timer = threading.Timer(CANCEL_GRACE, self._abort, [exit_code])
                timer.daemon = True
                timer.start()
                return
            self._abort(1)
        self._send(Tag.END, dict.fromkeys(self._workers, verdict))

    def in_flight(self) -> list[Flight]:
        """Return the orders on which workers are busy. Any thread may call this."""
        busy, now = self._busy.copy(), time.monotonic()
        return [Flight(rank, index, now - self._since[rank]) for rank, index in busy.items()]

    def begin(self, order: Order) -> None:
        """Send one order to a free worker."""
        self._send_wave({self._free.popleft(): order}, is_last=False)

    def wait(self, condition: Callable[[], object]) -> None:
        wait_until(condition)

    @contextmanager
    def meanwhile(self, attend: Callable[[], None]) -> Iterator[None]:
        """Call `attend` repeatedly in a thread while the block runs, if the link allows threads."""
        done = threading.Event()

        def serve() -> None:
            while self._link.threaded and not done.wait(LONGEST_NAP):
                attend()

        thread = threading.Thread(target=serve, daemon=True)
        with self._stop.interruptible(False):
            thread.start()
            try:
                with self._stop.interruptible():
                    yield
            finally:
                done.set()
                thread.join()

    def _abort(self, exit_code: int) -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        self._link.abort(exit_code)

    def _dispatch(self, orders: Sequence[Order], keep: Keep) -> list[Reply]:
        """Hand out orders as workers become free, and return the replies in the orders' order.

        After an error no more orders go out. Those in flight get a limited time to finish, and then
        the error is raised. Raise `Paused` if a stop left any order unanswered.
        """
        waiting = deque(range(len(orders)))
        replies: dict[int, Reply] = {}
        error: BaseException | None = None
        give_up_at = math.inf  # the time at which to stop waiting for calls after an error

        def giving_up() -> bool:
            return self._stop.urgent or time.monotonic() > give_up_at

        while True:
            if error is None and waiting and not self._stop.due():
                count = min(len(waiting), len(self._free))
                wave = {self._free.popleft(): waiting.popleft() for _ in range(count)}
                self._send_wave({rank: orders[index] for rank, index in wave.items()}, not waiting)
            if not self._busy or giving_up():
                break
            wait_until(lambda: self._link.has_message() or giving_up())
            for index, reply in self.receive(keep, go_on=error is None):
                if isinstance(reply, Reply):
                    replies[index] = reply
                    self._calls_are_quick = reply.seconds < QUICK * reply.tally.calls
                elif error is None and isinstance(reply, Paused):
                    self._stop.request(reply.args[0])
                elif error is None:
                    error = reply
                    give_up_at = time.monotonic() + CANCEL_GRACE + 2 * self._stop.call_seconds
                    if self._busy and self._stop.call_seconds > CANCEL_GRACE:
                        self._say("A call has failed; the calls in flight are left to finish.")
        if error is not None and not self._stop.urgent:
            raise error
        if len(replies) < len(orders):
            raise Paused(self._stop.reason)
        return [replies[index] for index in range(len(orders))]

    def _send_wave(self, wave: dict[int, Order], is_last: bool) -> None:
        """Send each rank in `wave` its order, by one scatter where that suits and else one by one.

        `is_last` says that no other order is waiting. A gather waits for the slowest piece, so
        expensive pieces are not scattered while others are waiting for a worker.
        """
        together = (
            not self._busy and 2 * len(wave) > self.size and (is_last or self._calls_are_quick)
        )
        walks = all(o.purpose == "score" and o.task is not score_piece for o in wave.values())
        if self.scatters and together and walks and isinstance(self._link, ScatterLink):
            self._link.scatter(wave)
        else:
            self._send(Tag.ORDER, wave)
        self._since.update(dict.fromkeys(wave, time.monotonic()))
        self._busy.update({rank: order.index for rank, order in wave.items()})

    def receive(self, keep: Keep, *, go_on: bool) -> list[tuple[int, Reply | BaseException]]:
        """Journal the calls that have arrived, and return the replies, each with its order's index.

        All waiting messages are taken together, so that one sync of the journal serves many
        workers. `go_on` tells the workers that sent calls whether to continue their pieces.
        """
        replies, calls = [], {}
        for rank, tag, message in iter(self._link.receive, None):
            content = load(message)
            if tag == Tag.CALLS:
                calls[rank] = content
            else:
                replies.append((self._busy.pop(rank), content))
                self._free.append(rank)
        if calls:
            self._since.update(dict.fromkeys(calls, time.monotonic()))
            keep([call for some in calls.values() for call in some])
            self._send(Tag.KEPT, dict.fromkeys(calls, go_on and not self._stop.due()))
        return replies

    def abandon(self, keep: Keep) -> None:
        """Cancel the pieces in flight, and wait a short time for their workers' last messages."""
        if not self._busy:
            return
        self._send(Tag.CANCEL, dict.fromkeys(self._busy))
        limit = time.monotonic() + CANCEL_GRACE
        while self._busy and time.monotonic() < limit:
            time.sleep(LONGEST_NAP)
            with suppress(BssHpcError):  # a full disk may be why the pieces are abandoned
                self.receive(keep, go_on=False)

    def _send(self, tag: Tag, contents: dict[int, Any]) -> None:
        """Send each rank in `contents` its own object, pickled."""
        # What goes to every rank is pickled once, or thousands of copies would fill the memory.
        distinct = {id(content): content for content in contents.values()}
        pickles = {key: pickle.dumps(content, -1) for key, content in distinct.items()}
        self._link.send(tag, {rank: pickles[id(content)] for rank, content in contents.items()})


class Worker:
    """The server on every rank but 0, which carries out the master's orders."""

    def __init__(
        self, stop: Stop, make_model: Callable[[], HostedSimulator] | None, link: Link | None = None
    ) -> None:
        """Build the model with `make_model`, or wait for the master's if that is None."""
        self._link = link or mpi_link()
        self._stop = stop
        self._host: Host | BaseException = BssHpcError("Every rank must be given the same job.")
        if make_model is not None:
            try:
                self._open(make_model())
            except Exception as error:
                self._open(error)

    def serve(self) -> Any:
        """Carry out orders until the master closes the pool, and return its result or error."""
        with self._watching_for_cancel():
            while True:
                tag, content = self._receive()
                if tag == Tag.END:
                    if isinstance(self._host, Host):
                        self._host.close()
                    return content
                if tag == Tag.MODEL:
                    self._open(content)
                elif tag == Tag.FIELDS and isinstance(self._host, Host):
                    if self._host.field_labels != content:
                        self._open(BssHpcError(OTHER_FIELD.format(self._link.rank)))
                elif tag == Tag.SIMULATOR and isinstance(self._host, Host):
                    self._open(replace(self._model, simulator=content))
                elif tag == Tag.ORDER:
                    self._reply(content, partial(self._send, Tag.REPLY))
                elif tag == Tag.SHARE and isinstance(self._link, ScatterLink):
                    self._link.gather(self._reply(content, pack) or [])

    def _open(self, model: HostedSimulator | BaseException) -> None:
        """Host a model, or keep the error from building it as the reply to the first order."""
        if isinstance(model, HostedSimulator):
            self._model, self._host = model, Host(model, self._stop, self._link.rank)
        else:
            self._host = model

    def _reply(self, order: Order | BaseException, hand_in: Callable[[Reply], Any]) -> Any:
        """Carry out an order, and return `hand_in(reply)`. On an error, send that and return None.

        The error is sent at once, because the master must not wait for a gather to learn of it.
        """
        try:
            if isinstance(self._host, BaseException):
                raise self._host
            if isinstance(order, BaseException):
                raise order
            return hand_in(self._host.execute(order, self._keep))
        except BaseException as error:
            self._send(Tag.REPLY, portable(error, self._link.rank))
            return None

    def _keep(self, calls: list[Call]) -> None:
        """Send calls to the journal, wait until they are on disk, and stop if told to."""
        self._send(Tag.CALLS, calls)
        tag, go_on = self._receive()
        if tag != Tag.KEPT or not go_on:
            self._stop.request(WALL_TIME)  # Any reason will do, since the master reports its own.

    def _send(self, tag: Tag, content: Any) -> None:
        self._link.send(tag, {0: pickle.dumps(content, -1)})

    def _receive(self) -> tuple[int, Any]:
        """Wait for the next message, and return its tag with its content or unpickling error."""
        wait_until(self._link.has_message)
        _, tag, message = next(iter(self._link.receive, None))
        try:
            content = load(message)
        except Exception as error:  # Unpickling may import the user's code, which can fail.
            content = portable(error, self._link.rank)
        return tag, content

    @contextmanager
    def _watching_for_cancel(self) -> Iterator[None]:
        """Watch for CANCEL in a thread during the block, since a worker in a call reads nothing."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(CANCEL_POLL):
                if self._link.has_message(Tag.CANCEL):
                    self._stop.cancel_call()

        if not self._link.threaded:
            yield
            return
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
