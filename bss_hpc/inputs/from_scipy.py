"""Marginals from `scipy.stats`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from bss_hpc.arrays import Array
from bss_hpc.inputs.marginals import Marginal, normal_from_tails


def scipy_names() -> list[str]:
    return [name for name, law in vars(stats).items() if isinstance(law, stats.rv_continuous)]


def scipy_forms(name: str) -> tuple[list[tuple[str, ...]], tuple[str, ...]]:
    """The sets of parameters that state the distribution, and those that the first may add."""
    shapes = tuple((getattr(stats, name).shapes or "").replace(",", " ").split())
    return [shapes, (*shapes, "mean", "std")], ("location", "scale")


def scipy_marginal(name: str, parameters: Mapping[str, float]) -> Marginal:
    family = getattr(stats, name)
    shapes = [parameters[key] for key in scipy_forms(name)[0][0]]
    if np.isnan(family.support(*shapes)).any():
        raise ValueError(f"scipy.stats.{name} does not allow these parameters; see its manual")
    location, scale = parameters.get("location", 0.0), parameters.get("scale", 1.0)
    if "mean" in parameters:
        mean, variance = family.stats(*shapes)
        if not np.isfinite(variance):
            raise ValueError("this distribution has no finite std; give location and scale")
        scale = parameters["std"] / np.sqrt(variance)
        location = parameters["mean"] - scale * mean
    return ScipyMarginal(family(*shapes, loc=location, scale=scale))


class ScipyMarginal:
    """`ppf` and `cdf` below the median, `isf` and `sf` above it."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def from_normal(self, normal: Array) -> Array:
        tail, low = special.ndtr(-np.abs(normal)), normal < 0
        values = np.empty(len(normal))
        values[low] = self.law.ppf(tail[low])
        values[~low] = self.law.isf(tail[~low])
        return values

    def to_normal(self, values: Array) -> Array:
        return normal_from_tails(self.law.cdf(values), self.law.sf(values))
