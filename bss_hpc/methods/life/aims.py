"""The few events that are searched for, so that the importance sample reaches every time.

A likelihood L ≤ 1 becomes the event Φ(v) < L, in one more standard normal coordinate v (Straub
2011). So any method that finds a rare event also finds where the evidence puts the inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from bss_hpc.core.arrays import Array
from bss_hpc.core.gates import Gate, at_least
from bss_hpc.core.life import LEAST_LOG_LIKELIHOOD, Histories, Life
from bss_hpc.core.operations import TINY
from bss_hpc.methods.life.draws import HistoryDraws
from bss_hpc.methods.life.tally import least_needed

# A sample of one event shows a part of it that has this share, so the next aim begins there.
SHOWN_SHARE = 1 / 40
# A cumulative probability holds every earlier failure. So the aims go on until the part that no
# sample shows is at most this share of the least probability that needs the accuracy.
UNSHOWN_SHARE = 0.05
SURE_LOG_LIKELIHOOD = -1e-12  # A likelihood of 1 or more counts as this, whose score is finite.


@dataclass(frozen=True)
class Aim:
    """Failure within the first `horizon` times, if that is not 0, with or without the evidence."""

    horizon: int
    is_conditional: bool

    def gate(self, life: Life) -> tuple[Gate, int]:
        """Return the gate of the rows of `margins`, and their number."""
        limits, kinds = len(life.event.limits), [each.kind for each in life.evidence]
        failing = limits if self.horizon else 0
        count = failing
        if self.is_conditional:
            count += (limits if life.survived else 0) + kinds.count("event")
            count += 1 if _has_likelihood(life) else 0
        parts = [at_least(1, range(failing))] if failing else []
        parts += range(failing, count)
        return at_least(len(parts), parts), count

    def margins(self, life: Life, histories: Histories, extra: Array) -> Array:
        """Return the margins of the event's conditions, given the extra coordinate v (n,)."""
        rows, start = [], life.survived if self.is_conditional else 0
        if self.horizon:
            rows.append(histories.margins[:, start : self.horizon].max(axis=1))
        if start:
            rows.append(TINY - histories.margins[:, :start].max(axis=1))
        if self.is_conditional:
            rows.append(histories.observed)
        if self.is_conditional and _has_likelihood(life):
            logs = np.clip(
                histories.log_likelihood, 1e9 * LEAST_LOG_LIKELIHOOD, SURE_LOG_LIKELIHOOD
            )
            rows.append(ndtri_exp(logs) - extra)
        return np.where(histories.is_known, np.vstack(rows), np.nan)


def _has_likelihood(life: Life) -> bool:
    return any(each.kind != "event" for each in life.evidence)


@dataclass(frozen=True)
class FoundAim:
    """What the search for an aim found."""

    aim: Aim
    probability: float
    cov: float
    draws: HistoryDraws | None  # a sample of the event, unless it was not reached


def next_aim(life: Life, found: Sequence[FoundAim]) -> Aim | None:
    """Return the next event to search for, or None once those found reach every needed time."""
    count, is_conditional = len(life.times), life.is_conditional
    first = [Aim(count, False), Aim(0, True), Aim(count, True)][: 3 if is_conditional else 1]
    if any(each.draws is None for each in found if each.aim.is_conditional == is_conditional):
        return None
    if len(found) < len(first):
        return first[len(found)]
    evidence = found[1].probability if is_conditional else 1.0
    latest, whole = found[-1], found[len(first) - 1].probability / evidence
    assert latest.draws is not None
    masses = np.bincount(latest.draws.first, latest.draws.weights, count + 1)
    shares = np.cumsum(masses)[: latest.aim.horizon] / masses.sum()
    horizon = int(np.sum(shares < SHOWN_SHARE))
    unshown = SHOWN_SHARE * latest.probability / evidence
    is_needed = unshown > UNSHOWN_SHARE * least_needed(life, whole)
    return Aim(horizon, is_conditional) if is_needed and horizon > life.survived else None
