"""Three ways to run the one walk: how walks are grouped, and how many of them move in a round."""

import math
from dataclasses import dataclass

from bss_hpc.sampling.pool import Level, cut
from bss_hpc.sampling.population import Population

LEAST_SIZE = 100  # walks in a population, which seed one another: fewer would bias it
# The Last Particle Algorithm makes this many rounds, of one move each, in a step.
SINGLE_MOVES = 100


@dataclass(frozen=True)
class Scheme:
    """Under "shared" the lower half of one pool moves, and under "last-particle" its lowest walk
    (Walter 2016, Algorithm 22). "batches" is one isolated pool a piece (Algorithm 20).
    """

    name: str
    batch: int

    @property
    def rounds(self) -> int:
        """In a step of the run."""
        return SINGLE_MOVES if self.name == "last-particle" else 1

    def sizes(self, size: int) -> list[int]:
        """Of the populations that `size` walks are launched as."""
        return cut(size, min(self.batch, size // LEAST_SIZE) if self.name == "batches" else 1)

    def level(
        self, population: Population, threshold: float = math.inf, moves: float = math.inf
    ) -> Level:
        """The next round's level. It is lower than the median if few more `moves` are wanted."""
        if self.name == "last-particle":
            return population.next_level(threshold, 1)
        # A little too far is cheaper than another round.
        depth = (moves + math.sqrt(moves)) / population.size
        return population.next_level(threshold, math.ceil(-population.size * math.expm1(-depth)))
