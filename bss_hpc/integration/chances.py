"""The integral of the chance of failure q(x) of an output that scatters, by importance sampling.

The same sample gives the points of the next calls. Counting failures among calls is most precise
if they are drawn with a density in proportion to φ √q (Choe, Byon and Chen 2015).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import Z95
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.locating import locate
from bss_hpc.sampling.mixture import Mixture, blend
from bss_hpc.sampling.smc import Predictive, systematic_draws
from bss_hpc.surrogate.model import GRADIENT_STEP, LEAST_PROBABILITY
from bss_hpc.surrogate.scatter.model import ScatterModel

# This share of the sample comes from the inputs' own law and from a wider one, half from each. It
# holds the failures that a far tail of the scatter causes at ordinary inputs.
BROAD_SHARE = 0.3
LOCATING_MODELS = 5  # The event is located by the largest margin of so many possible models.
# A mixture serves again while the integral's own error stays below this share of the accuracy.
STALE_SHARE = 0.3


@dataclass(frozen=True)
class Chance:
    """The chance that a call exceeds a threshold, at one design value if there is a `section`.

    As an `Integrand` it is near √q, since Φ(z / √2) falls like the root of Φ(z).
    """

    model: ScatterModel
    threshold: float
    section: CrossSection | None
    dimension: int
    landmarks: Array

    level, tail, part_count, has_corners = 0.0, None, 1, False

    def lifted(self, points: Array) -> Array:
        return self.section.lift(points) if self.section else points

    def margins(self, points: Array, count: int) -> Array:
        """Return the margins (count, n) of the first few of the possible models."""
        return self.model.margins(self.lifted(points), self.threshold, count)

    def predictive(self, points: Array) -> Predictive:
        margins = self.margins(points, LOCATING_MODELS).max(axis=0, keepdims=True)
        return Predictive(margins, np.full(margins.shape, math.sqrt(2)))

    def gradient(self, points: Array, rows: Array) -> Array:
        steps = GRADIENT_STEP * np.eye(self.dimension)
        ends = (self.margins(np.r_[point + steps, point - steps], 1)[0] for point in points)
        return np.array([np.subtract(*np.split(each, 2)) for each in ends]) / (2 * GRADIENT_STEP)


@dataclass(frozen=True)
class ChanceSample:
    """An importance sample of n points, with their chances of failure in every possible model."""

    chance: Chance
    mixture: Mixture
    points: Array  # (n, d)
    weights: Array  # (n,): a sum with these weights is a mean under the inputs' law
    margins: Array  # (models, n); the first row is that of the best model

    @classmethod
    def draw(
        cls,
        chance: Chance,
        earlier: Mixture | None,
        size: int,
        accuracy: float,
        rng: np.random.Generator,
    ) -> "ChanceSample":
        """Return a sample from the `earlier` mixture if that still fits, or else from a new one."""
        mixture = earlier or _with_broad_parts(locate(chance, rng))
        points = mixture.sample(size, rng)
        weights = np.exp(mixture.log_weights(points)) / size
        margins = chance.margins(points, len(chance.model.weights))
        sample = cls(chance, mixture, points, weights, margins)
        if earlier and not sample.sampling_cov < STALE_SHARE * accuracy:
            return cls.draw(chance, None, size, accuracy, rng)
        return sample

    @cached_property
    def chances(self) -> Array:
        return ndtr(self.margins)

    @cached_property
    def probabilities(self) -> Array:
        """Return the probability of failure in each possible model."""
        return np.clip(self.chances @ self.weights, LEAST_PROBABILITY, 1.0)

    @property
    def probability(self) -> float:
        """Return the median of the probability's posterior."""
        return float(np.median(self.probabilities))

    @cached_property
    def credible(self) -> Array:
        """Return the mask (models,) of the models whose probability is not among the largest.

        Those few can exceed the others by orders of magnitude, and would decide every mean.
        """
        return self.probabilities <= np.quantile(self.probabilities, ndtr(Z95))

    @property
    def model_error(self) -> float:
        """Return the posterior deviation of ln p, or more if that posterior leans upwards."""
        logs = np.log(self.probabilities / self.probability)
        reach = float(logs[self.credible].max())
        return max(float(np.minimum(logs, reach).std()), reach / Z95)

    @cached_property
    def mean_chances(self) -> Array:
        """Return each point's chance of failure (n,), averaged over the credible models."""
        return self.chances[self.credible].mean(axis=0)

    @cached_property
    def sampling_cov(self) -> float:
        """Return the relative error that the integral has because the sample is finite."""
        terms = self.weights * self.mean_chances
        return float(terms.std() * math.sqrt(len(terms)) / max(terms.sum(), 1e-300))

    def threshold_at(self, probability: float) -> float:
        """Return the threshold that the best model exceeds with this probability."""
        model = self.chance.model
        (medians,), (sizes,) = model.moments(self.chance.lifted(self.points))
        law = model.laws[0]

        def excess(level: float) -> float:
            return float(self.weights @ ndtr(-law.scores((level - medians) / sizes)) - probability)

        low, high = (medians + sizes * law.residuals(np.array(end)) for end in (-12.0, 12.0))
        if excess(low.min()) <= 0:
            return float(model.output(low.min()))
        if excess(high.max()) >= 0:
            return float(model.output(high.max()))
        return float(model.output(brentq(excess, low.min(), high.max())))

    def calls(self, count: int, defensive: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points (count, d) to call, and the inputs' density over that of their draw.

        Each point is drawn with at least its `defensive` chance (n,), whatever the model says.
        """
        # Half follow the best model. The others follow all of them, and so go where it may err.
        guides = self.weights * np.sqrt([self.chances[0], self.mean_chances]) + 1e-300
        guided = np.mean(guides / guides.sum(axis=1, keepdims=True), axis=0)
        odds = defensive + (1 - defensive.sum()) * guided
        # The draw is systematic, so that few points are called twice, and then shuffled.
        order = rng.permutation(len(odds))
        rows = rng.permutation(order[systematic_draws(odds[order], count, rng)])
        return self.points[rows], self.weights[rows] / odds[rows]


def _with_broad_parts(mixture: Mixture) -> Mixture:
    """Return the mixture blended with the inputs' law, and with one that reaches as far as it."""
    dimension = mixture.means.shape[1]
    width = max(math.sqrt(mixture.shares @ np.mean(mixture.means**2, axis=1) + 0.5), 1.0)
    factors = np.array([1.0, width])[:, None, None] * np.eye(dimension)
    return blend(mixture, Mixture(np.full(2, 0.5), np.zeros((2, dimension)), factors), BROAD_SHARE)
