"""What a true call is compared with, when calls measure the error of the surrogate's integral.

The plain comparison is between 1{event} and its predicted probability g. It uses only the sign of
each call, so most calls say nothing. For a continuous output y, the step at the level u is replaced
by a ramp K(y), which rises from 0 to 1 over a band of levels round u. Then every call near the
boundary tells the size of its error. The integral of K is the mean probability over the band, and
calls measure it without bias, however the errors are distributed.

What is assumed is only that the true probability falls across the band in the same shape as the
surrogate's. The band is centred so that a wrong slope has no effect at first order, and it is only
a few times as wide as the errors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import governing
from bss_hpc.integration.integral import FAINT, SURE_DENSITY, Integral

# At the band's lower end, the log of the probability is higher by this multiple of the
# misclassified fraction, within the bounds below. The band then spans about six typical errors.
BAND_FACTOR = 3.0
NARROWEST, WIDEST = 0.15, 0.7
# The band must end above the output's median. Below it the probability levels off towards 1, so the
# ramp would be far wider than the errors, and the calls would measure next to nothing.
MOST_AT_LOWER_END = 0.5


@dataclass(frozen=True)
class Comparison:
    """The predictions of K at the n points of an integral's sample, and where to call."""

    band: tuple[float, float] | None  # the ramp's ends as levels, or None if K is the step
    width: float  # the log of the factor by which the probability is larger at the lower end
    weights: Array  # (n,): the sample's, scaled so that the predicted integral of K is 1
    expected: Array  # (n,): the mean of K
    variances: Array  # (n,)
    density: Array  # (n,): calls are drawn with odds of this times the weights

    @classmethod
    def of(cls, integral: Integral) -> "Comparison":
        """Return the comparison by size if the output allows it, and otherwise that by sign."""
        sample = integral.sample
        width = min(max(BAND_FACTOR * sample.misclassified_fraction, NARROWEST), WIDEST)
        band = _band(integral, width)
        if band is None:
            expected = sample.excursion
            variances = expected * (1 - expected)
        else:
            predictive = integral.predictive
            means, spreads = _ramp_moments(predictive.mean, predictive.std, *band)
            place = governing(predictive.gate, means), np.arange(len(sample.weights))
            expected, variances = means[place], spreads[place]
        # The best density is the deviation of K. It is reduced where K is faint, or the bulk of the
        # inputs would outweigh a rare event. The rest tests where the surrogate is sure.
        density = np.minimum(np.sqrt(variances), expected / math.sqrt(FAINT))
        density += SURE_DENSITY * np.maximum(integral.wider, expected)
        weights = sample.weights / max(sample.weights @ expected, 1e-300)
        return cls(band, width, weights, expected, variances, density + 1e-300)

    def observed(self, in_event: Array, levels: Array) -> Array:
        """Return K for true calls, given whether each is in the event and its score as a level."""
        if self.band is None:
            return in_event
        lower, upper = self.band
        return np.clip((levels - lower) / (upper - lower), 0, 1)

    @property
    def deviation(self) -> float:
        """Return the relative deviation of one call's term, if the surrogate knows its errors."""
        variances = np.where(self.expected > FAINT, self.variances / self.density, 0)
        return math.sqrt(self.weights @ self.density * (self.weights @ variances))

    @property
    def faint_share(self) -> float:
        """Return the share of the integral where K is so faint that no call will test it."""
        return float(self.weights * self.expected @ (self.expected <= FAINT))


def _band(integral: Integral, width: float) -> tuple[float, float] | None:
    """Return the ends of the ramp, or None if they do not span a continuous part of the tail.

    Under a probability that falls as exp(−t), the band from −w to w + 4w²/3 has its mean at 0.
    """
    is_in_tail = integral.sample.probability * math.exp(width) <= MOST_AT_LOWER_END
    if integral.continuous_between is None or not is_in_tail:
        return None
    lower, upper = (integral.level_at(math.exp(t)) for t in (width, -width - 4 * width**2 / 3))
    floor, ceiling = integral.continuous_between
    return (lower, upper) if floor < lower < upper < ceiling else None


def _ramp_moments(mean: Array, std: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """Return the mean and the variance of the ramp of a normal variable.

    The ramp is symmetric, so a mean above its middle is mirrored. No large terms then cancel.
    """
    middle, spread = (mean - lower) / (upper - lower), std / (upper - lower)
    is_above = middle > 0.5
    middle = np.where(is_above, 1 - middle, middle)
    (first, second), (beyond, beyond_squared) = (_excess(middle - end, spread) for end in (0, 1))
    expected = np.clip(first - beyond, 0, 1)
    variance = np.clip(second - beyond_squared - 2 * beyond - expected**2, 0, 0.25)
    return np.where(is_above, 1 - expected, expected), variance


def _excess(mean: Array, std: Array) -> tuple[Array, Array]:
    """Return the means of max(y, 0) and of its square, for a normal y."""
    score = np.clip(mean / std, -35, 35)
    chance, height = ndtr(score), std * np.exp(-score * score / 2) / math.sqrt(2 * math.pi)
    first = mean * chance + height
    return first, mean * first + std**2 * chance
