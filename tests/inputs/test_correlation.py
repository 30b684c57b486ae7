import math
import re

import numpy as np
import pytest
from scipy import special, stats

from bss_hpc.core.errors import JobError
from tests.job.build import NORMAL, space_of

GUMBEL = {"distribution": "gumbel", "mean": 20, "std": 4}
UNIFORM = {"distribution": "uniform", "lower": 0, "upper": 1}


def lognormal(cov):
    return {"distribution": "lognormal", "mean": 1, "cov": cov}


def pair(first, second, value, kind="pearson"):
    return space_of({"kind": kind, "pairs": [["a", "b", value]]}, a=first, b=second)


def stated_range(error):
    return [
        float(end) for end in re.search(r"between (\S+) and ([-\d.]+)", str(error.value)).groups()
    ]


@pytest.mark.parametrize(("a", "b", "value"), [(0.1, 0.3, 0.6), (1, 2, -0.2), (3, 3, 0.95)])
def test_correlated_lognormals_match_their_closed_form(a, b, value):
    """log(XY) is normal, with the covariance log(1 + ρ a b) between its terms."""
    variances = np.log1p([a * a, b * b])
    std = math.sqrt(variances.sum() + 2 * math.log1p(value * a * b))
    space = pair(lognormal(a), lognormal(b), value)
    centre, *moved = np.log(space.to_physical(np.array([[0, 0], [1, 0], [0, 1]])).prod(axis=1))
    assert centre == pytest.approx(-variances.sum() / 2)
    assert np.linalg.norm(moved - centre) == pytest.approx(std, rel=1e-9)


def test_uniforms_match_their_closed_form():
    assert pair(UNIFORM, UNIFORM, 0.5).factor[1, 0] == pytest.approx(2 * math.sin(math.pi / 12))


@pytest.mark.parametrize(
    "other",
    [
        {"distribution": "exponential", "mean": 1},
        {"distribution": "weibull", "shape": 0.8, "scale": 1},
        {"distribution": "triangular", "lower": 0, "mode": 1, "upper": 5},
        {"distribution": "normal", "mean": 0, "std": 1, "lower": 0},
    ],
)
def test_pearson_is_reached_by_quadrature(other):
    nodes, weights = special.roots_hermitenorm(80)
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    values = pair(GUMBEL, other, -0.55).to_physical(points)
    covariance = np.cov(values.T, aweights=np.outer(weights, weights).ravel(), ddof=0)
    assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) == pytest.approx(-0.55, abs=1e-4)


def test_spearman_is_reached_by_a_sample():
    count = 100_000
    points = np.random.default_rng(1).standard_normal((count, 2))
    values = pair(GUMBEL, {"distribution": "cauchy"}, 0.6, "spearman").to_physical(points)
    standard_error = (1 - 0.6**2) * 1.1 / math.sqrt(count)
    assert stats.spearmanr(values).statistic == pytest.approx(0.6, abs=3 * standard_error)


def test_the_map_is_inverted_and_does_not_depend_on_the_batch():
    pairs = [["d", "a", 0.4], ["a", "c", -0.3]]
    space = space_of({"pairs": pairs}, a=GUMBEL, b=5, c=lognormal(0.5), d=UNIFORM)
    points = np.random.default_rng(2).standard_normal((50, 3))
    values = space.to_physical(points)
    np.testing.assert_allclose(space.to_standard(values), points, atol=1e-10)
    np.testing.assert_array_equal([space.to_physical(p[None])[0] for p in points], values)


def test_a_value_out_of_reach_is_refused_with_the_range():
    with pytest.raises(JobError, match=r"a and b: .*cannot reach") as error:
        pair(lognormal(1), lognormal(2), -0.5)
    product = math.sqrt(math.log(2) * math.log(5))
    assert stated_range(error) == pytest.approx(np.expm1([-product, product]) / 2, abs=1e-4)


def test_an_indefinite_matrix_is_refused_with_a_pair_and_its_range():
    pairs = [["a", "b", 0.9], ["a", "c", 0.9], ["b", "c", -0.5], ["d", "e", 0.2]]
    with pytest.raises(JobError, match=r"not positive definite.* b and c") as error:
        space_of({"pairs": pairs}, **dict.fromkeys("abcde", NORMAL))
    assert stated_range(error) == pytest.approx([0.81 - 0.19, 1])


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([["load", "wnd", 0.3]], "did you mean 'wind'"),
        ([["load", "load", 0.3]], "two different inputs"),
        ([["load", "wind", 1]], "strictly between -1 and 1"),
        ([["load", "wind", 0.3], ["wind", "load", 0.4]], "given twice"),
        ([["load", "wind", 0, 3]], "decimal comma"),
        ([["load", "fixed", 0.3]], "is a constant"),
        ([["load", "count", 0.3]], "discrete"),
        ([["load", "wild", 0.3]], "spearman"),
    ],
)
def test_bad_pairs(pairs, message):
    others = {"count": {"distribution": "poisson", "mu": 2}, "wild": {"distribution": "cauchy"}}
    with pytest.raises(JobError, match=message):
        space_of({"pairs": pairs}, load=NORMAL, wind=GUMBEL, fixed=1, **others)
