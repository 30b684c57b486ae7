"""A Python function as a simulator."""

import contextlib
import ctypes
import io
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import quote
from bss_hpc.simulators.base import CallError, Evaluation, Simulator, screen
from bss_hpc.simulators.child import ChildProcess
from bss_hpc.simulators.environment import for_a_solver
from bss_hpc.simulators.guard import GRACE, ended_by_signal
from bss_hpc.simulators.python_source import Source, fingerprint_callable


class PythonModel(Simulator):
    """f(x) -> float, or if vectorized (n, d) -> (n,). With a timeout it runs in a child process."""

    def __init__(
        self,
        model: Source | Callable[..., Any],
        *,
        vectorized: bool = False,
        timeout: float | None = None,
        retries: int = 0,
    ) -> None:
        self.model, self.vectorized = model, vectorized
        self.timeout, self.retries = timeout, retries
        self.fingerprint = (
            model.fingerprint() if isinstance(model, Source) else fingerprint_callable(model)
        )
        self._function: Callable[..., Any] | None = None
        self._host: ChildProcess | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None, "_host": None}

    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        evaluation = Evaluation(np.full(len(values), np.nan))
        size = max(len(values), 1) if self.vectorized else 1
        with _apart_from_the_run(), _wary_of_killed_children():
            for start in range(0, len(values), size):
                self._fill(evaluation, values, range(start, start + size), stop)
        return evaluation

    def close(self) -> None:
        if self._host is not None:
            self._host.close()

    def _fill(self, evaluation: Evaluation, values: Array, rows: range, stop: bool) -> None:
        """Rows that fail together are halved, so that no point fails for another's sake."""
        if stop and evaluation.failures:
            return
        answer = self._call(values[rows.start : rows.stop])
        if isinstance(answer, CallError):
            if len(rows) > 1:
                self._fill(evaluation, values, rows[: len(rows) // 2], stop)
                self._fill(evaluation, values, rows[len(rows) // 2 :], stop)
                return
            answer = Evaluation(np.full(1, np.nan), {0: answer})
        evaluation.outputs[rows.start : rows.stop] = answer.outputs
        for row, failure in answer.failures.items():
            outcome = self._retry(values[rows[row]], failure)
            if isinstance(outcome, CallError):
                evaluation.failures[rows[row]] = outcome
            else:
                evaluation.outputs[rows[row]] = outcome

    def _retry(self, point: Array, failure: CallError) -> float | CallError:
        for _ in range(self.retries):
            answer = self._call(point[None])
            if isinstance(answer, CallError):
                failure = answer
            elif answer.failures:
                failure = answer.failures[0]
            else:
                return answer.outputs[0]
        return failure

    def _call(self, values: Array) -> Evaluation | CallError:
        if self.timeout is None:
            return self._call_here(values)
        if self._host is None or not self._host.alive:
            self._host = ChildProcess(self._call_here)
            # An empty call imports the model, which must not count against the timeout.
            if isinstance(crash := self._host.call(values[:0], None), CallError):
                raise JobError(f"simulator.python: cannot import {self.model}: {crash.message}")
        return self._host.call(values, self.timeout)

    def _call_here(self, values: Array) -> Evaluation | CallError:
        function = self._function = self._function or self._load()
        if len(values) == 0:
            return Evaluation(np.empty(0))
        try:
            # A copy, which the model may change.
            returned = function(np.array(values if self.vectorized else values[0], order="C"))
        except (Exception, SystemExit) as error:
            return CallError(f"the model raised an exception\n{_traceback(error)}")
        finally:
            if self.timeout is not None:
                _flush()  # the child is ended with no chance to do so
        outputs = _real_numbers(returned)
        if outputs is not None and outputs.size == len(values):
            return screen(outputs, "the model")
        if not self.vectorized:
            return CallError(f"the model returned {quote(returned)}, which is not one real number")
        raise JobError(
            f"simulator.vectorized: given an array of shape {values.shape}, the model must return "
            f"{len(values)} real numbers, one for each row, but it returned {quote(returned)}; "
            "take an input as x[:, 0], or remove vectorized"
        )

    def _load(self) -> Callable[..., Any]:
        if not isinstance(self.model, Source):
            return self.model
        try:
            return self.model.load()
        except JobError:
            raise
        except (Exception, SystemExit) as error:
            cause = traceback.format_exception_only(error)[-1].strip()
            lines = traceback.extract_tb(error.__traceback__)
            own = [frame.lineno for frame in lines if frame.filename == str(self.model.module)]
            where = f", line {own[-1]}" if own else ""
            raise JobError(
                f"simulator.python: cannot import {self.model.module}{where}: {cause}"
            ) from error


def _real_numbers(returned: Any) -> Array | None:
    if isinstance(returned, np.ma.MaskedArray):
        returned = np.ma.filled(returned.astype(float), np.nan)
    try:
        array = np.asarray(returned)
        if returned is None or array.dtype.kind not in "fiubO":
            return None
        return array.astype(float).ravel()
    except (TypeError, ValueError, OverflowError):
        return None


def _traceback(error: BaseException) -> str:
    """From the model's own frame on."""
    inner = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, inner, -20)).rstrip()[-4000:]


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@cache
def _solver_changes() -> tuple[list[str], dict[str, str]]:
    """The variables to hide from a solver, and those to give it unless they are set."""
    wanted = for_a_solver(os.environ)
    return [name for name in os.environ if os.environ[name] != wanted.get(name)], for_a_solver({})


def _flush() -> None:
    for stream in sys.stdout, sys.__stdout__:
        if stream is not None:
            stream.flush()
    _libc().fflush(None)


@contextlib.contextmanager
def _apart_from_the_run() -> Iterator[None]:
    """What the model prints goes to stderr, stdin is empty, and a solver it starts can use MPI."""
    _flush()
    descriptor, streams = os.dup(1), (sys.stdin, sys.stdout)
    names, defaults = _solver_changes()
    hidden = {name: os.environ.pop(name) for name in names if name in os.environ}
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        os.dup2(2, 1)
        sys.stdin, sys.stdout = io.StringIO(), sys.stderr
        yield
    finally:
        _flush()
        sys.stdin, sys.stdout = streams
        os.dup2(descriptor, 1)
        os.close(descriptor)
        for name in added:
            os.environ.pop(name, None)
        os.environ.update(hidden)


@contextlib.contextmanager
def _wary_of_killed_children() -> Iterator[None]:
    """Holds the model up if a signal from outside has ended its child.

    When a job is ended, the child may be hit first, and a model that does not look at the exit
    code would return what was half written. Our own signal, if it is on its way, ends the wait.
    """
    popen: Any = subprocess.Popen
    plain_wait, plain_send = popen.wait, popen.send_signal

    def send_signal(child: Any, sig: int) -> None:
        child.signalled_by_model = True
        plain_send(child, sig)

    def wait(child: Any, timeout: float | None = None) -> int:
        unexpected = child.returncode is None and not hasattr(child, "signalled_by_model")
        code = plain_wait(child, timeout)
        if unexpected and ended_by_signal(code):
            time.sleep(GRACE)
        return code

    popen.wait, popen.send_signal = wait, send_signal
    try:
        yield
    finally:
        popen.wait, popen.send_signal = plain_wait, plain_send
