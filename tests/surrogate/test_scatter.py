"""The model of scatter, on outputs whose median, size and law are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from bss_hpc.core.problem import Problem
from bss_hpc.integration.counting import Count
from bss_hpc.surrogate.scatter.law import KNOTS, SplineLaw
from bss_hpc.surrogate.scatter.model import fit_scatter
from bss_hpc.surrogate.scatter.outliers import Outliers
from support import random_loads
from tests.tolerances import assert_unbiased, assert_usually, assert_within


def test_the_laws_gradients_are_those_of_its_density():
    coefficients = -0.3 * np.abs(KNOTS) + 0.1 * np.sin(KNOTS)
    law, residuals, step = SplineLaw(coefficients), np.array([-2.1, -0.3, 0.8, 5.0]), 0.03

    def log_density(change):
        moved = SplineLaw(coefficients + change[2:])
        return moved.log_density((residuals - change[0]) / np.exp(change[1])) - change[1]

    changes = step * np.eye(2 + len(KNOTS))
    slopes = [(log_density(each) - log_density(-each)) / (2 * step) for each in changes]
    assert law.gradients(residuals) == pytest.approx(np.transpose(slopes), abs=0.02)


@pytest.mark.parametrize("law", [stats.gumbel_r(), stats.t(4)], ids=["skewed", "heavy"])
def test_a_scatter_that_grows_is_learnt_and_its_far_tail_stays_uncertain(law):
    rng = np.random.default_rng(0)
    points = 1.5 * rng.standard_normal((1500, 2))
    outputs = points[:, 0] + np.exp(0.3 * points[:, 1]) * law.rvs(len(points), rng)
    model = fit_scatter(Problem(dimension=2), points, outputs, rng)

    def margins(b, tail):
        threshold = 1 + np.exp(0.3 * b) * law.isf(tail)
        return model.margins(np.array([[1.0, b]]), threshold, len(model.weights))[:, 0]

    for b in -1.5, 1.5:
        found = margins(b, 0.02)
        assert_within(found[0], stats.norm.ppf(0.02), found.std())
        assert found.std() < 0.2
    assert margins(0.0, 1e-6).std() > 4 * margins(0.0, 0.02).std()


def test_a_law_with_outliers_is_the_mixture_of_its_two_parts():
    residuals = np.array([-3.0, 0.5, 3.0, 20.0])
    law = SplineLaw(np.zeros(len(KNOTS))).mixed_with(Outliers(share=0.02, width=3, positive=0.5))
    mixture = 0.98 * stats.norm.sf(residuals) + 0.02 * stats.logistic.sf(residuals / 3)
    assert ndtr(-law.scores(residuals)) == pytest.approx(mixture, rel=0.01)


def far_margins(scatter, rng, reach):
    """Return the possible models' margins for a scatter beyond `reach`, at a typical point."""
    points = 1.5 * rng.standard_normal((len(scatter), 2))
    model = fit_scatter(Problem(dimension=2), points, points[:, 0] + scatter, rng)
    return model.margins(np.zeros((1, 2)), reach, len(model.weights))[:, 0]


@pytest.mark.parametrize("kind", [(0.01, 4), (0.005, 10, True), (0.05, 3)], ids=str)
def test_outliers_are_in_the_tail(kind):
    rng, law = np.random.default_rng(0), random_loads.Outliers(*kind)
    scatter = law.isf((rng.permutation(1000) + 0.5) / 1000)
    found = far_margins(scatter, rng, 7.0)
    assert_within(np.median(found), stats.norm.ppf(law.sf(7.0)), found.std())
    assert found.std() < 0.6  # Without outliers the margin would be -7, and not about -3.


@pytest.mark.parametrize(
    ("calls", "outlier", "is_possible"), [(200, 0, True), (1500, 0, False), (600, -6, True)]
)
def test_outliers_are_possible_until_many_calls_have_shown_none(calls, outlier, is_possible):
    rng = np.random.default_rng(0)
    scatter = stats.norm.isf((rng.permutation(calls) + 0.5) / calls)
    highest = np.quantile(far_margins(np.r_[scatter, outlier], rng, 7.0), 0.975)
    assert (highest > -4) == is_possible


def test_a_count_is_unbiased_and_knows_its_error():
    rng, truth, estimates, covers = np.random.default_rng(0), ndtr(-3 / np.hypot(1, 0.5)), [], []
    for _ in range(300):
        points = 2 + rng.standard_normal(400)
        outputs = points + 0.5 * rng.standard_normal(400)
        count = Count(outputs, np.exp(2 - 2 * points), np.full(400, 1 / 400))
        estimates.append(count.mean(outputs > 3))
        error = estimates[-1] * max(map(count.cov, [outputs > 3, ndtr((points - 3) / 0.5)]))
        covers.append(abs(estimates[-1] - truth) < 1.96 * error)
        assert error < truth
    assert_unbiased(estimates, truth)
    assert_usually(covers)
