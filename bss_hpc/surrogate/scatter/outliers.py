"""The alternative that a small share of the calls scatter far more widely than the others.

A smooth law cannot follow the kink at which such outliers begin, and takes the first of them for
chance. So they are a second component of the law (Box and Tiao 1968), whose share, width and side
have a posterior on a grid. Outliers stay possible until enough calls have shown none.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri_exp, softmax

from bss_hpc.core.arrays import Array
from bss_hpc.sampling.smc import systematic_draws

# The prior probability that there are outliers. With it, 400 to 800 calls that show none rule them
# out. A run whose answer they would hardly change does not wait for that.
OUTLIER_PRIOR = 0.3
# Rarer outliers could be excluded only by thousands of calls, and commoner ones are a smooth tail.
SHARES = (0.005, 0.01, 0.02, 0.04)
# The scales of their logistic law, whose deviation is 1.8 times its scale. The unit is the size of
# the ordinary scatter on that side, and narrower outliers than these are a smooth tail too.
WIDTHS = (1.7, 2.4, 3.4, 5.0, 8.0, 15.0, 50.0)
# The part of the outliers that is positive, with its prior probability. So outliers on one side are
# a sign of some on the other, until there are many.
SIDES = {0.5: 0.6, 1.0: 0.2, 0.0: 0.2}
MOST_LOG_ODDS = 300.0  # An outlier is then certain, and larger odds would overflow.


@dataclass(frozen=True)
class Outliers:
    """One kind of outliers."""

    share: float  # of all calls
    width: float  # the scale of their logistic law
    positive: float  # the part of them that lies above the median

    def mixed_scores(self, residuals: Array, scores: Array) -> Array:
        """Return the residuals' normal scores, given their `scores` without outliers."""
        signs = np.where(residuals > 0, 1.0, -1.0)
        shares = 2 * self.share * np.where(residuals > 0, self.positive, 1 - self.positive)
        with np.errstate(divide="ignore"):
            wide = np.log(shares) + log_expit(-np.abs(residuals) / self.width)
        usual = np.log1p(-self.share) + log_ndtr(-signs * scores)
        return -signs * ndtri_exp(np.logaddexp(usual, wide))


KINDS = [Outliers(*each) for each in product(SHARES, WIDTHS, SIDES)]
_SHARES, _WIDTHS, _POSITIVE = np.array([(k.share, k.width, k.positive) for k in KINDS]).T[..., None]


@dataclass(frozen=True)
class OutlierPosterior:
    """What n residuals say about outliers."""

    probabilities: Array  # that of no outliers, and then that of each of the `KINDS`
    ordinary: Array  # (n,): the probability that each residual is no outlier

    @classmethod
    def of(cls, residuals: Array, log_densities: Array) -> "OutlierPosterior":
        """Return the posterior, given the residuals' log densities (n,) in the smooth law."""
        distances = np.abs(residuals) / _WIDTHS
        wide = -distances - 2 * np.log1p(np.exp(-distances)) - np.log(_WIDTHS)
        sides = 2 * np.where(residuals > 0, _POSITIVE, 1 - _POSITIVE)
        ratios = np.exp(np.minimum(wide - log_densities, MOST_LOG_ODDS))
        likelihoods = 1 - _SHARES + _SHARES * sides * ratios  # (kinds, n), over that of no outliers
        priors = np.array([SIDES[kind.positive] for kind in KINDS])
        priors *= OUTLIER_PRIOR / (1 - OUTLIER_PRIOR) / priors.sum()
        probabilities = softmax(np.r_[0.0, np.log(priors) + np.log(likelihoods).sum(axis=1)])
        ordinary = probabilities[0] + probabilities[1:] @ ((1 - _SHARES) / likelihoods)
        return cls(probabilities, ordinary)

    @property
    def best(self) -> Outliers | None:
        """Return the most probable kind, or None if there are probably no outliers."""
        return None if self.probabilities[0] > 0.5 else KINDS[self.probabilities[1:].argmax()]

    def draw(self, count: int, rng: np.random.Generator) -> list[Outliers | None]:
        """Return a systematic sample of the posterior, in random order."""
        order = rng.permutation(count)
        places = systematic_draws(self.probabilities, count, rng)[order]
        return [KINDS[place - 1] if place else None for place in places]
