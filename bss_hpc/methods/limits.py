"""A wrapper that lets a sampling method estimate an event of several `[limits]`.

Pilot walks first put the limits on one scale. The method then runs on a single score. Last, points
of the event are called again, to see which limits fail there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import LimitFigures, Progress, Sample, Tail
from bss_hpc.core.gates import fold
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.core.streams import stream
from bss_hpc.core.targets import LARGEST_MARGIN
from bss_hpc.methods.contract import Method, Outcome
from bss_hpc.methods.importance import Attempts
from bss_hpc.methods.life.sampled import UnderLife
from bss_hpc.methods.monte_carlo import MonteCarlo, binomial_tail
from bss_hpc.methods.moving_particles import Walks
from bss_hpc.methods.parts import consistent_with_whole
from bss_hpc.methods.subset import SubsetRuns
from bss_hpc.sampling.draws import DrawSummary
from bss_hpc.sampling.error_region import SINGLE_EVENT_BOUND, ErrorRegion, error_output
from bss_hpc.sampling.guide import GuidedWorkers
from bss_hpc.sampling.moves import Gaussian
from bss_hpc.sampling.pilots import (
    PILOT_STEPS,
    PILOT_WALKS,
    Pilots,
    PilotsByGate,
    probability_of_any,
)
from bss_hpc.sampling.walks.schemes import LEAST_SIZE
from bss_hpc.sampling.walks.walker import Walker
from bss_hpc.sampling.weighing import thin

# The most points of the event that are called again. They give each limit's share with a standard
# error of at most 0.016.
OBSERVED_POINTS = 1000
# Points are called again in blocks of this size, since one call may return a long list.
OBSERVED_AT_ONCE = 64
# The bound on the probability of what a pilot never reached. It is the rule of three on the pilot's
# initial states, since only those are independent draws.
UNREACHED_BOUND = 3 / PILOT_WALKS

Maker = Callable[[Problem, Workers], Method[Any]]


@dataclass
class Observed:
    """A sample of n points of the event, with what each of the J limits did there."""

    sample: Sample
    margins: Array  # (J, n): positive where the limit fails, and NaN for a failed call
    elements: Array  # (J, n): the element of a list that governs the limit


@dataclass
class Limited:
    """The state of `UnderLimits`."""

    pilots: PilotsByGate = field(default_factory=dict)
    inner: Walks | SubsetRuns | Attempts | DrawSummary | None = None  # the wrapped method's state
    hits: Array | int = 0  # how often each limit and side failed among the wrapped method's calls
    observed: Observed | None = None


def sampling_method(make: Maker, problem: Problem, workers: Workers) -> Method[Any]:
    """Return the method that `make` builds, with the wrappers that the problem needs."""
    if problem.life:
        return UnderLife(partial(sampling_method, make), make is not MonteCarlo, problem, workers)
    return UnderLimits(make, problem, workers) if problem.event.limits else make(problem, workers)


class UnderLimits:
    """A sampling method for an event of limits, which runs another method on one combined score."""

    state_type = Limited

    def __init__(self, make: Maker, problem: Problem, workers: Workers) -> None:
        self.problem, self.workers = problem, workers
        walker = Walker(
            workers=workers,
            space=Gaussian(problem.dimension),
            seed=problem.seed,
            batch=problem.batch,
            steps=PILOT_STEPS,
            max_calls=problem.max_calls,
        )
        self.pilots = Pilots(problem.event, walker, error_output(problem))
        reserve = min(OBSERVED_POINTS, problem.max_calls // 20)
        self.guided = GuidedWorkers(workers, self.pilots.guide({}), reserve)
        self.method = make(problem, self.guided)
        self.needs_no_pilots = isinstance(self.method, MonteCarlo)

    def start(self) -> Limited:
        return Limited()

    def step(self, state: Limited) -> None:
        if not self.needs_no_pilots and (gate := self.pilots.due(state.pilots)) is not None:
            self.pilots.advance(gate, state.pilots)
            return
        state.inner = state.inner or self.method.start()
        if self.method.finished(state.inner):
            state.observed = self._observe(self.method.outcome(state.inner).event)
            return
        self.guided.guide, self.guided.hits = self.pilots.guide(state.pilots), 0
        self.method.step(state.inner)
        state.hits, state.observed = state.hits + self.guided.hits, None

    def finished(self, state: Limited) -> bool:
        if state.inner is not None:
            return state.observed is not None and self.method.finished(state.inner)
        if self.needs_no_pilots:
            return False
        if (gate := self.pilots.due(state.pilots)) is not None:
            return not self.pilots.affords(gate, state.pilots)
        # No method's first population is larger than this.
        first = self.problem.particles or max(LEAST_SIZE, self.problem.max_calls // 10)
        return self.guided.calls + first > self.problem.max_calls

    def progress(self, state: Limited) -> Progress:
        if state.inner is None:
            rounds = sum(each.rounds for each in state.pilots.values())
            return Progress(f"scaling the limits, round {rounds}")
        return replace(self.method.progress(state.inner), level=None, level_probability=None)

    def outcome(self, state: Limited) -> Outcome:
        if state.inner is None or state.observed is None:
            estimate, lower, upper = probability_of_any(self.pilots.routes, state.pilots).tolist()
            warning = (
                f"max_calls = {self.problem.max_calls} ran out in the pilot runs of the limits."
            )
            outcome = Outcome(
                status="budget",
                estimate=estimate,
                interval=(lower, upper if estimate else max(upper, UNREACHED_BOUND)),
                cov=math.inf,
                warnings=(warning,),
            )
        else:
            outcome = self._widen_for_missed_routes(self.method.outcome(state.inner), state.pilots)
        seen = state.observed or self._observe(None)
        limits = LimitFigures(
            self._limit_probabilities(state, outcome, seen), seen.margins > 0, seen.elements
        )
        event = seen.sample if len(seen.sample.weights) else None
        outcome = replace(outcome, tail=None, event=event, limits=limits)
        return consistent_with_whole(outcome, self.problem.event.gate)

    def _observe(self, sample: Sample | None) -> Observed:
        """Call the simulator again at points of the sample, and return each limit's margins there.

        The returned sample's outputs combine the margins, each in units of its mean where it fails.
        """
        problem, event = self.problem, self.problem.event
        sample = sample or Sample(np.empty((0, problem.dimension)), np.empty(0), np.empty(0))
        count = min(self.guided.reserve, max(problem.max_calls - self.workers.calls, 0))
        sample = thin([sample], count, stream(problem.seed, "observed"))
        margins = np.full((len(event.limits), len(sample.points)), np.nan)
        elements = np.zeros(margins.shape, dtype=int)
        size = max(OBSERVED_AT_ONCE, problem.batch)
        for start in range(0, len(sample.points), size):
            points = sample.points[start : start + size]
            inputs = event.given_inputs(points)
            for row, call in enumerate(self.workers.observe(points)):
                if call:
                    given = event.given_outputs(call) | {k: v[[row]] for k, v in inputs.items()}
                    margins[:, [start + row]] = event.evaluate(given, 1)
                    elements[:, [start + row]] = event.elements(given, 1)
        margins = np.clip(margins, -LARGEST_MARGIN, LARGEST_MARGIN)
        units = np.array([each[each > 0].mean() if (each > 0).any() else 1.0 for each in margins])
        outputs = fold(event.gate, margins / units[:, None])
        weights = sample.weights / sample.weights.sum()
        return Observed(Sample(sample.points, weights, outputs), margins, elements)

    def _widen_for_missed_routes(self, outcome: Outcome, pilots: PilotsByGate) -> Outcome:
        """Return the outcome with its interval widened for what the method may have missed.

        That is any route that its pilot could not follow, and skipped calls that only the pilots
        met. The outcome becomes unreliable if the widening matters and exceeds the interval's
        width.
        """
        problem, (lower, upper) = self.problem, outcome.interval
        unmeasured = []
        for route in self.pilots.routes:
            if (pilot := pilots.get(str(route))) and pilot.halted and pilot.pool.outputs.max() <= 0:
                bound = float(probability_of_any([route], pilots)[2])
                text = (
                    f"The search found no way to {self.pilots.name(route)}, whose probability may "
                    f"be up to {bound:.2g}. A margin that is flat or noisy gives the search no "
                    "direction."
                )
                unmeasured.append((bound, [text]))
        seen = max((each.error_probability for each in pilots.values()), default=0.0)
        if seen and problem.on_failure == "skip" and not outcome.failed_probability:
            region = ErrorRegion("skip", seen, SINGLE_EVENT_BOUND * seen)
            outcome = replace(outcome, failed_probability=seen)
            unmeasured.append((region.bound, region.warnings()))
        more = sum(bound for bound, _ in unmeasured)
        outcome = replace(outcome, interval=(lower, min(upper + more, 1.0)))
        if more <= problem.target * outcome.estimate:
            return outcome
        warnings = (*outcome.warnings, *(text for _, texts in unmeasured for text in texts))
        is_dominated = outcome.status == "converged" and more > upper - lower
        return replace(
            outcome, status="unreliable" if is_dominated else outcome.status, warnings=warnings
        )

    def _limit_probabilities(self, state: Limited, outcome: Outcome, seen: Observed) -> Tail:
        """Return the probability that each limit fails, with its interval.

        Monte Carlo counts the failures, and other methods use the pilots. A limit that is enough
        for the event uses its share of the event instead, if that gives the narrower interval.
        """
        event, count = self.problem.event, len(self.problem.event.limits)
        levels = np.zeros(count)
        if isinstance(state.inner, DrawSummary):
            hits = (np.zeros(len(event.scored), dtype=int) + state.hits)[:count]
            tail = binomial_tail(levels, hits, state.inner.draws)
            return ErrorRegion(self.problem.on_failure, *[outcome.failed_probability] * 2).widen(
                tail
            )
        rows = np.array([probability_of_any([*each], state.pilots, False) for each in event.sides])
        # This is the least upper bound that is reported for a limit that never failed.
        unseen = np.full(count, UNREACHED_BOUND)
        if size := effective_size(seen.sample.weights):
            # The sample is worth no more independent points than the method's own accuracy implies.
            size = max(round(1 / (1 / size + outcome.cov**2)), 1)
            found = np.minimum((seen.margins > 0) @ seen.sample.weights, 1.0)
            shares = binomial_tail(levels, size * found, size)
            parts = np.array([shares.estimates, shares.lower, shares.upper]).T
            parts *= outcome.estimate, *outcome.interval
            better = parts[:, 2] - parts[:, 1] < rows[:, 2] - rows[:, 1]
            enough = fold(event.gate, np.eye(count)) > 0
            unseen = np.where(enough, parts[:, 2], unseen)
            rows = np.where((better & enough)[:, None], parts, rows)
        estimates, lower, upper = rows.T
        return Tail(
            levels, estimates, lower, np.where(estimates > 0, upper, np.maximum(upper, unseen))
        )
