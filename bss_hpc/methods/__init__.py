"""The tables of methods and quantities. They import no method, so that reading a job is quick."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Between:
    least: float
    most: float


# What a method's own key takes: one of some words, a whole number or any number in a range, or
# true or false.
Option = tuple[str, ...] | range | Between | type[bool]

SAMPLED_BY = "sampled_by"  # This detail names the sampling method that took over from a surrogate.
FREE_MODEL = "free_model"  # This detail names the free model that took over from a surrogate.
COUNT = range(1, 10**9)
MOST_TRAINING_POINTS = 5000  # in a first design or a round; the memory of a fit is their square
CRITERIA = ("J1", "J2", "J3", "J4", "timse", "U", "ranjan", "bichon")
SURROGATE_OPTIONS: dict[str, Option] = {
    "initial_design": range(3, MOST_TRAINING_POINTS + 1),
    "correction": bool,
    "schedule": ("rounds", "eager"),
    "published": bool,
    "pruning": range(10, 5001),  # a criterion's memory is its square
}
CRITERION_OPTIONS: dict[str, Option] = {"criterion": CRITERIA, "kappa": Between(0.01, 10)}
WALK_CRITERIA = ("pointwise", "integrated", "pointwise-variance", "integrated-variance")
# Calls for each particle and each e-fold fall of the probability, and the particles that give a
# relative variance of one for each e-fold, as read from the reference problems.
WALK_COSTS = {"moving-particles": (20, 1.4), "subset": (2, 3.7)}


def walk_calls(
    name: str, probability: float, accuracy: float | None, least: int = 100, steps: int = 0
) -> float:
    """Return the usual calls of a method of walks, which are steps × N × depth.

    The number of particles N grows as depth / accuracy², and is at least `least`.
    """
    usual, spread = WALK_COSTS[name]
    depth = max(-math.log(probability), 1)
    return (steps or usual) * max(spread * depth / (accuracy or math.inf) ** 2, least) * depth


def importance_calls(probability: float, accuracy: float | None, dimension: int) -> float:
    """Return the calls that `importance` usually takes, as read from the reference problems."""
    depth = max(-math.log(probability), 1)
    return (500 * depth + 4 / (accuracy or math.inf) ** 2) * math.sqrt(dimension / 2)


def answered_by(name: str, details: Mapping[str, Any]) -> str:
    """Return the method that gave the answer of a run of the method `name`."""
    return str(details.get(SAMPLED_BY, name))


def useful_batch(batch: int, max_calls: int) -> int:
    """Return the batch, cut down so that a surrogate has several rounds to learn from."""
    return min(batch, max(max_calls // 12, 32))


@dataclass(frozen=True, kw_only=True)
class QuantityEntry:
    """Something that a job may ask for under [estimate]."""

    keys: tuple[str, ...]  # the keys of [estimate] that it needs
    question: str  # the result's heading, with fields that `results/words.py:question` fills in
    study: str | None = None  # "module:name" under this package, if a surrogate can estimate it
    default_method: str = "bss"
    takes_lists: bool = False  # of thresholds

    def load_study(self) -> Any:
        assert self.study is not None
        return _imported(self.study)


QUANTITIES = {
    "probability": QuantityEntry(
        keys=("side", "threshold"),
        question="Probability that {name} is {side} {threshold}",
        study="studies.thresholds:Thresholds",
        takes_lists=True,
    ),
    "quantile": QuantityEntry(
        keys=("side", "probability"),
        question="Level{in_units_aside} that {name} is {side} with probability {probability}",
        study="studies.thresholds:Thresholds",
    ),
    "mean": QuantityEntry(
        keys=(), question="Mean of {name}{in_units}", default_method="moving-particles"
    ),
    "tail-mean": QuantityEntry(
        keys=("side", "threshold"),
        question="Mean of {name}, given that it is {side} {threshold}",
        study="studies.tail_mean:TailMeanStudy",
        default_method="moving-particles",
    ),
}


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What a job may ask of a method."""

    title: str  # in the report
    source: str  # "module:name", under this package
    estimates: tuple[str, ...] | None = ("probability",)  # None for every quantity with a study
    # A surrogate method's source is a `Search`. It journals every call and takes `evaluations`.
    surrogate: bool = False
    curves: bool = True  # takes a list of thresholds
    least_particles: int = 100
    most_particles: int = 10**7
    holds_particles: bool = True  # in memory, all at once; otherwise it draws them in chunks
    options: Mapping[str, Option] = field(default_factory=dict)
    published_calls: int = 0  # the default budget of a source that has no rule to stop

    @property
    def quantities(self) -> tuple[str, ...]:
        """Return the quantities that the method can estimate."""
        return self.estimates or tuple(name for name, each in QUANTITIES.items() if each.study)

    @property
    def max_calls(self) -> int:
        """Return the default budget."""
        return 500 if self.surrogate else 10**8

    def useful_batch(self, batch: int, max_calls: int) -> int:
        return useful_batch(batch, max_calls) if self.surrogate else batch

    def load(self, eager: bool = False, has_coarse: bool = False) -> Any:
        """Return the function that makes a `contract.Method` from a problem and workers."""
        driver = "drivers:surrogate_driver" if self.surrogate else "drivers:sampling_driver"
        driver = "coarse.driver:TwoModels" if has_coarse else "eager:Eager" if eager else driver
        return partial(_imported(driver), _imported(self.source))


def _imported(source: str) -> Any:
    module, name = source.split(":")
    return getattr(import_module(f"{__name__}.{module}"), name)


METHODS = {
    "bss": Entry(
        title="Bayesian subset simulation",
        source="bss:BayesianSubsetSimulation",
        estimates=None,
        surrogate=True,
        options=SURROGATE_OPTIONS
        | CRITERION_OPTIONS
        | {"level_ratio": Between(0.01, 0.9), "stage_calls": range(1001)},
    ),
    "bmp": Entry(
        title="Bayesian Moving Particles",
        source="bmp:BayesianMovingParticles",
        estimates=None,
        surrogate=True,
        options={**SURROGATE_OPTIONS, "criterion": WALK_CRITERIA},
        published_calls=100,
    ),
    "sequential": Entry(
        title="Sequential design on a fixed sample",
        source="sequential:Sequential",
        surrogate=True,
        curves=False,
        most_particles=10**8,  # each screening predicts at all of them, which takes minutes
        holds_particles=False,
        options=SURROGATE_OPTIONS | CRITERION_OPTIONS,
        published_calls=100,
    ),
    "moving-particles": Entry(
        title="Moving Particles",
        source="walks:moving_particles",
        estimates=("probability", "quantile", "mean", "tail-mean"),
        options={
            "scheme": ("shared", "last-particle", "batches"),
            "steps": COUNT,
            "pool_size": range(2, 10**6),
            "ties": ("random", "non-strict", "strict"),
            "published": bool,
        },
    ),
    "importance": Entry(title="Importance sampling", source="importance:Importance", curves=False),
    "subset": Entry(
        title="Subset simulation", source="subset:SubsetSimulation", options={"steps": COUNT}
    ),
    "monte-carlo": Entry(
        title="Monte Carlo",
        source="monte_carlo:MonteCarlo",
        estimates=("probability", "quantile", "mean"),
        most_particles=10**9,
        holds_particles=False,
    ),
}
