"""A sampling method under [time] or [given].

The method searches for each aim with true calls. Importance sampling then gives the figures, and
they must agree with the method's own estimates. Monte Carlo needs no search, and draws from the
inputs' own law.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Progress
from bss_hpc.core.event import Event, Outputs
from bss_hpc.core.graph import Graph
from bss_hpc.core.life import Histories, Life
from bss_hpc.core.problem import Piece, Problem, Returned, Score, Workers
from bss_hpc.core.streams import stream
from bss_hpc.methods.contract import Method, Outcome
from bss_hpc.methods.life.aims import Aim, FoundAim, next_aim
from bss_hpc.methods.life.conclusion import LifeCurve, conclude_life
from bss_hpc.methods.life.draws import KEPT, HistoryDraws
from bss_hpc.methods.life.proposal import HistoryProposal
from bss_hpc.methods.life.tally import CUMULATIVE, HistoryTally, allowed_errors
from bss_hpc.methods.studies.findings import Conclusion, Finding, Severity
from bss_hpc.sampling.weighing import thin

# A search need only find its event, and tell if the figures miss much of it.
SEARCH_ACCURACY = 0.15
REFITS = 3  # So many rounds of draws fit the proposal, and are not counted.
DRAWS, DRAWS_PER_TIME = 4000, 100  # The first round has so many histories, and the later ones grow.
ROUND_NUMBERS = 2**23  # The most numbers in a round's points and margins.
# The figures are sampled to this share of their allowed errors. The worst of many rows decides when
# to stop, so stopping is then no matter of luck.
ERROR_SHARE = 0.8
LEAST_FAILURES = 100  # The errors of a sample that is worth fewer failures are not well known.
PATIENCE = 200  # An importance sample that is not accurate after so many rounds never will be.


@dataclass
class SampledLife:
    """The state of `UnderLife`."""

    found: list[FoundAim] = field(default_factory=list)
    search: Any = None  # the method's state for the next aim
    troubles: list[str] = field(default_factory=list)  # the warnings of searches that failed
    unknown: float = 0.0  # the probability of the inputs on which calls fail
    proposal: HistoryProposal | None = None
    rounds: int = 0  # of draws
    tally: HistoryTally | None = None


class UnderLife:
    """The method that runs another for each aim, and then draws histories."""

    state_type = SampledLife

    def __init__(
        self,
        make: Callable[[Problem, Workers], Method[Any]],
        searches: bool,
        problem: Problem,
        workers: Workers,
    ) -> None:
        assert problem.life is not None
        self.problem, self.life, self.workers = problem, problem.life, workers
        self._make, self._searches = make, searches
        self._methods: dict[Aim, Method[Any]] = {}
        self._method(Aim(len(self.life.times), False), 0)  # It may refuse its settings.

    def start(self) -> SampledLife:
        return SampledLife()

    def step(self, state: SampledLife) -> None:
        if (aim := self._aim(state)) is None:
            self._draw(state)
            return
        method = self._method(aim, len(state.found))
        state.search = method.start() if state.search is None else state.search
        if not method.finished(state.search):
            method.step(state.search)
            return
        self._accept(state, aim, method.outcome(state.search))

    def finished(self, state: SampledLife) -> bool:
        if (aim := self._aim(state)) is not None:
            method = self._method(aim, len(state.found))
            has_ended = state.search is not None and method.finished(state.search)
            is_cut_short = has_ended and method.outcome(state.search).status == "budget"
            return is_cut_short or self._histories_left < 1
        is_lost = bool(state.found) and state.found[-1].aim.horizon in (0, len(self.life.times))
        is_lost = is_lost and not state.found[-1].probability and state.rounds > REFITS
        is_stuck = self._searches and state.rounds > PATIENCE
        return self._histories_left < 1 or is_lost or is_stuck or self._is_accurate(state)

    def progress(self, state: SampledLife) -> Progress:
        if (aim := self._aim(state)) is not None:
            what = "failure" if aim.horizon else "the evidence"
            return Progress(f"search {len(state.found) + 1}, for {what}")
        if state.tally is None or not state.tally.figures[CUMULATIVE, -1]:
            return Progress("drawing histories")
        estimate, error = (
            each[CUMULATIVE, -1] for each in (state.tally.figures, state.tally.deviations)
        )
        return Progress(
            f"drawing histories, round {state.rounds}", float(estimate), float(error / estimate)
        )

    def outcome(self, state: SampledLife) -> Outcome:
        findings = [Finding(Severity.DOUBT, text) for text in state.troubles]
        is_cut_short = self._aim(state) is not None or self._histories_left < 1
        if is_cut_short and not self._is_accurate(state):
            text = (
                f"The budget of {self.problem.max_calls:,} calls is spent, and not every time has "
                "the accuracy. Raise method.max_calls and run again to go on."
            )
            findings.append(Finding(Severity.BUDGET, text))
        tally = state.tally
        empty = Outcome(
            status="unreliable",
            estimate=math.nan,
            interval=(0.0, 1.0),
            cov=math.inf,
            failed_probability=max(state.unknown, tally.unknown / tally.count if tally else 0.0),
            details={
                "searches": len(state.found),
                "histories": tally.count if tally else 0,
            },
        )
        curve = LifeCurve(tally=tally, found=state.found) if tally else None
        return conclude_life(
            self.problem, Conclusion(empty, findings), curve, state.unknown
        ).outcome

    @property
    def _histories_left(self) -> int:
        return (self.problem.max_calls - self.workers.calls) // self.life.calls_per_history

    def _aim(self, state: SampledLife) -> Aim | None:
        return next_aim(self.life, state.found) if self._searches and not state.rounds else None

    def _is_accurate(self, state: SampledLife) -> bool:
        if (tally := state.tally) is None or not tally.figures[CUMULATIVE, -1]:
            return False
        allowed = allowed_errors(self.life, tally.figures, self.problem.target)
        has_failures = tally.hits[CUMULATIVE, -1] > LEAST_FAILURES
        return bool(has_failures and np.all(tally.deviations <= ERROR_SHARE * allowed))

    def _method(self, aim: Aim, number: int) -> Method[Any]:
        """Return the method that searches for an aim, with a seed and a budget of its own."""
        if aim not in self._methods:
            life, graph = self.life, Graph()
            gate, count = aim.gate(life)
            names = tuple(f"condition {place + 1}" for place in range(count))
            targets = tuple(graph.add("name", name) for name in names)
            problem = replace(
                self.problem,
                dimension=life.space.dimension + 1,
                event=Event(graph=graph, targets=targets, limits=names, gate=gate),
                accuracy=self.problem.accuracy and max(self.problem.accuracy, SEARCH_ACCURACY),
                max_calls=max(self.problem.max_calls // life.calls_per_history, 1),
                seed=int(stream(self.problem.seed, "aim", number).integers(2**62)),
                life=None,
            )
            self._methods[aim] = self._make(problem, _AimWorkers(self.workers, life, aim, names))
        return self._methods[aim]

    def _accept(self, state: SampledLife, aim: Aim, outcome: Outcome) -> None:
        """Keep what a search has found. Its sample is called again, to see when it fails."""
        draws, rng = None, stream(self.problem.seed, "aim's sample", len(state.found))
        if outcome.event is not None and outcome.estimate > 0:
            sample = thin([outcome.event], min(KEPT, self._histories_left), rng)
            points = sample.points[:, :-1]
            draws = HistoryDraws.of(
                points, sample.weights, _histories(self.life, self.workers.evaluate, points)
            )
        is_reached = draws is not None and len(draws) > 0
        if is_reached and outcome.status != "converged":
            state.troubles += outcome.warnings
        state.unknown = max(state.unknown, outcome.failed_probability)
        probability = outcome.estimate if is_reached else 0.0
        state.found.append(FoundAim(aim, probability, outcome.cov, draws if is_reached else None))
        state.search = None

    def _draw(self, state: SampledLife) -> None:
        """Make one round of draws, which either refit the proposal or are counted."""
        life, rng = self.life, stream(self.problem.seed, "histories", state.rounds)
        if state.proposal is None:
            samples = [each.draws for each in state.found if each.draws is not None]
            state.proposal = HistoryProposal.of(life, samples, rng)
            state.found = [replace(each, draws=None) for each in state.found]
        size = max(
            DRAWS + DRAWS_PER_TIME * len(life.times), state.tally.count // 4 if state.tally else 0
        )
        most = max(ROUND_NUMBERS // life.numbers_per_history, DRAWS)
        size = min(size, most, self._histories_left)
        points, weights = state.proposal.draw(life, size, rng)
        histories = _histories(life, self.workers.evaluate, points)
        if self._searches and state.rounds < REFITS:
            state.proposal = state.proposal.refit(life, points, weights, histories, rng)
        else:
            state.tally = HistoryTally.of(life, points, weights, histories).after(state.tally, rng)
        state.rounds += 1


def _histories(life: Life, score: Score, points: Array) -> Histories:
    """Return the histories at the points (n, d), from true calls."""
    count = sum(length for _, length in life.event.watched)
    return life.reader(points)(score(life.call_points(points))[:, -count:].T)


def _aim_score(life: Life, aim: Aim, score: Score, points: Array) -> Array:
    """Return the margins (n, rows) of an aim at points that have its extra coordinate."""
    return aim.margins(life, _histories(life, score, points[:, :-1]), points[:, -1]).T


def _aim_task(
    life: Life, aim: Aim, task: Callable[[Piece, Score], Returned], piece: Piece, score: Score
) -> Returned:
    return task(piece, partial(_aim_score, life, aim, score))


@dataclass(frozen=True)
class _AimWorkers:
    """The `Workers` of the search for an aim. To them a whole history is one call."""

    workers: Workers
    life: Life
    aim: Aim
    names: Sequence[str]

    @property
    def calls(self) -> int:
        return math.ceil(self.workers.calls / self.life.calls_per_history)

    def evaluate(self, points: Array) -> Array:
        return _aim_score(self.life, self.aim, self.workers.evaluate, points)

    def observe(self, points: Array) -> list[Outputs]:
        rows = self.evaluate(points)
        return [{} if np.isnan(row[0]) else dict(zip(self.names, row, strict=True)) for row in rows]

    def map(
        self, task: Callable[[Piece, Score], Returned], pieces: Sequence[Piece]
    ) -> list[Returned]:
        return self.workers.map(partial(_aim_task, self.life, self.aim, task), pieces)
