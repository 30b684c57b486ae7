"""Turns a target into a smooth and cheap function of the design, for the optimiser.

A probability is of no use to an optimiser where it is 0 or 1. The level that the margin exceeds
with the target's probability has the same root, and a slope everywhere (Moustapha and Sudret 2019).
That level is found from a few weighted points, the *scenarios*, which stay the same while the
design changes. It is scaled into the *excess*, by which the reliability index misses its target.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from bss_hpc.surrogate.model import Surrogate

DRAWS = 8000  # They place the level to a few per cent of the probability.
SCENARIOS = 128  # They need only give the level's slope, whose error costs in second order.
BLUR = 0.15  # Each scenario's step into the event is this wide, in deviations of the margin.
UNIT_POINTS = 64
MOST_SHARE = 0.1  # No scenario weighs more than this share of the target.
INDEX_STEP = 0.25  # The level's slope by the reliability index is taken over so much each way.
OTHER_MODE = 1.0  # A scenario of another design counts if it lies so far outside the event.
CLASSIFIER_UNIT = 10.0  # so many of a failed call's deviations make one of a margin
NEWTON_STEPS = 6


@dataclass(frozen=True, kw_only=True)
class Scenarios:
    """Points round the edge of the event that has a target's probability at one design."""

    position: Array  # (k,)
    points: Array  # (n, d), without the position
    weights: Array  # (n,), in units of the target
    made_at: int  # the size of the training set
    # The scenarios' level less `offset`, over `scale`, agrees with the large sample's excess.
    offset: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Sketch:
    """One target's excess as a function of the design, on one surrogate."""

    surrogate: Surrogate  # over the whole ranges, with the target's own gate
    section: CrossSection  # at the scenarios' own position
    own: Scenarios
    others: Sequence[Scenarios] = ()  # They keep in view the modes that govern at other designs.
    shift: float = 0.0  # what an ordinary run has found beyond the surrogate's medians

    @classmethod
    def draw(
        cls, problem: Problem, whole: Surrogate, target: float, rng: np.random.Generator
    ) -> "Sketch":
        """Return the sketch with new scenarios, for a problem at one design."""
        assert problem.section is not None
        points, weights = _large_sample(problem, whole, target, rng)
        position, made_at = np.array(problem.section.position), len(whole.calls)
        large = Scenarios(position=position, points=points, weights=weights, made_at=made_at)
        sketch = cls(surrogate=whole, section=problem.section, own=large)
        margins = sketch._margins(points, position[None], 0.0)[0]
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

    def excess(self, positions: Array, optimism: float = 0.0) -> Array:
        """Return the excess (m,) at the positions (m, k).

        Each prediction is taken as `optimism` of its deviations safer than its median.
        """
        points, weights = self._scenarios
        levels = _levels(self._margins(points, positions, optimism), weights)
        return (levels - self.own.offset) / self.own.scale + self.shift

    def telling(self, position: Array, optimism: float) -> tuple[Array, Array]:
        """Return the scenarios (n, d), and how much the error of each adds to the excess here."""
        points, weights = self._scenarios
        median, hopeful = (self._margins(points, position[None], each)[0] for each in (0, optimism))
        masses = np.zeros(len(points))
        for margins in median, hopeful:
            gaps = (margins - _levels(margins[None], weights)[0]) / (2 * BLUR)
            odds = np.minimum(weights, MOST_SHARE) * np.exp((np.min(gaps**2) - gaps**2) / 2)
            masses += odds / odds.sum()
        return points, masses * (median - hopeful + 1e-9) ** 2

    @cached_property
    def _scenarios(self) -> tuple[Array, Array]:
        own, here = self.own, self.own.position[None]
        if not self.others:
            return own.points, own.weights
        level = _levels(self._margins(own.points, here, 0.0), own.weights)[0]
        points = np.vstack([each.points for each in self.others])
        weights = np.concatenate([each.weights for each in self.others]) / len(self.others)
        rows = np.flatnonzero(self._margins(points, here, 0.0)[0] < level - OTHER_MODE)
        step = math.ceil(len(rows) / SCENARIOS) or 1
        rows = rows[::step]
        return np.vstack([own.points, points[rows]]), np.r_[own.weights, step * weights[rows]]

    @cached_property
    def _units(self) -> Array:
        """Return roughly the deviation (J, 1) of each target's level at the scenarios' design."""
        points = stream(0, "units").standard_normal((UNIT_POINTS, self.own.points.shape[1]))
        low, high = np.quantile(self.surrogate.mean(self.section.lift(points)), [0.16, 0.84], 1)
        return np.where(high > low, (high - low) / 2, 1.0)[:, None]

    def _margins(self, points: Array, positions: Array, optimism: float) -> Array:
        """Return the event's margin (m, n) at each of the positions and each of the points."""
        called = np.tile(self.section.lift(points), (len(positions), 1))
        called[:, self.section.axis] = np.repeat(positions, len(points), axis=0)
        surrogate = self.surrogate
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


def _large_sample(
    problem: Problem, whole: Surrogate, target: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return calls (n, d) round the edge of the event with this probability, and their weights."""
    assert problem.section is not None
    surrogate = whole.in_section(problem.section, problem.event).at_its_word()
    if problem.life and not problem.life.is_plain:
        points, weights = calls_round_quantile(problem.life, surrogate, target, rng)
        if weights.sum() > target:  # Otherwise the evidence rules this design out.
            return points, weights / target
    mixture = locate(replace(surrogate, tail=target), rng)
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
