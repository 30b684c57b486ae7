"""The surrogate as the methods see it: a process for the output, and a map of where calls fail."""

from dataclasses import dataclass

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.criteria.belief import Belief
from bss_hpc.gp.posterior import Posterior
from bss_hpc.sampling.smc import LEVEL_RATIO, Forecast, Population
from bss_hpc.surrogate.classifier import Classifier

LEAST_PROBABILITY = 1e-50  # a search gives up below it


@dataclass(frozen=True)
class Model:
    """Its event is "output above the warp's anchor", or has the probability `tail` if given.

    Levels are warped outputs.
    """

    posterior: Posterior
    tail: float | None = None
    classifier: Classifier | None = None
    failure_is_event: bool = False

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

    def forecast(self, points: Array) -> Forecast:
        mean, std = self.posterior.predict(points)
        if self.classifier is None:
            return Forecast(mean, std)
        margins = self.classifier.margins(points)
        if self.failure_is_event:
            return Forecast(mean, std, floor=margins)
        return Forecast(mean, std, ceiling=-margins)

    def next_stage(self, population: Population, forecast: Forecast) -> tuple[float, bool]:
        """The next level of a subset simulation, and whether it is the event's own."""
        if self.tail is None:
            level = min(population.next_level(forecast), self.level)
            return level, level == self.level
        ratio = self.tail / np.exp(population.log_probability)
        return population.next_level(forecast, max(ratio, LEVEL_RATIO)), ratio >= LEVEL_RATIO


def believe(points: Array, weights: Array, forecast: Forecast, level: float) -> Belief:
    return Belief(points, weights, forecast.margins(level) * forecast.std, forecast.std)
