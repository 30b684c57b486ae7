"""The search for the best design on one surrogate, and for the calls that could overturn it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.core.sizing import Target
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.sample import ExcursionSample
from bss_hpc.learning.acquisition import choose
from bss_hpc.methods.studies.sizing.optimiser import Design, Excess, Optimiser, cost_unit
from bss_hpc.methods.studies.sizing.scenarios import Scenarios, Sketch
from bss_hpc.surrogate.model import Surrogate

# The optimiser aims so many accuracies below each target, so that a checked estimate seldom passes it.
AIM_BELOW = 0.6
OPTIMISM = 2.0  # in the surrogate's deviations
SERVES = 0.4  # Scenarios serve the designs within this distance of their own, in each position.
STALE_GROWTH = 1.25  # They are drawn again once the training set has grown by this factor.
KEPT_DRAWS, OTHER_DRAWS = 8, 3  # Of so many that are kept, so many others join the nearest.
MOST_REDRAWS = 4  # in one descent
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
        surrogate: Surrogate,
        knowledge: Knowledge,
        rng: np.random.Generator,
        targets: Sequence[Target] | None = None,
    ) -> None:
        assert problem.sweep is not None and problem.sweep.sizing is not None
        self.problem, self.sweep, self.sizing = problem, problem.sweep, problem.sweep.sizing
        self.knowledge, self.rng, self.targets = knowledge, rng, targets or self.sizing.targets
        self.aims = [each.probability / (1 + AIM_BELOW * problem.target) for each in self.targets]
        knowledge.shifts = knowledge.shifts or [0.0] * len(self.targets)
        quiet = surrogate.without_noise()
        self.surrogates = [
            quiet if each.limit is None else quiet.alone(each.limit) for each in self.targets
        ]
        self.gated = [
            quiet if each.limit is None else replace(quiet, gate=each.limit)
            for each in self.targets
        ]
        self.evaluations = len(surrogate.calls)
        self._sketches: dict[int, list[Sketch]] = {}

    def optimiser(self, optimism: float = 0.0) -> Optimiser:
        def near(position: Array) -> Excess:
            sketches = self.sketches(position)
            return lambda positions: np.array([s.excess(positions, optimism) for s in sketches])

        return Optimiser(self.sizing, near)

    def section(self, position: Array, limit: int | None = None) -> CrossSection:
        return replace(self.sweep.section_at(position, self.problem.seen), limit=limit)

    def settle(self, start: Array) -> Design:
        """Return the best design from a start, under scenarios that were drawn near that design."""
        self.prepare(start)
        for _ in range(MOST_REDRAWS):
            start = self.optimiser().best_from(start).position
            if not self.prepare(start):
                break
        return self.optimiser().adjusted(start)

    def optima(self, known: Sequence[Array], optimism: float = 0.0) -> list[Design]:
        """Return the distinct optima from these starts and from far ones, with the best first."""
        allowed, starts = self.sizing.allowed, list(known)
        allowed = allowed[self.rng.permutation(len(allowed))[: len(allowed) // 8 + 20]]
        for _ in range(3 + len(self.sizing.scales) // 2):
            starts.append(allowed[cdist(allowed, starts).min(axis=1).argmax()])
        optimiser, found = self.optimiser(optimism), list[Design]()
        for design in sorted(map(optimiser.adjusted, starts), key=lambda each: each.rank):
            if all(are_distinct(design, each) for each in found):
                found.append(design)
        return found

    def gain(self, design: Design, other: Design) -> float:
        """Return how much better the other design is, as a share of the cost."""
        if design.shortfall or other.shortfall:
            is_rescue = not other.shortfall
            return math.inf if is_rescue else (design.shortfall - other.shortfall) / EXCESS_UNIT
        return (design.cost - other.cost) / cost_unit(self.sizing, design.cost)

    def telling_calls(self, hope: Design, count: int, pending: Array) -> Array:
        """Return calls (count, d + k) that test a design which the surrogate's errors may allow."""
        self.prepare(hope.position)
        place = int(np.argmax(self.optimiser().design_at(hope.position).excess))
        points, masses = self.sketches(hope.position)[place].telling(hope.position, OPTIMISM)
        section = self.section(hope.position)
        surrogate = self.gated[place].in_section(section, self.problem.at(section).event)
        if classifier := surrogate.classifier:
            safe = masses * (classifier.margins(points) < 0)
            masses = safe if safe.any() else masses
        rows = np.argsort(-masses)[: max(len(masses) // 2, count)]
        sample = ExcursionSample(points[rows], masses[rows], 0 * masses[rows], 1 + 0 * masses[rows])
        return section.lift(choose(surrogate, sample, "timse", count, section.lower(pending)))

    def calibrate(self, position: Array, probabilities: Sequence[float | None]) -> None:
        """Make each target that is nearly met at a position agree with its checked probability."""
        self.prepare(position, is_strict=True)
        excess, shifts = self.optimiser().design_at(position).excess, self.knowledge.shifts
        for place, probability in enumerate(probabilities):
            if probability is not None:
                known = float(
                    ndtri(np.clip(probability, 1e-50, 1 - 1e-9)) - ndtri(self.aims[place])
                )
                if abs(excess[place]) < SERVES or excess[place] < -SERVES < known:
                    shifts[place] += known - float(excess[place])
        self._sketches = {}

    def prepare(self, position: Array, is_strict: bool = False) -> bool:
        """Draw scenarios at a position unless some serve there, and return whether it did."""
        draws = self.knowledge.draws
        is_near = [np.abs(each[0].position - position).max() < SERVES for each in draws]
        if any(is_near):
            made_at = draws[self._nearest(position)][0].made_at
            if made_at * (1 if is_strict else STALE_GROWTH) >= self.evaluations:
                return False
        new = []
        for target, aim, surrogate in zip(self.targets, self.aims, self.gated, strict=True):
            problem = self.problem.at(self.section(position, target.limit))
            new.append(Sketch.draw(problem, surrogate, aim, self.rng).own)
        others = [each for each, near in zip(draws, is_near, strict=True) if not near]
        self.knowledge.draws, self._sketches = [new, *others][:KEPT_DRAWS], {}
        return True

    def sketches(self, position: Array) -> list[Sketch]:
        """Return each target's sketch, from the scenarios that were drawn nearest to a position."""
        draws, place = self.knowledge.draws, self._nearest(position)
        others = [each for each in draws if each is not draws[place]][:OTHER_DRAWS]
        if place not in self._sketches:
            self._sketches[place] = [
                Sketch(
                    surrogate=(self.gated if self.gated[j].classifier else self.surrogates)[j],
                    section=self.section(own.position),
                    own=own,
                    others=[each[j] for each in others],
                    shift=self.knowledge.shifts[j],
                )
                for j, own in enumerate(draws[place])
            ]
        return self._sketches[place]

    def _nearest(self, position: Array) -> int:
        draws = self.knowledge.draws
        return int(np.argmin([np.abs(each[0].position - position).max() for each in draws]))


def are_distinct(first: Design, second: Design) -> bool:
    return bool(np.abs(first.position - second.position).max() >= DISTINCT)
