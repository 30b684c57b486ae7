"""The intervals, against SciPy's."""

import math

import numpy as np
import pytest
from scipy import stats

from bss_hpc.core.intervals import binomial_interval, lognormal_interval


@pytest.mark.parametrize("hits", [0, 1, 7, 20])
def test_the_binomial_interval_is_exact(hits):
    expected = stats.binomtest(hits, 20).proportion_ci()
    assert tuple(map(float, binomial_interval(hits, 20))) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("cov", [0.01, 0.5, 3])
def test_the_lognormal_interval_holds_whichever_is_the_mean(cov):
    spread = math.sqrt(math.log1p(cov**2))
    ratios = np.array(stats.lognorm(spread, scale=math.exp(-(spread**2) / 2)).interval(0.95))
    ends = [*ratios, *(1 / ratios)]
    assert lognormal_interval(1.0, cov, math.inf) == pytest.approx((min(ends), max(ends)))


def test_an_estimate_of_zero_with_no_accuracy_is_a_number():
    assert lognormal_interval(0.0, math.inf) == (0.0, 0.0)
