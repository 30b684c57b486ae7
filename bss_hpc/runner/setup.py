"""The translation of a job into the method's `Problem` and the workers' `HostedSimulator`."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal

from bss_hpc.core.errors import JobError, option
from bss_hpc.core.event import Event
from bss_hpc.core.problem import CoarseModel, Problem
from bss_hpc.core.text import read_text
from bss_hpc.job import Job, load_job
from bss_hpc.job.life import elements_that_are_no_times
from bss_hpc.methods import METHODS
from bss_hpc.parallel.orders import HostedSimulator
from bss_hpc.runner import reuse
from bss_hpc.sampling.states import StateSpace
from bss_hpc.simulators import Simulator, narrow_fingerprint
from bss_hpc.simulators.digests import digest
from bss_hpc.simulators.function_fingerprint import fingerprint_of
from bss_hpc.store.folder import CALLS
from bss_hpc.store.record import Record

STATE_METHODS = ("moving-particles", "subset")


class _RankStates(StateSpace):
    """The user's own states, which each rank builds for itself.

    Unpickling gives the receiving rank's own object, so the user's functions need not be picklable.
    """

    latest: ClassVar[StateSpace]

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (_RankStates, "latest")


@dataclass(frozen=True)
class RunSetup:
    """A job together with its simulator. If `states` is given, it replaces the job's inputs."""

    job: Job
    simulator: Simulator
    states: StateSpace | None = None
    text: str | None = None  # the text of the job file, if there is one

    def __post_init__(self) -> None:
        for each in self.simulators:
            each.prepare()

    @classmethod
    def of_job(cls, job: Job | str | os.PathLike[str], seed: int | None = None) -> "RunSetup":
        """Return the setup of a job or a job file. A `seed` replaces the job's own."""
        text = None
        if not isinstance(job, Job):
            path, job = Path(job), load_job(job)
            text = read_text(path, path.stat().st_size)
        if seed is not None:
            job = job.replace(method={"seed": seed})
        return cls(job, job.build_simulator(), text=text)

    @classmethod
    def of_states(
        cls,
        sample: Callable[..., Any],
        move: Callable[..., Any],
        score: Callable[..., Any],
        estimate: Mapping[str, Any],
        method: Mapping[str, Any],
    ) -> "RunSetup":
        """Return the setup of a run on the user's own states, as `run_states` describes them."""
        # The job checks the other tables; its one input is never drawn.
        job = Job(
            inputs={"state": {"distribution": "normal", "mean": 0, "std": 1}},
            simulator={"python": score, "vectorized": True},
            estimate=estimate,
            method={"name": STATE_METHODS[0], **method},
        )
        if job.method.name not in STATE_METHODS:
            raise JobError(
                f"method.name: {job.method.name} cannot move states of your own; use "
                f"{' or '.join(STATE_METHODS)}"
            )
        _RankStates.latest = _RankStates(sample, move, job.estimate.sign)
        return cls(job, job.build_simulator(), _RankStates.latest)

    def refuse_if_external(self) -> None:
        """Raise JobError if the job's calls are made by the user, through `ask` and `tell`."""
        if self.job.simulator.external:
            raise JobError(
                f"{self.job.source or 'The job'}: its simulator is external, so you make the "
                f"calls. Get their points with {option('ask')}, and give their outputs to "
                f"{option('tell')}."
            )

    @property
    def simulators(self) -> list[Simulator]:
        """Return the simulator, and then its coarse model if it has one."""
        return [self.simulator, *filter(None, [self.simulator.coarse])]

    @property
    def method(self) -> Any:
        """Return the function that makes the job's method from a problem and workers."""
        return METHODS[self.job.method.name].load(self.job.method.is_eager, bool(self.job.coarse))

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.states else self.job.space.names

    @property
    def warnings(self) -> list[str]:
        """Return the ways in which the model may not be the one that the user means."""
        found, sweep = [*self.simulator.warnings], self.job.sweep
        owners = sweep.space.owners if sweep else ()
        for owner in (each for each in owners if each in self.job.unused(self.simulator)):
            found.append(
                f"[design] varies {owner}, but the model has no parameter of that name and the "
                "event does not use it, so the probability is the same over the whole range."
            )
        return found + elements_that_are_no_times(self.job.life)

    @cached_property
    def fingerprint(self) -> str:
        """Return the simulator's fingerprint in the form that `Record.has_simulator` takes."""
        wide, narrow = self.simulator.fingerprint, self.simulator.narrow_fingerprint
        if self.states is not None and narrow is not None:
            functions: list[Callable[..., Any]] = [self.states.sample, self.states.move]
            wide = digest(wide, *map(fingerprint_of, functions))
            narrow = digest(narrow, *map(narrow_fingerprint.of_function, functions))
        return wide if narrow is None else f"{wide} {narrow}"

    @cached_property
    def event(self) -> Event:
        """Return the job's event, with the inputs that the simulator is known to read."""
        reads, seen = self.simulator.reads, self.simulator.seen
        if coarse := self.simulator.coarse:  # The fine surrogate builds on what that reads too.
            names = self.job.event.outputs
            own = (
                [each.reads.get(name, each.seen) for each in (self.simulator, coarse)]
                for name in names
            )
            reads = {
                name: {*first, *second}
                for name, (first, second) in zip(names, own, strict=True)
                if first is not None and second is not None
            }
            seen = None
        return replace(self.job.event, reads=reads, seen=seen)

    @property
    def thresholds(self) -> tuple[float, ...]:
        """Return the thresholds on `Call.output`, with that of the rarest event last."""
        return (0.0,) if self.job.limits else self.job.estimate.thresholds

    @property
    def rarest(self) -> float | None:
        """Return the threshold of the rarest event, or None if the job has no threshold."""
        return self.thresholds[-1] if self.thresholds else None

    def model(self, folder: Path | None) -> HostedSimulator:
        """Return the simulator with all that a worker needs to call it.

        `folder` is the run folder. With None, each call works in a temporary folder.
        """
        kind, constants = self.job.simulator.kind, self.job.coarse.inputs if self.job.coarse else {}
        journal: Literal["all", "slow", "none"] = "none" if kind == "formula" else "slow"
        return HostedSimulator(
            simulator=self.simulator,
            space=None if self.states else self.job.space,
            event=self.event,
            sign=self.job.estimate.sign,
            threshold=self.rarest,
            stop_at_error=self.job.simulator.on_error == "stop",
            journal="all" if kind == "command" else journal,
            journals_observed=METHODS[self.job.method.name].surrogate,
            folder=folder and folder / CALLS,
            coarse_constants={self.names.index(name): each for name, each in constants.items()},
        )

    def problem(self, record: Record) -> Problem:
        """Return the problem that the method solves, with the seed and batch of the record."""
        estimate, method, event = self.job.estimate, self.job.method, self.event
        coarse = self.job.coarse
        if self.job.simulator.kind == "python" and "" not in record.reads:
            event = replace(event, seen=None)  # a surrogate that began with all inputs keeps them
        if self.job.space.seed_axes and event.seen is None:
            event = replace(event, seen=tuple(self.job.inputs))  # Its basis leaves out the seeds.
        return Problem(
            dimension=(self.states or self.job.space).dimension,
            quantity=estimate.quantity,
            event=event,
            thresholds=tuple(estimate.sign * threshold for threshold in self.thresholds),
            probability=estimate.probability,
            accuracy=method.accuracy,
            max_calls=method.max_calls,
            batch=record.batch,
            seed=record.seed,
            particles=method.particles,
            on_failure=self.job.simulator.on_error,
            noise=self.job.simulator.noise or "include",
            reach=method.reach or math.inf,
            options=method.options | ({"space": self.states} if self.states else {}),
            known=reuse.known(record.reused, self.job),
            sign=estimate.sign,
            is_external=bool(self.job.simulator.external),
            coarse=CoarseModel(coarse.cost, coarse.same_modes) if coarse else None,
            life=self.job.life and replace(self.job.life, event=event),
            sweep=self.job.sweep,
        )
