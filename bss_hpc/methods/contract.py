"""What a method is to the run that drives it, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, runtime_checkable

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import (
    CoarseFigures,
    DesignPoint,
    LifeFigures,
    LimitFigures,
    Progress,
    Sample,
    SizingFigures,
    Status,
    SweepFigures,
    Tail,
)
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.core.sweep import CrossSection
from bss_hpc.surrogate.response import Response

State = TypeVar("State")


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
    limits: LimitFigures | None = None
    noise: dict[str, float] = field(default_factory=dict)  # the deviation found, by output
    power: float | None = None  # the chance that the probes would have met a missed region
    passed: tuple[str, ...] = ()  # what each check of a surrogate that passed has shown
    responses: tuple[Response, ...] = ()  # of a surrogate
    design: Array | None = None  # (n, d): the points that those were fitted to
    design_points: tuple[DesignPoint, ...] = ()  # of the modes, with what true calls showed there
    confirms_points: bool = True  # False in results of formats 1 and 2, which keep their points
    sweep: SweepFigures | None = None
    sizing: SizingFigures | None = None
    coarse: CoarseFigures | None = None
    life: LifeFigures | None = None
    details: dict[str, float | int | str] = field(default_factory=dict)  # the method's own figures

    @property
    def section(self) -> CrossSection | None:
        """Return the design that the figures are for, under [design]."""
        figures = self.sweep or self.sizing
        return figures.section if figures else None


class Method(Protocol[State]):
    """An estimator: a state and a step. It knows nothing of MPI, files or the terminal.

    The state is a dataclass of arrays, numbers, strings, None, lists, tuples, dicts with string
    keys and other such dataclasses. It is all that a restart has, so a step depends on the state,
    the problem and the simulator alone. A step that is interrupted is dropped and made again from
    the last checkpoint; its finished calls then come from the journal.
    """

    state_type: type[State]

    def __init__(self, problem: Problem, workers: Workers) -> None:
        """Take the problem and the workers. Raise `JobError` for settings that cannot work."""

    def start(self) -> State:
        """Return the first state, with no call."""

    def step(self, state: State) -> None:
        """Do one round of work on the state, without ever passing `max_calls`."""

    def finished(self, state: State) -> bool:
        """Return whether the work is done. A larger budget or a finer accuracy may undo that."""

    def progress(self, state: State) -> Progress: ...

    def outcome(self, state: State) -> Outcome:
        """Return the answer of a finished state, with no call."""


@runtime_checkable
class Adopter(Protocol):
    """A method that can learn from any call, even a journalled one that it would not ask for."""

    def can_adopt(self, state: Any) -> bool:
        """Return whether the method is still learning from calls."""

    def next_points(self, state: Any) -> Array:
        """Return the points (n, d) that the next step will pass to `observe`."""

    def adopt(self, state: Any, points: Array, calls: list[Outputs]) -> None:
        """Take in calls that are counted already. Even a finished state then goes on."""


@runtime_checkable
class TwoModelAdopter(Adopter, Protocol):
    """An `Adopter` whose steps call either the fine model or the coarse one."""

    def awaits_coarse(self, state: Any) -> bool:
        """Return whether `next_points` are for the coarse model."""

    def adopt_coarse(self, state: Any, points: Array, calls: list[Outputs]) -> None:
        """Take in calls of the coarse model that are counted already."""
