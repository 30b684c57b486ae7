"""Pairs of a fine and a coarse model, drawn at random. The fine model's answer is exact.

The fine model is a problem of `families.py`. The kind of pair says how the coarse one departs from
it, and whether the job states `same_modes`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr
from scipy.stats import special_ortho_group

import bss_hpc
from bss_hpc.core.arrays import Array
from bss_hpc.core.streams import stream
from support import families
from support.families import Function

SHAPES = (families.plane, families.curved, families.ball, families.modes, families.corner)
THRESHOLD = 100.0
# From the dimension and a reliability index: the two margins, and the fine model's probability.
Kind = Callable[[int, float, np.random.Generator], tuple[Function, Function, float]]


@dataclass(frozen=True)
class Pair:
    job: bss_hpc.Job
    reference: float


def _distorted(margin: Function, dimension: int, rng: np.random.Generator) -> Function:
    """Return the margin with a smooth error: another slope, an offset, a tilt and a wave."""
    slope, offset = rng.uniform(0.8, 1.2), rng.uniform(-0.7, 0.7)
    tilt, wave = rng.standard_normal((2, dimension)) / np.sqrt(dimension)
    return lambda x: slope * margin(x) + offset + 0.05 * x @ tilt + 0.1 * np.sin(0.5 * x @ wave)


def biased(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """The coarse model has every mode, and a smooth error."""
    fine, reference = SHAPES[rng.integers(len(SHAPES))](dimension, index, rng)
    return fine, _distorted(fine, dimension, rng), reference


def noisy(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """The coarse model also scatters from point to point, as a mesh does that is made anew."""
    fine, coarse, reference = biased(dimension, index, rng)
    size, phases = rng.uniform(0.02, 0.2), rng.uniform(1e3, 1e4, dimension)
    return fine, lambda x: coarse(x) + size * np.sin(x @ phases), reference


def failing(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """The coarse model gives no output beyond a plane, which may hide a mode."""
    fine, coarse, reference = biased(dimension, index, rng)
    axis, sign, edge = rng.integers(2), rng.choice([-1, 1]), rng.uniform(1.5, index)
    return fine, lambda x: np.where(sign * x[:, axis] > edge, np.nan, coarse(x)), reference


def understated(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """Both models have a second, steep mode, but the coarse one has it up to 1.5 farther out."""
    distance, steepness, delay = (
        index + rng.uniform(-0.3, 0.2),
        rng.uniform(1, 4),
        rng.uniform(0, 1.5),
    )

    def margin(edge: float) -> Function:
        return lambda x: np.maximum(x[:, 0] - index, steepness * (x[:, 1] - edge))

    coarse = _distorted(margin(distance + delay), dimension, rng)
    return margin(distance), coarse, 1 - ndtr(index) * ndtr(distance)


def blind(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """The coarse model lacks a mode that shows only just before it fails."""
    fine, reference = families.hidden(dimension, index, rng)
    return fine, _distorted(lambda x: x[:, 0] - index, dimension, rng), reference


def misleading(
    dimension: int, index: float, rng: np.random.Generator
) -> tuple[Function, Function, float]:
    """The coarse model fails in another direction, although the job states `same_modes`."""
    fine, coarse, reference = biased(dimension, index, rng)
    rotation = special_ortho_group.rvs(dimension, random_state=rng)
    return fine, lambda x: coarse(x @ rotation), reference


KINDS: dict[str, Kind] = {
    kind.__name__: kind for kind in (biased, noisy, failing, understated, blind, misleading)
}


def draw(kind: str, seed: int, **stated: Any) -> Pair:
    """Return a pair of this kind. `stated` replaces keys of its [simulator.coarse]."""
    rng = stream(seed, f"pair {kind}")
    dimension = int(rng.choice([2, 3, 4, 6]))
    fine, coarse, reference = KINDS[kind](dimension, rng.uniform(3, 5), rng)
    rotation = special_ortho_group.rvs(dimension, random_state=rng)
    growth = rng.choice([0, 0.15])

    def model(margin: Function) -> Callable[[Array], Array]:
        def output(x: Array) -> Array:
            found = margin(x @ rotation)
            return THRESHOLD * (np.exp(growth * found) if growth else 1 + 0.05 * found)

        return output

    table = {"python": model(coarse), "cost": 0.02, "same_modes": kind != "blind", **stated}
    job = bss_hpc.Job(
        inputs={"x": {"distribution": "normal", "mean": 0, "std": 1, "count": dimension}},
        simulator={
            "python": model(fine),
            "vectorized": True,
            "arguments": "names",
            "coarse": table,
        },
        estimate={"side": "above", "threshold": THRESHOLD},
    )
    return Pair(job, float(reference))
