"""Each distribution, as a job states it, against SciPy's and against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from bss_hpc.core.errors import JobError
from tests.job.build import space_of

NATIVE = [
    ("normal", {"mu": 2, "sigma": 3}, stats.norm(2, 3)),
    ("lognormal", {"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=math.e)),
    ("lognormal", {"median": 4, "sigma": 0.5, "location": -1}, stats.lognorm(0.5, -1, 4)),
    ("uniform", {"lower": 0, "upper": 30}, stats.uniform(0, 30)),
    ("log-uniform", {"lower": 1e-3, "upper": 10}, stats.loguniform(1e-3, 10)),
    ("exponential", {"mean": 2}, stats.expon(scale=2)),
    ("exponential", {"rate": 4, "location": 1}, stats.expon(1, 0.25)),
    ("gumbel", {"location": 20, "scale": 4}, stats.gumbel_r(20, 4)),
    ("gumbel-min", {"location": 20, "scale": 4}, stats.gumbel_l(20, 4)),
    ("weibull", {"shape": 1.7, "scale": 8}, stats.weibull_min(1.7, scale=8)),
    ("frechet", {"shape": 3, "scale": 2}, stats.invweibull(3, scale=2)),
    ("gamma", {"shape": 2.5, "rate": 2}, stats.gamma(2.5, scale=0.5)),
    ("beta", {"alpha": 2, "beta": 30, "upper": 7}, stats.beta(2, 30, 0, 7)),
    ("triangular", {"lower": 0, "mode": 1, "upper": 4}, stats.triang(0.25, 0, 4)),
    ("triangular", {"lower": 0, "mode": 0, "upper": 4}, stats.triang(0, 0, 4)),
    ("student", {"df": 4, "location": 1, "scale": 2}, stats.t(4, 1, 2)),
    ("rayleigh", {"scale": 3}, stats.rayleigh(scale=3)),
    ("scipy.stats.pareto", {"b": 2.5}, stats.pareto(2.5)),
    ("genextreme", {"c": -0.1, "loc": 5}, stats.genextreme(-0.1, 5)),
]
TAILS = np.array([0.4, 1e-3, 1e-8, 1e-15, 1e-30])
NORMALS = special.ndtri(TAILS)


def values_at(normals, distribution, **parameters):
    return space_of(x={"distribution": distribution, **parameters}).to_physical(normals[:, None])[
        :, 0
    ]


@pytest.mark.parametrize(("name", "parameters", "law"), NATIVE, ids=[row[0] for row in NATIVE])
def test_both_tails_are_exact_in_both_directions(name, parameters, law):
    space = space_of(x={"distribution": name, **parameters})
    for normals, tail, bound in zip(
        (NORMALS, -NORMALS), (law.cdf, law.sf), law.support(), strict=True
    ):
        values = space.to_physical(normals[:, None])
        # Next to a bound other than 0, a float cannot tell the values apart.
        apart = ~np.isclose(values[:, 0], bound, rtol=1e-6, atol=0)
        assert apart[:2].all() and (apart.all() or 0 < abs(bound) < math.inf)
        np.testing.assert_allclose(tail(values[apart, 0]), TAILS[apart], rtol=1e-7)
        np.testing.assert_allclose(
            space.to_standard(values[apart])[:, 0], normals[apart], rtol=1e-8
        )


@pytest.mark.parametrize("spread", [{"std": 0.6}, {"cov": 0.2}])
@pytest.mark.parametrize(
    ("name", "more"),
    [
        *((name, {}) for name in ("normal", "lognormal", "uniform", "gumbel", "gumbel-min")),
        *((name, {}) for name in ("weibull", "frechet", "gamma", "logistic")),
        *((name, {"location": 1}) for name in ("lognormal", "weibull", "frechet", "gamma")),
        ("beta", {"lower": 1, "upper": 9}),
        ("student", {"df": 7}),
    ],
)
def test_moments_are_those_of_the_variable_itself(name, more, spread):
    normals = np.linspace(-14, 14, 1401)
    weights = stats.norm.pdf(normals) * 0.02
    values = values_at(normals, name, mean=3, **spread, **more)
    assert weights @ values == pytest.approx(3, rel=1e-8)
    assert weights @ (values - 3) ** 2 == pytest.approx(0.36, rel=1e-7)


def test_gumbel_is_for_maxima():
    low, high = values_at(np.array([-4.0, 4.0]), "gumbel", mean=0, std=1)
    assert high > -2 * low > 0


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("foldnorm", {"c": 1}),
        ("maxwell", {}),
        ("rice", {"b": 1}),
        ("fisk", {"c": 3}),
        ("mielke", {"k": 2, "s": 3}),
        ("f", {"dfn": 5, "dfd": 9}),
        ("exponnorm", {"K": 1.5}),
        ("alpha", {"a": 3}),
        ("genlogistic", {"c": 2}),
        ("jf_skew_t", {"a": 8, "b": 4}),
    ],
)
def test_a_far_upper_tail_matches_the_integral_of_the_density(name, parameters):
    """Several of these have no survival function of their own in SciPy, only 1 - cdf."""
    law = getattr(stats, name)(**parameters)
    for value, tail in zip(values_at(-NORMALS[1:], name, **parameters), TAILS[1:], strict=True):

        def density(t, value=value, tail=tail):
            return law.pdf(value * math.exp(t)) * value * math.exp(t) / tail

        assert integrate.quad(density, 0, 30, points=[0.1, 1, 5])[0] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, math.inf), (-1, 2), (9, math.inf), (-math.inf, 0)]
)
def test_a_truncated_normal(lower, upper):
    normals = np.linspace(-4, 4, 17)
    values = values_at(normals, "normal", mean=0, std=1, lower=lower, upper=upper)
    np.testing.assert_allclose(
        values, stats.truncnorm(lower, upper).ppf(special.ndtr(normals)), rtol=1e-8
    )


def test_truncation_keeps_both_far_tails():
    space = space_of(x={"distribution": "normal", "mean": 0, "std": 1, "lower": 0})
    normals = np.concatenate([NORMALS, -NORMALS])[:, None]
    values = space.to_physical(normals)
    np.testing.assert_allclose(special.erf(values[:5, 0] / math.sqrt(2)), TAILS, rtol=1e-8)
    np.testing.assert_allclose(special.erfc(values[5:, 0] / math.sqrt(2)), TAILS, rtol=1e-8)
    np.testing.assert_allclose(space.to_standard(values), normals, rtol=1e-8)


@pytest.mark.parametrize(("name", "parameters", "law"), NATIVE, ids=[row[0] for row in NATIVE])
def test_any_distribution_can_be_truncated(name, parameters, law):
    lower, upper = law.ppf([0.2, 0.9])
    normals = np.linspace(-9, 9, 37)
    values = values_at(normals, name, **parameters, truncate_lower=lower, truncate_upper=upper)
    np.testing.assert_allclose((law.cdf(values) - 0.2) / 0.7, special.ndtr(normals), atol=1e-10)
    assert lower <= values[0] and np.all(np.diff(values) >= 0) and values[-1] <= upper


@pytest.mark.parametrize(
    ("lower", "upper"), [(3, 4), (-math.inf, 4), (96, 97), (140, math.inf), (3, 3.001)]
)
@pytest.mark.parametrize("name", ["normal", "lognormal", "scipy.norm"])
def test_a_normal_cut_far_in_its_tail(name, lower, upper):
    keys = ("location", "scale") if "." in name else ("mu", "sigma")
    there, back = (np.exp, np.log) if name == "lognormal" else (np.asarray, np.asarray)
    cut = {"lower": float(there(lower)), "upper": float(there(upper))}
    space = space_of(x={"distribution": name, keys[0]: 50, keys[1]: 1, **cut})
    normals, law = np.linspace(-4.5, 4.5, 19), stats.truncnorm(lower - 50, upper - 50, 50)
    values = space.to_physical(normals[:, None])
    np.testing.assert_allclose(law.cdf(back(values[:, 0])), special.ndtr(normals), rtol=1e-5)
    np.testing.assert_allclose(law.sf(back(values[:, 0])), special.ndtr(-normals), rtol=1e-5)
    np.testing.assert_allclose(space.to_standard(values)[:, 0], normals, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "log_tail"),
    [
        ("exponential", {"rate": 1, "lower": 900}, lambda x: -x),
        ("gumbel", {"location": 0, "scale": 1, "lower": 900}, lambda x: -x),
        ("gumbel", {"location": 0, "scale": 1, "upper": -7}, lambda x: -np.exp(-x)),
        ("gumbel-min", {"location": 0, "scale": 1, "upper": -900}, lambda x: x),
        ("weibull", {"shape": 2, "scale": 1, "lower": 40}, lambda x: -x * x),
        ("gamma", {"shape": 2, "scale": 1, "lower": 900}, lambda x: np.log1p(x) - x),
        ("gamma", {"shape": 50, "scale": 1, "upper": 1e-9}, lambda x: 50 * np.log(x)),
        ("fisk", {"c": 3, "lower": 1e16}, lambda x: -3 * np.log(x)),
    ],
)
def test_any_family_cut_far_in_a_tail_keeps_that_tail(name, parameters, log_tail):
    side, bound = (1, parameters["lower"]) if "lower" in parameters else (-1, parameters["upper"])
    normals = np.linspace(-2, 11.4, 15)
    values = values_at(side * normals, name, **parameters)
    np.testing.assert_allclose(
        log_tail(values) - log_tail(bound), special.log_ndtr(-normals), rtol=1e-6
    )


def test_a_discrete_input_cut_far_in_its_tail():
    masses = np.array([1, 2000 / 4, 2000**2 / 20])
    steps = special.ndtri(np.cumsum(masses)[:2] / masses.sum())
    for shift, counts in (-1e-6, [3, 4]), (1e-6, [4, 5]):
        assert values_at(steps + shift, "poisson", mu=2000, lower=2.5, upper=5).tolist() == counts


def test_a_bound_outside_the_support_changes_nothing():
    plain = values_at(NORMALS, "lognormal", mean=1, cov=0.3)
    np.testing.assert_allclose(values_at(NORMALS, "lognormal", mean=1, cov=0.3, lower=-5), plain)


def test_a_discrete_input_keeps_its_far_tail():
    counts = np.arange(40)
    steps = -special.ndtri(stats.poisson(3).sf(counts))
    assert stats.poisson(3).sf(counts[-1]) < 1e-29
    np.testing.assert_array_equal(values_at(steps - 1e-6, "poisson", mu=3), counts)
    np.testing.assert_array_equal(values_at(steps + 1e-6, "poisson", mu=3), counts + 1)


def test_constants_take_no_dimension_and_keep_their_place():
    normal = {"distribution": "normal", "mean": 1, "std": 2}
    space = space_of(a=7, b=normal, c={"distribution": "constant", "value": -1})
    assert (space.dimension, space.random_names) == (1, ("b",))
    assert space.to_physical(np.array([[2.0]])).tolist() == [[7, 5, -1]]


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "weibull", "gamma", "uniform"])
@pytest.mark.parametrize("unit", [2e11, 1e-9])
def test_units_do_not_matter(name, unit):
    plain = values_at(NORMALS, name, mean=1, cov=0.05)
    np.testing.assert_allclose(
        values_at(NORMALS, name, mean=unit, cov=0.05) / unit, plain, rtol=1e-11
    )


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("normal", {"mean": 1, "std": 0}, "std must be above 0"),
        ("normal", {"mean": 0, "cov": 0.1}, "give std"),
        ("normal", {"mean": 1, "std": 1, "cov": 1}, "not both"),
        ("normal", {"mean": 1}, r"needs mean and std \(or cov\)"),
        ("normal", {"mean": 1, "sigma": 1}, "or mu and sigma"),
        ("normal", {"mean": 1e30, "std": 1}, "too close together"),
        ("normal", {"mean": 0, "std": 1, "lower": 2, "upper": 1}, "must be below upper"),
        ("gamma", {"shape": 2, "scale": 1, "upper": -1}, "no probability"),
        ("beta", {"alpha": 2, "beta": 2, "truncate_lower": 3}, "no probability"),
        ("lognormal", {"mean": -1, "std": 1}, "mean must be above 0"),
        ("lognormal", {"mu": 1000, "sigma": 1}, "too large"),
        ("uniform", {"lower": 0, "upper": 1, "truncate_lower": 2}, "no probability"),
        ("log-uniform", {"lower": 0, "upper": 1}, "lower must be above 0"),
        ("beta", {"mean": 0.5, "std": 0.6}, "std must be below 0.5"),
        ("triangular", {"lower": 0, "mode": 2, "upper": 1}, "mode must lie"),
        ("student", {"df": 2, "mean": 0, "std": 1}, "df above 2"),
        ("cauchy", {"mean": 0, "std": 1}, "no finite std"),
        ("pareto", {"b": -1}, "does not allow"),
        ("lognormall", {"mean": 1, "std": 1}, "did you mean 'lognormal'"),
        ("raleigh", {}, "did you mean 'rayleigh'"),
    ],
)
def test_what_is_no_distribution_is_refused(name, parameters, message):
    with pytest.raises(JobError, match=f"inputs.x: .*{message}"):
        values_at(NORMALS, name, **parameters)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("genextreme", {"shape": 0.1}, "by 'c' .*reverse of the usual ξ"),
        ("genextreme", {"xi": 0.1}, "by 'c' .*reverse of the usual ξ"),
        ("genextreme", {"scale": 1}, "needs c.*reverse of the usual ξ"),
        ("genpareto", {"shape": 0.1}, "by 'c' .*with its sign"),
        ("lognorm", {"sigma": 0.1}, "by 's' .*of the logarithm"),
        ("burr", {"shape": 1}, "by 'c' and 'd'"),
        ("lognormal", {"mean": 1, "sigma": 1}, "mu and sigma are of the logarithm"),
        ("normal", {"mean": 1, "variance": 4}, "square root"),
        ("normal", {"median": 1, "std": 4}, "choose from"),
        ("normal", {"mean": 1, "std": 4, "min": 0}, "did you mean 'lower'"),
        ("gumbel", {"location": 1, "shape": 4}, "choose from"),
        ("gev", {}, "did you mean 'genextreme'"),
        ("loglogistic", {}, "did you mean 'fisk'"),
        *(
            (name, {}, "choose from")
            for name in ("logitnormal", "loggumbel", "zeta", "log10normal")
        ),
    ],
)
def test_no_hint_changes_a_meaning(name, parameters, message):
    with pytest.raises(JobError, match=message) as error:
        values_at(NORMALS, name, **parameters)
    assert ("did you mean" in str(error.value)) == ("did you mean" in message)
