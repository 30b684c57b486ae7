"""When a run must pause: at a signal, or when the wall clock leaves no room for another call.

SIGUSR1 and the clock let the calls in flight finish. SIGINT, SIGTERM and the deadline itself are
urgent, and abandon them.
"""

import signal
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

WALL_TIME = "the wall time"
REASONS = {signal.SIGUSR1: "SIGUSR1", signal.SIGINT: "SIGINT", signal.SIGTERM: "SIGTERM"}
URGENT = ("SIGINT", "SIGTERM")
CALL_ALLOWANCE = 1.2  # the next call may be this much longer than the longest of the last few


class Paused(KeyboardInterrupt):
    """Unwinds a step. Its base takes it past the `except Exception` of a user's model."""


class Stop:
    """One rank's knowledge that the run is to pause."""

    def __init__(self) -> None:
        self.reason: str | None = None
        self.urgent = False
        self._interruptible = False
        self._listening = False
        self._deadline: float | None = None
        self._call_seconds: deque[float] = deque(maxlen=20)

    @contextmanager
    def listening(self, signals: Iterable[signal.Signals] = tuple(REASONS)) -> Iterator[None]:
        """Takes over the signals, which only the main thread can do."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._on_signal) for number in signals}
        self._listening = True
        try:
            yield
        finally:
            self._listening = False
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def until(self, deadline: float | None) -> Iterator[None]:
        """Starts no call that would pass `deadline` (as `time.time`), and abandons any at it."""
        self._deadline = deadline
        if deadline is None:
            yield
            return
        timer = threading.Timer(deadline - time.time(), self.interrupt, [WALL_TIME])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    @contextmanager
    def interruptible(self, allowed: bool = True) -> Iterator[None]:
        """Says whether `Paused` may be raised anywhere in the block. Elsewhere it has to wait."""
        outer, self._interruptible = self._interruptible, allowed
        try:
            self._raise_if_allowed()
            yield
        finally:
            self._interruptible = outer
        self._raise_if_allowed()

    def request(self, reason: str) -> None:
        """Asks for a pause. A cancellation outranks the wall time, so it is never requeued."""
        if self.reason is None or (reason in URGENT and self.reason not in URGENT):
            self.reason = reason
        self.urgent |= reason in URGENT

    def interrupt(self, reason: str) -> None:
        """Makes the main thread abandon its call. Any thread may ask."""
        self.request(reason)
        self.urgent = True
        if self._listening:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def note_call(self, seconds: float) -> None:
        self._call_seconds.append(seconds)

    @property
    def call_seconds(self) -> float:
        """The longest of the last few journalled calls."""
        return max(self._call_seconds, default=0.0)

    def due(self) -> bool:
        """Whether no further call should start."""
        deadline = self._deadline
        if deadline is not None and time.time() + CALL_ALLOWANCE * self.call_seconds > deadline:
            self.request(WALL_TIME)
        return self.reason is not None

    def check(self) -> None:
        if self.due():
            raise Paused(self.reason)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.request(REASONS[signal.Signals(number)])
        self._raise_if_allowed()

    def _raise_if_allowed(self) -> None:
        if self.urgent and self._interruptible:
            # Signals come in pairs, from Slurm and from the launcher: the second must not cut short
            # the clearing up after the first.
            self._interruptible = False
            raise Paused(self.reason)
