"""The simulator of job.toml."""

from collections.abc import Sequence
from math import pi


def safety_factor(inputs: Sequence[float]) -> float:
    """Euler's load of a round, pinned column, over the load that it bears."""
    load, modulus, diameter, length = inputs
    inertia = pi * diameter**4 / 64
    return pi**2 * modulus * inertia / length**2 / load
