"""Moving Particles: the probability that increasing random walks measure (Walter 2016, §3.3)."""

import math
from dataclasses import dataclass, field

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.contract import Problem, Workers
from bss_hpc.methods.failures import failed_output
from bss_hpc.methods.splitting import LEAST_SIZE, Run, Splitting, make_walker
from bss_hpc.sampling.pool import Level, cut
from bss_hpc.sampling.population import Population
from bss_hpc.sampling.walker import Target

STEPS = 20
# The Last Particle Algorithm makes this many rounds, of one move each, in a step.
SINGLE_MOVES = 100


@dataclass
class Walks:
    populations: list[Population] = field(default_factory=list)
    probe: Population | None = None


class MovingParticles(Splitting[Population]):
    state_type = Walks

    def __init__(self, problem: Problem, workers: Workers) -> None:
        super().__init__(problem, make_walker(problem, workers, STEPS))
        self.calls_per_depth = self.walker.steps
        self.scheme = problem.options.get("scheme", "shared")

    def start(self) -> Walks:
        return Walks()

    def launch(self, state: Run[Population], size: int) -> None:
        for part in cut(size, self.groups(size)):
            key = max((population.key for population in state.populations), default=-1) + 1
            state.populations.append(
                self.walker.launch(part, "walks", key, failed_output=failed_output(self.problem))
            )

    def groups(self, size: int) -> int:
        """The number of populations that `size` walks are launched as."""
        return min(self.problem.batch, size // LEAST_SIZE) if self.scheme == "batches" else 1

    def affords(self, state: Run[Population], active: list[Population]) -> bool:
        return self.walker.affords(self.targets(active))

    def advance(self, state: Run[Population], active: list[Population]) -> None:
        for _ in range(SINGLE_MOVES if self.scheme == "last-particle" else 1):
            self.walker.advance(self.targets(active))
            active = self.active(state)
            if not active or not self.affords(state, active):
                break

    def targets(self, active: list[Population]) -> list[Target]:
        return [(population, self.next_level(population)) for population in active]

    def next_level(self, population: Population, moves: float = math.inf) -> Level:
        """The next round's level. It is lower than the median if fewer `moves` are wanted."""
        size = population.size
        movers = math.ceil(-size * math.expm1(-moves / size))
        return population.next_level(
            self.threshold, 1 if self.scheme == "last-particle" else movers
        )

    def arrived(self, member: Population) -> bool:
        return member.passed(self.threshold) or self.counted(member)

    def levels(self, member: Population) -> Array:
        # The pool's lower half carries the curve a little further, and is all there is at first.
        return np.concatenate([member.records, np.sort(member.pool.outputs)[: member.size // 2]])
