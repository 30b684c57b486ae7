"""What a population of walks and one of subset simulation have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.sampling.moves import FIRST_STEP_SIZE, tune
from bss_hpc.sampling.pool import BOTTOM, Level, Pool

# Depth is −log(probability). A search that is still short of its goal at 1e-100 gives up.
DEEPEST = 100 * math.log(10)
# Below this for so many rounds in a row, the states are mostly copies and the population is stuck.
POOR_ACCEPTANCE = 0.05
POOR_ROUNDS = 5
# On a wide plateau the chains grow up to this many times longer, to find the way off it.
PLATEAU_EFFORT = 16


@dataclass(frozen=True)
class Survival:
    """Estimates of P(output > level), each array (k,), with two relative variances."""

    estimates: Array
    ideal: Array  # if the chains mixed as well as the method assumes
    ancestral: Array  # from the ancestry, which shows poor mixing


@dataclass(kw_only=True)
class SplittingPopulation(ABC):
    """A pool that follows the inputs' law given that the output is past `level`."""

    purpose: str
    key: int  # with the purpose, it names the random streams
    pool: Pool
    sign: float = 1.0
    error_output: float = -math.inf
    level: Level = BOTTOM
    step_size: float = FIRST_STEP_SIZE
    rounds: int = 0
    calls: int = 0
    failures: int = 0
    error_probability: float = 0.0  # the probability of failing that the rounds' own calls point to
    acceptances: list[float] = field(default_factory=list)
    constant: bool = False  # every output seen so far is the same

    @property
    def size(self) -> int:
        return len(self.pool)

    @property
    @abstractmethod
    def depth(self) -> float:
        """An estimate of −log P(past `level`)."""

    @abstractmethod
    def survival(self, levels: Array) -> Survival:
        """Past `level`, the pool's own share above each output carries the estimate on."""

    @abstractmethod
    def way(self) -> Array:
        """Ascending outputs that the population has passed, about evenly spread in depth."""

    @property
    def on_plateau(self) -> bool:
        """Whether every state has the level's output. The level's tie is then the depth into it."""
        return bool(self.pool.outputs.max() == self.level[0])

    @property
    def stuck(self) -> bool:
        recent = self.acceptances[-POOR_ROUNDS:]
        return len(recent) == POOR_ROUNDS and max(recent) < POOR_ACCEPTANCE

    @property
    def stalled(self) -> bool:
        """Whether a plateau has been searched so long that a way off it would come too late."""
        all_failed = self.failures == self.calls
        return all_failed or (self.level[1] > math.log(self.size) and self.on_plateau)

    @property
    def halted(self) -> bool:
        return self.stuck or self.stalled

    def steps(self, usual: int) -> int:
        """The length of the next round's chains.

        At depth t into a plateau, a chain needs a few times exp(t) steps to leave and enter it as
        often as it should. Plateaus that rounding makes, where the steps are tiny, lead nowhere.
        """
        output, tie = self.level
        if tie < 0.5 or self.step_size < 0.01 or np.mean(self.pool.outputs == output) < 0.1:
            return usual
        return math.ceil(usual * math.exp(min(tie - 0.5, math.log(PLATEAU_EFFORT))))

    def count(self, calls: int, failures: int) -> None:
        """Takes in the calls of a round, before the level moves on."""
        self.calls += calls
        self.failures += failures
        if failures:
            self.error_probability = max(
                self.error_probability, math.exp(-self.depth) * failures / calls
            )

    def adapt(self, acceptance: float) -> None:
        self.acceptances.append(acceptance)
        self.step_size = tune(self.step_size, acceptance)

    def shares_above(self, levels: Array) -> Array:
        below = np.searchsorted(np.sort(self.pool.outputs), levels, side="right")
        return (self.size - below) / self.size

    def move_on(self, level: Level) -> None:
        """Notes that the pool has passed a level."""
        outputs = self.pool.outputs
        self.level = level
        self.rounds += 1
        self.constant = self.constant and bool(outputs.min() == outputs.max())


def counting_variance(shares: Array, size: int) -> Array:
    """The relative variance of a share of independent states, or 0 where there are none."""
    return np.where(shares > 0, (1 - shares) / np.maximum(shares * size, 1), 0.0)
