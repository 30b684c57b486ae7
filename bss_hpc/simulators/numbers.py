"""Numbers as solvers print them, Fortran's included."""

import math
import re

from bss_hpc.spelling import quote

MANTISSA = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)"
# Fortran drops the letter from an exponent of three digits: 0.57-104.
NUMBER = re.compile(rf"({MANTISSA})(?:[eEdDqQ]([+-]?[0-9]+)|([+-][0-9]{{3}}))?")
# A sign that takes the place of the blank between two full fields: -1.2E-03-4.5E-03.
FUSED_SIGN = re.compile(r"[+-](?<=[0-9.][+-])(?=[0-9]{0,30}\.[0-9])")


def separate(text: str) -> str:
    """Puts a blank between numbers that touch."""
    return FUSED_SIGN.sub(r" \g<0>", text)


def parse_number(text: str) -> float:
    """Raises ValueError, quoting the text, unless all of it is one finite number."""
    text = text.strip()
    match = NUMBER.fullmatch(text)
    if not match or (match[3] and "." not in match[1]):
        raise ValueError(f"{quote(text)} is not a number{_hint(text)}")
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    if not math.isfinite(value):
        raise ValueError(f"{quote(text)} is too large a number")
    return value


def _hint(text: str) -> str:
    fields = separate(text).split()
    if len(fields) > 1 and all(NUMBER.fullmatch(field) for field in fields):
        return f" but {len(fields)} numbers; make the pattern's group take one of them"
    if "," in text and NUMBER.fullmatch(text.replace(",", ".")):
        return "; if that is a decimal comma, start the command with 'export LC_ALL=C;'"
    if text and not text.strip("*"):
        return "; the value did not fit the solver's print format"
    return ""
