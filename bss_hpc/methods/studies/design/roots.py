"""Finds the position at which the surrogate's probability meets a target, with no call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import END, GRID, CrossSection
from bss_hpc.integration.integral import Integral
from bss_hpc.integration.locating import PARTICLES
from bss_hpc.integration.stages import stages
from bss_hpc.learning.state import LearnerState
from bss_hpc.methods.studies.design.rows import JUMP_WIDTH, crossings, is_at, log_ratio
from bss_hpc.surrogate.model import Surrogate

STEPS = 0.025 * 3.0 ** np.arange(6)  # A root is bracketed by these steps. The last spans the range.
ROOT_TOLERANCE = 1e-3  # in ln p
SLOPE_ERROR = 0.1  # the relative error of a surrogate's change in ln p, over a short move
NEAR = math.log(3)  # Within this distance in ln p, the checks of one position hold at another.
FAR = math.log(20)  # Within this distance in ln p, the sample of one position serves at another.


def section_at(problem: Problem, position: float) -> CrossSection:
    """Return the section at a position. It holds every call if the simulator never sees it."""
    assert problem.sweep is not None
    return problem.sweep.section_at(position, problem.seen)


def surrogate_at(problem: Problem, state: LearnerState, section: CrossSection) -> Surrogate:
    """Return the surrogate of the event in this section, as it was last fitted."""
    members = state.responses.members
    return Surrogate.of(problem.at(section), state.training, members, problem.thresholds[-1])


@dataclass(frozen=True)
class RoughCurve:
    """The surrogate's probability along the range, to a factor of two or so."""

    problem: Problem
    state: LearnerState
    target: float
    own: float  # the position of the job's own value

    def aim(self, start: float, known: float | None = None) -> float:
        """Return the crossing nearest to the job's own value, or else the best position.

        `known` is the probability at `start`, if that has been measured.
        """
        rng = stream(self.problem.seed, "scan", self.state.rounds)
        curve = {position: self._probability(position, rng) for position in GRID}
        curve |= {} if known is None else {start: known}
        if found := crossings(curve, self.target):
            _, *ends = min(found, key=lambda crossing: abs(crossing[0] - self.own))
            return self._narrowed({each: curve[each] for each in ends})

        def miss(position: float) -> float:
            """Return the distance from the target. It favours `start`, as a flat curve is noise."""
            handicap = NEAR if is_at(position, start) else 0.0
            return abs(log_ratio(curve[position], self.target)) - handicap

        return min(curve, key=miss)

    def _narrowed(self, ends: dict[float, float]) -> float:
        """Return the crossing between two positions, by bisection until a line is a fair guide."""
        rng = stream(self.problem.seed, "aim", self.state.rounds)
        floor = math.log(self.target) - 3 * FAR
        while True:
            ((position, left, right),) = crossings(ends, self.target)
            if max(abs(log_ratio(ends[each], self.target)) for each in (left, right)) <= 2 * FAR:
                return position
            if right - left < JUMP_WIDTH:
                return min(left, right, key=ends.__getitem__)
            ends[(left + right) / 2] = self._probability((left + right) / 2, rng, floor)

    def _probability(
        self, position: float, rng: np.random.Generator, floor: float = -math.inf
    ) -> float:
        """Return the probability by a subset simulation, which stops once ln p is below `floor`."""
        surrogate = surrogate_at(self.problem, self.state, section_at(self.problem, position))
        for _, particles in stages(surrogate, PARTICLES, rng):
            if particles.log_probability < floor:
                break
        return math.exp(particles.log_probability)


def change_along_range(
    whole: Problem, surrogate: Surrogate, integral: Integral
) -> Callable[[float], float]:
    """Return the function that gives ln p at a position, less ln p in the surrogate's section.

    It reuses the integral's sample, so it holds for about a factor of ten.
    """
    sample = integral.sample

    @cache
    def at(position: float) -> float:
        assert surrogate.section is not None
        section = replace(surrogate.section, position=position)
        moved = surrogate.in_section(section, whole.at(section).event)
        margins = moved.predictive(sample.points).margins(integral.level)
        return log_ratio(float(sample.weights @ ndtr(margins)), sample.probability)

    return at


def nearest_root(
    function: Callable[[float], float], start: float, ways: Sequence[int] = (-1, 1)
) -> float | None:
    """Return the function's root that is nearest to `start`, in the range and in these directions.

    Where the function jumps past 0, the result is on the side where it is negative.
    """
    sign, reached = math.copysign(1, function(start)), dict.fromkeys(ways, start)
    for step in STEPS:
        for way in ways:
            end = float(np.clip(start + way * step, -END, END))
            if sign * function(end) <= 0:
                return _root_between(function, reached[way], end)
            reached[way] = end
    return None


def _root_between(function: Callable[[float], float], first: float, second: float) -> float:
    allowed: list[float] = []

    def rounded(position: float) -> float:
        if (value := function(position)) <= ROOT_TOLERANCE:
            allowed.append(position)
        return value if abs(value) > ROOT_TOLERANCE else 0.0

    root = brentq(rounded, first, second, xtol=JUMP_WIDTH / 4, disp=False)
    return float(min(allowed, key=lambda position: abs(position - root)))
