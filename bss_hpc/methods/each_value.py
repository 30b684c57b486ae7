"""A wrapper that lets a sampling method give a [design]'s curve, by one run for each value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.estimates import Progress
from bss_hpc.core.event import Outputs
from bss_hpc.core.problem import Piece, Problem, Returned, Score, Workers
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import CrossSection
from bss_hpc.methods.contract import Method, Outcome
from bss_hpc.methods.studies.design.sections import figures_of_sections

STATUSES = ("converged", "budget", "unreliable")  # from the best to the worst


@dataclass
class WorkersAt:
    """`Workers` that make their calls at one design value, and do not count `others` calls."""

    workers: Workers
    section: CrossSection
    others: int = 0

    @property
    def calls(self) -> int:
        return self.workers.calls - self.others

    def evaluate(self, points: Array) -> Array:
        return self.workers.evaluate(self.section.lift(points))

    def observe(self, points: Array) -> list[Outputs]:
        return self.workers.observe(self.section.lift(points))

    def map(
        self, task: Callable[[Piece, Score], Returned], pieces: Sequence[Piece]
    ) -> list[Returned]:
        return self.workers.map(at_section, [(task, self.section, piece) for piece in pieces])


def at_section(work: tuple[Callable[[Any, Score], Any], CrossSection, Any], score: Score) -> Any:
    """Run a task whose points lack the design value, and return its answer."""
    task, section, piece = work
    return task(piece, lambda points: score(section.lift(points)))


@dataclass
class ValueRuns:
    """The state of each value's run, and the calls that it has made, as in `Sweep.sections`."""

    states: list[Any]
    calls: list[int]


class EachValue:
    """Runs a sampling method at each design value in turn, with an equal share of the budget."""

    state_type = ValueRuns

    def __init__(
        self, make: Callable[[Problem, Workers], Method[Any]], problem: Problem, workers: Workers
    ) -> None:
        assert problem.sweep is not None
        self.sweep, self.workers = problem.sweep, workers
        sections = self.sweep.sections
        self.share = problem.max_calls // len(sections)
        self.at = [WorkersAt(workers, section, workers.calls) for section in sections]
        if not self.share:
            raise JobError(f"{self._shared} Raise it.")
        seeds = stream(problem.seed, "design values").integers(2**62, size=len(sections)).tolist()
        self.methods = []
        for own, seed in zip(self.at, seeds, strict=True):
            alone = replace(problem.at(own.section), max_calls=self.share, seed=seed)
            try:
                self.methods.append(make(alone, own))
            except JobError as error:
                raise JobError(f"{error} {self._shared}") from None

    def start(self) -> ValueRuns:
        return ValueRuns([method.start() for method in self.methods], [0] * len(self.methods))

    def step(self, state: ValueRuns) -> None:
        if (place := self._unfinished(state)) is not None:
            self._method(state, place).step(state.states[place])
            state.calls[place] = self.at[place].calls

    def finished(self, state: ValueRuns) -> bool:
        return self._unfinished(state) is None

    def progress(self, state: ValueRuns) -> Progress:
        """Return the stage of the run in hand, and the estimate at the job's own value."""
        main = self._method(state, 0).progress(state.states[0])
        if not (place := self._unfinished(state)):
            return replace(main, stage=f"{main.stage} at {self._named(0)}")
        stage = self._method(state, place).progress(state.states[place]).stage
        return replace(main, stage=f"{stage} at {self._named(place)}")

    def outcome(self, state: ValueRuns) -> Outcome:
        found = [self._method(state, k).outcome(each) for k, each in enumerate(state.states)]
        table = np.array([(each.estimate, *each.interval) for each in found])
        is_accurate = np.array([each.status == "converged" for each in found])
        warnings = [
            f"At {self._named(k)}: {text}" for k, each in enumerate(found) for text in each.warnings
        ]
        if any(each.status == "budget" for each in found):
            warnings.append(self._shared)
        return replace(
            found[0],
            status=max((each.status for each in found), key=STATUSES.index),
            warnings=tuple(warnings),
            sweep=figures_of_sections(self.sweep, table, is_accurate),
        )

    @property
    def _shared(self) -> str:
        return (
            f"The {len(self.at)} values of [design] share method.max_calls equally, so each has "
            f"{self.share:,} calls."
        )

    def _method(self, state: ValueRuns, place: int) -> Method[Any]:
        """Return one value's method, whose workers now count only that value's calls."""
        self.at[place].others = self.workers.calls - state.calls[place]
        return self.methods[place]

    def _unfinished(self, state: ValueRuns) -> int | None:
        """Return the place of the first run that has not finished, if there is one."""
        places = enumerate(state.states)
        return next((k for k, each in places if not self._method(state, k).finished(each)), None)

    def _named(self, place: int) -> str:
        space = self.sweep.space
        return f"{space.name} = {space.value(self.at[place].section.position):.5g}"
