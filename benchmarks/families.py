"""Problems drawn at random, each with an exact answer, so that no default is tuned to them.

Every problem is rotated at random (but for "switch"), and its output is shifted, rescaled by up to
twelve orders of magnitude and, in half of the draws, bent by an exponential.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import ncx2, norm, special_ortho_group

from bss_hpc.core.arrays import Array
from bss_hpc.core.streams import stream

Function = Callable[[Array], Array]
# Given the dimension and a reliability index: a function, and the probability that it is above 0.
Shape = Callable[[int, float, np.random.Generator], tuple[Function, float]]


@dataclass(frozen=True)
class Drawn:
    dimension: int
    threshold: float
    reference: float
    function: Function


def _average(conditional: Callable[[float], float], breaks: tuple[float, ...] = (0.0,)) -> float:
    """E conditional(Z) for a standard normal Z."""
    return quad(lambda z: conditional(z) * norm.pdf(z), -12, 12, points=breaks, epsabs=0)[0]


def plane(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    return lambda x: x[:, 0] - index, ndtr(-index)


def curved(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    bend, wave = rng.uniform(-0.1, 0.3), rng.uniform(0, 0.4)

    def edge(across):
        return index + bend * across**2 + wave * np.sin(1.5 * across)

    return lambda x: x[:, 0] - edge(x[:, 1]), _average(lambda z: ndtr(-edge(z)))


def ball(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    """A bounded region."""
    radius = rng.uniform(1.5, 3)
    centre = np.eye(dimension)[0] * (index + radius - 1)
    reference = ncx2.cdf(radius**2, dimension, centre[0] ** 2)
    return lambda x: radius - np.linalg.norm(x - centre, axis=1), reference


def modes(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    """Two to four planes at unequal distances and with unequal slopes, any of which fails."""
    count = rng.integers(2, 5)
    sides = rng.choice(2 * min(dimension, 3), count, replace=False)
    axes, signs = sides // 2, 1 - 2 * (sides % 2)
    distances = index + rng.uniform(0, 0.5, count)
    slopes = np.exp(rng.uniform(-0.7, 0.7, count))
    by_axis = np.bincount(axes, ndtr(-distances))
    reference = -np.expm1(np.log1p(-by_axis).sum())
    return lambda x: np.max(slopes * (signs * x[:, axes] - distances), axis=1), reference


def corner(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    """Two planes that must both fail, so the likeliest failure lies on a kink."""
    angle, slope = rng.uniform(0.3, 1.2), np.exp(rng.uniform(-1, 1))
    first, second = 0.85 * index * np.cos(angle), 0.85 * index * np.sin(angle)
    reference = ndtr(-first) * ndtr(-second)
    return lambda x: np.minimum(x[:, 0] - first, slope * (x[:, 1] - second)), reference


def jump(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    """A plane that moves nearer on one side of another."""
    at, height = rng.uniform(0, 1.5), rng.uniform(0.3, 1)
    reference = ndtr(at) * ndtr(-index) + ndtr(-at) * ndtr(height - index)
    return lambda x: x[:, 0] - index + height * (x[:, 1] > at), reference


def switch(dimension: int, index: float, rng: np.random.Generator) -> tuple[Function, float]:
    """A smooth mode, and a nearer one that shows only just before one input sets it off."""
    normal = rng.standard_normal(dimension - 1)
    normal /= np.linalg.norm(normal)
    sign, distance = rng.choice([-1, 1]), index - rng.uniform(0, 0.6)
    reference = 1 - ndtr(index) * ndtr(distance)
    return lambda x: np.maximum(
        x[:, 1:] @ normal - index, 6 * (sign * x[:, 0] - distance)
    ), reference


SHAPES: dict[str, Shape] = {
    shape.__name__: shape for shape in (plane, curved, ball, modes, corner, jump, switch)
}


def draw(family: str, seed: int) -> Drawn:
    rng = stream(seed, f"family {family}")
    dimension = int(rng.choice([2, 2, 3, 3, 4, 5, 6, 8, 10]))
    shape, reference = SHAPES[family](dimension, rng.uniform(2.5, 5.5), rng)
    rotation = special_ortho_group.rvs(dimension, random_state=rng)
    if family == "switch":
        rotation = rng.permutation(np.eye(dimension))
    scale, bend = 10 ** rng.uniform(-12, 12), rng.choice([0, rng.uniform(-1, 1)])
    threshold = scale * rng.uniform(-10, 10)

    def function(points: Array) -> Array:
        margin = shape(points @ rotation)
        return threshold + scale * (np.expm1(bend * margin) / bend if bend else margin)

    return Drawn(dimension, threshold, float(reference), function)
