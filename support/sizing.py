"""The exact answers to the problems in `problems/sizing/`, worked out without the product.

Each model is written again here. One input, or one combination of inputs, is integrated in closed
form, and any others by the trapezoidal rule in standard normal space.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr, ndtri

Values = dict[str, float]

NODES = np.linspace(-9, 9, 361)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
# The share of each segment of the stepped beam in the tip's deflection, from the clamp outwards.
SEGMENTS = np.array([127, 91, 61, 37, 19, 7, 1])
WALLS = (4, 5, 6.3, 8, 10, 12.5)


def _log_moments(mean: float, cov: float) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithm of a lognormal variable."""
    variance = math.log1p(cov**2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _log_ratio(above: tuple[float, float], below: tuple[float, float]) -> tuple[float, float]:
    """Return `_log_moments` for the ratio of two lognormal variables, each as (mean, cov)."""
    (first, first_std), (second, second_std) = _log_moments(*above), _log_moments(*below)
    return first - second, math.hypot(first_std, second_std)


def _ratio_exceeds(level: float, above: tuple[float, float], below: tuple[float, float]) -> float:
    mean, std = _log_ratio(above, below)
    return float(ndtr((mean - math.log(level)) / std))


def _either(first: Any, second: Any) -> Any:
    """Return the probability that at least one of two independent events occurs."""
    return first + second - first * second


def _three_limits(d1: float, d2: float) -> list[float]:
    x1 = d1 + 0.3 * NODES
    first = ndtr((20 / np.maximum(x1**2, 1e-12) - d2) / 0.3)
    third = ndtr((d2 - (75 - x1**2) / 8) / 0.3)
    # The second limit fails inside an ellipse. Its axes, x1 + x2 and x1 - x2, are independent.
    std = 0.3 * math.sqrt(2)
    half = np.sqrt(np.maximum(30 - (d1 - d2 + std * NODES - 12) ** 2 / 4, 0))
    second = ndtr((5 + half - d1 - d2) / std) - ndtr((5 - half - d1 - d2) / std)
    return [float(WEIGHTS @ each) for each in (first, second, third)]


def _short_column(width: float, depth: float) -> list[float]:
    mean, std = _log_moments(5, 0.1)
    u, fy = NODES[:, None], np.exp(mean + std * NODES)
    capacity = width * depth**2 * fy / 4 * (1 - ((500 + 100 * u) / (width * depth * fy)) ** 2)
    given = ndtr((2000 + 400 * 0.5 * u - capacity) / (400 * math.sqrt(1 - 0.5**2)))
    return [float(WEIGHTS @ given @ WEIGHTS)]


def _two_way_beam(width: float, depth: float) -> list[float]:
    side, down = 500 + 100 * NODES[:, None], 1000 + 100 * NODES
    stress = 600 * down / (width * depth**2) + 600 * side / (width**2 * depth)
    least_modulus = 4e6 / (2.2535 * width * depth) * np.hypot(down / depth**2, side / width**2)
    given = _either(ndtr((stress - 4e4) / 2000), ndtr((least_modulus - 2.9e7) / 1.45e6))
    return [float(WEIGHTS @ given @ WEIGHTS)]


def _stepped_beam(**depths: float) -> list[float]:
    compliance = 2e5 * sum(share / depths[f"h{i}"] ** 3 for i, share in enumerate(SEGMENTS, 1))
    return [_ratio_exceeds(6 / compliance, (1000, 0.2), (2e5, 0.05))]


def _rolled_tube(diameter: float, wall: float) -> list[float]:
    modulus = math.pi * (diameter**4 - (diameter - 2 * wall) ** 4) / (32 * diameter)
    return [_ratio_exceeds(modulus, (4e7, 0.2), (355, 0.07))]


def _too_slender(width: float, depth: float) -> list[float]:
    return [_ratio_exceeds(width * depth, (1e5, 0.25), (355, 0.07))]


def _late_mode(depth: float, web: float) -> list[float]:
    return [float(_either(ndtr((10 - web * depth**2 / 2.5) / 1.5), ndtr(-4 * web)))]


MODELS: dict[str, Callable[..., list[float]]] = {
    "three-limits": _three_limits,
    "short-column": _short_column,
    "two-way-beam": _two_way_beam,
    "stepped-beam": _stepped_beam,
    "rolled-tube": _rolled_tube,
    "too-slender": _too_slender,
    "late-mode": _late_mode,
}
TARGETS = {
    "three-limits": [1.3499e-3] * 3,
    "short-column": [6.2097e-3],
    "two-way-beam": [1e-6],
    "stepped-beam": [1e-5],
    "rolled-tube": [1e-6],
    "too-slender": [1e-6],
    "late-mode": [1e-5],
}


def true_probabilities(name: str, values: Mapping[str, float]) -> list[float]:
    """Return the probability of each target at a design, in the order of the result's targets."""
    return MODELS[name](**values)


def over_target(name: str, values: Mapping[str, float]) -> float:
    """Return the largest ratio of a true probability to its target."""
    return float(np.max(np.divide(true_probabilities(name, values), TARGETS[name])))


def cost(name: str, values: Mapping[str, float]) -> float:
    """Return the cost of a design."""
    if name == "rolled-tube":
        return math.pi * values["wall"] * (values["diameter"] - values["wall"])
    is_sum = name in ("three-limits", "stepped-beam")
    return float(sum(values.values()) if is_sum else math.prod(values.values()))


def least_cost(name: str) -> float:
    """Return the cost of the exact optimum, which is infinite if no design meets the targets."""
    values = optimum(name)
    return cost(name, values) if over_target(name, values) < 1 + 1e-6 else math.inf


@cache
def optimum(name: str) -> Values:
    """Return the cheapest design that meets the targets, or the safest one if none does."""
    match name:
        case "three-limits":
            # Below d1 = 4 and d2 = 5 the third limit is far away, so a larger d2 is safer.
            return _cheapest(name, "d1", (3, 4), "d2", (2, 5))
        case "short-column":
            return _cheapest(name, "depth", (20, 25), "width", (5, 15))
        case "two-way-beam":
            return _cheapest(name, "width", (2.4, 4), "depth", (2, 6))
        case "late-mode":
            return _cheapest(name, "web", (1.067, 3), "depth", (3, 8))
        case "rolled-tube":
            designs = [_smallest(name, {"wall": wall}, "diameter", (120, 400)) for wall in WALLS]
            allowed = [each for each in designs if each["diameter"] <= 40 * each["wall"]]
            return min(allowed, key=lambda each: cost(name, each))
        case "stepped-beam":
            # By Lagrange's rule each depth is proportional to the fourth root of its share.
            mean, std = _log_ratio((1000, 0.2), (2e5, 0.05))
            compliance = 6 / math.exp(mean - std * ndtri(TARGETS[name][0]))
            roots = SEGMENTS**0.25
            depths = roots * (2e5 * roots.sum() / compliance) ** (1 / 3)
            return {f"h{i}": float(depth) for i, depth in enumerate(depths, 1)}
        case "too-slender":
            return {"width": 25, "depth": 30}
    raise KeyError(name)


def _smallest(name: str, fixed: Values, free: str, ends: tuple[float, float]) -> Values:
    """Return the design whose variable `free` is just large enough to meet the targets."""
    size = brentq(lambda x: over_target(name, fixed | {free: x}) - 1, *ends, xtol=1e-12)
    return fixed | {free: float(size)}


def _cheapest(
    name: str, outer: str, span: tuple[float, float], inner: str, ends: tuple[float, float]
) -> Values:
    """Return the cheapest design on the boundary of the feasible region, with `outer` in `span`."""

    def design(value: float) -> Values:
        return _smallest(name, {outer: float(value)}, inner, ends)

    found = minimize_scalar(lambda x: cost(name, design(x)), bounds=span, options={"xatol": 1e-9})
    return min(map(design, (found.x, *span)), key=lambda each: cost(name, each))
