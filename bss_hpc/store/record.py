"""A run's record: all that `run.h5` holds except the method's state.

It is enough for a report, without the job's files.
"""

import platform
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import CallCount
from bss_hpc.core.estimates import Progress
from bss_hpc.core.event import Outputs, as_calls
from bss_hpc.core.ids import KnownIds
from bss_hpc.core.witnesses import Witnesses
from bss_hpc.methods.contract import Outcome

HISTORY_LENGTH = 200  # moments; this is enough for a chart, and bounds the checkpoint's size


@dataclass(frozen=True)
class Moment:
    """The state of a run's progress after one step.

    The values in `progress` have the method's sign, in which failure lies above the threshold.
    """

    step: int
    calls: int
    seconds: float
    progress: Progress


@dataclass(frozen=True)
class Evaluations:
    """Successful calls of the simulator, in the user's units."""

    values: Array  # (n, len(names))
    outputs: Array  # (n,), as `Call.output`
    notes: tuple[str, ...] = ()
    named: list[Outputs] | None = None  # None if `outputs` is all that the simulator gave

    @property
    def calls(self) -> list[Outputs]:
        """Return each call's outputs by name."""
        return as_calls(self.outputs) if self.named is None else self.named


@dataclass(kw_only=True)
class Record:
    """A run as of its last checkpoint."""

    job: dict[str, Any]  # the tables of the job, as plain data
    job_text: str | None = None
    job_path: str | None = None
    names: tuple[str, ...] = ()  # the inputs' names; empty for the user's own states
    fingerprint: str = ""  # the simulator's fingerprint
    versions: dict[str, str] = field(default_factory=dict)
    seed: int
    batch: int
    reused: Evaluations | None = None  # the earlier calls that `evaluations` supplied
    # The inputs that each output depends on, where known. The key "" stands for any other output.
    reads: dict[str, list[str]] = field(default_factory=dict)

    phase: Literal["running", "paused", "failed", "finished"] = "running"
    reason: str | None = None  # why the run paused or failed
    steps: int = 0
    tally: CallCount = field(default_factory=CallCount)
    coarse_tally: CallCount = field(default_factory=CallCount)  # of the coarse model's calls
    journal_start: int = 0  # the journal's lines before this byte are all of finished steps
    history: list[Moment] = field(default_factory=list)
    outcome: Outcome | None = None
    # All the calls, including reused ones. It is set when a surrogate method finishes.
    evaluated: Evaluations | None = None
    witnesses: Witnesses | None = None
    # None in a run that began under format 1 or 2, since the ids of its first calls are not known.
    ids: KnownIds | None = field(default_factory=KnownIds)
    # The calls that were journalled but that the method did not ask for again. `tally` omits them.
    unused_calls: int = 0
    notes: list[str] = field(default_factory=list)  # warnings about the folder, for the result

    started: float = 0.0  # when the run began, as `time.time` gives it
    saved: float = 0.0
    starts: int = 0
    idle_starts: int = 0  # starts in a row that reached the wall time and finished no call
    seconds: float = 0.0  # the wall time of all starts
    saving_seconds: float = 0.0  # the wall time spent on checkpoints and the journal
    busy: list[float] = field(default_factory=list)  # each worker's seconds at work
    present: list[float] = field(default_factory=list)  # each worker's seconds in the run

    @property
    def is_eager(self) -> bool:
        return self.job["method"].get("schedule") == "eager"

    @property
    def busy_share(self) -> float | None:
        """Return the share of the workers' time that went into finished calls, if they had any."""
        return min(sum(self.busy) / sum(self.present), 1.0) if any(self.present) else None

    @property
    def upgraded(self) -> bool:
        """Return whether an upgrade since the run may have changed a Python model's fingerprint.

        The fingerprint of a file depends on Python's syntax. That of a function depends on Python's
        bytecode, and on how NumPy prints numbers.
        """
        model, python = self.job["simulator"].get("python"), self.versions.get("python", "")
        if model and model.startswith("script:"):
            then = python, self.versions.get("numpy")
            return then != (platform.python_version(), np.__version__)
        return bool(model) and python.split(".")[:2] != platform.python_version().split(".")[:2]

    def has_simulator(self, fingerprint: str, python: object) -> bool:
        """Return whether the run was made with the simulator that has this fingerprint.

        A Python model's fingerprint is a wide and a narrow one, with a space between them. A run of
        format 1 or 2 holds only the narrow one. `python` is the job's `simulator.python`. After an
        upgrade, a model of the same name is accepted, and only a repeated call can show a change.
        """
        stored, (wide, _, narrow) = self.fingerprint, fingerprint.partition(" ")
        is_same = stored.partition(" ")[0] == wide or (bool(narrow) and stored == narrow)
        same_name = python is not None and python == self.job["simulator"].get("python")
        return is_same or (self.upgraded and same_name)

    def remember(self, moment: Moment) -> None:
        """Add a moment to the history, and thin out the earlier ones to an even spacing."""
        stride = 1 << (moment.step // HISTORY_LENGTH).bit_length()
        kept = [old for old in self.history if old.step < moment.step and old.step % stride == 0]
        self.history = [*kept, moment]

    def add_time(self, seconds: float, busy: list[float]) -> None:
        """Add a stretch of wall time, in which each worker was busy for its seconds in `busy`."""
        self.seconds += seconds
        for times in (self.busy, self.present):
            times += [0.0] * (len(busy) - len(times))
        for worker, worked in enumerate(busy):
            self.busy[worker] += worked
            self.present[worker] += seconds
