"""The surrogate as the methods see it: a process for the output, and a map of where calls fail."""

from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.gp.posterior import Posterior
from bss_hpc.learning.classifier import Classifier
from bss_hpc.learning.excursion import ExcursionSample
from bss_hpc.sampling.smc import Predictive

LEAST_PROBABILITY = 1e-50  # a search gives up below it


@dataclass(frozen=True)
class Surrogate:
    """Its event is "output above the warp's anchor", or has the probability `tail` if given.

    Levels are warped outputs.
    """

    posterior: Posterior
    tail: float | None = None
    classifier: Classifier | None = None
    error_is_event: bool = False

    @property
    def dimension(self) -> int:
        return int(self.posterior.spec.points.shape[1])

    @property
    def level(self) -> float:
        warp = self.posterior.spec.warp
        return float(warp.forward(warp.anchor))

    @property
    def landmarks(self) -> Array:
        """The latest calls, and those that failed: where a search for the event may start."""
        latest = self.posterior.spec.points[-300:]
        return latest if self.classifier is None else np.vstack([latest, self.classifier.failed])

    def output(self, level: float) -> float:
        return float(self.posterior.spec.warp.inverse(level))

    def predictive(self, points: Array) -> Predictive:
        mean, std = self.posterior.predict(points)
        if self.classifier is None:
            return Predictive(mean, std)
        margins = self.classifier.margins(points)
        if self.error_is_event:
            return Predictive(mean, std, floor=margins)
        return Predictive(mean, std, ceiling=-margins)

    def correlation(self, points: Array) -> Array:
        """(m, m): that of the errors of the predictions at points (m, d)."""
        return self.posterior.correlation(points)

    def uncalibrated(self) -> "Surrogate":
        """With the process's own deviations."""
        return replace(self, posterior=Posterior(self.posterior.spec, calibrated=False))


def excursion_sample(
    points: Array, weights: Array, predictive: Predictive, level: float
) -> ExcursionSample:
    return ExcursionSample(
        points, weights, predictive.margins(level) * predictive.std, predictive.std
    )
