"""The error that the surrogate causes in each figure, from sample paths of its Gaussian processes.

Each path is one simulator that the calls allow. All the figures are worked out on it, so the error
of a ratio holds the errors of both its integrals, and their correlation.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from bss_hpc.core.arrays import Array
from bss_hpc.core.life import Histories, Life
from bss_hpc.gp.posterior import Posterior
from bss_hpc.methods.life.tally import (
    CUMULATIVE,
    HAZARD,
    WEIGHTED,
    HistoryTally,
    allowed_errors,
    by_time,
    figures_of,
)
from bss_hpc.surrogate.model import SECANT_REACH, Surrogate

PATHS = 48  # They give an error to about a tenth of itself.
ANCHORS = 150  # A path is drawn jointly at so many points, and kriged from them at the others.
BLOCK = 250  # The correlations are worked out for so many points at once.
# A Gaussian process assumes that errors far apart cancel, which need not be so. So each path is
# also shifted as a whole, by this many of its deviations.
COMMON_SHIFT = 0.25
# Where a call analyses one time, few calls lie at each, so the errors at one time hardly cancel.
# Each time of a path is then shifted by this many of its deviations.
TIME_SHIFT = 0.75
SURE_SHARE = 0.15  # This share stands for the histories whose time of first failure is certain.
NEIGHBOURS = 5  # A hazard's error is noisy, so its square is averaged over so many times.


@dataclass(frozen=True)
class PathErrors:
    """The surrogate's errors, and the calls that they arise from."""

    relative: Array  # (4, T): the relative error of each figure
    points: Array  # (m, d): the points of calls whose outputs the figures depend on
    masses: Array  # (m,): how much the uncertainty at each of them adds to the largest errors


def path_errors(
    life: Life,
    surrogate: Surrogate,
    points: Array,
    weights: Array,
    accuracy: float,
    rng: np.random.Generator,
) -> PathErrors:
    """Return the errors of the figures, from an importance sample of points (n, d)."""
    noises = [
        each.draw_scatter(life.calls_per_history * len(points), rng)
        for each in surrogate.posteriors
    ]
    surrogate = surrogate.without_noise() if surrogate.has_scatter else surrogate
    whole = _Predictions(life, surrogate, points, noises)
    tally = HistoryTally.of(life, points, weights, whole.histories(whole.means))
    is_unsure = whole.unsure_calls().reshape(-1, len(points)).any(axis=0)
    chances = np.where(is_unsure, 1.0, SURE_SHARE)
    rows = rng.permutation(np.flatnonzero(rng.random(len(points)) < chances))
    calls = (len(points) * np.arange(life.calls_per_history)[:, None] + rows).ravel()
    few = _Predictions(life, surrogate, points[rows], [each[calls] for each in noises])
    weights = (weights / chances)[rows]
    matters = few.unsure_calls() | few.evidence_calls()

    def terms(histories: Histories) -> tuple[Array, Array]:
        likelihood = histories.likelihood(life.survived)
        return histories.first_failure, weights * np.array([np.ones(len(rows)), likelihood])

    middle = terms(few.histories(few.means))
    on_paths = [terms(few.histories(each)) for each in few.paths(matters, rng)]
    # The sampling noise in one half of the points is independent of that in the other, so the
    # product of the two halves' changes leaves only the surrogate's error.
    figures, changes = tally.figures, []
    for half in slice(0, None, 2), slice(1, None, 2):
        sums = [2 * by_time(life, first[half], own[:, half]) for first, own in [middle, *on_paths]]
        moved = [np.maximum(tally.sums[:2] + each - sums[0], 0) for each in sums[1:]]
        changes.append([figures_of(each, tally.count) - figures for each in moved])
    squares = np.mean(np.prod(changes / np.maximum(figures, 1e-150), axis=0), axis=0)
    squares[HAZARD] = uniform_filter1d(np.minimum(squares[HAZARD], 1), NEIGHBOURS)
    squares[HAZARD] = np.maximum(squares[HAZARD], squares[CUMULATIVE])
    relative = np.sqrt(np.maximum(squares, 0))

    scores = _scores(tally, relative * figures / allowed_errors(life, figures, accuracy))
    parts = [scores[first] * own[WEIGHTED] for first, own in on_paths]
    per_history = matters.reshape(-1, len(rows))
    masses = (per_history * np.std(parts, axis=0) / np.maximum(per_history.sum(axis=0), 1)).ravel()
    return PathErrors(relative, few.calls[matters], masses[matters])


def _scores(tally: HistoryTally, excesses: Array) -> Array:
    """Return how much a unit of weight that first fails at each time (T + 1,) moves the figures.

    `excesses` (4, T) are their errors over those allowed, and the largest of them count most.
    """
    sums = tally.sums[WEIGHTED]
    counts = np.minimum(excesses[[CUMULATIVE, HAZARD]], 1e3) ** 4 + 1e-12
    so_far = np.cumsum((counts[0] / np.maximum(np.cumsum(sums)[:-1], 1e-150))[::-1])[::-1]
    own = counts[1] / np.maximum(sums[:-1], 1e-150)
    return (sums > 0) * (np.r_[so_far + own, 0] - counts.sum() / max(sums.sum(), 1e-150))


class _Predictions:
    """The warped responses at the calls that make n histories.

    A call's noise is as much an input of its history as the point is. So `means` hold one draw of
    the `noises`, which every path shares, and `stds` hold only what more calls could reduce.
    """

    def __init__(
        self, life: Life, surrogate: Surrogate, points: Array, noises: list[Array]
    ) -> None:
        self.life, self.surrogate, self.points = life, surrogate, points
        self.calls, self._read = life.call_points(points), life.reader(points)
        self._inputs = surrogate.inputs(self.calls)
        self._placed = [surrogate.project(each, self.calls) for each in surrogate.responses]
        pairs = zip(surrogate.posteriors, self._placed, strict=True)
        means, self.stds = zip(*(each.predict(own) for each, own in pairs), strict=True)
        self.noises, self.means = noises, tuple(map(np.add, means, noises))

    def histories(self, warped: tuple[Array, ...]) -> Histories:
        return self._read(self.surrogate.watched(self._inputs, warped))

    def _shifted(self, scores: list[Array]) -> tuple[Array, ...]:
        """Return the responses, each moved by its scores (calls,) times its deviations."""
        parts = zip(self.means, self.stds, scores, strict=True)
        return tuple(mean + (std.T * score).T for mean, std, score in parts)

    def unsure_calls(self) -> Array:
        """Return a mask of the calls whose error could change a history's fate."""
        middle, places = self.histories(self.means), np.arange(len(self.means))
        times = np.arange(len(self.life.times))[:, None]
        changes = np.zeros(middle.margins.shape[1:], dtype=bool)
        for place in places:
            for end in -SECANT_REACH, SECANT_REACH:
                moved = self.histories(self._shifted([*np.where(places == place, end, 0.0)]))
                flips = (moved.margins > 0).any(axis=0) != (middle.margins > 0).any(axis=0)
                changes |= flips & (times <= np.maximum(moved.first_failure, middle.first_failure))
                changes[0] |= ((moved.observed > 0) != (middle.observed > 0)).any(axis=0)
        return changes.ravel() if self.life.is_stepped else changes.max(axis=0)

    def evidence_calls(self) -> Array:
        """Return a mask of the calls whose outputs the evidence depends on."""
        life, outputs = self.life, self.surrogate.event.outputs
        if not life.event.graph.names(each.node for each in life.evidence).keys() & outputs:
            return np.zeros(len(self.calls), dtype=bool)
        if not life.is_stepped:
            return np.ones(len(self.calls), dtype=bool)
        watched = self.surrogate.watched(self._inputs, self.means)
        watched = watched.reshape(len(watched), -1, len(self.points))[:, :, :BLOCK]
        read, is_used = life.reader(self.points[:BLOCK]), []
        middle = read(watched.reshape(len(watched), -1))
        for time in np.eye(len(life.times))[:, :, None]:
            moved = read((watched * (1 + 0.01 * time)).reshape(len(watched), -1))
            is_same = np.array_equal(moved.log_likelihood, middle.log_likelihood)
            is_used.append(not (is_same and np.array_equal(moved.observed, middle.observed)))
        return np.repeat(is_used, len(self.points))

    def paths(self, matters: Array, rng: np.random.Generator) -> Iterator[tuple[Array, ...]]:
        """Return the responses on each path. They stay at their means outside the mask."""
        scores = np.zeros((PATHS, len(self.means), len(self.calls)), dtype=np.float32)
        if matters.any():
            for place, posterior in enumerate(self.surrogate.posteriors):
                scores[:, place, matters] = _error_scores(
                    posterior, self._placed[place][matters], rng
                )
        if self.life.is_stepped:
            shifts = TIME_SHIFT * rng.standard_normal((*scores.shape[:2], len(self.life.times)))
            scores += matters * np.repeat(shifts, len(self.points), axis=2).astype(np.float32)
        is_noisy = any(each.any() for each in self.noises)
        for each in scores:
            warped = self._shifted([*each])
            yield self._with_other_noise(warped, rng) if is_noisy else warped

    def _with_other_noise(
        self, warped: tuple[Array, ...], rng: np.random.Generator
    ) -> tuple[Array, ...]:
        """Return the responses with noises of another size that the calls allow.

        The size is fitted to n calls, and is taken to have the relative error 1 / √n.
        """
        changes = rng.standard_normal(len(warped)) / np.sqrt(len(self.surrogate.calls))
        parts = zip(warped, changes, self.noises, strict=True)
        return tuple(own + change * noise for own, change, noise in parts)


def _error_scores(posterior: Posterior, points: Array, rng: np.random.Generator) -> Array:
    """Return the errors (PATHS, m) of one response at the points, in its deviations there."""
    anchors = points[rng.choice(len(points), min(ANCHORS, len(points)), replace=False)]
    sizes, axes = np.linalg.eigh(posterior.correlation(anchors))
    is_kept = sizes > 1e-6 * sizes[-1]
    whitener, blocks = axes[:, is_kept] / np.sqrt(sizes[is_kept]), []
    for start in range(0, len(points), BLOCK):
        together = np.vstack([anchors, points[start : start + BLOCK]])
        blocks.append(posterior.correlation(together)[len(anchors) :, : len(anchors)] @ whitener)
    loadings = np.vstack(blocks)
    explained = np.sum(loadings**2, axis=1)
    scores = rng.standard_normal((PATHS, loadings.shape[1])) @ loadings.T
    scores /= np.sqrt(np.maximum(explained, 1))
    scores += np.sqrt(np.maximum(1 - explained, 0)) * rng.standard_normal(scores.shape)
    return scores + COMMON_SHIFT * rng.standard_normal((PATHS, 1))
