"""The correction by the size of each error, and the pooling of its parts."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from bss_hpc.core.gates import at_least
from bss_hpc.integration.comparison import Comparison, _ramp_moments
from bss_hpc.integration.correction import Correction, _distinct_draws
from bss_hpc.integration.integral import Integral
from bss_hpc.integration.measurement import Measurement
from bss_hpc.integration.sample import excursion_sample
from bss_hpc.sampling.smc import Predictive
from tests.tolerances import assert_unbiased, assert_within

EVERYWHERE = (-np.inf, np.inf)


def integral_of(slopes, std, continuous_between=EVERYWHERE, index=4):
    """Return the integral of limits that are these multiples of x₁ − index, x₂ − index and so on.

    Each limit has a fine grid of its own, on which the others are far from failing.
    """
    grid, count = np.linspace(index - 3.5, index + 3.5, 30_000), len(slopes)
    points = np.kron(np.eye(count), grid[:, None])
    weights = np.tile(norm.pdf(grid) * (grid[1] - grid[0]), count)
    means = (slopes * (points - index)).T
    found = Predictive(means, std * slopes[:, None] + 0 * means, at_least(1, range(count)))
    sample = excursion_sample(points, weights, found, 0.0)
    errors = dict.fromkeys(["sampling_cov", "model_cov", "misclassified_fraction"], 0.0)
    parts = {"sample": sample, "predictive": found, "continuous_between": continuous_between}
    return Integral(level=0.0, probability=sample.probability, **parts, **errors)


def measured(integral, output, count, rng):
    correction = Correction.plan(integral, 0.0, count, 0, rng)
    outputs = output(correction.next_points(count, count))
    correction.tell(np.arange(len(outputs)), outputs, outputs, error_is_event=False)
    return correction.measurement


@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.2), (-1.0, 0.5), (1.6, 1.0), (0.9, 1e-4)])
def test_the_moments_of_the_ramp_are_those_of_quadrature(mean, std):
    def moment(power):
        def ramp(z):
            return np.clip((mean + std * z + 0.5) / 2, 0, 1) ** power * norm.pdf(z)

        return quad(ramp, -9, 9, epsabs=1e-13, limit=200)[0]

    expected, variance = _ramp_moments(np.array(mean), np.array(std), -0.5, 1.5)
    assert expected == pytest.approx(moment(1), rel=1e-6)
    assert variance == pytest.approx(moment(2) - moment(1) ** 2, rel=1e-3)


@pytest.mark.parametrize(("slopes", "offsets"), [([1.0], [0.1]), ([1.0, 3.0], [0.1, -0.02])])
def test_a_correction_by_size_has_the_true_mean_and_knows_its_error(slopes, offsets):
    """The truth is 1.2 (x − 4) + offset + an error of deviation 0.1, which no input explains."""
    rng, slopes = np.random.default_rng(0), np.array(slopes)
    integral = integral_of(slopes, 0.1)

    def output(x):
        return np.max(slopes * (1.2 * (x - 4) + offsets + rng.normal(0, 0.1, (len(x), 1))), axis=1)

    truth = ndtr((np.array(offsets) - 4.8) / np.hypot(1.2, 0.1)).sum()
    found = measured(integral, output, 4000, rng)
    assert abs(integral.probability / truth - 1) > 4 * found.cov
    assert_within(found.probability, truth, found.cov * truth)


@pytest.mark.parametrize("steepening", [0.3, 3.0])
def test_a_kink_at_the_threshold_is_within_the_stated_error(steepening):
    """The tail then has another shape across the band than the surrogate's, the worst case."""

    def output(x):
        return np.where(x[:, 0] > 4, steepening, 1) * (x[:, 0] - 4)

    found = measured(integral_of(np.ones(1), 0.03), output, 200, np.random.default_rng(1))
    assert_within(found.probability, ndtr(-4), found.cov * ndtr(-4))


def test_sizes_tell_more_than_signs_and_a_plateau_in_the_band_leaves_only_signs():
    by_size, by_sign = (Comparison.of(integral_of(np.ones(1), 0.03, e)) for e in (EVERYWHERE, None))
    assert by_size.deviation < by_sign.deviation
    assert Comparison.of(integral_of(np.ones(1), 0.03, (-0.01, np.inf))).band is None


def test_the_bias_of_a_common_event_is_measured_too():
    """The surrogate is too high by a third, and no band round its threshold is a tail."""
    integral = integral_of(np.ones(1), 0.5, index=-1.45)
    found = measured(integral, lambda x: x[:, 0] + 0.5, 200, np.random.default_rng(1))
    assert Comparison.of(integral).band is None
    assert_within(found.probability, ndtr(0.5) - ndtr(-2.05), found.std)


def test_distinct_draws_are_unbiased_even_if_some_rows_are_certain():
    odds, values, rng = np.r_[50.0, np.ones(20)], np.arange(21.0) + 5, np.random.default_rng(2)
    draws = [_distinct_draws(odds, 10, rng) for _ in range(4000)]
    assert all(len(set(rows)) == len(rows) for rows, _ in draws)
    assert_unbiased([values[rows[0]] / chances[0] for rows, chances in draws], values.sum())


def test_parts_are_pooled_unless_they_disagree():
    def part(probability, std):
        return Measurement(probability=probability, std=std, fixed_error=0, weight=std**-2, calls=9)

    pooled = part(1.0, 0.1).after(part(1.2, 0.2))
    assert (pooled.probability, pooled.std, pooled.calls) == pytest.approx((1.04, 125**-0.5, 18))
    assert part(1.0, 0.1).after(part(0.5, 0.05)) == part(1.0, 0.1)
