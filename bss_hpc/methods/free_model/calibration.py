"""The regression of the fine model's targets on the coarse model's, near the threshold.

It only chooses where fine calls are made, and serves as their control variate. A wrong regression
therefore costs calls, and does not bias the estimate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate, fold
from bss_hpc.core.intervals import effective_size
from bss_hpc.methods.free_model.scales import FARTHEST, IndexScale

# A call has half the weight at this distance from the threshold, in reliability indices. The two
# models need then be related by a straight line only over a few decades of probability.
BANDWIDTH = 1.0
REFITS = 3  # The weights depend on the threshold, which settles within so many fits.
# The residual's deviation is at least this index. Otherwise all calls of a nearly exact coarse
# model would lie so close to its boundary that they could not see a larger error.
LEAST_SCATTER = 0.04
# The residuals' skewness is lowered by so many standard errors, since chance alone would otherwise
# often send many calls to low levels.
SKEWNESS_ERRORS = 1.0
WIDENING = 1.15  # Calls are drawn as if the residuals were so much larger, in case they are.
# Calls are also drawn inside the predicted event, with this density beside the 0.5 on its edge.
# They test the coarse model there, and give the sample of the event.
INSIDE = 0.25


@dataclass(frozen=True)
class Calibration:
    """For each of J targets: fine − threshold = offset + slope × coarse + a residual.

    The residual is normal, or a shifted lognormal if the calls show that it is skewed towards
    failure. Much of the probability may then lie where the coarse model is far from failing.
    """

    offsets: Array  # (J,)
    slopes: Array
    deviations: Array
    shapes: Array  # the deviation of the lognormal's logarithm, or 0 for a normal residual
    sizes: Array  # the effective number of calls in each fit

    @classmethod
    def fit(cls, coarse: Array, margins: Array, scales: list[IndexScale]) -> "Calibration":
        """Return the fit to the coarse targets (n, J) and the fine ones less their threshold."""
        is_known = ~np.isnan(coarse + margins).any(axis=1)
        pairs = zip(coarse[is_known].T, margins[is_known].T, scales, strict=False)
        return cls(*np.array([_fit_one(*each) for each in pairs]).T.copy())

    def thresholds(self, scales: list[IndexScale]) -> Array:
        """Return the coarse value (J,) at which each fine target is expected to fail."""
        rows = zip(self.offsets, self.slopes, scales, strict=False)
        return np.array([_threshold(*each) for each in rows])

    def scores(self, coarse: Array) -> Array:
        """Return each target's score z (J, n) from columns (n, S). It fails with the chance Φ(z).

        It is 0 where the coarse model has failed, since either outcome is then possible.
        """
        predicted = self.offsets + self.slopes * coarse[:, : len(self.slopes)]
        scores = (predicted / self.deviations).T
        for target in np.flatnonzero(self.shapes):
            shape = self.shapes[target]
            scaled = scores[target] * np.sqrt(np.expm1(shape**2))
            bent = np.maximum(scaled, 0) - np.log1p(-np.minimum(scaled, 0))
            scores[target] = bent / shape - shape / 2
        return np.nan_to_num(scores)

    def chance(self, gate: Gate, coarse: Array) -> Array:
        """Return the predicted chance g (n,) that the fine model fails."""
        return ndtr(fold(gate, self.scores(coarse)))

    def density(self, gate: Gate, coarse: Array) -> Array:
        """Return h (n,), where fine calls are drawn from h φ. The best h is √(g (1 − g))."""
        scores = fold(gate, self.scores(coarse)) / WIDENING
        return np.sqrt(ndtr(scores) * ndtr(-scores)) + INSIDE * ndtr(scores)

    def at_best(self, errors: float) -> "Calibration":
        """Return the calibration with its deviations lowered by so many standard errors."""
        factors = np.exp(-errors / np.sqrt(2 * self.sizes))
        return replace(self, deviations=self.deviations * factors)


def _threshold(offset: float, slope: float, scale: IndexScale) -> float:
    if slope > 0:
        return -offset / slope
    return float(scale.value(-FARTHEST if offset > 0 else FARTHEST))


def _fit_one(coarse: Array, margins: Array, scale: IndexScale) -> tuple[float, ...]:
    """Return one target's offset, slope, deviation, shape and effective number of calls."""
    indices, weights = scale.index(coarse), np.full(len(coarse), 1 / len(coarse))
    for refit in range(REFITS + 1):
        centred = coarse - weights @ coarse
        spread = weights @ centred**2
        slope = max(weights @ (centred * margins) / spread, 0.0) if np.ptp(coarse) else 0.0
        offset = weights @ (margins - slope * coarse)
        centre = np.clip(scale.index(_threshold(offset, slope, scale)), min(indices), max(indices))
        if refit < REFITS and slope > 0:
            weights = 1 / (1 + ((indices - centre) / BANDWIDTH) ** 4)
            weights /= weights.sum()
    size = effective_size(weights)
    residuals = margins - offset - slope * coarse
    variance = weights @ residuals**2 * size / max(size - 2, 1)
    least = LEAST_SCATTER * slope * (scale.value(centre + 0.5) - scale.value(centre - 0.5))
    deviation = max(np.sqrt(variance), least, 1e-12 * abs(offset), 1e-100)
    skewness = weights @ (residuals / deviation) ** 3 - SKEWNESS_ERRORS * np.sqrt(6 / size)
    return offset, slope, deviation, _lognormal_shape(max(skewness, 0.0)), size


def _lognormal_shape(skewness: float) -> float:
    """Return the shape of the lognormal with this skewness, which is 3c + c³ for its cov c."""
    cov = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    return float(np.sqrt(np.log1p(cov**2)))
