"""Independent draws on the workers, and a summary of them whose size does not grow with them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Score
from bss_hpc.core.streams import stream
from bss_hpc.sampling.moves import BLOCK

KEPT = 2000  # outputs at the top, beside those that a quantile needs, for the plot of the tail


@dataclass(frozen=True)
class Draws:
    """A piece of a step. Its first few points that are above `cutoff`, or fail, are sent back."""

    seed: int
    step: int
    index: int
    count: int
    dimension: int
    cutoff: float


@dataclass(frozen=True)
class Drawn:
    outputs: Array  # of every draw
    points: Array  # of the draws `rows`
    rows: Array


def sample(piece: Draws, simulator: Score) -> Drawn:
    """Every output, and the first points that are above the cutoff or whose calls failed."""
    rng = stream(piece.seed, "monte-carlo", piece.step, piece.index)
    outputs = np.empty(piece.count)
    points, rows = [], []
    room = 2 * KEPT if piece.cutoff < math.inf else 0
    block = max(BLOCK // piece.dimension, 256)
    for start in range(0, piece.count, block):
        drawn = rng.standard_normal((min(block, piece.count - start), piece.dimension))
        outputs[start : start + block] = simulator(drawn)
        kept = (~(outputs[start : start + block] <= piece.cutoff)).nonzero()[0][:room]
        room -= len(kept)
        points.append(drawn[kept])
        rows.append(start + kept)
    return Drawn(outputs, np.concatenate(points), np.concatenate(rows))


@dataclass(kw_only=True)
class DrawSummary:
    hits: Array  # above each threshold
    points: Array  # some of those sent back, in the order drawn
    outputs: Array  # theirs
    first: Array = field(default_factory=lambda: np.empty(0))  # the first outputs, ascending
    top: Array = field(default_factory=lambda: np.empty(0))  # the highest outputs, ascending
    steps: int = 0
    draws: int = 0
    failures: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    # Sums of the first four powers of (output − centre) / scale, which keeps their digits.
    powers: Array = field(default_factory=lambda: np.zeros(4))
    centre: float = 0.0
    scale: float = 0.0

    @classmethod
    def empty(cls, dimension: int, thresholds: int) -> "DrawSummary":
        hits = np.zeros(thresholds, dtype=np.int64)
        return cls(hits=hits, points=np.empty((0, dimension)), outputs=np.empty(0))

    @property
    def constant(self) -> bool:
        return self.lowest == self.highest and not self.failures

    @property
    def mean(self) -> float:
        return float(self.centre + self.scale * self.powers[0] / (self.draws - self.failures))

    @property
    def standard_error(self) -> float:
        count = self.draws - self.failures
        return self.scale * math.sqrt(self._central_moments()[0] / max(count - 1, 1))

    @property
    def variance_draws(self) -> float:
        """(Σd²)² / Σd⁴ over the deviations d: the number of draws that make up the variance."""
        second, fourth = self._central_moments()
        return (self.draws - self.failures) * second**2 / fourth if fourth > 0 else 0.0

    def add(
        self, parts: Sequence[Drawn], thresholds: Sequence[float], tail: float, error_output: float
    ) -> None:
        """Takes in a step. `top` keeps over twice the share `tail` of all draws."""
        outputs = np.concatenate([part.outputs for part in parts])
        failed = np.isnan(outputs)
        self._add_moments(outputs[~failed], wanted=not thresholds and not tail)
        outputs[failed] = error_output
        self.steps += 1
        self.draws += len(outputs)
        self.failures += int(failed.sum())
        self.hits = self.hits + [np.count_nonzero(outputs > level) for level in thresholds]
        if not len(self.first):
            self.first = np.sort(outputs)
        floor = self.top[0] if len(self.top) < self.draws - len(outputs) else -math.inf
        top = np.sort(np.concatenate([self.top, outputs[outputs >= floor]]))
        self.top = top[-(KEPT + math.ceil(2 * tail * self.draws)) :].copy()
        sent = np.concatenate([self.outputs, *(part.outputs[part.rows] for part in parts)])
        sent[np.isnan(sent)] = error_output
        kept = ((sent > -math.inf) & ((sent >= self.top[0]) | (not tail))).nonzero()[0][: 2 * KEPT]
        self.points = np.concatenate([self.points, *(part.points for part in parts)])[kept]
        self.outputs = sent[kept]

    def _add_moments(self, outputs: Array, wanted: bool) -> None:
        if not len(outputs):
            return
        if self.lowest > self.highest:
            self.centre = float(np.median(outputs))
        self.lowest = min(self.lowest, float(outputs.min()))
        self.highest = max(self.highest, float(outputs.max()))
        if wanted and self.highest > self.lowest:
            scale = self.highest - self.lowest
            deviations = (outputs - self.centre) / scale
            squares = deviations**2
            sums = [
                deviations.sum(),
                squares.sum(),
                (squares * deviations).sum(),
                (squares**2).sum(),
            ]
            self.powers = self.powers * (self.scale / scale) ** np.arange(1, 5) + sums
            self.scale = scale

    def _central_moments(self) -> tuple[float, float]:
        first, second, third, fourth = self.powers / (self.draws - self.failures)
        return (
            float(max(second - first**2, 0.0)),
            float(fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4),
        )
