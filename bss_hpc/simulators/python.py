"""A Python function as a simulator."""

import contextlib
import ctypes
import io
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.errors import JobError
from bss_hpc.simulators.base import Evaluation, Failure, Simulator, screen
from bss_hpc.simulators.host import Host
from bss_hpc.simulators.python_source import Source, fingerprint_callable
from bss_hpc.simulators.shell import is_launcher_variable
from bss_hpc.spelling import quote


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
        self._host: Host | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None, "_host": None}

    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        evaluation = Evaluation(np.full(len(values), np.nan))
        size = max(len(values), 1) if self.vectorized else 1
        with _apart_from_the_run():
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
        if isinstance(answer, Failure):
            if len(rows) > 1:
                self._fill(evaluation, values, rows[: len(rows) // 2], stop)
                self._fill(evaluation, values, rows[len(rows) // 2 :], stop)
                return
            answer = Evaluation(np.full(1, np.nan), {0: answer})
        evaluation.outputs[rows.start : rows.stop] = answer.outputs
        for row, failure in answer.failures.items():
            outcome = self._retry(values[rows[row]], failure)
            if isinstance(outcome, Failure):
                evaluation.failures[rows[row]] = outcome
            else:
                evaluation.outputs[rows[row]] = outcome

    def _retry(self, point: Array, failure: Failure) -> float | Failure:
        for _ in range(self.retries):
            answer = self._call(point[None])
            if isinstance(answer, Failure):
                failure = answer
            elif answer.failures:
                failure = answer.failures[0]
            else:
                return answer.outputs[0]
        return failure

    def _call(self, values: Array) -> Evaluation | Failure:
        if self.timeout is None:
            return self._call_here(values)
        if self._host is None or not self._host.alive:
            self._host = Host(self._call_here)
            # An empty call imports the model, which must not count against the timeout.
            if isinstance(crash := self._host.call(values[:0], None), Failure):
                raise JobError(f"simulator.python: cannot import {self.model}: {crash.message}")
        return self._host.call(values, self.timeout)

    def _call_here(self, values: Array) -> Evaluation | Failure:
        function = self._function = self._function or self._load()
        if len(values) == 0:
            return Evaluation(np.empty(0))
        try:
            # A copy, which the model may change.
            returned = function(np.array(values if self.vectorized else values[0], order="C"))
        except (Exception, SystemExit) as error:
            return Failure(f"the model raised an exception\n{_traceback(error)}")
        finally:
            if self.timeout is not None:
                _flush()  # the child is ended with no chance to do so
        outputs = _real_numbers(returned)
        if outputs is not None and outputs.size == len(values):
            return screen(outputs, "the model")
        if not self.vectorized:
            return Failure(f"the model returned {quote(returned)}, which is not one real number")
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
def _launcher_variables() -> list[str]:
    return [name for name in os.environ if is_launcher_variable(name)]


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
    hidden = {name: os.environ.pop(name) for name in _launcher_variables() if name in os.environ}
    try:
        os.dup2(2, 1)
        sys.stdin, sys.stdout = io.StringIO(), sys.stderr
        yield
    finally:
        _flush()
        sys.stdin, sys.stdout = streams
        os.dup2(descriptor, 1)
        os.close(descriptor)
        os.environ.update(hidden)
