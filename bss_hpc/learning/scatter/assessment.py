"""Fits the model of scatter, and decides for each row between its integral and the count.

The count of failures assumes nothing, and is the answer wherever it is the more precise. The
model's integral needs fewer calls, since it learns from every output's value and from every row.
It is believed only where the count is precise enough to expose a gross error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import fold
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.integration.chances import Chance, ChanceSample
from bss_hpc.integration.counting import Count
from bss_hpc.learning.scatter.state import Row, ScatterState, rows_of
from bss_hpc.sampling.error_region import error_output
from bss_hpc.surrogate.scatter.model import ScatterModel, fit_scatter

LEAST_FITTED, MOST_FITTED = 10, 3000  # calls; beyond the second, the count decides anyway
MOST_TIED = 0.05  # If a larger share of the outputs are equal, they have no continuous law.
LANDMARKS = 100  # The latest calls also start a search for the event.
# The sample of an integral has this size over the square of the accuracy, within these bounds.
SAMPLE_FACTOR, SAMPLE_SIZES = 25, (3000, 30_000)
LEAST_COUNTED, LEAST_FAILURES = 20, 5  # With fewer of either, a count's own error is not known.
# With fewer calls in all, a region of larger scatter can pass for a bend of the median.
LEAST_CALLS = 150
# The model is believed only after so many calls, since fewer seldom show that the scatter's shape
# changes with the inputs. A row's count must then have at most this relative error.
LEAST_MODELLED, CHECK_COV = 400, 0.4
# The model's error is taken to be at least the count's over this. Otherwise a row with few calls of
# its own would get a narrow interval from the other rows, which nothing has tested.
MOST_GAIN = 2.0
CHANCE_DEVIATIONS = 1.5  # A larger gap between the count and the model adds to the model's error.
# The scatter's law is taken to be the same at all inputs. This relative error is added for that, on
# the share of the failures that would be safe without scatter.
SHAPE_ERROR = 0.06
# A size that varies much may do so in steps, which smooth terms follow badly. So this multiple of
# the deviation of its logarithm, among a row's calls, is added too.
SIZE_ERROR = 0.3


@dataclass(frozen=True)
class RowEstimate:
    """A row's two estimates, and the one that is its answer."""

    threshold: float
    count: Count
    calls: Array  # the places of the counted calls in the training set
    is_checked: bool  # whether the count has enough calls and failures to have a known error
    count_cov: float
    excess: float  # the factor by which the errors must still fall, in the better estimate
    sample: ChanceSample | None = None  # None if no model could be fitted
    model_cov: float = math.inf  # with its allowances, whether or not the model is believed
    is_modelled: bool = False  # whether the answer is the model's

    @property
    def fails(self) -> Array:
        """Return the mask of the counted calls that exceed the threshold."""
        return self.count.outputs > self.threshold

    @property
    def counted(self) -> float:
        return min(self.count.mean(self.fails), 1.0)

    @property
    def probability(self) -> float:
        return self.sample.probability if self.sample and self.is_modelled else self.counted

    @property
    def cov(self) -> float:
        return self.model_cov if self.is_modelled else self.count_cov

    def meets(self, accuracy: float) -> bool:
        return self.is_checked and self.cov <= accuracy

    def threshold_at(self, probability: float) -> float:
        """Return the threshold that the answer's estimator exceeds with this probability."""
        estimator = self.sample if self.sample and self.is_modelled else self.count
        return estimator.threshold_at(probability)


class Assessment:
    """The model and the estimates that the calls of a state give. It does not change the state."""

    def __init__(self, problem: Problem, state: ScatterState) -> None:
        self.problem, self.state, self.training = problem, state, state.training
        self.rows = rows_of(problem)

    @cached_property
    def outputs(self) -> Array:
        """Return each call's output, or NaN. Several limits are first put on one scale."""
        targets, good = self.training.targets.T, self.training.values
        if len(targets) > 1 and good.size:
            spreads = np.subtract(*np.quantile(good, [0.84, 0.16], axis=1))
            targets = targets / np.where(spreads > 0, spreads, 1.0)[:, None]
        return np.where(self.training.failed, np.nan, fold(self.problem.event.gate, targets))

    @cached_property
    def model(self) -> ScatterModel | None:
        """Return the fitted model, or None if too few calls have given outputs that differ.

        A failed call is given the largest output, so that more calls measure its region.
        """
        outputs, rng = self.outputs[-MOST_FITTED:], self._stream("fit")
        good = outputs[~np.isnan(outputs)]
        if len(good) < LEAST_FITTED or not np.ptp(good):
            return None
        outputs = np.nan_to_num(outputs, nan=max([good.max(), *self.problem.thresholds]))
        points = self.training.points[-MOST_FITTED:]
        return fit_scatter(self.problem, points, _without_ties(outputs, rng), rng)

    @cached_property
    def has_one_law(self) -> bool:
        """Return whether the model may give an answer, and not only choose the calls.

        Without a seed, the scatter may be absent in places, which no one law describes.
        """
        if self.training.failed.any():
            return False
        ties = np.unique(self.outputs, return_counts=True)[1].max() / len(self.outputs)
        is_allowed = not self.problem.options.get("correction")
        return bool(self.problem.seed_axes) and is_allowed and ties <= MOST_TIED

    @cached_property
    def estimates(self) -> list[RowEstimate]:
        return [self._estimate(number, row) for number, row in enumerate(self.rows)]

    @property
    def unsettled(self) -> list[int]:
        """Return the numbers of the rows that need more calls."""
        is_early, accuracy = len(self.training) < LEAST_CALLS, self.problem.target
        return [k for k, row in enumerate(self.estimates) if is_early or not row.meets(accuracy)]

    def _estimate(self, number: int, row: Row) -> RowEstimate:
        state, accuracy = self.state, self.problem.target
        calls = np.flatnonzero(state.rows[: len(self.training)] == number)
        outputs = self.outputs[calls]
        outputs[np.isnan(outputs)] = error_output(self.problem)
        count = Count(outputs, state.ratios[calls], state.merits[calls] / state.merits[calls].sum())
        threshold = self._quantile(count) if row.threshold is None else row.threshold
        failures = int(np.sum(outputs > threshold))
        is_checked = len(calls) >= LEAST_COUNTED and failures >= LEAST_FAILURES
        cov = count.cov(outputs > threshold)
        counted = RowEstimate(threshold, count, calls, is_checked, cov, cov / accuracy)
        return self._with_model(counted, self._sample(number, threshold)) if self.model else counted

    def _with_model(self, row: RowEstimate, sample: ChanceSample) -> RowEstimate:
        """Return a row that has only its count so far, with the model's estimate beside it."""
        model, points = sample.chance.model, self.training.points[row.calls]
        accuracy, made = self.problem.target, len(self.training)
        margins = model.margins(points, row.threshold, len(model.weights))
        chances = ndtr(margins[sample.credible]).mean(axis=0)
        # The calls were drawn from the finite samples of several rounds, which adds this error.
        finite = min(sample.sampling_cov, 1.0) / 2
        count_cov = math.hypot(max(row.count_cov, row.count.cov(chances)), finite)
        # The test of the model takes only the observed error. That is smaller, and so stricter.
        test_cov = math.hypot(row.count_cov, finite)
        sizes = model.moments(points)[1][0] if len(points) else np.ones(1)
        model_cov = _model_cov(sample, sizes, row.counted, test_cov)
        row = replace(
            row,
            count_cov=count_cov,
            excess=count_cov / accuracy,
            sample=sample,
            model_cov=model_cov,
        )
        if not self.has_one_law:
            return row
        claimed = max(model_cov, test_cov / MOST_GAIN)
        # The model is believed once this is at most 1. It falls with the root of the calls.
        untested = max(test_cov / CHECK_COV, math.sqrt(LEAST_MODELLED / made))
        row = replace(row, excess=min(row.excess, max(claimed / accuracy, untested)))
        if row.is_checked and untested <= 1 and claimed < count_cov:
            return replace(row, model_cov=claimed, is_modelled=True)
        return row

    def _sample(self, number: int, threshold: float) -> ChanceSample:
        assert self.model is not None
        section, accuracy = self.rows[number].section, self.problem.target
        own = self.problem.at(section)
        landmarks = own.lower(self.training.points[-LANDMARKS:])
        chance = Chance(self.model, threshold, section, own.dimension, landmarks)
        size = int(np.clip(SAMPLE_FACTOR / accuracy**2, *SAMPLE_SIZES))
        earlier = self.state.mixtures.get(str(number))
        return ChanceSample.draw(chance, earlier, size, accuracy, self._stream("sample", number))

    def _quantile(self, count: Count) -> float:
        """Return the count's quantile if enough calls exceed it, and otherwise the model's."""
        assert self.problem.probability is not None
        counted = count.threshold_at(self.problem.probability)
        if math.isfinite(counted) and np.sum(count.outputs > counted) >= LEAST_FAILURES:
            return counted
        highest = float(np.nanmax(self.outputs, initial=-np.inf))
        if self.model is None:
            return highest
        return self._sample(0, highest).threshold_at(self.problem.probability)

    def _stream(self, purpose: str, *counters: int) -> np.random.Generator:
        return stream(self.problem.seed, f"scatter {purpose}", len(self.training), *counters)


def _model_cov(sample: ChanceSample, sizes: Array, counted: float, count_cov: float) -> float:
    """Return the model's relative error, with allowances for its shape and a gap to the count."""
    by_scatter = sample.weights @ (sample.chances[0] * (sample.margins[0] < 0))
    shape = math.hypot(SHAPE_ERROR, SIZE_ERROR * float(np.log(sizes).std()))
    shape *= min(by_scatter / sample.probabilities[0], 1.0)
    gap = math.log(counted / sample.probability) if counted else 0.0
    misfit = max(gap**2 - CHANCE_DEVIATIONS**2 * math.log1p(count_cov**2), 0.0)
    variance = sample.model_error**2 + sample.sampling_cov**2 + shape**2 + misfit
    return math.sqrt(math.expm1(min(variance, 100.0)))


def _without_ties(outputs: Array, rng: np.random.Generator) -> Array:
    """Return the outputs, with equal ones spread at random halfway to their neighbours."""
    values, places, counts = np.unique(outputs, return_inverse=True, return_counts=True)
    gaps = np.diff(values)
    widths = np.where(counts > 1, np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]), 0.0)
    return outputs + widths[places] * (rng.random(len(outputs)) - 0.5)
