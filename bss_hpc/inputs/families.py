"""The named distributions: the ways to state each one, and the marginal that a statement gives.

A statement that describes no distribution raises ValueError, with the reason and the fix. The same
builders serve a conditional input, whose parameters are arrays with a value for each point.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array, unpack
from bss_hpc.inputs.marginals import (
    ONLY_CONSTANTS,
    Constant,
    Discrete,
    Exponential,
    Exponentiated,
    Gumbel,
    Marginal,
    Normal,
    Triangular,
    Uniform,
    rare_outermost,
    special,
)
from bss_hpc.inputs.quadrature import moments_of
from bss_hpc.inputs.seeds import Seed
from bss_hpc.inputs.truncated import PointwiseTruncated, truncate

# The values are numbers, except for the keys in LISTS and a packed `table`.
Parameters = Mapping[str, Any]

SCIPY = "scipy."
TABULATED = "tabulated"  # the distribution of an object that has no name here
MOMENTS = ("mean", "std")
BOUNDS = ("lower", "upper")
LISTS = ("values", "weights")
POSITIVE = ("std", "cov", "sigma", "scale", "shape", "rate", "df", "median")
ORDER = "lower ({:g}) must be below upper ({:g})"


@dataclass(frozen=True)
class Family:
    """A family of distributions: how to build its marginal, and which parameters state it."""

    build: Callable[[Parameters], Marginal]
    forms: list[tuple[str, ...]]  # the alternative sets of parameters; `cov` may replace `std`
    optional: tuple[str, ...] = ()

    @property
    def bounded(self) -> bool:
        """Return whether `lower` and `upper` are the family's own parameters, not a truncation."""
        return "lower" in self.forms[0] + self.optional


class OutOfRange(ValueError):
    """Parameters that are arrays are impossible at some points. `allowed` marks the others."""

    def __init__(self, allowed: Array) -> None:
        super().__init__("a parameter is out of its range")
        self.allowed = allowed


def _require(condition: Any, message: str, *numbers: Any) -> None:
    """Raise ValueError unless the condition holds. The `numbers` fill the message's braces."""
    if np.all(condition):
        return
    raise OutOfRange(condition) if np.ndim(condition) else ValueError(message.format(*numbers))


def _library(value: Any) -> Any:
    """Return NumPy for an array, and `math` for a number, whose last bits stored runs rely on."""
    return np if np.ndim(value) else math


def _log(value: Any) -> Any:
    return _library(value).log(value)


def _log_moment_ratio(std: Any, mean: Any) -> Any:
    """Return ln(E[X²] / E[X]²)."""
    square = (std / mean) ** 2
    return _library(square).log1p(square)


def _from_scipy(name: str, parameters: Parameters) -> Marginal:
    from bss_hpc.inputs.from_scipy import scipy_marginal

    return scipy_marginal(name, parameters)


def _tabulated(p: Parameters) -> Marginal:
    """Return the marginal of a table, shifted and stretched to any stated `mean` and `std`."""
    from bss_hpc.inputs.tabulated import Tabulated

    scores, values = unpack(p["table"]).reshape(2, -1)
    if "mean" in p:
        own = moments_of(Tabulated(np.array([scores, values])))
        values = p["mean"] + p["std"] / own["std"] * (values - own["mean"])
    # Next to a bound, rounding can make several values equal. Only the first is kept.
    rising = np.diff(values, prepend=-np.inf) > 0
    return Tabulated(np.array([scores, values])[:, rising])


def _shifted_mean(p: Parameters) -> float:
    """Return the mean measured from `location`, which it must exceed."""
    location = p.get("location", 0.0)
    _require(p["mean"] > location, "mean must be above {:g}, where the values begin", location)
    return p["mean"] - location


def _scale(p: Parameters) -> float:
    return p["scale"] if "scale" in p else 1 / p["rate"]


def _normal(p: Parameters) -> Marginal:
    return Normal(p["mean"], p["std"]) if "mean" in p else Normal(p["mu"], p["sigma"])


def _lognormal(p: Parameters) -> Marginal:
    if "mean" in p:
        variance = _log_moment_ratio(p["std"], _shifted_mean(p))
        logarithm = Normal(_log(_shifted_mean(p)) - variance / 2, np.sqrt(variance))
    else:
        logarithm = Normal(p["mu"] if "mu" in p else _log(p["median"]), p["sigma"])
    return Exponentiated(logarithm, p.get("location", 0.0))


def _uniform(p: Parameters) -> Marginal:
    if "mean" in p:
        return Uniform(p["mean"] - math.sqrt(3) * p["std"], p["mean"] + math.sqrt(3) * p["std"])
    return Uniform(p["lower"], p["upper"])


def _log_uniform(p: Parameters) -> Marginal:
    _require(p["lower"] > 0, "lower must be above 0")
    return Exponentiated(Uniform(_log(p["lower"]), _log(p["upper"])))


def _exponential(p: Parameters) -> Marginal:
    return Exponential(p.get("location", 0.0), _shifted_mean(p) if "mean" in p else _scale(p))


def _gumbel(p: Parameters, sign: float) -> Marginal:
    if "mean" not in p:
        return Gumbel(p["location"], p["scale"], sign)
    scale = p["std"] * math.sqrt(6) / math.pi
    return Gumbel(p["mean"] - sign * np.euler_gamma * scale, scale, sign)


def _extreme(p: Parameters, sign: float) -> Marginal:
    """Return a Fréchet marginal if `sign` is 1, or a Weibull one if it is -1.

    A stated mean and std are converted by E[Xʳ] = scaleʳ Γ(1 - sign r / shape).
    """
    if "mean" not in p:
        spread, log_scale = 1 / p["shape"], _log(p["scale"])
    else:
        from scipy.optimize import brentq, elementwise

        gammaln, mean = special().gammaln, _shifted_mean(p)
        target = _log_moment_ratio(p["std"], mean)

        def excess(spread: Any, target: Any = target) -> Any:
            return gammaln(1 - 2 * sign * spread) - 2 * gammaln(1 - sign * spread) - target

        least, most = 1e-6, 0.5 - 1e-12 if sign > 0 else 20.0
        has_root = (excess(least) < 0) & (excess(most) > 0)
        _require(has_root, "no shape gives this std; give shape and scale")
        if np.ndim(target):
            spread = elementwise.find_root(excess, (least, most), args=(target,)).x
        else:
            spread = brentq(excess, least, most, xtol=1e-18)
        log_scale = _log(mean) - gammaln(1 - sign * spread)
    return Exponentiated(Gumbel(log_scale, spread, sign), p.get("location", 0.0))


def _gamma(p: Parameters) -> Marginal:
    if "mean" in p:
        shape, scale = (_shifted_mean(p) / p["std"]) ** 2, p["std"] ** 2 / _shifted_mean(p)
    else:
        shape, scale = p["shape"], _scale(p)
    return _from_scipy("gamma", {"a": shape, "location": p.get("location", 0.0), "scale": scale})


def _beta(p: Parameters) -> Marginal:
    lower, upper = p.get("lower", 0.0), p.get("upper", 1.0)
    _require(lower < upper, ORDER, lower, upper)
    if "mean" in p:
        is_inside = (lower < p["mean"]) & (p["mean"] < upper)
        _require(is_inside, "mean must lie between {:g} and {:g}", lower, upper)
        most = np.sqrt((p["mean"] - lower) * (upper - p["mean"]))
        _require(p["std"] < most, "with this mean and these bounds, std must be below {:g}", most)
        total = ((most / p["std"]) ** 2 - 1) / (upper - lower)
        a, b = total * (p["mean"] - lower), total * (upper - p["mean"])
    else:
        a, b = p["alpha"], p["beta"]
        _require((a > 0) & (b > 0), "alpha and beta must be above 0")
    return _from_scipy("beta", {"a": a, "b": b, "location": lower, "scale": upper - lower})


def _triangular(p: Parameters) -> Marginal:
    is_inside = (p["lower"] <= p["mode"]) & (p["mode"] <= p["upper"])
    _require(is_inside, "mode must lie between lower and upper")
    return Triangular(p["lower"], p["mode"], p["upper"])


def _student(p: Parameters) -> Marginal:
    _require("std" not in p or p["df"] > 2, "a std needs df above 2; or give location and scale")
    return _from_scipy("t", p)


def _discrete(p: Parameters) -> Marginal:
    """Return a discrete marginal. Without weights the values are a sample, and may repeat."""
    values = np.array(p["values"], float) + 0.0
    weights = np.array(p.get("weights", np.ones(len(values))), float)
    _require(
        len(weights) == len(values),
        f"values has {len(values)} numbers and weights has {len(weights)}; give a weight for each",
    )
    states, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    _require(len(states) > 1, "it needs at least two different values; or give a constant")
    _require(
        "weights" not in p or counts.max() == 1,
        f"the value {states[counts.argmax()]:g} is given twice; add up its weights",
    )
    _require(weights.min() >= 0, f"a weight cannot be negative, as {weights.min():g} is")
    _require(
        int(np.sum(weights > 0)) > 1, "at least two weights must be above 0; or give a constant"
    )
    masses = np.bincount(places, weights / weights.max())
    return rare_outermost(states[masses > 0], masses[masses > 0])


FAMILIES = {
    "normal": Family(_normal, [MOMENTS, ("mu", "sigma")]),
    "lognormal": Family(_lognormal, [MOMENTS, ("mu", "sigma"), ("median", "sigma")], ("location",)),
    "uniform": Family(_uniform, [BOUNDS, MOMENTS]),
    "log-uniform": Family(_log_uniform, [BOUNDS]),
    "exponential": Family(_exponential, [("mean",), ("rate",), ("scale",)], ("location",)),
    "gumbel": Family(lambda p: _gumbel(p, 1.0), [MOMENTS, ("location", "scale")]),
    "gumbel-min": Family(lambda p: _gumbel(p, -1.0), [MOMENTS, ("location", "scale")]),
    "weibull": Family(lambda p: _extreme(p, -1.0), [MOMENTS, ("shape", "scale")], ("location",)),
    "frechet": Family(lambda p: _extreme(p, 1.0), [MOMENTS, ("shape", "scale")], ("location",)),
    "gamma": Family(_gamma, [MOMENTS, ("shape", "scale"), ("shape", "rate")], ("location",)),
    "beta": Family(_beta, [MOMENTS, ("alpha", "beta")], BOUNDS),
    "triangular": Family(_triangular, [("lower", "mode", "upper")]),
    "student": Family(_student, [("df", *MOMENTS), ("df", "location", "scale"), ("df",)]),
    "discrete": Family(_discrete, [("values",)], ("weights",)),
    "seed": Family(lambda _: Seed(), [()]),
    "constant": Family(lambda p: Constant(p["value"]), [("value",)]),
}


def family_of(distribution: str) -> Family:
    """Return the family of a key of FAMILIES, of TABULATED, or of a name like "scipy.gamma"."""
    if distribution == TABULATED:
        return Family(_tabulated, [("table",), ("table", *MOMENTS)])
    if distribution in FAMILIES:
        return FAMILIES[distribution]
    from bss_hpc.inputs.from_scipy import scipy_forms

    name = distribution.removeprefix(SCIPY)
    return Family(lambda p: _from_scipy(name, p), *scipy_forms(name))


def build_marginal(distribution: str, parameters: Parameters) -> Marginal:
    """Return the marginal that these parameters state, or raise ValueError.

    They are one of the family's forms, with `truncate_lower` and `truncate_upper` if wanted.
    """
    p, lower, upper = _checked(parameters)
    with np.errstate(all="ignore"):
        try:
            marginal = family_of(distribution).build(p)
        except ArithmeticError:
            raise ValueError("the parameters are too large or too small to compute with") from None
        if isinstance(marginal, Constant | Seed):
            return marginal
        if isinstance(marginal, Discrete):
            kept = (lower <= marginal.values) & (marginal.values <= upper)
            return Discrete(marginal.values[kept], marginal.masses[kept])
        if math.isfinite(lower) or math.isfinite(upper):
            marginal = truncate(marginal, lower, upper)
        low, high = marginal.from_normal(np.array([-5.0, 5.0]))
    _require(
        -math.inf < low < high < math.inf,
        "the values are too large, or too close together, to compute with; check the parameters",
    )
    return marginal


def build_pointwise(distribution: str, parameters: Parameters) -> Marginal:
    """Return a marginal that maps each of n numbers by its own parameters, some of which are (n,).

    Raise OutOfRange if they are impossible at some points.
    """
    p, lower, upper = _checked(parameters)
    marginal = family_of(distribution).build(p)
    if isinstance(marginal, Discrete):
        raise ValueError(ONLY_CONSTANTS)
    is_cut = np.isfinite(lower).any() or np.isfinite(upper).any()
    return PointwiseTruncated(marginal, lower, upper) if is_cut else marginal


def _checked(parameters: Parameters) -> tuple[dict[str, Any], Any, Any]:
    """Return the parameters with `std` for `cov`, and the bounds of the truncation."""
    p = dict(parameters)
    for key in POSITIVE:
        _require(p.get(key, 1.0) > 0, "{} must be above 0, not {:g}", key, p.get(key))
    if "cov" in p:
        _require(p["mean"] != 0, "cov means nothing when the mean is 0; give std")
        p["std"] = p.pop("cov") * abs(p["mean"])
    lower, upper = p.get("truncate_lower", -math.inf), p.get("truncate_upper", math.inf)
    for least, most in (lower, upper), (p.get("lower", -math.inf), p.get("upper", math.inf)):
        _require(least < most, ORDER, least, most)
    return p, lower, upper
