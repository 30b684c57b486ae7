"""The search for the best design on one surrogate, and for the calls that could overturn it."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.core.sizing import Target
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.sample import ExcursionSample
from bss_hpc.learning.acquisition import choose
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.studies.sizing.optimiser import Design, Excess, Optimiser, cost_unit
from bss_hpc.methods.studies.sizing.scenarios import OPTIMISM, Scenarios, Sketch, draw_scenarios
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.training_set import among

# The optimiser aims so many accuracies below each target, so that a trial seldom passes it.
AIM_BELOW = 0.6
SERVES = 0.4  # Scenarios serve the designs within this distance of their own, in each position.
STALE_GROWTH = 1.25  # They are drawn again once the training set has grown by this factor.
MOST_SHIFT = 1.0  # in one calibration; a larger gap is a jump, which says little of other designs
KEPT_DRAWS = 6
CLOSE = 0.05  # A design for a trial needs scenarios this near, and of the latest surrogate.
MOST_REDRAWS = 5  # in one descent
DISTINCT = 1.0  # Two optima are different if some position differs by this much.
# A target that cannot be met counts this much of its excess as one unit of cost.
EXCESS_UNIT = 20.0


@dataclass
class Knowledge:
    """What the search keeps from one surrogate to the next."""

    draws: list[list[Scenarios]] = field(default_factory=list)  # each has a set for each target
    shifts: list[float] = field(default_factory=list)  # See `Sketch.shift`.


class DesignSearch:
    """Optimises on one surrogate. It draws scenarios where it needs them, and keeps them."""

    def __init__(
        self,
        problem: Problem,
        state: LearnerState,
        knowledge: Knowledge,
        rng: np.random.Generator,
        targets: Sequence[Target] | None = None,
    ) -> None:
        assert problem.sweep is not None and problem.sweep.sizing is not None
        self.problem, self.sweep, self.sizing = problem, problem.sweep, problem.sweep.sizing
        self.knowledge, self.rng, self.targets = knowledge, rng, targets or self.sizing.targets
        self.aims = [each.probability / (1 + AIM_BELOW * problem.target) for each in self.targets]
        knowledge.shifts = knowledge.shifts or [0.0] * len(self.targets)
        members, self.state = state.responses.members, state
        surrogate = Surrogate.of(problem, state.training, members, problem.thresholds[-1])
        # A design is of no use if its calls fail too often, whatever a failed call counts as.
        quiet = replace(surrogate.without_noise(), error_is_event=True)
        # A limit alone is quicker to predict, but has no map of the failed calls.
        self.alone = [
            quiet if each.limit is None else quiet.alone(each.limit) for each in self.targets
        ]
        self.gated = [
            quiet if each.limit is None else replace(quiet, gate=each.limit)
            for each in self.targets
        ]
        self.evaluations, self.optimism = len(state.training), 0.0
        self._sketches: dict[int, list[Sketch]] = {}

    @cached_property
    def hopeful(self) -> "DesignSearch":
        """Return the search for the best design that the surrogate's errors may allow."""
        other = copy(self)
        other.optimism, other._sketches = OPTIMISM, {}
        return other

    @property
    def optimiser(self) -> Optimiser:
        def near(position: Array) -> Excess:
            sketches = self._sketches_near(position)
            return lambda positions: np.array([each.excess(positions) for each in sketches])

        return Optimiser(self.sizing, near)

    def section(self, position: Array, limit: int | None = None) -> CrossSection:
        return replace(self.sweep.section_at(position, self.problem.seen), limit=limit)

    def settle(self, start: Array, reach: float = SERVES) -> Design:
        """Return the best design from a start, under scenarios within `reach` of that design.

        Scenarios that are drawn at one design may not show a mode that governs at the next.
        """
        self.prepare(start, reach)
        visited = [start]
        for _ in range(MOST_REDRAWS):
            found = self.optimiser.best_from(visited[-1])
            if not self.prepare(found.position, reach):
                return found
            visited.append(found.position)
        return min(map(self.optimiser.design_at, visited), key=lambda each: each.rank)

    def optima(self, known: Sequence[Array]) -> list[Design]:
        """Return the distinct optima from these starts and from far ones, with the best first."""
        allowed, starts = self.sizing.allowed, list(known)
        allowed = allowed[self.rng.permutation(len(allowed))[: len(allowed) // 8 + 20]]
        for _ in range(3 + len(self.sizing.scales) // 2):
            starts.append(allowed[cdist(allowed, starts).min(axis=1).argmax()])
        found: list[Design] = []
        for design in sorted(map(self.optimiser.adjusted, starts), key=lambda each: each.rank):
            if all(are_distinct(design, each) for each in found):
                found.append(design)
        return found

    def gain(self, design: Design, other: Design) -> float:
        """Return how much better the other design is, as a share of the cost."""
        if design.shortfall or other.shortfall:
            is_rescue = not other.shortfall
            return math.inf if is_rescue else (design.shortfall - other.shortfall) / EXCESS_UNIT
        return (design.cost - other.cost) / cost_unit(self.sizing, design.cost)

    def telling_calls(self, best: Design, hope: Design, count: int, pending: Array) -> Array:
        """Return calls (count, d + k) that test a design which the surrogate's errors may allow.

        Only the first is at that design. The others of a batch lie round the way to the best one,
        where the next such designs are likely to be.
        """
        self.prepare(hope.position)
        place = int(np.argmax(self.optimiser.design_at(hope.position).excess))
        # The scenarios of the medians show best whether the design is to be ruled out.
        sketch = self._sketches_near(hope.position)[place]
        points, masses = sketch.own.points, sketch.doubts(hope.position)
        section = self.section(hope.position)
        surrogate = self.gated[place].in_section(section, self.problem.at(section).event)
        masses *= np.where(among(section.lift(points), self.state.training.points), 1e-9, 1)
        rows = np.argsort(-masses)[: max(len(masses) // 2, count)]
        sample = ExcursionSample(points[rows], masses[rows], 0 * masses[rows], 1 + 0 * masses[rows])
        calls = section.lift(choose(surrogate, sample, "timse", count, section.lower(pending)))
        way, shape = best.position - hope.position, (len(calls) - 1, len(hope.position))
        scatter = max(np.abs(way).max() / 2, SERVES) * self.rng.standard_normal(shape)
        calls[1:, section.axis] += np.outer(self.rng.random(shape[0]), way) + scatter
        return calls

    def calibrate(self, position: Array, probabilities: Sequence[float | None]) -> None:
        """Make each target that is nearly met at a position agree with its checked probability."""
        self.prepare(position, 0.0)
        excess, shifts = self.optimiser.design_at(position).excess, self.knowledge.shifts
        for place, probability in enumerate(probabilities):
            if probability is not None:
                known = float(
                    ndtri(np.clip(probability, 1e-50, 1 - 1e-9)) - ndtri(self.aims[place])
                )
                if abs(excess[place]) < SERVES or excess[place] < -SERVES < known:
                    shifts[place] += float(np.clip(known - excess[place], -MOST_SHIFT, MOST_SHIFT))
        self._sketches, self.hopeful._sketches = {}, {}

    def prepare(self, position: Array, reach: float = SERVES) -> bool:
        """Draw scenarios at a position unless fresh ones are in reach. Return whether it did."""
        if nearest := self._nearest(position):
            growth = STALE_GROWTH if reach == SERVES else 1
            made_at = nearest[0].made_at
            has_new_map = self.state.training.failed[made_at:].any()
            is_fresh = made_at * growth >= self.evaluations and not has_new_map
            if is_fresh and np.abs(nearest[0].position - position).max() <= reach:
                return False
        new, draws = [], self.knowledge.draws
        for target, aim, surrogate in zip(self.targets, self.aims, self.gated, strict=True):
            problem = self.problem.at(self.section(position, target.limit))
            new.append(
                draw_scenarios(
                    problem,
                    surrogate,
                    aim,
                    self.optimism,
                    reach < SERVES,
                    self.evaluations,
                    self.rng,
                )
            )
        draws.insert(0, new)
        own = [place for place, each in enumerate(draws) if each[0].optimism == self.optimism]
        if len(own) > KEPT_DRAWS:  # The older of the two that are most alike is dropped.
            centres = [np.hstack([each.centre for each in draws[place]]) for place in own]
            gaps = cdist(centres, centres) + np.where(np.tri(len(own), k=-1), 0, np.inf)
            del draws[own[int(gaps.min(axis=1).argmin())]]
        self._sketches = {}
        return True

    def _sketches_near(self, position: Array) -> list[Sketch]:
        """Return each target's sketch, from the scenarios that were drawn nearest to a position."""
        nearest = self._nearest(position)
        assert nearest is not None
        if (key := id(nearest)) not in self._sketches:
            self._sketches[key] = [
                Sketch(
                    surrogate=(self.gated if self.gated[j].classifier else self.alone)[j],
                    section=self.section(own.position),
                    own=own,
                    optimism=self.optimism,
                    others=[each[j] for each in self.knowledge.draws if each is not nearest],
                    shift=self.knowledge.shifts[j],
                )
                for j, own in enumerate(nearest)
            ]
        return self._sketches[key]

    def _nearest(self, position: Array) -> list[Scenarios] | None:
        """Return the nearest scenarios of this search. Older ones count as farther away."""

        def distance(each: list[Scenarios]) -> float:
            age = 1 - each[0].made_at / self.evaluations
            return float(np.abs(each[0].position - position).max() + SERVES * age)

        own = (each for each in self.knowledge.draws if each[0].optimism == self.optimism)
        return min(own, key=distance, default=None)


def are_distinct(first: Design, second: Design) -> bool:
    return bool(np.abs(first.position - second.position).max() >= DISTINCT)
