"""Formats numbers, shares and durations, with only the digits that are meaningful."""

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any


def number(value: float | None, digits: int = 5, zeros: bool = False) -> str:
    """Return a number as text with this many significant digits, or "unbounded" if not finite.

    There is no exponent from 0.001 to ten million. With `zeros`, trailing zeros are kept.
    """
    if value is None or not math.isfinite(value):
        return "unbounded"
    rounded = Decimal(f"{value + 0.0:.{digits - 1}e}")
    rounded = rounded if zeros and value else rounded.normalize()
    plain = value == 0 or -3 <= rounded.adjusted() < 7
    return f"{rounded:f}" if plain else f"{rounded:e}".replace("+", "")


def rounded_up(bound: float) -> float:
    """Return an upper bound rounded up to two significant digits."""
    return float(Context(2, ROUND_CEILING).create_decimal(repr(bound)))


def digits_for(value: float | None, spread: float, least: int = 3) -> int:
    """Return how many significant digits of `value` are needed to show two digits of `spread`."""
    if not value or not 0 < spread < math.inf:
        return least
    return min(max(least, math.floor(math.log10(abs(value)) - math.log10(spread)) + 2), 15)


def with_interval(estimate: float | None, interval: Any) -> tuple[str, str]:
    """Return an estimate and its interval as text, to the digits that the interval supports."""
    lower, upper = interval or (None, None)
    if lower is None and upper is None:
        return number(estimate, 3), "none"
    if lower is None or upper is None:
        end = f"at most {number(upper)}" if lower is None else f"at least {number(lower)}"
        return number(estimate), end
    digits = digits_for(estimate, upper - lower)
    middle, low, high = (number(each, digits, zeros=True) for each in (estimate, lower, upper))
    return middle, f"{low} to {high}"


def probability_cells(estimate: float | None, interval: Any) -> tuple[str, str]:
    """Return a probability and its interval for a table, or only a bound if that reaches 0."""
    if not interval[0]:
        return f"at most {number(rounded_up(interval[1]))}", ""
    return with_interval(estimate, interval)


def percent(share: float) -> str:
    if share > 10:  # such as the cov of a run that knows almost nothing
        return "over 1000%"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 call" or "1,200 calls"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    units = (("years", 31_557_600), ("days", 86400), ("h", 3600), ("min", 60))
    for unit, size in units:
        if seconds >= 2 * size:
            return f"{number(seconds / size, 2)} {unit}"
    if seconds < 1e-4:
        return "under 0.1 ms"
    return f"{number(seconds, 2)} s" if seconds >= 0.1 else f"{number(seconds * 1e3, 2)} ms"
