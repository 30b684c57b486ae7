"""Sequential design on a fixed sample (Bect, Ginsbourger, Li, Picheny and Vazquez 2012)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.contract import Problem, Workers
from bss_hpc.criteria.belief import Belief, probability_std
from bss_hpc.streams import stream
from bss_hpc.surrogate.evidence import SEARCH_GROWTH
from bss_hpc.surrogate.method import SurrogateMethod
from bss_hpc.surrogate.model import Model, believe
from bss_hpc.surrogate.round import Request, Round
from bss_hpc.surrogate.state import State

CHUNK = 10_000
LARGEST_SAMPLE = 1_000_000
PRUNED = 500  # m₀
WATCHED = 5000  # the least certain points, which alone are predicted between two screenings
LEAST_HITS = 20  # points in the event, below which a sample cannot lead the search


@dataclass(kw_only=True)
class SequentialState(State):
    size: int = 0
    watched: Array | None = None
    sure_hits: float = 0.0  # among the other points
    screened_at: int = 0
    tried_highest: bool = False


class Sequential(SurrogateMethod[SequentialState]):
    state_type = SequentialState

    def __init__(self, problem: Problem, workers: Workers) -> None:
        super().__init__(problem, workers)
        self.criterion = problem.options.get("criterion", "J1")

    def learn(self, state: SequentialState, round_: Round) -> Request | None:
        model = round_.model
        size = self.problem.particles or max(state.size, 3 * CHUNK)
        due = round_.evaluations >= SEARCH_GROWTH * state.screened_at
        belief, hits = self._believe(state, round_, size, screen=due)
        while self._resolved(round_, belief, hits / size):
            if state.screened_at < round_.evaluations:
                belief, hits = self._believe(state, round_, size, screen=True)
            elif (wanted := self._wanted_size(size, hits)) > size:
                size = wanted
                belief, hits = self._believe(state, round_, size, screen=True)
            elif hits < LEAST_HITS and not state.tried_highest:
                # Before giving up, see how near the sample's best point comes.
                state.tried_highest = True
                progress = round_.progress("sample", model.level, hits / size, None)
                return Request(belief.points[[np.argmax(belief.gaps)]], progress)
            else:
                state.details = {"sample_size": size, "sample_estimate": hits / size}
                if hits < LEAST_HITS:
                    state.objection = (
                        f"The event is too rare for a fixed sample: it holds about {hits:.0f} of "
                        f'{size:,} points. Use method.name = "bss", which needs no more calls.'
                    )
                return None
        progress = round_.progress("sample", model.level, hits / size, None)
        return Request(round_.choose(belief, self.criterion, PRUNED), progress)

    def _resolved(self, round_: Round, belief: Belief, probability: float) -> bool:
        """Whether the sample's points are classified well enough, or as well as they will be."""
        if round_.evaluations > max(2 * round_.calls_left, 100):
            return True
        spread = probability_std(round_.model.posterior, belief, round_.rng)
        return spread <= max(self.accuracy * probability, belief.weights[0] / 2)

    def _wanted_size(self, size: int, hits: float) -> int:
        """A sample with 1 / accuracy² points in the event has that coefficient of variation."""
        needed = (1 - hits / size) / self.accuracy**2
        if self.problem.particles or hits >= needed:
            return size
        return min(int(size * min(1.2 * needed / max(hits, 1), 10)), LARGEST_SAMPLE)

    def _believe(
        self, state: SequentialState, round_: Round, size: int, *, screen: bool
    ) -> tuple[Belief, float]:
        """The belief about the watched points, and the expected number of points in the event."""
        if screen or state.watched is None:
            state.watched, state.sure_hits = self._screen(round_.model, size)
            state.size, state.screened_at = size, round_.evaluations
        belief = _belief(round_.model, state.watched, size)
        return belief, state.sure_hits + size * belief.probability

    def _screen(self, model: Model, size: int) -> tuple[Array, float]:
        watched, margins, hits = np.empty((0, model.dimension)), np.empty(0), 0.0
        for points in sample(self.problem.seed, size, model.dimension):
            belief = _belief(model, points, 1)
            hits += belief.probability
            watched = np.vstack([watched, points])
            margins = np.concatenate([margins, np.abs(belief.gaps / belief.stds)])
            kept = np.argsort(margins, kind="stable")[:WATCHED]
            watched, margins = watched[kept], margins[kept]
        return watched, max(hits - _belief(model, watched, 1).probability, 0.0)


def sample(seed: int, size: int, dimension: int) -> Iterator[Array]:
    """The fixed sample, in chunks. A larger one begins with a smaller one."""
    for index, start in enumerate(range(0, size, CHUNK)):
        yield stream(seed, "sample", index).standard_normal((min(CHUNK, size - start), dimension))


def _belief(model: Model, points: Array, size: int) -> Belief:
    return believe(points, np.full(len(points), 1 / size), model.forecast(points), model.level)
