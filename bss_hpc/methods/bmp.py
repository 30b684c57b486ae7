"""Bayesian Moving Particles (Walter 2016, chapter 5).

The walks run on the augmented problem Y = mean(X) + std(X) U, with U one more standard normal
input. Its probability of passing a level is the posterior mean of the true one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.learning.excursion import ExcursionSample, excursion_sample
from bss_hpc.learning.round import Finding, Request, Round
from bss_hpc.learning.surrogate import LEAST_PROBABILITY, Surrogate
from bss_hpc.sampling.moves import Gaussian
from bss_hpc.sampling.walker import Walker

WALKS = 200  # they only offer candidates: the final integration makes the estimate
STEPS = 4  # of a move; for the same reason, the walks need not mix well
TOLERANCE = 0.2  # the misclassified share at which the walks hand over to the refinement


@dataclass(frozen=True)
class Augmented:
    """The walks' score. A failing region is left to the final integration."""

    surrogate: Surrogate

    def __call__(self, states: Array) -> Array:
        found = self.surrogate.predictive(states[:, :-1])
        return fold(found.gate, found.mean + found.std * states[:, -1])


@dataclass
class BmpState:
    """Each round's walks start afresh, so nothing is kept."""


class BayesianMovingParticles:
    """A `learning.round.Search`."""

    criterion = "J4"

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.problem, self.workers = problem, workers
        self.integrated = problem.options.get("criterion", "integrated") == "integrated"
        self.walks = problem.particles or WALKS

    def start(self) -> BmpState:
        return BmpState()

    def propose(self, state: BmpState, round_: Round) -> Request | Finding:
        """One pass of Algorithm 14's loop."""
        surrogate = round_.surrogate
        levels, pools, probability = self._walk(surrogate, round_.number)
        # The states past a level follow g φ / α, so the weights 1 / g give ∫ g (1 − g) φ / α. Its
        # sum over the levels is the integrated criterion, and its last term the pointwise one.
        first = 0 if self.integrated else -1
        sample = _sample(surrogate, levels[first:], pools[first:])
        if (
            sample.misclassified_fraction <= TOLERANCE
            or round_.overdue
            or probability < LEAST_PROBABILITY
        ):
            estimate = probability if surrogate.tail is None else surrogate.output(levels[-1])
            cov = math.sqrt(probability ** (-1 / self.walks) - 1)
            return Finding({"bmp_estimate": estimate, "bmp_cov": cov})
        progress = round_.progress("walking", levels[-1], probability, None)
        return Request(round_.choose(sample, self.criterion), progress)

    def _walk(self, surrogate: Surrogate, key: int) -> tuple[list[float], list[Array], float]:
        """Each round's level and the inputs that have passed it, and the last one's probability."""
        walker = Walker(
            workers=self.workers,
            space=Gaussian(surrogate.dimension + 1),
            seed=self.problem.seed,
            batch=self.problem.batch,
            steps=STEPS,
            score=Augmented(surrogate),
        )
        population = walker.launch(self.walks, "bmp", key)
        threshold = surrogate.level if surrogate.tail is None else math.inf
        least = surrogate.tail or LEAST_PROBABILITY
        levels: list[float] = []
        pools: list[Array] = []
        while not levels or (levels[-1] < threshold and population.probability > least):
            level = population.next_level(threshold)
            walker.advance([(population, level)])
            levels.append(level[0])
            pools.append(population.pool.points[:, :-1].copy())
        return levels, pools, population.probability


def _sample(surrogate: Surrogate, levels: list[float], pools: list[Array]) -> ExcursionSample:
    points = np.vstack(pools)
    predictive = surrogate.predictive(points)
    level = np.repeat(levels, len(pools[0]))
    excursion = ndtr(fold(predictive.gate, (predictive.mean - level) / predictive.std))
    return excursion_sample(points, 1 / np.maximum(excursion, 1e-3), predictive, level)
