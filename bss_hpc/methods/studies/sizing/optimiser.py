"""Finds the cheapest design under given functions for the targets. It knows of no surrogate."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bss_hpc.core.arrays import Array
from bss_hpc.core.sizing import END, Sizing

STEP = 0.004  # of the finite differences, in positions
MET = 0.005  # A target counts as met with this excess, which is about 2% of a rare probability.
TOLERANCE = 2e-4  # of the cost, as a share, and of a target's excess
RULE_UNIT = 0.01  # of a rule's spread, so that a rule is kept far more exactly
INSIDE = 1e-3  # The optimiser keeps so far within a rule, so that its own error cannot break it.
BROKEN = 0.1  # A relaxed design that breaks a rule by more has no allowed design near it.
MOST_ITERATIONS = 25
MOST_BRANCHES = 60

# Gives each target's excess (targets, m) at the positions (m, k). Above 0, a target is missed.
Excess = Callable[[Array], Array]


@dataclass(frozen=True)
class Design:
    """A position, with its cost and its targets' excesses."""

    position: Array
    cost: float
    excess: Array

    @property
    def shortfall(self) -> float:
        """Return the largest excess, or 0 if every target is met."""
        return float(worst) if (worst := self.excess.max()) > MET else 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """Return what orders designs, with the best one least."""
        return self.shortfall, self.cost


def cost_unit(sizing: Sizing, cost: float) -> float:
    """Return the cost of which a saving is a share. A constant in the cost does not enlarge it."""
    return float(np.clip(abs(cost), 0.02 * sizing.spreads[0], sizing.spreads[0]))


def slopes(function: Callable[[Array], Array], position: Array, free: Array) -> tuple[Array, Array]:
    """Return a function's rows (r,) at a position, and their gradients (r, f) in `free`."""
    steps = np.where(position[free] + STEP > END, -STEP, STEP)
    moved = position + np.eye(len(position))[free] * steps[:, None]
    found = function(np.vstack([position, moved]))
    return found[:, 0], (found[:, 1:] - found[:, :1]) / steps


@dataclass(frozen=True)
class Optimiser:
    """Sequential quadratic programming (Kraft 1988), with branch and bound over the catalogues."""

    sizing: Sizing
    near: Callable[[Array], Excess]  # gives the functions that hold best near a position

    def design_at(self, position: Array, excess: Excess | None = None) -> Design:
        cost = float(self.sizing.evaluate(position[None])[0, 0])
        return Design(position, cost, (excess or self.near(position))(position[None])[:, 0])

    def best_from(self, start: Array) -> Design:
        """Return the best design that a descent reaches from an allowed position."""
        best, order, ends = self.adjusted(start), count(), np.full(len(start), END)
        waiting = [((0.0, -math.inf), next(order), start, -ends, ends)]
        for _ in range(MOST_BRANCHES if self.sizing.catalogues else 0):
            if not waiting or waiting[0][0] >= best.rank:
                break
            *_, position, lower, upper = heapq.heappop(waiting)
            if (relaxed := self._descend(position, lower, upper)) is None:
                continue
            snapped = self.sizing.snapped(relaxed.position[None])[0]
            gaps = np.abs(snapped - relaxed.position)
            if gaps.max() < STEP / 10:
                best = min(best, self.adjusted(snapped), key=lambda each: each.rank)
            own = self.sizing.catalogues
            if not (open_ := [i for i in own if lower[i] < upper[i]]):
                continue
            i = max(open_, key=gaps.__getitem__)
            within = own[i][(own[i] >= lower[i]) & (own[i] <= upper[i])]
            cut = int(np.clip(np.searchsorted(within, relaxed.position[i]), 1, len(within) - 1))
            for part in within[:cut], within[cut:]:
                low, high = lower.copy(), upper.copy()
                low[i], high[i] = part[0], part[-1]
                heapq.heappush(waiting, (relaxed.rank, next(order), relaxed.position, low, high))
        return best

    def adjusted(self, start: Array, pull: float = 0.0) -> Design:
        """Return the best design with the same catalogue values as a position.

        A move by x costs `pull` · x² / 2 units more. A design that breaks a rule ranks last.
        """
        is_fixed = np.isin(np.arange(len(start)), list(self.sizing.catalogues))
        lower, upper = (np.where(is_fixed, start, end) for end in (-END, END))
        found = self._descend(start, lower, upper, pull)
        if found is None or not self.sizing.is_allowed(found.position[None])[0]:
            found = self.design_at(start)
        if not self.sizing.is_allowed(found.position[None])[0]:
            return replace(found, excess=found.excess + math.inf)
        return found

    def _descend(self, start: Array, lower: Array, upper: Array, pull: float = 0) -> Design | None:
        """Return the cheapest design within bounds, or else the safest, if any is allowed."""
        start = np.clip(start, lower, upper)
        program = _Program(self.sizing, self.near(start), start, lower, upper, pull)
        best = first = program.design(start)
        if program.free.size and (first is None or first.shortfall):
            best = first = _better(first, program.safest(start))
        if program.free.size and first is not None and not first.shortfall:
            found = program.cheapest(first.position)
            if found is not None and found.shortfall:  # It has not settled, as at a sharp corner.
                found = program.safest(found.position)
            best = _better(first, found)
        return best


def _better(first: Design | None, second: Design | None) -> Design | None:
    """Return the second design, unless it is missing or misses its targets by more."""
    return first if second is None or (first and second.shortfall > first.shortfall) else second


class _Program:
    """One smooth problem in the free variables, as SciPy takes it."""

    def __init__(
        self, sizing: Sizing, excess: Excess, start: Array, lower: Array, upper: Array, pull: float
    ) -> None:
        self.sizing, self.excess, self.start, self.pull = sizing, excess, start, pull
        self.free = np.flatnonzero(lower < upper)
        self.bounds = list(zip(lower[self.free], upper[self.free], strict=True))
        self.units = RULE_UNIT * sizing.spreads[:, None]
        self.units[0] = cost_unit(sizing, sizing.evaluate(start[None])[0, 0])
        self.first_target = len(self.units)
        self._at = lru_cache(2)(lambda own: slopes(self._rows, self._position(own), self.free))

    def design(self, position: Array) -> Design | None:
        rows = self._rows(position[None])[:, 0]
        if (rows[1 : self.first_target] < -BROKEN).any():
            return None
        return Design(position, float(rows[0] * self.units[0, 0]), -rows[self.first_target :])

    def cheapest(self, start: Array) -> Design | None:
        origin = self.start[self.free]

        def cost(x: Array) -> tuple[float, Array]:
            (value, *_), (gradient, *_) = self._at(tuple(x[:-1]))
            move = x[:-1] - origin
            return value + self.pull * move @ move / 2, np.r_[gradient + self.pull * move, 0]

        return self._solve(cost, start, (0.0, 0.0), TOLERANCE)

    def safest(self, start: Array) -> Design | None:
        """Return a design that meets the targets, or else the one that misses them least."""
        last = np.eye(len(self.free) + 1)[-1]
        return self._solve(lambda x: (x[-1], last), start, (0.0, None), 1e-3)

    def _solve(
        self, aim: Any, start: Array, slack: tuple[Any, Any], tolerance: float
    ) -> Design | None:
        """Minimise over the free variables and one slack, by which every target may be missed."""
        rows, gradients = self._at(tuple(start[self.free]))
        is_target = (np.arange(len(rows)) >= self.first_target)[1:]
        # A rule that no free variable moves cannot be kept more than it is, so it is eased instead.
        inside = np.where(is_target, 0.0, np.where(gradients[1:].any(axis=1), INSIDE, -INSIDE))
        constraint = {
            "type": "ineq",
            "fun": lambda x: self._at(tuple(x[:-1]))[0][1:] + x[-1] * is_target - inside,
            "jac": lambda x: np.c_[self._at(tuple(x[:-1]))[1][1:], is_target],
        }
        missed = max(-rows[self.first_target :].min(), 0) if slack[1] is None else 0.0
        found = minimize(
            aim,
            np.r_[start[self.free], missed],
            jac=True,
            method="SLSQP",
            bounds=[*self.bounds, slack],
            constraints=[constraint],
            options={"maxiter": MOST_ITERATIONS, "ftol": tolerance},
        )
        return self.design(self._position(tuple(found.x[:-1])))

    def _position(self, own: tuple[float, ...]) -> Array:
        position = self.start.copy()
        position[self.free] = np.clip(np.nan_to_num(own), *np.transpose(self.bounds))
        return position

    def _rows(self, positions: Array) -> Array:
        """Return the cost, and then what must not be below 0: the rules and the targets."""
        own = np.nan_to_num(self.sizing.evaluate(positions) / self.units, nan=-1 / RULE_UNIT)
        return np.vstack([own, -self.excess(positions)])
