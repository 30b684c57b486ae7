"""Builds a result's `sensitivity`: the derivatives of ln p by each input's mean and std."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bss_hpc.analysis.flux import Flux
from bss_hpc.analysis.modes import Mode
from bss_hpc.analysis.scores import Motion
from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Sample
from bss_hpc.core.intervals import Z95, effective_size
from bss_hpc.core.streams import stream
from bss_hpc.inputs.correlation import copula_rates, hermite_expansion
from bss_hpc.inputs.families import MOMENTS
from bss_hpc.inputs.joint_density import pulls_at
from bss_hpc.inputs.marginals import Discrete
from bss_hpc.inputs.moments import Variation, variation
from bss_hpc.job import Job
from bss_hpc.job.inputs import parameters_of
from bss_hpc.job.job import settled_inputs
from bss_hpc.methods.contract import Outcome
from bss_hpc.sampling.weighing import thin
from bss_hpc.surrogate.model import Surrogate

LEAST_POINTS = 20  # the least effective sample size; fewer points do not show a score's spread
# The correlation of the surrogate's errors along the boundary is estimated from this many points.
BOUNDARY_POINTS = 400
# A field is represented by this many of its points, or by twice as many as its terms if that is
# more.
FIELD_POINTS = 500
# The relative error of a tabulated score. It is the only error of a score that is constant.
TABLE_ERROR = 5e-4
# The estimate by flux is used only within this many half-widths of the plain estimate's interval.
AGREEMENT = 1.5


def sensitivity_rows(
    job: Job,
    outcome: Outcome,
    event: Sample,
    modes: list[Mode],
    level: float,
    surrogate: Surrogate | None,
) -> list[dict[str, Any]]:
    """Return the result's `sensitivity`, in the job's order, or [] if it cannot be estimated.

    `event` must have distinct points, whose weights add up to 1.
    """
    has_cov = job.estimate.quantity in ("probability", "quantile") and math.isfinite(outcome.cov)
    if not has_cov or effective_size(event.weights) < LEAST_POINTS:
        return []
    # The points of Markov chains are correlated, and the modes' shares are known no better than the
    # probability is. So the run's cov is added as an error.
    shared = 0.0 if job.method.name == "monte-carlo" else outcome.cov
    derivatives = _Derivatives(job, event, modes, level, surrogate, shared)
    names = [name for name in job.space.coordinates if name not in job.space.layout.seeds]
    return [derivatives.row(name, moment) for name in names for moment in MOMENTS]


@dataclass
class _Derivatives:
    """Estimates the derivatives of ln p from one sample of the event, by `analysis/scores.py`."""

    job: Job
    event: Sample
    modes: list[Mode]
    level: float
    surrogate: Surrogate | None
    shared: float  # the relative error of each part of the sample, beyond that of its points

    def __post_init__(self) -> None:
        space, points = self.job.space, self.event.points
        self.normals, self.pulls = space.all_scores(points), pulls_at(space, points)
        if space.factor is not None:
            self.inverse = np.linalg.inv(space.factor)
            self.gaussian_pulls = pulls_at(space, points, with_pairs=False)
        self.surrogate_variance = (
            _surrogate_variance(self.event, self.surrogate) if self.surrogate else lambda _: 0.0
        )
        farthest, names = float(np.abs(self.normals).max()) + 1, space.random_names

        @cache
        def moved(distribution: str, moment: str, **parameters: Any) -> tuple[Variation, Motion]:
            change = variation(distribution, parameters, moment)
            return change, Motion.of(change, farthest)

        self.moved = moved
        self.expansion = cache(lambda i: hermite_expansion(names[i], space.marginals[names[i]]))

    def row(self, name: str, moment: str) -> dict[str, Any]:
        """Return the row for one moment of one input, with a `reason` if it has no derivative."""
        row: dict[str, Any] = {"input": name, "parameter": moment}
        stated = settled_inputs(self.job)[name]
        try:
            if name in self.job.space.dependence.conditionals:
                raise ValueError("its parameters vary, so it has no one mean and std to change")
            if "fit" in stated:
                raise ValueError("its fit is predictive, so it has no one mean and std to change")
            if isinstance(self.job.space.marginal_of(name), Discrete):
                raise ValueError("it is discrete")
            change, motion = self.moved(stated["distribution"], moment, **parameters_of(stated))
            derivative, reach = self._derivative(name, change, motion)
        except ValueError as reason:
            row |= dict.fromkeys(["value", "derivative", "interval", "scaled"])
            return row | {"reason": str(reason)}
        row |= {"value": change.value, "derivative": derivative}
        row |= {"interval": [derivative - reach, derivative + reach]}
        return row | {"scaled": derivative * change.std}

    def _derivative(self, name: str, change: Variation, motion: Motion) -> tuple[float, float]:
        """Return the derivative of ln p, and the half-width of its 95% interval."""
        space, weights = self.job.space, self.event.weights
        own = space.coordinates[name]
        if name in space.fields:
            shapes = space.fields[name].terms.shapes
            some = stream(0, "field").permutation(shapes.shape[1])
            shapes = shapes[:, some[: max(FIELD_POINTS, 2 * len(shapes))]]
            score, misfit = motion.field_score(self.normals[:, own], shapes, weights)
            return self._mean(score, score, misfit * abs(float(weights @ score)))
        copula = self._of_copula(name, change)
        plain = copula + self._by_parts(own, motion, slice(None))
        derivative, reach = self._mean(plain, plain, 0.0)
        # The flux takes the other inputs' values to stay, which those that read this one do not.
        is_noisy = motion.moving_ends or space.dependence.is_joined(name)
        if is_noisy and not space.dependence.is_read(name) and self._fluxes:
            score, bias = self._by_flux(own, motion)
            sharper, narrower = self._mean(copula + score, plain, bias)
            if narrower < reach and abs(sharper - derivative) < AGREEMENT * reach:
                return sharper, narrower
        return derivative, reach

    def _mean(self, score: Array, plain: Array, bias: float) -> tuple[float, float]:
        """Return the event's mean of `score`, and the half-width of its 95% interval.

        The effect of the surrogate's error is computed from the `plain` score, the one by parts,
        since no other shows it. `bias` is added to the half-width.
        """
        weights = self.event.weights
        mean = float(weights @ score)
        variance = (weights * (weights + self.shared**2)) @ (score - mean) ** 2
        variance += (TABLE_ERROR * mean) ** 2
        return mean, Z95 * math.sqrt(
            variance + self.surrogate_variance(plain - weights @ plain)
        ) + bias

    def _by_parts(self, own: slice, motion: Motion, rows: Array | slice) -> Array:
        """Return the score by parts at these rows, summed over the input's coordinates `own`."""
        normals, pulls = self.normals[rows, own].T, self.pulls[rows, own].T
        weights = self.event.weights[rows]
        return sum(map(partial(motion.score, weights=weights), normals, pulls), 0 * weights)

    def _by_flux(self, own: slice, motion: Motion) -> tuple[Array, float]:
        """Return the score (n,) by flux, and a bound on its bias.

        Points outside the modes that have a flux keep their score by parts.
        """
        weights, bias = self.event.weights, 0.0
        score, rest = np.zeros(len(weights)), np.ones(len(weights), dtype=bool)
        for flux, i in product(self._fluxes, range(own.start, own.stop)):
            part, error = flux.score(i, motion.at(motion.rates, self.normals[flux.rows, i]))
            score[flux.rows] += part
            rest[flux.rows], bias = False, bias + error * float(weights[flux.rows].sum())
        score[rest] = self._by_parts(own, motion, rest)
        return score, bias

    @cached_property
    def _fluxes(self) -> list[Flux]:
        found = (Flux.of(self.event, mode.rows, self.level, self.job.space) for mode in self.modes)
        return [each for each in found if each is not None]

    def _of_copula(self, name: str, change: Variation) -> Array:
        """Return the part of the score (n,) that comes from a change in the copula.

        Pearson's correlations are held fixed, so the copula's correlations R change with a
        marginal's shape. The score of R's element (i, j) is y_i y_j − (R⁻¹)_ij.
        """
        space, score = self.job.space, np.zeros(len(self.normals))
        stated = self.job.correlation
        if space.factor is None or stated is None or stated.kind != "pearson":
            return score
        own = space.coordinates[name]
        for i, copula in enumerate(space.factor[own] @ space.factor.T, own.start):
            others = np.setdiff1d(np.flatnonzero(np.abs(copula) > 1e-9), [i])
            if len(others):
                high, low = (hermite_expansion(name, one) for one in (change.higher, change.lower))
                series = np.array([self.expansion(j) for j in others])
                middle, rate = (high + low) / 2, (high - low) / change.span
                rates = copula_rates(middle, rate, series, copula[others])
                score += self.gaussian_pulls[:, i] * (self.gaussian_pulls[:, others] @ rates)
                score -= self.inverse[:, i] @ self.inverse[:, others] @ rates
        return score


def _surrogate_variance(event: Sample, surrogate: Surrogate) -> Callable[[Array], float]:
    """Return a function that gives the variance which the surrogate's error adds to a derivative.

    It takes a centred score (n,), and gives the posterior variance of its mean over the event, to
    first order. An error of e standard deviations at a point of margin m multiplies the point's
    weight by 1 + e φ(m) / Φ(m).
    """
    found, quiet = surrogate.predictive(event.points), surrogate.without_noise()
    margins = np.clip(found.margins(surrogate.level), -8, 8)
    masses = event.weights * np.exp(-(margins**2) / 2 - log_ndtr(margins)) / math.sqrt(2 * math.pi)
    numbered = Sample(event.points, masses, np.arange(len(masses)))
    few = thin([numbered], BOUNDARY_POINTS, stream(0, "doubt"))
    rows = few.outputs
    deviations = quiet.predictive(few.points).deviations(surrogate.level)
    masses = few.weights * deviations / found.deviations(surrogate.level)[rows]
    covariance = quiet.correlation(few.points) * np.outer(masses, masses)
    return lambda offsets: max(float(offsets[rows] @ covariance @ offsets[rows]), 0.0)
