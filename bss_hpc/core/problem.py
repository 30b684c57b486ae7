"""What a method is given: the problem, and the workers that call the simulator.

Everything here is in standard normal space, and the event is always "output above threshold". For
`side = "below"`, the runner changes the output's sign.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event, Outputs
from bss_hpc.core.life import Life
from bss_hpc.core.sweep import CrossSection, Sweep

DEFAULT_ACCURACY = 0.05
# With more inputs than this, the training set is too sparse to calibrate a Gaussian process, and a
# few calls for each input are too expensive.
MANY_INPUTS = 10

# Maps points (n, d) to outputs (n,), with NaN where a call failed under `on_error = "event"` or
# `"skip"`. With limits it returns (n, J + sides), whose columns are those of `Event.scored`.
Score = Callable[[Array], Array]

Piece = TypeVar("Piece")
Returned = TypeVar("Returned")


@dataclass(frozen=True)
class CoarseModel:
    """What a job says of its coarse model."""

    cost: float | None  # of a call, in fine calls; None if it is to be measured
    same_modes: bool  # The user vouches that it has every way to fail that the fine model has.


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The quantity to estimate, and the settings with which a method is to estimate it."""

    dimension: int
    quantity: str = "probability"  # a key of `methods/__init__.py:QUANTITIES`
    event: Event = field(default_factory=Event.of_output)
    thresholds: tuple[float, ...] = ()  # ascending, so the last is the rarest
    probability: float | None = None  # the tail probability that defines a quantile
    # The target coefficient of variation. With None, a method runs `particles` once and has no
    # target.
    accuracy: float | None = DEFAULT_ACCURACY
    max_calls: int = 500
    batch: int = 1
    seed: int = 0
    particles: int | None = None
    on_failure: Literal["stop", "event", "skip"] = "stop"
    # Whether the probability includes the scatter of a noisy solver.
    noise: Literal["include", "remove"] = "include"
    reach: float = math.inf  # the farthest that a probe may take any input, in standard deviations
    options: Mapping[str, Any] = field(default_factory=dict)  # the method's own keys, where given
    known: tuple[Array, list[Outputs]] | None = None  # reused points (n, d) and their outputs
    sign: float = 1.0  # the user's output is `sign * output`; for the text of warnings only
    is_external: bool = False  # the user makes the calls; for the text of warnings only
    coarse: CoarseModel | None = None
    life: Life | None = None  # the job's [time] and [given]
    sweep: Sweep | None = None  # the job's [design]; one coordinate then holds the design value
    # The last two fields are set only for the problem at one design value of a sweep.
    section: CrossSection | None = None
    section_of: "Problem | None" = None  # the problem over the whole range of design values

    @property
    def whole(self) -> "Problem":
        """Return the problem in whose coordinates calls are stored and surrogates are fitted.

        That is this problem, unless it is the problem at one design value of a sweep.
        """
        return self.section_of or self

    def at(self, section: CrossSection | None) -> "Problem":
        """Return the ordinary problem at one design value, or this problem if there is none."""
        if section is None or self.sweep is None:
            return self
        space, histories = self.sweep.space.at(section.position), self.sweep.history_space
        gate = self.event.gate if section.limit is None else section.limit
        event = replace(self.event, space=space, gate=gate)
        own: dict[str, Any] = {"event": event, "section": section, "section_of": self}
        if self.life:
            at_section = histories.at(section.position) if histories else None
            own["life"] = replace(self.life, event=event, history_space=at_section)
        return replace(self, dimension=space.dimension, sweep=None, known=None, **own)

    def lower(self, points: Array | Sequence[Array]) -> Array:
        """Return points of the `whole` problem as (n, d) in this problem's coordinates."""
        points = np.reshape(points, (-1, self.whole.dimension))
        return self.section.lower(points) if self.section else points

    @property
    def seen(self) -> Array:
        """Return orthonormal columns (d, k) that span the directions the outputs depend on."""
        basis = self.event.basis(self.event.outputs.values())
        return np.eye(self.dimension) if basis is None else basis

    @property
    def seed_axes(self) -> tuple[int, ...]:
        """Return the coordinates of the seeds, which make the outputs random at given inputs."""
        return self.event.space.seed_axes if self.event.space else ()

    def within_reach(self, points: Array) -> Array:
        """Return points (n, k) in the basis `seen`, pulled in so that no input exceeds `reach`."""
        points, space = np.clip(points, -self.reach, self.reach), self.event.space
        if space is None or self.reach == math.inf:
            return points
        farthest = space.farthest(points @ self.seen.T)[:, None]
        return points / np.maximum(farthest / self.reach, 1)

    @property
    def target(self) -> float:
        """Return the target accuracy, or the default one if the job asks for none."""
        return self.accuracy or DEFAULT_ACCURACY

    @property
    def published(self) -> bool:
        """Return whether a surrogate method is to run exactly as its authors published it."""
        return bool(self.options.get("published"))


class Workers(Protocol):
    """The interface through which a method calls the simulator. There is no other."""

    @property
    def calls(self) -> int:
        """Return how many points have been evaluated in this run, by any of these methods."""

    def evaluate(self, points: Array) -> Array:
        """Return the `Score` of points (n, d), whose calls are spread over the workers."""

    def observe(self, points: Array) -> list[Outputs]:
        """Return the named outputs at points (n, d), in the user's units and signs."""

    def map(
        self, task: Callable[[Piece, Score], Returned], pieces: Sequence[Piece]
    ) -> list[Returned]:
        """Run `task(piece, score)` for each piece on the workers, and return the results.

        The results are in the order of the pieces. `task` must be a module-level function whose
        result depends only on its piece.
        """


def whole_batches(count: float, batch: int) -> int:
    """Return the count rounded up to a multiple of the batch, so that no worker is left idle."""
    return math.ceil(count / batch) * batch


class TwoModelWorkers(Workers, Protocol):
    """The workers of a job with a coarse model. Their own calls are the fine ones."""

    @property
    def coarse(self) -> "TwoModelWorkers":
        """Return the same workers, as they call the coarse model."""

    @property
    def quickest_seconds(self) -> float:
        """Return the time of the quickest successful call of the latest `observe`."""


class EagerWorkers(Workers, Protocol):
    """Workers whose calls continue while the method computes. Each call has a number."""

    size: int

    @property
    def flying(self) -> set[int]:
        """Return the numbers of the calls that have begun and not finished."""

    @property
    def hung(self) -> set[int]:
        """Return the numbers of the calls in flight that are overdue on two workers."""

    @property
    def room(self) -> int:
        """Return how many more points are needed to keep every worker busy."""

    def offer(self, points: Mapping[int, Array], width: int) -> None:
        """State all the points (d,) that are wanted, by call number.

        Their calls begin in order, at most `width` at a time.
        """

    def wait(self, needed: Collection[int], calls: int) -> None:
        """Wait until there is room for a point or, if `calls` is not 0, that many have finished.

        The wait also ends once all the `needed` calls have finished, or another call has hung.
        """

    @property
    def first_unused_number(self) -> int:
        """Return a number above that of every call which has finished."""

    def collect(self) -> dict[int, Outputs]:
        """Return the outputs of the calls finished since the last step, in order of finishing.

        From now on, these count in `calls`.
        """

    def attended(self) -> AbstractContextManager[None]:
        """Return a context in which calls are journalled and started in the background.

        Nothing else may use the workers inside it.
        """
