"""The data that pass between the master and a host of the simulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import Call, CallCount
from bss_hpc.core.event import Event
from bss_hpc.core.problem import Score
from bss_hpc.core.witnesses import Witnesses
from bss_hpc.inputs import InputSpace
from bss_hpc.simulators import Simulator
from bss_hpc.simulators.formula import Formula

# A function that writes calls to the journal, and returns once they are on disk.
Keep = Callable[[list[Call]], object]


@dataclass(frozen=True, kw_only=True)
class HostedSimulator:
    """A simulator, with everything else that a rank needs to compute the `Score` of points."""

    simulator: Simulator
    space: InputSpace | None  # None for states of the user's own, which go to the simulator as is
    event: Event
    sign: float  # 1 or -1, whichever makes the signed output grow towards the event
    stop_at_error: bool
    journal: Literal["all", "slow", "none"]  # the calls to journal; "none" is for a formula
    # A surrogate is rebuilt from its calls, so then all that are observed are journalled.
    journals_observed: bool = False
    folder: Path | None  # the parent of the calls' own folders
    threshold: float | None = None  # in the user's units; calls near it become reference calls
    # The values of the constants that differ in the coarse model, by column.
    coarse_constants: Mapping[int, float] = field(default_factory=dict)
    is_coarse: bool = False

    @property
    def coarse(self) -> "HostedSimulator | None":
        """Return the coarse model, if there is one. Its failed calls never stop a run."""
        if (simulator := self.simulator.coarse) is None:
            return None
        journal: Literal["slow", "none"] = "none" if isinstance(simulator, Formula) else "slow"
        return replace(
            self, simulator=simulator, stop_at_error=False, journal=journal, is_coarse=True
        )

    def values_at(self, points: Array) -> Array:
        """Return the values (n, names) that the simulator is called with at points (n, d)."""
        values = points if self.space is None else self.space.to_physical(points)
        for column, value in self.coarse_constants.items() if self.is_coarse else ():
            values[:, column] = value
        return values

    def journal_for(self, purpose: str) -> Literal["all", "slow", "none"]:
        """Return which calls of an order with this purpose are journalled."""
        return "all" if self.journals_observed and purpose != "score" else self.journal

    @property
    def field_labels(self) -> list[str]:
        """Return the labels of the random fields. Ranks with equal labels have the same fields."""
        return [each.label for each in self.space.fields.values()] if self.space else []


@dataclass(frozen=True)
class Order:
    """A piece of work for a host, which is to compute `task(piece, score)`."""

    task: Callable[[Any, Score], Any]
    piece: Any
    step: int  # the step of the run, under which the calls are journalled
    index: int  # the piece's number
    replay: Mapping[str, Call]  # the piece's calls that an earlier start journalled, by key
    # Under "observe", calls keep their whole outputs, including long lists. Under "recheck",
    # `score` returns the outputs' figures by name, and no call is counted or journalled.
    purpose: Literal["score", "observe", "recheck"] = "score"
    is_coarse: bool = False  # whether the calls are the coarse model's


@dataclass(frozen=True)
class Reply:
    """A host's result for one `Order`, with an account of the calls that it made."""

    answer: Any  # what the order's task returned
    tally: CallCount
    rank: int
    seconds: float  # the time at work, not counting waits for the journal
    replayed: set[str] = field(default_factory=set)  # the keys of `Order.replay` that were used
    witnesses: Witnesses | None = None  # candidates for the run's reference calls
    # Under "observe", this holds each call, or only its key if the master has it in the journal.
    observed: list[Call | str] = field(default_factory=list)


@dataclass(frozen=True)
class Flight:
    """An order on which a host is working."""

    rank: int
    piece: int  # the order's index
    seconds: float  # since the order began, or since its latest call was journalled


def score_piece(points: Array, score: Score) -> Array:
    """Return the scores of the points. This is the task of an order that only evaluates points."""
    return score(points)
