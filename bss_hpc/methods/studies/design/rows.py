"""The rows of the curve: where they are placed, and where they meet a target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from bss_hpc.core.sweep import END, SAME, CrossSection
from bss_hpc.learning.answer import Answer
from bss_hpc.surrogate.model import LEAST_PROBABILITY

FINEST_GAP = END / 16  # A gap of the grid is halved at most twice.
MOST_BEND = 0.1  # A gap is halved if a straight line across it errs by more than this in ln p.
JUMP_WIDTH = 1e-6  # A change of the probability within so short a distance is a jump.
NEGLIGIBLE_PROBABILITY = 1e-12  # Below this, the curve gives only a bound.
OUTDATED = 3.0  # Later calls may move an answer by so many of its stated errors.


@dataclass(eq=False)
class CurveRow:
    """The answer at one position."""

    section: CrossSection
    answer: Answer
    is_exact: bool  # It was worked to the accuracy, and not only put on one side of the target.
    probed_for: float | None  # the probability for which its own probes were made, if it had any
    evaluations: int  # the size of the training set when the answer was last found to hold
    is_root: bool = False  # It meets the target.
    is_jump: bool = False  # The curve jumps past the target here, and this is the safe side.

    @property
    def position(self) -> float:
        return self.section.position


@dataclass
class CurveState:
    """The rows so far, and the progress of the search for the main one."""

    rows: list[CurveRow] = field(default_factory=list)
    main: float | None = None  # the main row's position
    began_at: int = 0  # the size of the training set when the row in hand was begun
    moved_at: int = 0  # the size of the training set when the main row was last moved
    moves: int = 0  # how often it was moved at that size
    attempts: int = 0  # how many new main rows have been begun after the first
    is_surprised: bool = False  # A far call was badly predicted, so every row needs its own probes.
    is_over: bool = False

    @property
    def in_order(self) -> list[CurveRow]:
        return sorted(self.rows, key=lambda row: row.position)

    def row(self, position: float | None) -> CurveRow | None:
        """Return the row at this position, if there is one."""
        near = (row for row in self.rows if position is not None and is_at(row.position, position))
        return next(near, None)


def is_at(position: float, other: float) -> bool:
    return abs(position - other) <= SAME


def log_ratio(probability: float, other: float) -> float:
    """Return ln(probability / other), which stays finite if either is 0."""
    return math.log(max(probability, LEAST_PROBABILITY) / max(other, LEAST_PROBABILITY))


def still_holds(answer: Answer, probability: float, sampling_cov: float = 0.0) -> bool:
    """Return whether an answer agrees with the probability that a later surrogate gives.

    That surrogate may be anywhere between the earlier one's figure and the corrected answer.
    """
    slack = abs(math.log(answer.correction_factor))
    error = math.sqrt(math.log1p(answer.cov**2 + sampling_cov**2))
    return abs(log_ratio(probability, answer.probability)) <= slack + OUTDATED * error


def crossings(curve: Mapping[float, float], target: float) -> list[tuple[float, float, float]]:
    """Return each position where the curve passes the target, with the two known ones round it.

    `curve` gives the probability by position. The reliability index is interpolated linearly.
    """
    places = sorted(curve)
    indices = ndtri(np.clip([curve[each] for each in places], LEAST_PROBABILITY, 1 - 1e-9))
    pairs = zip(pairwise(places), pairwise((indices - ndtri(target)).tolist()), strict=True)
    return [
        (left + (right - left) * first / (first - second), left, right)
        for (left, right), (first, second) in pairs
        if (first > 0) != (second > 0)
    ]


def roots(rows: Sequence[CurveRow], target: float) -> list[float]:
    """Return the positions that meet the target, from exact rows or by interpolation."""
    exact = [row.position for row in rows if row.is_root or row.is_jump]
    # A row that is within its error of the target would show its noise as crossings.
    sure = {row.position: row.answer.probability for row in rows if _side(row, target)}
    found = crossings(sure, target)
    return sorted(exact + [at for at, a, b in found if not any(a <= each <= b for each in exact)])


def next_halving(rows: Sequence[CurveRow], target: float | None) -> float | None:
    """Return the middle of a gap in which the curve may bend enough to matter, if there is one.

    The rows must be in their order along the range.
    """
    even = [r for r in rows if is_at(r.position, FINEST_GAP * round(r.position / FINEST_GAP))]
    level = target or NEGLIGIBLE_PROBABILITY
    logs = np.array([log_ratio(row.answer.probability, level) for row in even])
    if target is None:
        logs[logs < 0] = np.nan
    widths = np.diff([row.position for row in even])
    bends = 2 * np.abs(np.diff(np.diff(logs) / widths)) / (widths[1:] + widths[:-1])
    # A kink inside a gap bends the curve at both of its ends.
    errors = np.fmin(np.r_[np.nan, bends], np.r_[bends, np.nan]) * widths**2 / 8
    for (left, right), ends, error in zip(pairwise(even), pairwise(logs), errors, strict=True):
        is_owed = error > MOST_BEND
        if target is not None:  # It may be met twice in the gap. A kink errs four times as much.
            has_root = any(r.is_root and left.position < r.position < right.position for r in rows)
            is_near = has_root or (is_owed and 4 * error > np.abs(ends).min())
            is_owed = is_near and _side(left, target) * _side(right, target) > 0
        if is_owed and right.position - left.position > 1.5 * FINEST_GAP:
            return (left.position + right.position) / 2
    return None


def _side(row: CurveRow, target: float) -> int:
    """Return 1 if the row is surely above the target, −1 if it is surely below, and otherwise 0."""
    lower, upper = row.answer.interval
    if row.is_root or lower <= target <= upper:
        return 0
    return 1 if lower > target else -1
