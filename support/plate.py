"""The CalculiX plate with a hole, and its probability with no surrogate and no sampling."""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

import bss_hpc
from bss_hpc.core.arrays import Array
from support.solver_references import JOBS, quadrature_nodes

PLATE = bss_hpc.load_job(JOBS / "calculix-plate" / "job.toml")
RATIOS = np.linspace(0.2, 0.42, 5)  # of the hole's diameter to the width; no likely plate is beyond
# From that ratio to the largest stress, over the mean stress far from the hole.
Concentration = Callable[[Array], Array]


def by_theory(ratio: Array) -> Array:
    """Return the concentration by the handbooks' cubic fit to the series solution for a strip."""
    rest = 1 - ratio
    return (2 + 0.284 * rest - 0.6 * rest**2 + 1.32 * rest**3) / rest


def by_fine_mesh() -> Concentration:
    """Return the concentration that the fine mesh gives, as a polynomial through five calls.

    The mesh scales with the plate, so the ratio alone decides it.
    """
    elements = PLATE.inputs["elements"]["value"]
    values = np.array([[1e3, 100, 100 * ratio, 10, 355, elements] for ratio in RATIOS])
    stresses = PLATE.build_simulator().evaluate(values).outputs["syy"]
    return np.polynomial.Polynomial.fit(RATIOS, np.max(stresses, axis=1), len(RATIOS) - 1)


def probability(concentration: Concentration) -> float:
    """Return the probability of yielding. The load's tail is in closed form, under quadrature."""
    names, load = ("width", "diameter", "thickness", "fy"), PLATE.inputs["load"]
    values, weights = zip(*(quadrature_nodes(PLATE.inputs[name]) for name in names), strict=True)
    width, diameter, thickness, fy = np.ix_(*values)
    scale = load["mean"] * load["cov"] * math.sqrt(6) / math.pi
    law = stats.gumbel_r(load["mean"] - np.euler_gamma * scale, scale)
    tails = law.sf(fy * width * thickness / concentration(diameter / width))
    return float(np.sum(tails * math.prod(np.ix_(*weights))))
