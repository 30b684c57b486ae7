"""Turns a target into a smooth and cheap function of the design, for the optimiser.

A probability is of no use to an optimiser where it is 0 or 1. The level that the margin exceeds
with the target's probability has the same root, and a slope everywhere (Moustapha and Sudret 2019).
That level is found from a few weighted points, the *scenarios*, which stay the same while the
design changes. It is scaled into the *excess*, by which the reliability index misses its target.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.locating import locate
from bss_hpc.methods.life.learnt import calls_round_quantile
from bss_hpc.sampling.smc import Predictive
from bss_hpc.surrogate.model import LEAST_INFLATION, Surrogate

OPTIMISM = 2.0  # A hopeful sketch takes each prediction as so many deviations safer.
DRAWS = 8000  # They place the level to a few per cent of the probability.
SCENARIOS = 128  # They need only give the level's slope, whose error costs in second order.
BLUR = 0.15  # Each scenario's step into the event is this wide, in deviations of the margin.
UNIT_POINTS = 64
MOST_SHARE = 0.1  # No scenario weighs more than this share of the target.
INDEX_STEP = 0.25  # The level's slope by the reliability index is taken over so much each way.
SAME_MODE = 0.15  # Two sets of scenarios whose excesses differ by less count as of one mode.
MOST_CUTS = 3
OTHERS_SLACK = 0.03  # It allows for the error of scenarios far from their own design.
CLASSIFIER_UNIT = 10.0  # so many of a failed call's deviations make one of a margin
NEWTON_STEPS = 6


@dataclass(frozen=True, kw_only=True)
class Scenarios:
    """Points round the edge of the event that has a target's probability at one design."""

    position: Array  # (k,)
    points: Array  # (n, d), without the position
    weights: Array  # (n,), in units of the target
    made_at: int  # the size of the training set
    optimism: float  # that of the sketch that they were drawn for
    # The scenarios' level less `offset`, over `scale`, agrees with the large sample's excess.
    offset: float = 0.0
    scale: float = 1.0

    @property
    def centre(self) -> Array:
        """Return the position and the mean point, which tell sets of scenarios apart."""
        return np.r_[self.position / 2, self.points.mean(axis=0)]


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """One target's excess as a function of the design, on one surrogate."""

    surrogate: Surrogate  # over the whole ranges, with the target's own gate
    section: CrossSection  # at the scenarios' own position
    own: Scenarios
    # Each prediction is taken as so many of its deviations safer than its median.
    optimism: float
    others: Sequence[Scenarios] = ()  # They keep in view the modes that govern at other designs.
    shift: float = 0.0  # what an ordinary run has found beyond the surrogate's medians

    @classmethod
    def draw(
        cls,
        problem: Problem,
        whole: Surrogate,
        target: float,
        optimism: float,
        rng: np.random.Generator,
    ) -> "Sketch":
        """Return the sketch with new scenarios, for a problem at one design."""
        assert problem.section is not None
        points, weights = _large_sample(problem, whole, target, optimism, rng)
        position, made_at = np.array(problem.section.position), len(whole.calls)
        large = Scenarios(
            position=position, points=points, weights=weights, made_at=made_at, optimism=optimism
        )
        sketch = cls(surrogate=whole, section=problem.section, own=large, optimism=optimism)
        margins = sketch._margins(points, position[None])[0]
        order = np.argsort(-margins)
        shares = ndtr(ndtri(target) + INDEX_STEP * np.array([-1, 0, 1])) / target
        rarer, level, likelier = np.interp(shares, np.cumsum(weights[order]), margins[order])
        odds = np.minimum(weights, MOST_SHARE) * ndtr((margins - level) / BLUR + 1)
        odds = 0.8 * odds / odds.sum() + 0.2 / len(odds)
        rows = rng.choice(len(odds), SCENARIOS, p=odds)
        few = replace(large, points=points[rows], weights=weights[rows] / odds[rows] / SCENARIOS)
        offset = float(replace(sketch, own=few).excess(position[None])[0] - level)
        scale = float(np.clip((rarer - likelier) / (2 * INDEX_STEP), 0.05, 20))
        return replace(sketch, own=replace(few, offset=offset, scale=scale))

    def excess(self, positions: Array) -> Array:
        """Return the excess (m,) at the positions (m, k)."""
        own = self._own_excess(positions)
        others = [each._own_excess(positions) - OTHERS_SLACK for each in self._cuts]
        return np.max([own, *others], axis=0) + self.shift

    def telling(self, position: Array) -> tuple[Array, Array]:
        """Return the scenarios (n, d), and how much the error of each adds to the excess here."""
        points, weights, masses = self.own.points, self.own.weights, 0 * self.own.weights
        median, hopeful = (
            each._margins(points, position[None])[0] for each in (replace(self, optimism=0), self)
        )
        for margins in median, hopeful:
            gaps = (margins - _levels(margins[None], weights)[0]) / (2 * BLUR)
            odds = np.minimum(weights, MOST_SHARE) * np.exp((np.min(gaps**2) - gaps**2) / 2)
            masses += odds / odds.sum()
        return points, masses * (median - hopeful + 1e-9) ** 2

    def _own_excess(self, positions: Array) -> Array:
        levels = _levels(self._margins(self.own.points, positions), self.own.weights)
        return (levels - self.own.offset) / self.own.scale

    @cached_property
    def _cuts(self) -> list["Sketch"]:
        """Return the sketches of those `others` that hold another mode than the own scenarios.

        Any scenarios give at most the true excess, so the largest figure is the best one.
        """
        here, found = self.own.position[None], [self]
        levels = [self._own_excess(here)[0]]
        for each in self.others:
            section = replace(self.section, position=tuple(each.position))
            other = replace(self, own=each, section=section, others=())
            level = other._own_excess(here)[0]
            if len(found) <= MOST_CUTS and np.abs(level - np.array(levels)).min() > SAME_MODE:
                found, levels = [*found, other], [*levels, level]
        return [each for each, level in zip(found, levels, strict=True) if level < levels[0]]

    @cached_property
    def _units(self) -> Array:
        """Return roughly the deviation (J, 1) of each target's level at the scenarios' design."""
        points = stream(0, "units").standard_normal((UNIT_POINTS, self.own.points.shape[1]))
        low, high = np.quantile(self.surrogate.mean(self.section.lift(points)), [0.16, 0.84], 1)
        return np.where(high > low, (high - low) / 2, 1.0)[:, None]

    def _margins(self, points: Array, positions: Array) -> Array:
        """Return the event's margin (m, n) at each of the positions and each of the points."""
        called = np.tile(self.section.lift(points), (len(positions), 1))
        called[:, self.section.axis] = np.repeat(positions, len(points), axis=0)
        surrogate, optimism = self.surrogate, self.optimism
        if optimism:
            found = surrogate.predictive(called)
            levels = found.mean - optimism * found.std
        else:
            levels = surrogate.mean(called)
        margins = fold(surrogate.gate, (levels - surrogate.level) / self._units)
        if surrogate.classifier and surrogate.error_is_event:
            failing = (surrogate.classifier.margins(called) - optimism) / CLASSIFIER_UNIT
            margins = np.where(failing > 0, np.maximum(margins, failing), margins)
        return margins.reshape(len(positions), -1)


class _Hopeful(Surrogate):
    """The surrogate that is as safe as its errors allow, and nearly sure of that."""

    def predictive(self, points: Array) -> Predictive:
        found = super().predictive(points)
        return replace(
            found, mean=found.mean - OPTIMISM * found.std, std=LEAST_INFLATION * found.std
        )


def _large_sample(
    problem: Problem, whole: Surrogate, target: float, optimism: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return calls (n, d) round the edge of the event with this probability, and their weights."""
    assert problem.section is not None
    surrogate = whole.in_section(problem.section, problem.event)
    if problem.life and not problem.life.is_plain:
        points, weights = calls_round_quantile(problem.life, surrogate, target, rng)
        if weights.sum() > target:  # Otherwise the evidence rules this design out.
            return points, weights / target
    own = {each.name: getattr(surrogate, each.name) for each in fields(surrogate)} | {
        "tail": target
    }
    mixture = locate(_Hopeful(**own) if optimism else Surrogate(**own).at_its_word(), rng)
    points = mixture.sample(DRAWS, rng)
    return points, np.exp(np.maximum(mixture.log_weights(points), -600)) / DRAWS / target


def _levels(margins: Array, weights: Array) -> Array:
    """Return, for each row of margins (m, n), the level above which their weights add up to 1."""
    weights, order = np.minimum(weights, MOST_SHARE), np.argsort(-margins, axis=1)
    total = min(1.0, weights.sum() / 2)
    places = np.argmax(np.cumsum(weights[order], axis=1) >= total, axis=1)
    rows = np.arange(len(margins))
    levels = margins[rows, order[rows, places]]
    for _ in range(NEWTON_STEPS):
        gaps = (margins - levels[:, None]) / BLUR
        above = np.maximum(ndtr(gaps) @ weights, 1e-300)
        slopes = np.exp(-(gaps**2) / 2) @ weights / math.sqrt(2 * math.pi) / above
        levels += BLUR * np.clip(np.log(above / total) / np.maximum(slopes, 1e-9), -2, 2)
    return levels
