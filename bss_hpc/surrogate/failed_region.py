"""How much probability lies where calls fail."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from bss_hpc.arrays import Array
from bss_hpc.methods.failures import FailedRegion
from bss_hpc.sampling.smc import Forecast
from bss_hpc.surrogate.integral import integrate, locate
from bss_hpc.surrogate.model import Model

OUTER_EDGE = -0.8  # of the classifier's band: the calls that succeeded begin at −1


@dataclass(frozen=True)
class _Outline(Model):
    """The model whose event is all that the failing region may reach."""

    @property
    def level(self) -> float:
        return OUTER_EDGE

    def forecast(self, points: Array) -> Forecast:
        assert self.classifier is not None
        return Forecast(self.classifier.values(points), np.full(len(points), 0.02))


def survey(
    model: Model, policy: str, negligible: float, made: int, count: int, rng: np.random.Generator
) -> tuple[FailedRegion, Array]:
    """The mapped region's probability, and `count` points on the safe side of its edge.

    There are none if the region is `negligible`, or once the calls `made` have narrowed the edge.
    """
    outline = _Outline(model.posterior, classifier=model.classifier)
    integral = integrate(outline, locate(outline, rng), rng, cov=0.05)
    belief, values = integral.belief, integral.forecast.mean
    bound = min(integral.probability * (1 + 2 * integral.sampling_cov), 1.0)
    region = FailedRegion(policy, min(float(belief.weights @ (values > 0)), bound), bound)
    odds = belief.weights * ((values > -0.4) & (values < 0.1))
    count = min(count, int(np.count_nonzero(odds)))
    # An edge drawn between a few calls can be thin and still lie in the wrong place.
    edge = belief.weights @ (np.abs(values) < -OUTER_EDGE)
    narrow = edge <= region.probability and made >= 4 + 2 * model.dimension
    if not count or bound <= negligible or narrow or made >= 10 + 5 * model.dimension:
        return region, belief.points[:0]
    return region, belief.points[rng.choice(len(odds), count, replace=False, p=odds / odds.sum())]


def from_share(policy: str, failed: Array) -> FailedRegion:
    """For failures that follow no map: their share of the calls, and its binomial bound."""
    count = int(failed.sum())
    bound = 1.0 if failed.all() else float(betaincinv(count + 1, len(failed) - count, 0.975))
    return FailedRegion(policy, count / len(failed), bound)
