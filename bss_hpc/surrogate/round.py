"""One round's view of a run, and the calls that it asks for."""

from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.contract import Problem, Progress
from bss_hpc.criteria.batch import choose
from bss_hpc.criteria.belief import Belief
from bss_hpc.gp.posterior import Posterior
from bss_hpc.surrogate.model import Model

CANDIDATES = 300
SAFE_MARGIN = -0.5
CALLS_PER_FIT = 35  # a round may add this fraction of the design, for one point then changes little


@dataclass(frozen=True)
class Request:
    """Points to evaluate next, and how the run describes itself meanwhile."""

    points: Array
    progress: Progress
    near_event: bool = True  # the points were chosen there, and so calibrate the process


@dataclass(frozen=True, kw_only=True)
class Round:
    problem: Problem
    model: Model
    threshold: float  # for a quantile, its latest estimate
    accuracy: float
    criterion: str
    evaluations: int  # reused ones included
    calls_left: int
    rng: np.random.Generator

    @property
    def size(self) -> int:
        """A whole number of batches."""
        batch = self.problem.batch
        return min(batch * max(self.evaluations // (CALLS_PER_FIT * batch), 1), self.calls_left)

    @property
    def overdue(self) -> bool:
        """Whether the refinement, which draws new candidates each round, would now do better.

        That comes sooner in batches, where each stage on the way costs a whole round.
        """
        dimension, batch = self.model.dimension, self.problem.batch
        limit = 40 + 10 * dimension if batch < 4 else max(7 + 4 * dimension, batch)
        return self.evaluations > min(limit, 2 * self.calls_left)

    def uncalibrated(self) -> "Round":
        """With the process's own deviations, as the published algorithms have them."""
        posterior = Posterior(self.model.posterior.spec, calibrated=False)
        return replace(self, model=replace(self.model, posterior=posterior))

    def choose(self, belief: Belief, criterion: str, limit: int = CANDIDATES) -> Array:
        """The round's points. They keep to the safe side of the edge of a failing region."""
        if classifier := self.model.classifier:
            safe = classifier.margins(belief.points) < SAFE_MARGIN
            if belief.weights[safe].any():
                belief = replace(belief, weights=belief.weights * safe)
        few = belief.pruned(max(limit, 2 * self.size), self.rng)
        return choose(self.model.posterior, few, criterion, self.size)

    def output(self, level: float) -> float:
        """The threshold that the event's level stands for."""
        return self.threshold if self.model.tail is None else self.model.output(level)

    def progress(self, stage: str, level: float, probability: float, cov: float | None) -> Progress:
        """At the event's own level."""
        estimate = probability if self.model.tail is None else self.output(level)
        return Progress(stage, estimate, cov, self.output(level), probability)
