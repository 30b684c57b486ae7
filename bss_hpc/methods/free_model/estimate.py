"""The fine model's probability, from the coarse model's samples and the fine calls.

It is ∫ g φ + ∫ (1{event} − g) φ, where g is the calibration's chance of failure. The coarse samples
give the first term. The fine calls give the second by importance sampling, with the draws of all
rounds taken as one mixture (Owen and Zhou 2000).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate, fold
from bss_hpc.core.problem import Problem
from bss_hpc.integration.control_variate import ControlVariate
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.state import CORRECTION, LADDER, CoarseSample, FreeModelState

TINY = 1e-300  # keeps a quotient finite where a probability is 0


def calibration_of(problem: Problem, state: FreeModelState) -> Calibration:
    """Return the calibration of all the fine calls so far, but for the unusual ones."""
    rows = state.rows(LADDER, CORRECTION)
    margins = state.training.targets[rows] - problem.thresholds[-1]
    return Calibration.fit(state.coarse[rows], margins, state.scales)


def fails(problem: Problem, targets: Array) -> Array:
    """Return which fine calls (n,) are in the event, from their targets (n, J)."""
    is_in = fold(problem.event.gate, targets.T) > problem.thresholds[-1]
    return np.where(np.isnan(targets[:, 0]), problem.on_failure == "event", is_in)


def pooled(samples: list[CoarseSample]) -> CoarseSample:
    """Return the mean of several samples, as one sample."""
    weights = np.concatenate([each.weights for each in samples]) / len(samples)
    return CoarseSample(weights, np.concatenate([each.targets for each in samples]))


def variance_of_a_call(calibration: Calibration, gate: Gate, sample: CoarseSample) -> float:
    """Return the relative variance that one fine call would have if the calibration were right."""
    chance = calibration.chance(gate, sample.targets)
    density = np.maximum(calibration.density(gate, sample.targets), TINY)
    if (probability := sample.weights @ chance) <= TINY**0.5:
        return math.inf
    spread = sample.weights @ (chance * (1 - chance) / density)
    return float(spread * (sample.weights @ density) / probability**2)


@dataclass(frozen=True)
class CorrectedEstimate:
    """The figures of a state in which some calls have measured the coarse model's error."""

    problem: Problem
    state: FreeModelState

    @cached_property
    def calibration(self) -> Calibration:
        return calibration_of(self.problem, self.state)

    @cached_property
    def sample(self) -> CoarseSample:
        return pooled(self.state.samples)

    @cached_property
    def rows(self) -> Array:
        """Return the rows of the fine calls that count."""
        return self.state.rows(CORRECTION)

    @cached_property
    def weights(self) -> Array:
        """Return weights (n,) such that Σ weights · f(calls) estimates ∫ f φ."""
        gate, rates = self.problem.event.gate, np.zeros(len(self.rows))
        for draws in self.state.draws:
            total = self.sample.weights @ draws.calibration.density(gate, self.sample.targets)
            own = draws.calibration.density(gate, self.state.coarse[self.rows])
            rates += draws.calls * own / max(total, TINY)
        return 1 / np.maximum(rates, TINY)

    @cached_property
    def in_event(self) -> Array:
        return fails(self.problem, self.state.training.targets[self.rows])

    @cached_property
    def is_unknown(self) -> Array:
        """Return which calls (n,) gave no output, and are not counted as the event either."""
        return self.state.training.failed[self.rows] & ~self.in_event

    @cached_property
    def integrals(self) -> Array:
        """Return ∫ g φ by each of the coarse model's independent samples."""
        gate, chance = self.problem.event.gate, self.calibration.chance
        return np.array([each.weights @ chance(gate, each.targets) for each in self.state.samples])

    @property
    def predicted(self) -> float:
        """Return the probability that the calibrated coarse model predicts."""
        return max(float(self.integrals.mean()), TINY)

    @cached_property
    def control(self) -> ControlVariate:
        gate = self.problem.event.gate
        errors = self.in_event - self.calibration.chance(gate, self.state.coarse[self.rows])
        terms = np.where(self.is_unknown, 0.0, errors) * self.weights * len(errors) / self.predicted
        expected = variance_of_a_call(self.calibration, gate, self.sample)
        return ControlVariate(terms, math.sqrt(expected))

    @property
    def probability(self) -> float:
        """Return the estimate. If the correction overshoots, the calls alone give it."""
        if self.control.factor <= 0:
            return min(float(self.weights @ self.in_event), 1.0)
        return min(self.predicted * self.control.factor, 1.0)

    @property
    def call_variance(self) -> float:
        """Return the relative variance of one fine call."""
        if self.control.factor <= 0:
            return self.control.deviation**2
        return (self.control.deviation / self.control.factor) ** 2

    @property
    def sample_variance(self) -> float:
        """Return the relative variance of one of the coarse model's samples."""
        return float(np.var(self.integrals / self.predicted, ddof=1))

    @property
    def cov(self) -> float:
        if self.control.factor <= 0:
            return math.inf
        coarse = self.sample_variance / len(self.integrals)
        return math.sqrt(self.call_variance / len(self.rows) + coarse)

    @property
    def failed_probability(self) -> float:
        """Return the probability of the region near the event where fine calls give no output."""
        return float(self.weights @ self.state.training.failed[self.rows])
