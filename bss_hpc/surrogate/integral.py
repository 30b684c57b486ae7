"""The probability that the surrogate gives to the event, and the two errors of that figure.

Subset simulation on the surrogate finds the event, and importance sampling measures it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bss_hpc.arrays import Array
from bss_hpc.criteria.belief import Belief, probability_std
from bss_hpc.sampling.mixture import Mixture, fit_mixture
from bss_hpc.sampling.smc import Forecast, Population, move
from bss_hpc.surrogate.model import LEAST_PROBABILITY, Model, believe

PARTICLES = 400
SCOUTS = 150
ROUGH_SAMPLE = 2500
CHUNK = 20_000
MOST_CHUNKS = 15  # at an error of 1%; finer errors are allowed more
FAINT = 0.0025
BLUR_SHARE = 0.2  # of the misclassified probability, which may lie all on one side


@dataclass(frozen=True, kw_only=True)
class Integral:
    level: float
    probability: float
    sampling_cov: float
    model_cov: float
    belief: Belief  # an importance sample, or its first chunk
    forecast: Forecast  # at the belief's points

    @property
    def failing_share(self) -> float:
        """Of the probability, where calls fail. An output often turns sharply at that edge."""
        belief = self.belief
        failing = belief.weights @ (belief.excursion * (self.forecast.floor > 0))
        return float(failing) / max(belief.probability, 1e-300)

    def level_at(self, factor: float) -> float:
        """The level at which the probability is `factor` times as large."""
        total = np.log(max(factor * self.belief.probability, 1e-300))
        return self.forecast.solve_level(np.log(self.belief.weights), total)


def reliability_index(probability: float) -> float:
    return float(-ndtri(np.clip(probability, LEAST_PROBABILITY, 0.5)))


def doubt(excursion: Array) -> Array:
    """How much a call at each point says about the error of ∫ g φ.

    The optimum is sqrt(g (1 − g)). It is cut down below `FAINT`, or the bulk of the inputs would
    outweigh a rare event, and a share of g is added so that the event's inside is checked too.
    """
    spread = np.sqrt(excursion * (1 - excursion))
    return np.minimum(spread, excursion / np.sqrt(FAINT)) + 0.1 * excursion


def stages(
    model: Model, particles: int, rng: np.random.Generator
) -> Iterator[tuple[float, Belief, Population]]:
    """Each level up to the event's, the belief about it, and the particles that have passed it."""
    population = Population.draw(particles, model.dimension, rng)
    moves = int(min(4 + model.dimension / 2, 20))
    for _ in range(round(-np.log10(LEAST_PROBABILITY)) + 1):
        forecast = model.forecast(population.points)
        level, last = model.next_stage(population, forecast)
        belief = believe(population.points, population.weights, forecast, level)
        ratios = population.ratios(forecast, level)
        population = population.advance(model.forecast, level, ratios, rng, moves)
        yield level, belief, population
        if last:
            return


def locate(model: Model, rng: np.random.Generator) -> Mixture:
    """A law to draw the importance sample from.

    The stages can lose a region that rises late, so scouts also start from the design's points and
    from all around, and join the particles wherever they find a comparable density.
    """
    *_, (level, _, population) = stages(model, PARTICLES, rng)
    around = rng.standard_normal((SCOUTS, model.dimension))
    radius = reliability_index(np.exp(population.log_probability)) + 1
    around *= radius / np.linalg.norm(around, axis=1, keepdims=True)
    starts = np.vstack([around, model.landmarks])
    scouts, log_excursion, _ = move(starts, model.forecast, level, population.step, 20, rng)
    usual = population.log_excursion - 0.5 * np.sum(population.points**2, axis=1)
    scouts = scouts[log_excursion - 0.5 * np.sum(scouts**2, axis=1) > np.quantile(usual, 0.05) - 3]
    points = np.vstack([population.points, scouts])
    mixture = fit_mixture(points, np.ones(len(points)), rng)
    for _ in range(2):
        sample, weights, forecast = _draw(model, mixture, ROUGH_SAMPLE, rng)
        excursion = ndtr(forecast.margins(level))
        masses = weights * (excursion + doubt(excursion))
        if not masses.any():
            break
        # One heavy point must not pull the whole mixture to itself.
        masses = np.minimum(masses / masses.sum(), 0.02)
        kept = masses > 1e-6
        points = np.vstack([sample[kept], population.points])
        masses = np.concatenate([masses[kept], np.full(PARTICLES, 0.1 / PARTICLES)])
        mixture = fit_mixture(points, masses, rng)
    return mixture


def integrate(
    model: Model, mixture: Mixture, rng: np.random.Generator, cov: float | None = None
) -> Integral:
    """From a small sample, or from as large a one as brings the sampling error down to `cov`."""
    points, weights, forecast = _draw(model, mixture, ROUGH_SAMPLE if cov is None else CHUNK, rng)
    level = model.level
    if model.tail is not None:
        level = forecast.solve_level(np.log(weights), np.log(model.tail))
    belief = believe(points, weights, forecast, level)
    scale = max(belief.probability, 1e-300)
    terms = weights * belief.excursion / scale
    chunks, total, squares = 1, terms.sum(), terms @ terms

    def error() -> float:
        return float(np.sqrt(max(squares / total**2 - 1 / (chunks * len(points)), 0)))

    if not total > 1e-6:
        total = squares = 1e-6
    while cov is not None and error() > cov and chunks < MOST_CHUNKS * max(1, (0.01 / cov) ** 2):
        _, weights, more = _draw(model, mixture, CHUNK, rng)
        terms = weights * ndtr(more.margins(level)) / scale
        chunks, total, squares = chunks + 1, total + terms.sum(), squares + terms @ terms
    return Integral(
        level=level,
        probability=min(float(scale * total / chunks), 1.0),
        sampling_cov=min(error(), 1.0),
        model_cov=model_cov(model, belief, forecast, level, rng),
        belief=belief,
        forecast=forecast,
    )


def model_cov(
    model: Model, belief: Belief, forecast: Forecast, level: float, rng: np.random.Generator
) -> float:
    """The posterior deviation of the probability, over its mean, and what that leaves out.

    The process takes errors far apart to cancel, which is no law of nature; and it knows nothing of
    the edge of the region where calls fail.
    """
    scale = max(belief.probability, 1e-300)
    margins = forecast.margins(level)
    on_edge = (margins == forecast.floor) | (margins == forecast.ceiling)
    edge = (belief.weights * belief.misclassification) @ on_edge / scale
    posterior = probability_std(model.posterior, belief, rng) / scale
    return min(math.hypot(posterior, BLUR_SHARE * belief.blur, edge), 1e6)


def _draw(
    model: Model, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Forecast]:
    points = mixture.sample(count, rng)
    weights = np.exp(np.maximum(mixture.log_weights(points), -600)) / count
    return points, weights, model.forecast(points)
