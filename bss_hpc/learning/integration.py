"""The probability that the surrogate gives to the event, and the two errors of that figure.

Subset simulation on the surrogate finds the event, and importance sampling measures it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.intervals import reliability_index
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.learning.excursion import ExcursionSample, excursion_sample, probability_std
from bss_hpc.learning.stages import stages
from bss_hpc.learning.subspace import SLOPES, informed_basis
from bss_hpc.learning.surrogate import LEAST_PROBABILITY, Surrogate
from bss_hpc.sampling.mixture import Mixture, embedded, fit_mixture
from bss_hpc.sampling.smc import Predictive

PARTICLES = 400  # they only have to find the event, not to measure it
SCOUTS = 200  # so that a part with a tenth of the wide hits gets about twenty
WIDE_DRAWS = 3000  # about as many of them hit the event as there are scouts
WIDE_INDEX = 1.5  # β / s, at which one wide draw in fifteen is a hit
SCOUT_MOVES = 50  # the wide draws' excess scatter is gone after about a dozen accepted ones
ROUGH_SAMPLE = 2500  # for an error of a few per cent, which is enough to steer a round
CHUNK = 20_000  # points drawn at once
MOST_CHUNKS = 15  # at an error of 1%; finer errors are allowed more
FAINT = 0.0025  # a g so small that no call is spent on checking it
SURE_SHARE = 0.1  # the density of checks where the surrogate is sure; it is 0.5 on its edge
WIDENING = 2.0  # of the event's probability, for the region that fresh calls are drawn from
ONE_SIDED_SHARE = 0.2  # of the misclassified probability, which may lie all on one side


@dataclass(frozen=True, kw_only=True)
class Integral:
    """∫ g φ at a level, with the relative errors of its sampling and of the surrogate."""

    level: float
    probability: float
    sampling_cov: float
    model_cov: float
    misclassified_fraction: float  # for want of calls; that by noise is not counted
    sample: ExcursionSample  # an importance sample, or its first chunk
    predictive: Predictive  # at the sample's points
    sectors: Array | None = None  # (n,): the mixture's component in whose direction each one lies

    @property
    def by_size(self) -> bool:
        """Whether a correction is to use the size of each error, and not its sign."""
        return self.sectors is not None

    @property
    def index(self) -> float:
        return event_index(self.probability)

    @property
    def failing_share(self) -> float:
        """Of the probability, where calls fail. An output often turns sharply at that edge."""
        sample = self.sample
        failing = sample.weights @ (sample.excursion * (self.predictive.floor > 0))
        return float(failing) / max(sample.probability, 1e-300)

    @cached_property
    def wider(self) -> Array:
        """g at the sample's points, for an event that is `WIDENING` times as likely."""
        return ndtr(self.predictive.margins(self.level_at(WIDENING)))

    @cached_property
    def density(self) -> Array:
        """h, that a correction draws from. It also checks just outside a surrogate's sure edge."""
        excursion = self.sample.excursion
        return correction_density(excursion) + SURE_SHARE * np.maximum(self.wider - excursion, 0)

    def level_at(self, factor: float) -> float:
        """The level at which the probability is `factor` times as large."""
        total = np.log(max(factor * self.sample.probability, 1e-300))
        return self.predictive.solve_level(np.log(self.sample.weights), total)


def event_index(probability: float) -> float:
    """The reliability index as a distance: finite, and 0 for a common event."""
    return reliability_index(min(max(probability, LEAST_PROBABILITY), 0.5)) or 0.0


def correction_density(excursion: Array) -> Array:
    """How much a call at each point says about the error of ∫ g φ.

    The optimum is sqrt(g (1 − g)). It is cut down below `FAINT`, or the bulk of the inputs would
    outweigh a rare event, and a share of g is added so that the event's inside is checked too.
    """
    spread = np.sqrt(excursion * (1 - excursion))
    return np.minimum(spread, excursion / np.sqrt(FAINT)) + SURE_SHARE * excursion


def locate(surrogate: Surrogate, rng: np.random.Generator) -> Mixture:
    """A law to draw the importance sample from.

    The stages can lose a region that rises late, so scouts also start from the design's points and
    from far out, and join the particles wherever they find a comparable density.
    """
    *_, (last, particles) = stages(surrogate, PARTICLES, rng)
    level = last.level
    index = event_index(math.exp(particles.log_probability))
    scouts, log_excursion = _scouts(surrogate, level, index, rng)
    basis = np.eye(surrogate.dimension)
    if is_reduced := surrogate.dimension > MANY_INPUTS:
        both = [rng.choice(each, SLOPES // 2) for each in (particles.points, scouts[:SCOUTS])]
        basis = informed_basis(surrogate, level, np.vstack(both))

    def fitted(points: Array, masses: Array, typical: slice) -> Mixture:
        """Scouts are still too wide across the basis, so only `typical` points say how wide."""
        found = fit_mixture(points @ basis, masses, rng)
        if not is_reduced:
            return found
        across = np.sum((points - points @ basis @ basis.T)[typical] ** 2, axis=1)
        variance = np.average(across, weights=masses[typical])
        return embedded(found, basis, (variance + 1) / (len(basis) - basis.shape[1] + 1))

    usual = particles.log_excursion - 0.5 * np.sum((particles.points @ basis) ** 2, axis=1)
    heights = log_excursion - 0.5 * np.sum((scouts @ basis) ** 2, axis=1)
    points = np.vstack([particles.points, scouts[heights > np.quantile(usual, 0.05) - 3]])
    mixture = fitted(points, np.ones(len(points)), slice(PARTICLES))
    for _ in range(2):
        drawn, weights, predictive = _draw(surrogate, mixture, ROUGH_SAMPLE, rng)
        excursion = ndtr(predictive.margins(level))
        masses = weights * (excursion + correction_density(excursion))
        if not masses.any():
            break
        # One heavy point must not pull the whole mixture to itself.
        masses = np.minimum(masses / masses.sum(), 0.02)
        kept = masses > 1e-6
        points = np.vstack([drawn[kept], particles.points])
        masses = np.concatenate([masses[kept], np.full(PARTICLES, 0.1 / PARTICLES)])
        mixture = fitted(points, masses, slice(None))
    return mixture


def _scouts(
    surrogate: Surrogate, level: float, index: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points of the event, each drawn inwards within its own part of it, and their log g.

    A point of deviation s in every input is in a flat-sided region at the index β with probability
    Φ(−β / s), in any dimension. So wide draws meet every limit, side and element that matters.
    """
    wide = max(index / WIDE_INDEX, 1) * rng.standard_normal((WIDE_DRAWS, surrogate.dimension))
    odds = surrogate.predictive(wide).log_excursion(level) + rng.gumbel(size=WIDE_DRAWS)
    points = np.vstack([wide[np.argsort(-odds)[:SCOUTS]], surrogate.landmarks])
    current = surrogate.predictive(points).log_excursion(level)
    steps = np.full((len(points), 1), 0.5)
    for _ in range(SCOUT_MOVES):  # of Crank and Nicolson's kind, which pull towards the origin
        proposals = np.sqrt(1 - steps**2) * points + steps * rng.standard_normal(points.shape)
        proposed = surrogate.predictive(proposals).log_excursion(level)
        accepted = rng.standard_exponential(len(points)) > current - proposed
        points[accepted], current[accepted] = proposals[accepted], proposed[accepted]
        steps = np.minimum(steps * np.where(accepted, 1.3, 0.92)[:, None], 0.7)
    return points, current


def integrate(
    surrogate: Surrogate, mixture: Mixture, rng: np.random.Generator, cov: float | None = None
) -> Integral:
    """From a small sample, or from as large a one as brings the sampling error down to `cov`."""
    points, weights, predictive = _draw(
        surrogate, mixture, ROUGH_SAMPLE if cov is None else CHUNK, rng
    )
    level = surrogate.level
    if surrogate.tail is not None:
        level = predictive.solve_level(np.log(weights), np.log(surrogate.tail))
    sample = excursion_sample(points, weights, predictive, level)
    scale = max(sample.probability, 1e-300)
    terms = weights * sample.excursion / scale
    chunks, total, squares = 1, terms.sum(), terms @ terms

    def error() -> float:
        return float(np.sqrt(max(squares / total**2 - 1 / (chunks * len(points)), 0)))

    if not total > 1e-6:
        total = squares = 1e-6
    while cov is not None and error() > cov and chunks < MOST_CHUNKS * max(1, (0.01 / cov) ** 2):
        _, weights, more = _draw(surrogate, mixture, CHUNK, rng)
        terms = np.minimum(weights * ndtr(more.margins(level)), 1e100 * scale) / scale
        chunks, total, squares = chunks + 1, total + terms.sum(), squares + terms @ terms
    quiet, by_size = sample, surrogate.has_many_inputs and surrogate.is_continuous
    if any(posterior.spec.scatter for posterior in surrogate.posteriors):
        quiet = excursion_sample(
            points, sample.weights, surrogate.without_noise().predictive(points), level
        )
    return Integral(
        level=level,
        probability=min(float(scale * total / chunks), 1.0),
        sampling_cov=min(error(), 1.0),
        model_cov=model_cov(surrogate, sample, quiet, predictive, level, rng),
        misclassified_fraction=quiet.misclassified_fraction,
        sample=sample,
        predictive=predictive,
        sectors=np.argmax(points @ unit_rows(mixture.means).T, axis=1) if by_size else None,
    )


def model_cov(
    surrogate: Surrogate,
    sample: ExcursionSample,
    quiet: ExcursionSample,
    predictive: Predictive,
    level: float,
    rng: np.random.Generator,
) -> float:
    """The posterior deviation of the probability, over its mean, and what that leaves out.

    The process takes errors far apart to cancel, which is no law of nature; and it knows nothing of
    the edge of the region where calls fail. Scatter multiplies the probability of the `quiet`
    sample by e^L. Its variance is known from n calls to √(2 / n), and tails that are not normal
    add about L² / 6.
    """
    scale = max(sample.probability, 1e-300)
    margins = predictive.margins(level)
    on_edge = (margins == predictive.floor) | (margins == predictive.ceiling)
    edge = (sample.weights * sample.misclassification) @ on_edge / scale
    posterior = probability_std(surrogate, sample, rng) / scale
    gain = math.log(scale / max(quiet.probability, 1e-300))
    scatter = math.hypot(gain * math.sqrt(2 / len(surrogate.points)), gain**2 / 6)
    one_sided = ONE_SIDED_SHARE * quiet.misclassified_fraction
    return min(math.hypot(posterior, one_sided, edge, scatter), 1e6)


def _draw(
    surrogate: Surrogate, mixture: Mixture, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Predictive]:
    points = mixture.sample(count, rng)
    weights = np.exp(np.maximum(mixture.log_weights(points), -600)) / count
    return points, weights, surrogate.predictive(points)
