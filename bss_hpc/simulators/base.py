"""What every simulator offers."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError


class CallInterrupted(BssHpcError):
    """A call was ended from outside. That says nothing about its point, so it has not failed."""


@dataclass(frozen=True)
class CallError:
    """Why a call failed, and the folder that was kept of it."""

    message: str
    folder: str | None = None


@dataclass(frozen=True)
class Matches:
    """How often a pattern matched in a call's output, and the range of those that are numbers."""

    count: int
    low: float
    high: float


@dataclass(frozen=True)
class Trial:
    """One call: its output, or NaN, and the text that the output was read from."""

    output: float
    text: str = ""
    failure: CallError | None = None
    matches: Matches | None = None


@dataclass(frozen=True)
class Evaluation:
    """Outputs (n,), and the failure of each row whose call failed. Its output is NaN."""

    outputs: Array
    failures: dict[int, CallError] = field(default_factory=dict)


class Simulator(ABC):
    fingerprint: str  # of all that decides the output; not of timeouts, retries or paths
    vectorized: bool = False  # many points cost little more than one
    unused: tuple[str, ...] = ()  # inputs that it is known not to read
    pointed: tuple[str, ...] = ()  # inputs that are whole numbers, which it writes as 12.0

    @abstractmethod
    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        """The outputs at values (n, inputs).

        Calls that need a folder get one under `folder`, or else a temporary one. With `stop`, the
        rows after a failed one may be left NaN, with no call and no failure.
        """

    def trial(self, values: Array, folder: Path | None = None) -> Trial:
        """One call, at values (inputs,)."""
        evaluation = self.evaluate(np.array([values], dtype=float), folder)
        output, failure = float(evaluation.outputs[0]), evaluation.failures.get(0)
        return Trial(output, "" if failure else repr(output), failure)

    def close(self) -> None:  # noqa: B027
        """Ends any helper process. The next call starts another."""


def digest(*parts: str | bytes) -> str:
    """A fingerprint of the parts, in their order."""
    total = hashlib.sha256()
    for part in parts:
        data = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()


def one_by_one(call: Callable[[Array], float | CallError], values: Array, stop: bool) -> Evaluation:
    evaluation = Evaluation(np.full(len(values), np.nan))
    for row, point in enumerate(values):
        answer = call(point)
        if isinstance(answer, CallError):
            evaluation.failures[row] = answer
            if stop:
                break
        else:
            evaluation.outputs[row] = answer
    return evaluation


def screen(outputs: Array, source: str) -> Evaluation:
    """Turns the outputs that are not finite into failed calls, in place."""
    failures: dict[int, CallError] = {}
    if not np.isfinite(outputs).all():
        for name, rows in ("NaN", np.isnan(outputs)), ("an infinite value", np.isinf(outputs)):
            failure = CallError(f"{source} gave {name}")
            failures |= dict.fromkeys(np.flatnonzero(rows).tolist(), failure)
        outputs[np.isinf(outputs)] = np.nan
    return Evaluation(outputs, dict(sorted(failures.items())))
