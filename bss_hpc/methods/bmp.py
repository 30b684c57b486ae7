"""Bayesian Moving Particles (Walter 2016, chapter 5).

The walks run on the augmented problem Y = mean(X) + std(X) U, with U one more standard normal
input. Its probability of passing a level is the posterior mean of the true one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bss_hpc.arrays import Array
from bss_hpc.contract import Problem, Workers
from bss_hpc.criteria.belief import Belief
from bss_hpc.sampling.moves import Gaussian
from bss_hpc.sampling.walker import Walker
from bss_hpc.surrogate.method import SurrogateMethod
from bss_hpc.surrogate.model import LEAST_PROBABILITY, Model
from bss_hpc.surrogate.round import Request, Round
from bss_hpc.surrogate.state import State

WALKS = 200
STEPS = 4
TOLERANCE = 0.2  # the misclassified share at which the walks hand over to the refinement


@dataclass(frozen=True)
class Augmented:
    """The walks' score. A failing region is left to the final integration."""

    model: Model

    def __call__(self, states: Array) -> Array:
        mean, std = self.model.posterior.predict(states[:, :-1])
        return mean + std * states[:, -1]


class BayesianMovingParticles(SurrogateMethod[State]):
    state_type = State

    def __init__(self, problem: Problem, workers: Workers) -> None:
        super().__init__(problem, workers)
        self.integrated = problem.options.get("criterion", "integrated") == "integrated"
        self.walks = problem.particles or WALKS

    def learn(self, state: State, round_: Round) -> Request | None:
        """One pass of Algorithm 14's loop."""
        model = round_.model
        levels, pools, probability = self._walk(model, state.rounds)
        # The states past a level follow g φ / α, so the weights 1 / g give ∫ g (1 − g) φ / α. Its
        # sum over the levels is the integrated criterion, and its last term the pointwise one.
        first = 0 if self.integrated else -1
        belief = _belief(model, levels[first:], pools[first:])
        if belief.blur <= TOLERANCE or round_.overdue or probability < LEAST_PROBABILITY:
            estimate = probability if model.tail is None else model.output(levels[-1])
            cov = math.sqrt(probability ** (-1 / self.walks) - 1)
            state.details = {"bmp_estimate": estimate, "bmp_cov": cov}
            return None
        progress = round_.progress("walking", levels[-1], probability, None)
        return Request(round_.choose(belief, "J4"), progress)

    def _walk(self, model: Model, key: int) -> tuple[list[float], list[Array], float]:
        """Each round's level and the inputs that have passed it, and the last one's probability."""
        walker = Walker(
            workers=self.workers,
            space=Gaussian(model.dimension + 1),
            seed=self.problem.seed,
            batch=self.problem.batch,
            steps=STEPS,
            score=Augmented(model),
        )
        population = walker.launch(self.walks, "bmp", key)
        threshold = model.level if model.tail is None else math.inf
        least = model.tail or LEAST_PROBABILITY
        levels: list[float] = []
        pools: list[Array] = []
        while not levels or (levels[-1] < threshold and population.probability > least):
            level = population.next_level(threshold)
            walker.advance([(population, level)])
            levels.append(level[0])
            pools.append(population.pool.points[:, :-1].copy())
        return levels, pools, population.probability


def _belief(model: Model, levels: list[float], pools: list[Array]) -> Belief:
    points = np.vstack(pools)
    forecast = model.forecast(points)
    level = np.repeat(levels, len(pools[0]))
    excursion = ndtr((forecast.mean - level) / forecast.std)
    gaps = forecast.margins(level) * forecast.std
    return Belief(points, 1 / np.maximum(excursion, 1e-3), gaps, forecast.std)
