"""Turns a target into a smooth and cheap function of the design, for the optimiser.

A probability is of no use to an optimiser where it is 0 or 1. The level that the margin exceeds
with the target's probability has the same root, and a slope everywhere (Moustapha and Sudret 2019).
That level is found from a few weighted points, the *scenarios*, which stay the same while the
design changes. Each margin is divided by its gradient, so the level is the *excess* by which the
reliability index misses its target, and steep and flat modes count alike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold, members
from bss_hpc.core.problem import Problem
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.coverage import complete
from bss_hpc.integration.locating import locate
from bss_hpc.methods.life.learnt import calls_round_quantile
from bss_hpc.sampling.smc import Predictive
from bss_hpc.surrogate.model import GRADIENT_STEP, LEAST_INFLATION, Surrogate

OPTIMISM = 2.0  # A hopeful sketch takes each prediction as so many deviations safer.
DRAWS = 8000  # They place the level to a few per cent of the probability.
SCENARIOS = 128  # They need only give the level's slope, whose error costs in second order.
OUTSIDE_ODDS = 0.3  # A point outside the event is so much less likely to become a scenario.
MOST_SHARE = 0.1  # No scenario weighs more than this share of the target.
BLUR = 0.15  # Each scenario's step into the event is this wide, in deviations of the inputs.
NEWTON_STEPS = 6
LEAST_SLOPE = 0.3  # of the lower quartile of a margin's slopes
# A limit with no scatter jumps from safe to failed. It gets this slope, and is kept clear of by so
# many deviations.
SURE_SLOPE, CLEARANCE = 0.005, 0.6
MODES_COV = 0.1  # A thorough search for further modes ends when they add a third of this.
SAME_MODE = 0.15  # Two sets of scenarios whose excesses differ by less count as of one mode.
MOST_OTHER_MODES = 3
OTHERS_SLACK = 0.03  # It allows for the error of scenarios far from their own design.


@dataclass(frozen=True, kw_only=True)
class Scenarios:
    """Points round the edge of the event that has a target's probability at one design."""

    position: Array  # (k,)
    points: Array  # (n, d), without the position
    weights: Array  # (n,), in units of the target
    offset: float  # by how much their level exceeds that of the large sample that they came from
    optimism: float  # that of the sketch that they were drawn for
    made_at: int  # the size of the training set

    @property
    def centre(self) -> Array:
        """Return the position and the mean point, which tell sets of scenarios apart."""
        return np.r_[self.position / 2, self.points.mean(axis=0)]


def draw_scenarios(
    problem: Problem,
    whole: Surrogate,
    target: float,
    optimism: float,
    is_thorough: bool,
    made_at: int,
    rng: np.random.Generator,
) -> Scenarios:
    """Return new scenarios for a problem at one design, from the surrogate of all designs."""
    assert problem.section is not None
    surrogate = whole.in_section(problem.section, problem.event)
    points, weights = _large_sample(problem, surrogate, target, optimism, is_thorough, rng)
    levels = _levels_of(surrogate, points, optimism)
    margins = _joined(surrogate, levels)
    order = np.argsort(-margins)
    level = np.interp(1, np.cumsum(weights[order]), margins[order])
    is_inside = margins >= level
    odds = np.minimum(weights, 3 * weights[is_inside].mean()) * np.where(is_inside, 1, OUTSIDE_ODDS)
    rows = rng.choice(len(odds), SCENARIOS, p=odds / odds.sum())
    points, weights = points[rows], weights[rows] * odds.sum() / odds[rows] / SCENARIOS
    distances = (levels[:, rows] - level) / _slopes(surrogate, points, ())
    return Scenarios(
        position=np.array(problem.section.position),
        points=points,
        weights=weights,
        offset=float(_quantiles(_joined(surrogate, distances)[None], weights)[0]),
        optimism=optimism,
        made_at=made_at,
    )


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """One target's excess as a function of the design, on one surrogate."""

    surrogate: Surrogate  # of all designs, with the target's own gate
    section: CrossSection  # at the position of the own scenarios
    own: Scenarios
    optimism: float  # Each prediction is taken as so many of its deviations safer than its median.
    others: Sequence[Scenarios] = ()  # They keep in view the modes that govern at other designs.
    shift: float = 0.0  # what an ordinary run has found beyond the surrogate's medians

    def excess(self, positions: Array) -> Array:
        """Return the excess (m,) at the positions (m, k).

        Any scenarios give at most the true excess, so the largest figure is the best one.
        """
        others = [each._own_excess(positions) - OTHERS_SLACK for each in self._of_other_modes]
        return np.max([self._own_excess(positions), *others], axis=0) + self.shift

    def doubts(self, position: Array) -> Array:
        """Return how much the surrogate's error at each scenario (n,) adds to the excess's."""
        weights, masses = self.own.weights, np.zeros(SCENARIOS)
        sketches = (replace(self, optimism=each) for each in (0, OPTIMISM))
        median, hopeful = (each._distances(position[None])[0] for each in sketches)
        for distances in median, hopeful:
            gaps = (distances - _quantiles(distances[None], weights)[0]) / (2 * BLUR)
            odds = np.minimum(weights, MOST_SHARE) * np.exp((np.min(gaps**2) - gaps**2) / 2)
            masses += odds / odds.sum()
        return masses * (median - hopeful + 1e-9) ** 2

    def _own_excess(self, positions: Array) -> Array:
        return _quantiles(self._distances(positions), self.own.weights) - self.own.offset

    def _distances(self, positions: Array) -> Array:
        """Return how far (m, n) each scenario lies inside the event at each of the positions."""
        called = np.tile(self.section.lift(self.own.points), (len(positions), 1))
        called[:, self.section.axis] = np.repeat(positions, SCENARIOS, axis=0)
        levels = _levels_of(self.surrogate, called, self.optimism)
        slopes = np.tile(self._slopes, len(positions))
        distances = levels / slopes + np.where(slopes == SURE_SLOPE, CLEARANCE, 0.0)
        return _joined(self.surrogate, distances).reshape(len(positions), -1)

    @cached_property
    def _slopes(self) -> Array:
        return _slopes(self.surrogate, self.section.lift(self.own.points), self.section.axis)

    @cached_property
    def _of_other_modes(self) -> list["Sketch"]:
        """Return the sketches of those `others` that hold another mode than the own scenarios."""
        here, found = self.own.position[None], [self]
        levels = [self._own_excess(here)[0]]
        for each in self.others:
            if len(found) <= MOST_OTHER_MODES:
                section = replace(self.section, position=tuple(each.position))
                other = replace(self, own=each, section=section, others=())
                level = other._own_excess(here)[0]
                if level < levels[0] and np.abs(level - np.array(levels)).min() > SAME_MODE:
                    found, levels = [*found, other], [*levels, level]
        return found[1:]


class _Hopeful(Surrogate):
    """The surrogate that is as safe as its errors allow, and nearly sure of that."""

    def predictive(self, points: Array) -> Predictive:
        found = super().predictive(points)
        mean = found.mean - OPTIMISM * found.std
        std, floor = LEAST_INFLATION * found.std, (found.floor - OPTIMISM) / LEAST_INFLATION
        return replace(found, mean=mean, std=std, floor=floor)


def _large_sample(
    problem: Problem,
    surrogate: Surrogate,
    target: float,
    optimism: float,
    is_thorough: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return calls (n, d) round the edge of the event with this probability, and their weights."""
    if problem.life and not problem.life.is_plain:
        points, weights = calls_round_quantile(problem.life, surrogate, target, rng)
        if weights.sum() > target:  # Otherwise the evidence rules this design out.
            return points, weights / target
    own: dict[str, Any] = {each.name: getattr(surrogate, each.name) for each in fields(surrogate)}
    own["tail"] = target
    quantile = _Hopeful(**own) if optimism else Surrogate(**own).at_its_word()
    mixture = locate(quantile, rng)
    if is_thorough:
        mixture = complete(quantile, mixture, rng, MODES_COV)[0]
    points = mixture.sample(DRAWS, rng)
    return points, np.exp(np.maximum(mixture.log_weights(points), -600)) / DRAWS / target


def _levels_of(surrogate: Surrogate, points: Array, optimism: float) -> Array:
    """Return the targets' levels (J, n) less the event's, and then any map of failed calls."""
    if optimism:
        found = surrogate.predictive(points)
        levels = found.mean - optimism * found.std - surrogate.level
    else:
        levels = surrogate.mean(points) - surrogate.level
    if classifier := surrogate.classifier:  # It gets the value whose margin is the optimism.
        return np.vstack([levels, classifier.values(points) - optimism / math.hypot(optimism, 2)])
    return levels


def _slopes(surrogate: Surrogate, points: Array, axes: Sequence[int]) -> Array:
    """Return the lengths of the gradients of `_levels_of`, leaving out these coordinates."""
    count, rows = len(surrogate.event.targets), members(surrogate.gate)
    gradients = {row: surrogate.gradient(points, np.full(len(points), row)) for row in rows}
    if classifier := surrogate.classifier:
        moved = [classifier.values(points + step) for step in GRADIENT_STEP * np.eye(len(points.T))]
        gradients[count] = (moved - classifier.values(points)).T / GRADIENT_STEP
    found = np.full((max(count, max(gradients) + 1), len(points)), SURE_SLOPE)
    for row, own in gradients.items():
        if (lengths := np.linalg.norm(np.delete(own, list(axes), axis=1), axis=1)).any():
            found[row] = np.maximum(lengths, LEAST_SLOPE * np.quantile(lengths[lengths > 0], 0.25))
    return found


def _joined(surrogate: Surrogate, margins: Array) -> Array:
    """Return the event's margin (n,), from margins with the rows of `_levels_of`."""
    joined = fold(surrogate.gate, margins)
    return np.maximum(joined, margins[-1]) if surrogate.classifier else joined


def _quantiles(margins: Array, weights: Array) -> Array:
    """Return, for each row of margins (m, n), the level above which their weights add up to 1."""
    weights, order = np.minimum(weights, MOST_SHARE), np.argsort(-margins, axis=1)
    total = min(1.0, 0.9 * weights.sum())
    places = np.argmax(np.cumsum(weights[order], axis=1) >= total, axis=1)
    rows = np.arange(len(margins))
    levels = margins[rows, order[rows, places]]
    for _ in range(NEWTON_STEPS):
        gaps = (margins - levels[:, None]) / BLUR
        above = np.maximum(ndtr(gaps) @ weights, 1e-300)
        slopes = np.exp(-(gaps**2) / 2) @ weights / math.sqrt(2 * math.pi) / above
        levels += BLUR * np.clip(np.log(above / total) / np.maximum(slopes, 1e-9), -2, 2)
    return levels
