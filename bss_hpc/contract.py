"""What a method is given, and what it gives back.

Everything here is in standard normal space and about the event "output above threshold". The edge
turns `side = "below"` into this by changing the output's sign.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar, runtime_checkable

from bss_hpc.arrays import Array
from bss_hpc.gp.spec import GpSpec

Status = Literal["converged", "budget", "unreliable"]

# Points (n, d) -> outputs (n,), NaN where a call failed under `on_failure = "event"` or `"skip"`.
Score = Callable[[Array], Array]

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")
State = TypeVar("State")


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The question, and the settings that it is answered with."""

    dimension: int
    quantity: Literal["probability", "quantile", "mean"] = "probability"
    thresholds: tuple[float, ...] = ()  # ascending, so the last is the rarest
    probability: float | None = None  # of a quantile's tail
    accuracy: float | None = 0.05  # None: run `particles` once, with no target to miss
    max_calls: int = 500
    batch: int = 1
    seed: int = 0
    particles: int | None = None
    on_failure: Literal["stop", "event", "skip"] = "stop"
    options: Mapping[str, Any] = field(default_factory=dict)  # the method's own keys, where given
    known: tuple[Array, Array] | None = None  # reused points (n, d) and outputs (n,)
    sign: float = 1.0  # the user's output is `sign * output`; for the text of warnings only


class Workers(Protocol):
    """A method's only way to the simulator."""

    @property
    def calls(self) -> int:
        """Points evaluated since the run began, through `evaluate` and `map` alike."""

    def evaluate(self, points: Array) -> Array:
        """The `Score` of points (n, d), spread over the workers."""

    def map(self, task: Callable[[Piece, Score], Answer], pieces: Sequence[Piece]) -> list[Answer]:
        """`task(piece, score)` for each piece, on the workers; the answers in the pieces' order.

        `task` is a module-level function whose answer depends on its piece alone.
        """


@dataclass(frozen=True)
class Progress:
    """Where a run stands after a step."""

    stage: str
    estimate: float | None = None  # of the quantity asked for, or None while there is none
    cov: float | None = None
    level: float | None = None  # the output reached so far
    level_probability: float | None = None  # the probability of passing `level`


@dataclass(frozen=True)
class Tail:
    """Probabilities of passing some levels, with 95% intervals. Each array is (k,)."""

    levels: Array
    estimates: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Sample:
    """Weighted points: `points` is (n, d), `weights` and `outputs` are (n,)."""

    points: Array
    weights: Array
    outputs: Array


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A finished run's answer. `interval` is at 95% and holds every source of error."""

    status: Status
    estimate: float
    interval: tuple[float, float]
    cov: float  # inf where there is no estimate to speak of
    warnings: tuple[str, ...] = ()
    curve: Tail | None = None  # at `Problem.thresholds`, when there are several
    tail: Tail | None = None  # on a grid of the method's choice, for plots
    event: Sample | None = None  # the inputs given the event; for a mean, weighted by their share
    failed_probability: float = 0.0  # of the region where calls fail; already in `interval`
    surrogate: GpSpec | None = None
    details: dict[str, float | int | str] = field(default_factory=dict)  # the method's own figures


class Method(Protocol[State]):
    """An estimator: a state and a step. It knows nothing of MPI, files or the terminal.

    The state is a dataclass of arrays, numbers, strings, None, lists, tuples, dicts with string
    keys and other such dataclasses. It is all that a restart has, so a step depends on the state,
    the problem and the simulator alone. A step that is interrupted is dropped and made again from
    the last checkpoint; its finished calls then come from the journal.
    """

    state_type: type[State]

    def __init__(self, problem: Problem, workers: Workers) -> None:
        """Raises `JobError` for settings that cannot work."""

    def start(self) -> State:
        """The first state. It makes no call."""

    def step(self, state: State) -> None:
        """One round of work, in place. It never passes `max_calls`."""

    def finished(self, state: State) -> bool:
        """False again on a restart whose larger budget or finer accuracy leaves work to do."""

    def progress(self, state: State) -> Progress: ...

    def outcome(self, state: State) -> Outcome:
        """The answer of a finished state. It makes no call."""


@runtime_checkable
class Adopter(Protocol):
    """A method that can learn from any call, and so from those that it no longer asks for."""

    def next_points(self, state: Any) -> Array:
        """What the next step will pass to `evaluate`, (n, d)."""

    def adopt(self, state: Any, points: Array, outputs: Array) -> None:
        """Takes in calls that are counted already, between steps. Even a finished state goes on."""
