"""The master's side of the increasing random walk, which divides each round among the workers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Score, Workers
from bss_hpc.core.streams import stream
from bss_hpc.sampling.moves import MarkovKernel, Space
from bss_hpc.sampling.pool import Level, Pool, join, split_evenly
from bss_hpc.sampling.splitting import SplittingPopulation
from bss_hpc.sampling.walks.population import Population
from bss_hpc.sampling.walks.walk import Climb, Climbed, Draw, climb, draw

LEAST_SEEDS = 200  # A task gets at least this many of the pool's states to start its moves from.

Target = tuple[Population, Level]  # a population, and the level that it has to pass in a round


@dataclass(frozen=True, kw_only=True)
class Walker:
    """The driver that launches populations of walks and advances them on the workers."""

    workers: Workers
    space: Space
    seed: int
    batch: int  # the number of tasks that a round is divided into
    steps: int  # the usual number of Markov steps in a move
    max_calls: float = math.inf
    score: Score | None = None  # a picklable function to call in place of the simulator

    @property
    def calls_left(self) -> float:
        """Return the calls that are left. It is 0 once a wrapper has spent its own reserve."""
        return max(self.max_calls - self.workers.calls, 0)

    def launch(
        self, size: int, purpose: str, key: int, sign: float = 1.0, error_output: float = -math.inf
    ) -> Population:
        """Return a new population of `size` independent states.

        `purpose` and `key` name its random streams, so no two populations may share both.
        """
        kernel = MarkovKernel(
            space=self.space, steps=0, sign=sign, error_output=error_output, score=self.score
        )
        pieces = [
            Draw(kernel, (self.seed, purpose, key, 0, index), count)
            for index, count in enumerate(split_evenly(size, self.batch))
        ]
        answers = self.workers.map(draw, pieces)
        pool = join([part for part, _ in answers])
        pool.ancestors = np.arange(size, dtype=np.int32)
        population = Population(
            purpose=purpose,
            key=key,
            pool=pool,
            sign=sign,
            error_output=error_output,
            constant=bool(pool.outputs.min() == pool.outputs.max()),
        )
        population.count(size, sum(failures for _, failures in answers))
        return population

    def kernel(self, population: SplittingPopulation) -> MarkovKernel:
        """Return the Markov kernel for the population's next round."""
        return MarkovKernel(
            space=self.space,
            steps=population.steps(self.steps),
            step_size=population.step_size,
            sign=population.sign,
            error_output=population.error_output,
            score=self.score,
        )

    def affords(self, targets: Sequence[Target]) -> bool:
        """Return whether the budget is almost sure to pay for a round to these targets."""
        return sum(self._costs(targets)) <= self.calls_left

    def advance(self, targets: Sequence[Target]) -> None:
        """Make one round, in which every walk of each population moves past its target level.

        A population whose round runs out of calls keeps its old states.
        """
        costs = self._costs(targets)
        spare = self.calls_left / max(sum(costs), 1)
        plans = [
            self._make_tasks(population, level, count, cost * spare if cost else 0)
            for (population, level), count, cost in zip(
                targets, self._piece_counts(targets), costs, strict=True
            )
        ]
        answers = iter(self.workers.map(climb, [piece for plan in plans for _, piece in plan]))
        for (population, level), plan in zip(targets, plans, strict=True):
            _gather(population, level, [(rows, next(answers)) for rows, _ in plan])

    def _piece_counts(self, targets: Sequence[Target]) -> list[int]:
        """Return the number of tasks that each target is divided into."""
        return split_evenly(max(self.batch, len(targets)), len(targets))

    def _costs(self, targets: Sequence[Target]) -> list[float]:
        """Return a bound on the calls that each target takes, which is almost never exceeded.

        A walk that is behind the level makes one move, plus a Poisson number of further moves.
        """
        costs = []
        for (population, level), count in zip(targets, self._piece_counts(targets), strict=True):
            movers = int(np.count_nonzero(population.pool.short_of(level)))
            moves = population.expected_moves(movers)
            pieces = min(count, movers)
            margin = 5 * math.sqrt(pieces * (moves - movers)) + 4 * pieces
            costs.append((moves + margin) * population.steps(self.steps))
        return costs

    def _make_tasks(
        self, population: Population, level: Level, count: int, allowance: float
    ) -> list[tuple[Array, Climb]]:
        """Divide a population's round into tasks, and return each with the rows of its walks.

        The walks are dealt out in order of output, which evens the tasks' costs. Each task gets
        only a random sample of the pool as seeds. That is enough, because a uniform choice among
        the sample's states above a walk is also a uniform choice among the whole pool's.
        """
        pool, kernel = population.pool, self.kernel(population)
        behind = pool.short_of(level)
        movers = behind.nonzero()[0]
        count = min(count, len(movers))
        if count > 1:
            movers = movers[np.argsort(pool.outputs[movers])]
        name = (population.key, population.rounds + 1)
        samples = _seed_samples(
            pool, count, stream(self.seed, f"{population.purpose} seeds", *name)
        )
        # Without random ties, a sample of the pool may have no state past the level.
        if population.tie_to_pass is not None:
            samples = [pool] * count
        plan = []
        for index, seeds in enumerate(samples):
            rows = movers[index::count]
            piece = Climb(
                kernel=kernel,
                stream=(self.seed, population.purpose, *name, index),
                level=level,
                outputs=pool.outputs[rows],
                ties=pool.ties[rows],
                seeds=seeds,
                allowance=allowance / count,
                tie_to_pass=population.tie_to_pass,
            )
            plan.append((rows, piece))
        return plan


def _seed_samples(pool: Pool, count: int, rng: np.random.Generator) -> list[Pool]:
    """Return `count` random samples of the pool, which together cover it."""
    if count <= 1 or len(pool) <= LEAST_SEEDS:
        return [pool] * count
    shuffled = rng.permutation(len(pool))
    sizes = split_evenly(len(pool), count)
    return [
        pool.take(shuffled.take(np.arange(end - max(size, LEAST_SEEDS), end), mode="wrap"))
        for size, end in zip(sizes, accumulate(sizes), strict=True)
    ]


def _gather(population: Population, level: Level, parts: list[tuple[Array, Climbed]]) -> None:
    """Put the workers' answers into the population. If any is incomplete, only count the calls."""
    calls = sum(answer.calls for _, answer in parts)
    population.count(calls, sum(answer.failures for _, answer in parts))
    if not all(answer.complete for _, answer in parts):
        return
    for rows, answer in parts:
        population.pool.put(rows, answer.pool)
    records = np.concatenate([np.empty(0), *(answer.records for _, answer in parts)])
    tried = sum(answer.tried for _, answer in parts)
    population.record(level, records, tried, sum(answer.accepted for _, answer in parts))
