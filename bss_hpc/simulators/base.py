"""The interface of a simulator, and the types in which it returns its calls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError, JobError
from bss_hpc.core.event import OUTPUT, Outputs
from bss_hpc.core.ids import ListIds
from bss_hpc.core.operations import MAX_NUMBERS

if TYPE_CHECKING:
    from bss_hpc.simulators.listed_files import ListedFiles


class CallInterrupted(BssHpcError):
    """A call was ended from outside. That says nothing about its point, so it has not failed."""


@dataclass(frozen=True)
class CallError:
    """The reason why a call failed, and the call's folder if that was kept."""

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
    """One call in detail, with the text that each output was read from and its other matches."""

    outputs: Outputs
    failure: CallError | None = None
    texts: dict[str, str] = field(default_factory=dict)
    matches: dict[str, Matches] = field(default_factory=dict)
    ids: ListIds = field(default_factory=dict)
    passed_over: dict[str, list[str]] = field(default_factory=dict)  # by output, the lines not read
    warnings: list[str] = field(default_factory=list)  # doubts about how its outputs were read


@dataclass(frozen=True)
class Evaluation:
    """The outputs of n calls.

    Each output is an array (n,) or (n, k), or a list of n arrays if their lengths differ. The
    outputs that the job needs are always there. They are finite where `ok` is true, and NaN
    elsewhere.
    """

    outputs: dict[str, Any]
    ok: Array  # (n,): false for a failed call, and for one that was not made
    failures: dict[int, CallError] = field(default_factory=dict)  # by row
    ids: dict[int, ListIds] = field(default_factory=dict)  # by row, where a command gave lists
    warnings: dict[int, list[str]] = field(default_factory=dict)  # by row, as `Trial.warnings`

    @classmethod
    def of_calls(
        cls, answers: Sequence[Outputs | CallError], count: int, needs: Iterable[str]
    ) -> "Evaluation":
        """Return the evaluation of `count` rows from the answers of the first ones.

        Rows after the last answer count as not called. `needs` names outputs that must be present.
        """
        failures = {row: each for row, each in enumerate(answers) if isinstance(each, CallError)}
        calls = {row: each for row, each in enumerate(answers) if isinstance(each, dict)}
        names = dict.fromkeys([*(name for call in calls.values() for name in call), *needs])
        outputs = {
            name: _stack({row: call[name] for row, call in calls.items() if name in call}, count)
            for name in names
        }
        ok = np.zeros(count, dtype=bool)
        ok[list(calls)] = True
        return cls(outputs, ok, failures)

    def call(self, row: int) -> Outputs:
        """Return the finite outputs of one row, each a float or (k,). A failed call has none."""
        found = {name: each[row] for name, each in self.outputs.items() if self.ok[row]}
        return {
            name: value if isinstance(value, np.ndarray) else float(value)
            for name, value in found.items()
            if is_finite(value)
        }


class Simulator(ABC):
    """The user's model, which maps physical inputs to named outputs."""

    # A digest of all that decides the outputs. It leaves out timeouts, retries and paths.
    fingerprint: str
    # The fingerprint that run folders of formats 1 and 2 store, where that is another one.
    narrow_fingerprint: str | None = None
    vectorized: bool = False  # whether many points cost little more than one
    reads: Mapping[str, Collection[str]] = {}  # the inputs that an output depends on, where known
    # The inputs that any output may depend on, or None for all of them.
    seen: Collection[str] | None = None
    lists: Collection[str] = ()  # the outputs that are known to be lists before any call
    doubts: Sequence[str] = ()  # warnings about double braces that a template leaves unfilled
    warnings: Sequence[str] = ()  # the ways in which it may not be the model that is meant
    ask_version: Callable[[], str] | None = None
    pointed: tuple[str, ...] = ()  # the whole-number inputs that it writes with a point, as 12.0
    files: "ListedFiles | None" = None  # the files that it copies for each call
    # Whether it was read from files. Every worker is then sent the one that rank 0 has read.
    is_from_files: bool = False
    coarse: "Simulator | None" = None  # a quicker model of the same thing

    @abstractmethod
    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        """Call the simulator at each row of `values` (n, inputs), and return the outputs.

        Calls that need a folder get one under `folder`, or else a temporary one. With `stop`, the
        rows after a failed one may be left NaN, with no call and no failure.
        """

    def trial(self, values: Array, folder: Path | None = None) -> Trial:
        """Make one call at `values` (inputs,), and return it in detail."""
        evaluation = self.evaluate(np.array([values], dtype=float), folder)
        return Trial(evaluation.call(0), evaluation.failures.get(0))

    def version(self) -> str | None:
        """Return what the command `[simulator] version` prints, if there is one. It is run once."""
        return self._version

    @cached_property
    def _version(self) -> str | None:
        return self.ask_version() if self.ask_version else None

    def prepare(self) -> None:  # noqa: B027
        """Fix the code that a run will call, before any worker is forked."""

    def changed_files(self, since: float | None = None) -> list[str]:
        """Return the files outside the snapshot that calls may read, and that have changed.

        `since` is a time as `time.time` gives it. By default it is when the simulator was built.
        """
        return []

    def close(self) -> None:  # noqa: B027
        """End any helper process. The next call starts another."""


def is_finite(value: float | Array) -> bool:
    """Return whether a call's output is a finite number, or a list of them that is not empty."""
    if isinstance(value, float):
        return math.isfinite(value)
    return value.size > 0 and bool(np.isfinite(value).all())


def check_size(count: int) -> None:
    """Raise JobError if a call's outputs hold more numbers than the limit.

    This stops the run. If such calls merely failed, the finest meshes would drop out of the answer.
    """
    if count > MAX_NUMBERS:
        raise JobError(
            f"simulator: a call's outputs hold more than the limit of {MAX_NUMBERS:,} numbers; "
            "give only the part of a list that can govern, or its largest element"
        )


def one_by_one(
    call: Callable[[Array], Outputs | CallError], values: Array, needs: Iterable[str], stop: bool
) -> Evaluation:
    """Make a call for each row of `values`. With `stop`, make none after the first that fails."""
    answers = []
    for point in values:
        answers.append(call(point))
        if stop and isinstance(answers[-1], CallError):
            break
    return Evaluation.of_calls(answers, len(values), needs)


def fault(source: str, name: str, value: float | Array) -> CallError:
    """Return the failure of a call whose output is not finite. `source` names the simulator."""
    if np.size(value) == 0:
        return CallError(f"{source} gave an empty list for {name}")
    place = int(np.argmin(np.isfinite(value)))
    what = "NaN" if np.isnan(np.ravel(value)[place]) else "an infinite value"
    where = f"{name}[{place + 1}]" if np.ndim(value) else name
    return CallError(f"{source} gave {what}" + ("" if where == OUTPUT else f" for {where}"))


def screen(outputs: dict[str, Any], count: int, needs: Collection[str], source: str) -> Evaluation:
    """Return the evaluation in which each call with a needed output that is not finite has failed.

    All outputs of those calls are set to NaN, in place.
    """
    ok, failures = np.ones(count, dtype=bool), {}
    for name in needs:
        column = outputs[name]
        if isinstance(column, list):
            good = np.array([is_finite(value) for value in column])
        else:
            good = np.isfinite(column) if column.ndim == 1 else np.isfinite(column).all(axis=1)
        if not good.all():
            faults: dict[bytes, CallError] = {}  # a cheap model may fail a million times alike
            for row in np.flatnonzero(ok & ~good).tolist():
                if (key := column[row].tobytes()) not in faults:
                    faults[key] = fault(source, name, column[row])
                failures[row] = faults[key]
            ok &= good
    for column in outputs.values() if failures else ():
        if isinstance(column, list):
            column[:] = [each if ok[row] else np.full(1, np.nan) for row, each in enumerate(column)]
        else:
            column[~ok] = np.nan
    return Evaluation(outputs, ok, dict(sorted(failures.items())))


def _stack(values: dict[int, Any], count: int) -> Array | list[Any]:
    """Return one output's column of `count` rows from its values by row, with NaN in the others."""
    shapes = {getattr(value, "shape", ()) for value in values.values()} or {()}
    if len(shapes) > 1:
        return [values.get(row, np.full(1, np.nan)) for row in range(count)]
    column = np.full((count, *shapes.pop()), np.nan)
    column[list(values)] = list(values.values())
    return column
