"""Bayesian subset simulation: Algorithm 2 of Bect, Li and Vazquez 2017.

The learner makes the initial design and fits the prior (steps 1a and 1c). Each pass of the inner
loop is one of its rounds: it evaluates f, refits the process and calls `propose` again. The product
of step 3 is kept as `bss_estimate`; the run's answer is that of `learning/integration.py`.
"""

from dataclasses import dataclass

from bss_hpc.core.estimates import Progress
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.learning.excursion import probability_std
from bss_hpc.learning.round import Finding, Request, Round
from bss_hpc.learning.stages import Stage
from bss_hpc.learning.surrogate import LEAST_PROBABILITY
from bss_hpc.sampling.smc import Particles

PARTICLES = 1000  # m; the final integration, not their number, decides the estimate's noise
TOLERANCE = 0.5  # η: the misclassified fraction at which a stage on the way is resolved
LAST_TOLERANCE = 0.1  # η at the last stage, over the estimate's coefficient of variation
# A refit can leave one particle all the weight. The level then follows it, whatever is called.
LEAST_PARTICLES = 3


@dataclass
class BssState:
    particles: Particles | None = None  # of the stage before
    stage: int = 1  # t


class BayesianSubsetSimulation:
    """A `learning.round.Search`."""

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self.criterion = problem.options.get("criterion", "J3")
        self.count = problem.particles or PARTICLES

    def start(self) -> BssState:
        return BssState()

    def propose(self, state: BssState, round_: Round) -> Request | Finding:
        """Goes through the stages until one needs calls."""
        surrogate, rng = round_.surrogate, round_.rng
        if state.particles is None:  # 1b and 1d
            state.particles = Particles.draw(self.count, surrogate.dimension, rng)
        while True:
            stage = Stage.after(state.particles, surrogate)  # 2a: the threshold, equation 20
            if not _is_resolved(stage, round_):  # 2a: the condition to stop, equation 21
                points = round_.choose(stage.sample, self.criterion)  # 2a: the SUR strategy
                return Request(points, _progress(f"stage {state.stage}", stage, round_))
            if stage.is_last or stage.probability < LEAST_PROBABILITY:  # 3
                is_quantile = surrogate.tail is not None
                estimate = surrogate.output(stage.level) if is_quantile else stage.probability
                return Finding(
                    {"stages": state.stage, "bss_estimate": estimate, "bss_cov": stage.cov}
                )
            state.particles, state.stage = stage.advance(rng), state.stage + 1  # 2b and 2c


def _is_resolved(stage: Stage, round_: Round) -> bool:
    """Equation 21. The last stage also ends once the particles' noise is the larger error."""
    sample = stage.sample
    tolerance = LAST_TOLERANCE * stage.cov if stage.is_last else TOLERANCE
    if round_.overdue or sample.misclassified_fraction <= tolerance:
        return True
    if effective_size(stage.ratios) < LEAST_PARTICLES:
        return True
    return stage.is_last and (
        probability_std(round_.surrogate, sample, round_.rng) <= stage.cov * sample.probability
    )


def _progress(name: str, stage: Stage, round_: Round) -> Progress:
    if stage.is_last:
        return round_.progress(name, stage.level, stage.probability, None)
    return Progress(name, None, None, round_.surrogate.output(stage.level), stage.probability)
