"""Jobs whose output scatters from seed to seed, with their exact probabilities.

Each made-up model is a median plus a size times a draw from a known law. Both depend on two
standard normal combinations a and b of the inputs, so the probability is a double integral.
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

import bss_hpc
from bss_hpc.inputs.seeds import LARGEST_SEED

FOLDER = Path(__file__).parent / "problems" / "random"
with (FOLDER / "references.csv").open() as file:
    REFERENCES = {row["problem"]: float(row["reference"]) for row in csv.DictReader(file)}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
SEED = {"distribution": "seed"}
NODES = np.linspace(-8, 8, 1600)  # None lies on the edge of a regime.
MASSES = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


@dataclass(frozen=True)
class Outliers:
    """A normal law, of whose draws a `share` is `width` times as large."""

    share: float
    width: float
    is_one_sided: bool = False  # whether every outlier is positive

    def sf(self, x):
        wide = stats.norm.sf(x / self.width)
        wide = np.minimum(2 * wide, 1) if self.is_one_sided else wide
        return (1 - self.share) * stats.norm.sf(x) + self.share * wide

    def isf(self, tails):
        grid = np.linspace(7 * self.width, -7 * self.width, 6001)
        return np.interp(tails, self.sf(grid), grid)


@dataclass(frozen=True)
class Model:
    """The output median(a, b) + size(a, b) × a draw from the `law`, which may depend on a and b."""

    about: str
    threshold: float
    law: Callable = lambda a, b: stats.norm
    median: Callable = lambda a, b: a
    size: Callable = lambda a, b: 0.5
    inputs: int = 2  # an even number; a is the scaled sum of the first half, and b of the second

    def outputs(self, x, seed):
        a, b = (half.sum(axis=1) / np.sqrt(half.shape[1]) for half in np.split(x, 2, axis=1))
        draws = self.law(a, b).isf(seed / (LARGEST_SEED + 1))
        return self.median(a, b) + self.size(a, b) * draws

    def exact(self, threshold=None):
        a, b = np.meshgrid(NODES, NODES[::4], indexing="ij")
        needed = ((threshold or self.threshold) - self.median(a, b)) / self.size(a, b)
        return float(MASSES @ self.law(a, b).sf(needed) @ MASSES[::4] / MASSES[::4].sum())

    def job(self, **method):
        def simulator(x, seed):
            return self.outputs(x, seed)

        return bss_hpc.Job(
            inputs={"x": NORMAL | {"count": self.inputs}, "seed": SEED},
            simulator={"python": simulator, "vectorized": True},
            estimate={"side": "above", "threshold": self.threshold},
            method=method,
        )


MODELS = {
    "even": Model("Normal, of one size", 4.2),
    "slight": Model(
        "Slight, on a bent median", 4.0, median=lambda a, b: a + 0.1 * b**2, size=lambda a, b: 0.03
    ),
    "growing": Model(
        "Gumbel's, growing with another input",
        5.0,
        law=lambda a, b: stats.gumbel_r,
        size=lambda a, b: 0.3 * np.exp(0.25 * b),
    ),
    "bounded": Model("Uniform", 4.5, law=lambda a, b: stats.uniform(-1, 2), size=lambda a, b: 1.0),
    "changing": Model(
        "Skewed one way or the other, by the inputs",
        4.0,
        law=lambda a, b: stats.genextreme(0.25 - 0.15 * np.tanh(b) - 0.1 * np.tanh(a - 2)),
    ),
    "regime": Model(
        "Ten times as large in one regime", 3.8, size=lambda a, b: np.where(b < -1.5, 1.0, 0.1)
    ),
    "two-modes": Model(
        "Normal, with two failure modes", 4.0, median=lambda a, b: np.maximum(a, -b)
    ),
    "twenty": Model(
        "Gumbel's, among 20 inputs",
        4.5,
        law=lambda a, b: stats.gumbel_r,
        median=lambda a, b: a + 0.05 * b**2,
        size=lambda a, b: 0.3,
        inputs=20,
    ),
    "student-3": Model("Student's, 3 degrees of freedom", 5.0, law=lambda a, b: stats.t(3)),
    "student-5": Model(
        "Student's, 5 degrees of freedom", 4.5, law=lambda a, b: stats.t(5), size=lambda a, b: 0.3
    ),
    "outliers": Model(
        "Normal, with 1% of outliers",
        4.2,
        law=lambda a, b: Outliers(0.01, 4),
        size=lambda a, b: 0.3,
    ),
    "spikes": Model(
        "Normal, with 0.5% of far outliers on one side",
        4.0,
        law=lambda a, b: Outliers(0.005, 8, is_one_sided=True),
        size=lambda a, b: 0.2,
    ),
    "mixed": Model(
        "Normal, with 5% of mild outliers",
        4.2,
        law=lambda a, b: Outliers(0.05, 2.5),
        size=lambda a, b: 0.4,
    ),
}


@dataclass(frozen=True)
class Curve:
    """A drift whose logarithm is median(pga, a) + size(pga) × a draw. It fails above 1."""

    about: str
    law: Callable
    median: Callable
    size: Callable
    values = (0.4, 0.5, 0.6, 0.8, 1.0)

    def exact(self, pga):
        return float(MASSES @ self.law(pga).sf(-self.median(pga, NODES) / self.size(pga)))

    def job(self, **method):
        def simulator(pga, a, seed):
            draws = self.law(pga).isf(seed / (LARGEST_SEED + 1))
            return {"drift": np.exp(self.median(pga, a) + self.size(pga) * draws)}

        return bss_hpc.Job(
            inputs={"pga": 0.5, "a": NORMAL, "seed": SEED},
            simulator={"python": simulator, "vectorized": True},
            limits={"damage": "drift > 1"},
            design={"vary": "pga", "values": list(self.values)},
            method=method,
        )


CURVES = {
    "lognormal-curve": Curve(
        "Lognormal, at five intensities",
        law=lambda pga: stats.norm,
        median=lambda pga, a: 1.2 * np.log(pga / 0.65) + 0.15 * a,
        size=lambda pga: 0.3,
    ),
    "softening-curve": Curve(
        "Ever larger and more skewed, at five intensities",
        law=lambda pga: stats.genextreme(0.45 - 0.5 * pga),
        median=lambda pga, a: np.log(pga / 0.7) + 0.6 * np.maximum(pga - 0.55, 0) + 0.3 * pga * a,
        size=lambda pga: 0.15 + 0.2 * pga,
    ),
}


def load(name, /, **method):
    """Return a job of `problems/random/`, or a made-up one, with these keys under [method]."""
    if made_up := (MODELS | CURVES).get(name):
        return made_up.job(**method)
    return bss_hpc.load_job(FOLDER / f"{name}.toml").replace(method=method)


def figures(name, result):
    """Return the exact value, the estimate and the interval of each probability of a result."""
    if result.design:
        exact = CURVES[name].exact if name in CURVES else lambda pga: REFERENCES[f"{name}:{pga}"]
        return [(exact(r["value"]), r["estimate"], r["interval"]) for r in result.design["curve"]]
    exact = MODELS[name].exact() if name in MODELS else REFERENCES[name]
    return [(exact, result.estimate, result.interval)]
