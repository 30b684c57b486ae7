"""A seed: the whole number from which a simulator draws its own randomness.

A call's seed is a hash of the bits of its whole point. So every new point has a new seed, the same
on any rank and after any kill, and no method needs to know of it. A seed also has a coordinate of
its own, which only enters that hash. It lets a method call the same inputs with another seed.
"""

from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array

# Seeds run from 1 to this number, which fits the 32-bit integers of Fortran and C.
LARGEST_SEED = 2**31 - 1
# The constants of the generator SplitMix64 (Steele, Lea and Flood 2014).
INCREMENT = np.uint64(0x9E3779B97F4A7C15)
MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@dataclass(frozen=True)
class Seed:
    """The marginal of a seed. It has no order, so every seed has the normal score 0."""

    def from_normal(self, normal: Array) -> Array:
        return seeds_of(np.reshape(normal, (-1, 1)), 1)[:, 0]

    def to_normal(self, values: Array) -> Array:
        return np.where(values == np.round(values), 0.0, np.nan)


def seeds_of(points: Array, count: int) -> Array:
    """Return seeds (n, count) for points (n, d). Each row depends on its own point alone."""
    bits = (np.asarray(points, dtype=float) + 0.0).view(np.uint64)  # The sum turns −0 into 0.
    keys = _mixed(bits + _steps(bits.shape[1])).sum(axis=1, dtype=np.uint64)
    return (_mixed(keys[:, None] + _steps(count)) % np.uint64(LARGEST_SEED)).astype(float) + 1


def _steps(count: int) -> Array:
    return INCREMENT * np.arange(1, count + 1, dtype=np.uint64)


def _mixed(words: Array) -> Array:
    """Return 64-bit words in which every bit depends on every bit of the given word."""
    for shift, multiplier in zip((30, 27), MULTIPLIERS, strict=True):
        words = (words ^ (words >> np.uint64(shift))) * multiplier
    return words ^ (words >> np.uint64(31))
