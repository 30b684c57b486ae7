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
from bss_hpc.core.problem import Workers
from bss_hpc.core.streams import stream
from bss_hpc.learning.checks.probes import WideProbes
from bss_hpc.learning.first_design import WIDE_DEVIATION
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.climbs import CoarseTask, climb
from bss_hpc.methods.free_model.estimate import CorrectedEstimate
from bss_hpc.methods.free_model.state import PROBE, FreeModelState, PendingCalls

AGREEING_CALLS = 8  # So many far calls test a coarse model that is said to have every mode.
# The residuals grow with the probes' deviation s. A probe is predicted safe by this many times s
# deviations, so that the known modes raise no false alarm.
SAFETY = 4.0
# A nearly exact coarse model may yet be wrong at wide points. So a probe also has at least this
# share of the median input's safety. It never needs more than all of that.
SAFETY_SHARE = 0.3
LEAST_SAFETY = 4.0  # in deviations, for a common event whose median input is not clearly safe
CHAINS = 20  # A run needs only to reach the safe points, and not to measure their probability.
LEVELS = 60  # A wide load keeps every peak of a long history low only very rarely.
PROBES_PER_RUN = 4  # The points of one run are related, so each gives only a few probes.
NEAREST_PER_RUN = 2
QUANTILES = ndtri((np.arange(1000) + 0.5) / 1000)  # They stand for a standard normal input.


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


def power(estimate: CorrectedEstimate) -> float:
    """Return the chance that a probe has met a flat-sided region that would matter.

    It holds for a region in a random direction, with a tenth of the probability.
    """
    widened = _widened(estimate.predicted, estimate.problem.reach)
    return 1 - (1 - _hit_chance(widened, estimate.predicted)) ** _answered(estimate.state)


def owed(estimate: CorrectedEstimate, same_modes: bool) -> int:
    """Return how many more probes are needed. A limited reach lowers the power, and adds none."""
    answered, probability = _answered(estimate.state), estimate.predicted
    if same_modes:
        return max(AGREEING_CALLS - answered, 0)
    rate = math.log1p(-_hit_chance(_widened(probability, math.inf), probability))
    if answered * rate <= math.log((1 - WideProbes.POWER) * (1 + WideProbes.SLACK)):
        return 0
    return math.ceil(math.log(1 - WideProbes.POWER) / rate) - answered


def choose(estimate: CorrectedEstimate, coarse: Workers, count: int) -> PendingCalls:
    """Return at most `count` probes. There are fewer if few wide points are clearly safe."""
    problem, rounds, sample = estimate.problem, estimate.state.rounds, estimate.sample
    widened = _widened(estimate.predicted, problem.reach)
    guide = TowardsSafety(estimate.calibration, problem.event.gate)
    median = np.quantile(guide(sample.targets), 0.5, weights=sample.weights, method="inverted_cdf")
    wanted = max(SAFETY * WIDE_DEVIATION * widened.reach, SAFETY_SHARE * float(median))
    top = max(min(wanted, float(median)), LEAST_SAFETY)
    pieces = [
        CoarseTask(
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
        safety = guide(run.columns)
        safe = np.flatnonzero(safety >= top)
        safe = safe[np.unique(safety[safe], return_index=True)[1]]
        # A hidden mode is often driven by the same loads as a known one. So some probes are only
        # just safe, and the others lie anywhere.
        nearest, others = np.split(safe, [NEAREST_PER_RUN])
        rows = np.concatenate([nearest, rng.permutation(others)])[:PROBES_PER_RUN]
        points.append(run.points[rows])
        columns.append(run.columns[rows, : len(problem.event.targets)])
    return PendingCalls(PROBE, np.vstack(points)[:count], np.vstack(columns)[:count])


def _answered(state: FreeModelState) -> int:
    return int(np.sum(~state.training.failed[state.rows(PROBE)]))


def _widened(probability: float, reach: float) -> Widened:
    index = max(-float(ndtri(min(probability, 0.5))), WideProbes.LEAST_INDEX)
    return Widened(min(index + WideProbes.BEYOND, reach))


def _hit_chance(widened: Widened, probability: float) -> float:
    """Return the chance that one wide point lies in a region with a tenth of the probability."""
    deviation = np.sqrt(np.mean(widened(QUANTILES) ** 2))
    return float(ndtr(ndtri(WideProbes.MISSED_SHARE * min(probability, 1.0)) / deviation))
