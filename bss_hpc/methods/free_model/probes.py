"""Fine calls at far points where the coarse model is clearly safe, to find a mode that it lacks.

A point with the deviation s in every input lies in a flat-sided region at the index β with the
probability Φ(−β / s), in any dimension. Most such points would fail by the known modes too, so the
coarse model first moves them to where it is safe. That narrows only the directions that it sees.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate, fold
from bss_hpc.core.problem import Problem, Workers
from bss_hpc.core.streams import stream
from bss_hpc.learning.checks.probes import WideProbes
from bss_hpc.learning.first_design import WIDE_DEVIATION
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.climbs import Climb, climb
from bss_hpc.methods.free_model.estimate import Estimate
from bss_hpc.methods.free_model.state import PROBE, FreeModelState, PendingCalls

AGREEING_CALLS = 8  # So many far calls test a coarse model that is said to have every mode.
# A residual of the second order grows as s². A probe is predicted safe by this many times s²
# deviations, or is as safe as the median input, so that the known modes raise no false alarm.
SAFETY = 2.0
LEAST_SAFETY = 4.0  # in deviations, for a common event whose median input is not clearly safe
CHAINS = 20  # A run needs only to reach the safe points, and not to measure their probability.
LEVELS = 60  # A wide load keeps every peak of a long history low only very rarely.
PROBES_PER_RUN = 4  # The points of one run are related, so each gives only a few probes.


@dataclass(frozen=True)
class Widened:
    """Makes standard normal points wide, with no input beyond `reach`."""

    reach: float

    def __call__(self, points: Array) -> Array:
        return np.clip(WIDE_DEVIATION * self.reach * points, -self.reach, self.reach)


@dataclass(frozen=True)
class TowardsSafety:
    """The guide whose score is by how many deviations the fine model is predicted to be safe."""

    calibration: Calibration
    gate: Gate

    def __call__(self, columns: Array) -> Array:
        return -fold(self.gate, self.calibration.scores(columns))


def power(state: FreeModelState, probability: float) -> float:
    """Return the chance that a probe has met a flat-sided region with a tenth of the probability."""
    rows = state.rows(PROBE)
    points = state.training.points[rows[~state.training.failed[rows]]]
    if not len(points):
        return 0.0
    return 1 - (1 - _hit_chance(points, probability)) ** len(points)


def owed(estimate: Estimate, same_modes: bool) -> int:
    """Return how many more probes are needed."""
    state, probability = estimate.state, estimate.predicted
    if same_modes:
        return max(AGREEING_CALLS - len(state.rows(PROBE)), 0)
    missed = 1 - power(state, probability)
    if missed <= (1 - WideProbes.POWER) * (1 + WideProbes.SLACK):
        return 0
    rng = stream(estimate.problem.seed, "free model: usual probes")
    usual = _widened(estimate.problem, probability)(rng.standard_normal((10_000, 1)))
    rate = math.log1p(-_hit_chance(usual, probability))
    return math.ceil(math.log((1 - WideProbes.POWER) / missed) / rate)


def choose(estimate: Estimate, coarse: Workers, count: int) -> PendingCalls:
    """Return at most `count` probes. There are fewer if few wide points are clearly safe."""
    problem, rounds, sample = estimate.problem, estimate.state.rounds, estimate.sample
    widened = _widened(problem, estimate.predicted)
    guide = TowardsSafety(estimate.calibration, problem.event.gate)
    median = np.quantile(guide(sample.targets), 0.5, weights=sample.weights, method="inverted_cdf")
    top = max(min(SAFETY * (WIDE_DEVIATION * widened.reach) ** 2, float(median)), LEAST_SAFETY)
    pieces = [
        Climb(
            dimension=problem.dimension,
            guide=guide,
            top=top,
            chains=CHAINS,
            stream=(problem.seed, "free model: probes", rounds, index),
            most_levels=LEVELS,
            stretch=widened,
            failed_score=-np.inf,
        )
        for index in range(math.ceil(count / PROBES_PER_RUN))
    ]
    rng, points, columns = stream(problem.seed, "free model: choice of probes", rounds), [], []
    for run in coarse.map(climb, pieces):
        safe = np.flatnonzero(guide(run.columns) >= top)
        rows = rng.permutation(safe)[:PROBES_PER_RUN]
        points.append(run.points[rows])
        columns.append(run.columns[rows, : len(problem.event.targets)])
    return PendingCalls(PROBE, np.vstack(points)[:count], np.vstack(columns)[:count])


def _widened(problem: Problem, probability: float) -> Widened:
    index = max(-float(ndtri(min(probability, 0.5))), WideProbes.LEAST_INDEX)
    return Widened(min(index + WideProbes.BEYOND, problem.reach))


def _hit_chance(points: Array, probability: float) -> float:
    """Return the chance that one point as wide as these lies in a region that would matter."""
    index = -ndtri(WideProbes.MISSED_SHARE * probability)
    return float(ndtr(-index / np.sqrt(np.mean(points**2))))
