"""Bayesian subset simulation (Bect, Li and Vazquez 2017)."""

import math
from dataclasses import dataclass

from bss_hpc.contract import Problem, Progress, Workers
from bss_hpc.criteria.belief import Belief, probability_std
from bss_hpc.sampling.mixture import effective_size
from bss_hpc.sampling.smc import Population
from bss_hpc.surrogate.method import SurrogateMethod
from bss_hpc.surrogate.model import LEAST_PROBABILITY, believe
from bss_hpc.surrogate.round import Request, Round
from bss_hpc.surrogate.state import State

PARTICLES = 1000
TOLERANCE = 0.5  # η: the misclassified share at which a stage on the way is resolved
LAST_TOLERANCE = 0.1  # η at the last stage, over the estimate's coefficient of variation
LEAST_EFFECTIVE = 0.01  # share of the particles that must count, or the stages start again


@dataclass(kw_only=True)
class BssState(State):
    population: Population | None = None
    stage: int = 1
    restarted_at: int = 0  # the round


class BayesianSubsetSimulation(SurrogateMethod[BssState]):
    state_type = BssState

    def __init__(self, problem: Problem, workers: Workers) -> None:
        super().__init__(problem, workers)
        self.criterion = problem.options.get("criterion", "J3")
        self.particles = problem.particles or PARTICLES

    def learn(self, state: BssState, round_: Round) -> Request | None:
        """Goes through the stages until one needs calls."""
        model, rng = round_.model, round_.rng
        while True:
            population = state.population or Population.draw(self.particles, model.dimension, rng)
            state.population = population
            forecast = model.forecast(population.points)
            level, last = model.next_stage(population, forecast)
            ratios = population.ratios(forecast, level)
            degenerate = effective_size(ratios) < LEAST_EFFECTIVE * self.particles
            if degenerate and state.stage > 1 and state.restarted_at < state.rounds:
                # The surrogate has changed its mind since these particles were moved.
                state.population, state.stage, state.restarted_at = None, 1, state.rounds
                continue
            belief = believe(population.points, population.weights, forecast, level)
            log_probability, variance = population.extended(ratios)
            probability, cov = math.exp(log_probability), math.sqrt(variance)
            if not self._resolved(round_, belief, cov if last else None):
                stage = f"stage {state.stage}"
                progress = Progress(stage, None, None, model.output(level), probability)
                if last:
                    progress = round_.progress(stage, level, probability, None)
                return Request(round_.choose(belief, self.criterion), progress)
            if last or probability < LEAST_PROBABILITY:
                estimate = probability if model.tail is None else model.output(level)
                state.details = {"stages": state.stage, "bss_estimate": estimate, "bss_cov": cov}
                return None
            state.population = population.advance(model.forecast, level, ratios, rng)
            state.stage += 1

    def _resolved(self, round_: Round, belief: Belief, last_cov: float | None) -> bool:
        """Equation 21. The last stage also ends once the particles' noise is the larger error."""
        if round_.overdue:
            return True
        if last_cov is None:
            return belief.blur <= TOLERANCE
        if belief.blur <= LAST_TOLERANCE * last_cov:
            return True
        spread = probability_std(round_.model.posterior, belief, round_.rng)
        return spread <= last_cov * belief.probability
