"""Adaptive subset simulation (Au and Beck 2001), the baseline that the walks are compared with."""

import math
from dataclasses import dataclass, field

from bss_hpc.contract import Problem, Workers
from bss_hpc.methods.failures import failed_output
from bss_hpc.methods.splitting import Splitting, make_walker
from bss_hpc.sampling.ladder import CHAIN, Ladder
from bss_hpc.sampling.population import Population

STEPS = 3  # between two states of a chain


@dataclass
class Ladders:
    populations: list[Ladder] = field(default_factory=list)
    probe: Population | None = None


class SubsetSimulation(Splitting[Ladder, Ladders]):
    state_type = Ladders

    def __init__(self, problem: Problem, workers: Workers) -> None:
        super().__init__(problem, make_walker(problem, workers, STEPS))
        self.calls_per_depth = self.walker.steps / math.log(CHAIN)

    def start(self) -> Ladders:
        return Ladders()

    def launch(self, state: Ladders, size: int) -> None:
        key, failed = len(state.populations), failed_output(self.problem)
        first = self.walker.launch(size, "subset", key, failed_output=failed)
        ladder = Ladder(
            purpose=first.purpose,
            key=key,
            pool=first.pool,
            failed_output=failed,
            constant=first.constant,
        )
        ladder.note(1.0, 0.0, self.threshold)
        ladder.count(first.calls, first.failures)
        state.populations.append(ladder)

    def affords(self, state: Ladders) -> bool:
        return state.populations[-1].cost(self.walker) <= self.walker.calls_left

    def advance(self, state: Ladders) -> None:
        state.populations[-1].climb(self.walker, self.threshold)

    def arrived(self, member: Ladder) -> bool:
        return int((member.pool.outputs > self.threshold).sum()) >= member.seeds
