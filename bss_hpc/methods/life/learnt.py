"""The histories that a surrogate predicts, and the search for an aim among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.life import Histories, Life
from bss_hpc.core.streams import stream
from bss_hpc.integration.coverage import complete
from bss_hpc.integration.locating import locate
from bss_hpc.methods.life.aims import Aim, FoundAim, next_aim
from bss_hpc.methods.life.draws import HistoryDraws
from bss_hpc.sampling.smc import Predictive
from bss_hpc.surrogate.model import (
    FARTHEST_MARGIN,
    GRADIENT_STEP,
    LEAST_PROBABILITY,
    SPREAD_POINTS,
    Surrogate,
)

# An aim's edge is blurred by this share of each margin's spread, as the search needs a deviation.
BLUR = 2e-3
AIM_DRAWS = 8000  # They give an aim's probability to a few per cent.
AIM_COV = 0.1  # The search for further modes ends when they add a third of this.


def predicted(
    life: Life, surrogate: Surrogate, points: Array, rng: np.random.Generator | None = None
) -> Histories:
    """Return the histories at the points (n, d) that the surrogate's medians give.

    With `rng`, each call also gets a draw of any noise that counts in the probability.
    """
    calls = life.call_points(points)
    warped = surrogate.means(calls)
    if rng is not None and surrogate.has_scatter:
        pairs = zip(warped, surrogate.posteriors, strict=True)
        warped = [mean + posterior.draw_scatter(len(calls), rng) for mean, posterior in pairs]
    return life.reader(points)(surrogate.watched(surrogate.inputs(calls), warped))


def find_aims(life: Life, surrogate: Surrogate, rng: np.random.Generator) -> list[FoundAim]:
    """Search the surrogate for every aim that the job needs."""
    found: list[FoundAim] = []
    while aim := next_aim(life, found):
        found.append(_AimIntegrand(life, surrogate, aim).search(rng))
    return found


@dataclass(frozen=True)
class _AimIntegrand:
    """An aim as an `Integrand`. Its last coordinate is the extra one of the likelihood."""

    life: Life
    surrogate: Surrogate
    aim: Aim

    level = 0.0
    tail = None
    has_corners = True

    @property
    def dimension(self) -> int:
        return self.life.space.dimension + 1

    @property
    def landmarks(self) -> Array:
        if self.life.is_stepped:
            return np.empty((0, self.dimension))
        return np.pad(self.surrogate.landmarks, [(0, 0), (0, 1)])

    @property
    def part_count(self) -> int:
        return len(self.life.event.limits) * max(self.aim.horizon, 1)

    def predictive(self, points: Array) -> Predictive:
        levels = np.nan_to_num(self.margins_at(points)[0] / self.spreads, nan=-FARTHEST_MARGIN)
        levels = np.clip(levels, -FARTHEST_MARGIN, FARTHEST_MARGIN)
        return Predictive(levels, np.full(levels.shape, BLUR), self.aim.gate(self.life)[0])

    def gradient(self, points: Array, rows: Array) -> Array:
        steps = GRADIENT_STEP * np.vstack([np.zeros(self.dimension), np.eye(self.dimension)])
        moved = self.predictive((points[:, None] + steps).reshape(-1, self.dimension)).mean
        levels = moved.reshape(len(moved), len(points), -1)[rows, np.arange(len(points))]
        return (levels[:, 1:] - levels[:, :1]) / GRADIENT_STEP

    def search(self, rng: np.random.Generator) -> FoundAim:
        """Return the aim's probability, and a sample of it."""
        mixture = complete(self, locate(self, rng), rng, AIM_COV)[0]
        points = mixture.sample(AIM_DRAWS, rng)
        margins, histories = self.margins_at(points)
        is_inside = fold(self.aim.gate(self.life)[0], margins) > 0
        weights = np.exp(np.where(is_inside, mixture.log_weights(points), -np.inf))
        if (probability := float(weights.mean())) < LEAST_PROBABILITY:
            return FoundAim(self.aim, 0.0, np.inf, None)
        cov = float(np.std(weights / probability) / np.sqrt(AIM_DRAWS))
        return FoundAim(
            self.aim, probability, cov, HistoryDraws.of(points[:, :-1], weights, histories)
        )

    def margins_at(self, points: Array) -> tuple[Array, Histories]:
        """Return the margins (rows, n) of the aim's conditions, and the histories behind them."""
        histories = predicted(self.life, self.surrogate, points[:, :-1])
        return self.aim.margins(self.life, histories, points[:, -1]), histories

    @cached_property
    def spreads(self) -> Array:
        """Return roughly the deviation (rows, 1) of each margin under the inputs' own law."""
        points = stream(0, "spreads").standard_normal((SPREAD_POINTS, self.dimension))
        margins = np.nan_to_num(self.margins_at(points)[0], posinf=0.0, neginf=0.0)
        low, high = np.quantile(margins, [0.16, 0.84], axis=1)
        sizes = np.where(high > low, (high - low) / 2, np.abs(margins).max(axis=1))
        return np.where(sizes > 0, sizes, 1.0)[:, None]


def calls_round_quantile(
    life: Life, surrogate: Surrogate, target: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return weighted calls round the margin that has this probability, given the evidence.

    Each call is that of a history's largest margin. Its weight is a share of all the histories.
    """
    evidence = 1.0
    if life.is_conditional:
        evidence = _AimIntegrand(life, surrogate, Aim(0, True)).search(rng).probability
    if not evidence:
        return np.empty((0, surrogate.dimension)), np.empty(0)
    aim = Aim(len(life.times), life.is_conditional)
    integrand = _QuantileIntegrand(life, surrogate, aim, target * evidence)
    mixture = locate(integrand, rng)
    points = mixture.sample(AIM_DRAWS, rng)
    margins, histories = integrand.margins_at(points)
    rows = (margins[len(life.event.limits) :] > 0).all(axis=0) & histories.is_known
    later = (
        histories.margins[:, life.survived :] / integrand.spreads[: len(life.event.limits), None]
    )
    times = life.survived + later.max(axis=0).argmax(axis=0)
    weights = np.exp(mixture.log_weights(points)) / AIM_DRAWS / evidence
    return life.call_points_at(points[:, :-1], times)[rows], weights[rows]


@dataclass(frozen=True)
class _QuantileIntegrand(_AimIntegrand):
    """An aim whose level moves only the limits, since the evidence's margins are made steep."""

    tail: float  # type: ignore[assignment]

    STEEPNESS = 100.0

    def predictive(self, points: Array) -> Predictive:
        found = super().predictive(points)
        found.mean[len(self.life.event.limits) :] *= self.STEEPNESS
        found.std[len(self.life.event.limits) :] *= self.STEEPNESS
        return found
