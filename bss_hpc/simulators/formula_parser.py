"""A formula's text -> a flat program of whitelisted NumPy operations.

Python's own parser is not used: it overflows on a long sum, and reserves `lambda` and `yield`,
which engineers use as names. Nothing here can run a user's code.
"""

import math
import re
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from bss_hpc.core.spelling import closest, offer, quote, slip
from bss_hpc.core.text import composed

MAX_LENGTH = 100_000
MAX_NESTING = 100

# ("number", value), ("load", name), ("store", name), or (operation, how many operands).
Instruction = tuple[str, Any]


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0:
        if 1 <= abs(exponent) <= 16 and exponent == int(exponent):
            result = base
            for bit in bin(abs(int(exponent)))[3:]:
                result = result * result * base if bit == "1" else result * result
            return result if exponent > 0 else np.divide(1.0, result)
    elif len(exponent) == 1:
        # NumPy takes a lone exponent for a scalar, and then has shortcuts with other last bits.
        return np.power(np.resize(base, 2), np.resize(exponent, 2))[:1]
    return np.power(base, exponent)


def _comparison(test: np.ufunc) -> Callable[..., Any]:
    return lambda left, right: test(left, right).astype(float)


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "log10": np.log10,
    "log2": np.log2,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": lambda value: import_module("scipy.special").erf(value),
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
    "hypot": np.hypot,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
ARGUMENTS = {"atan2": 2, "hypot": 2, "where": 3}
OTHER_NAMES = {
    **dict.fromkeys(("ln", "log", "alog"), "write log for the natural logarithm, or log10"),
    **dict.fromkeys(("pow", "power"), "write a power as a**b"),
    **dict.fromkeys(("arctan2", "atan2"), "write atan2(y, x)"),
    **{f"arc{name}": f"write a{name}" for name in ("sin", "cos", "tan")},
    "lg": "write log10 or log2, by the base that you mean",
    "sqr": "did you mean 'sqrt'? That is the root; a square is a**2",
    "fabs": "write abs",
    "sgn": "write sign",
    "if": "write a choice as where(condition, a, b)",
}
PRODUCTS = {"*": np.multiply, "/": np.divide, "%": np.mod, "//": np.floor_divide}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "**": _power,
    "negate": np.negative,
    **PRODUCTS,
    **FUNCTIONS,
    **{sign: _comparison(test) for sign, test in COMPARISONS.items()},
}
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
TOKEN = re.compile(rf"#[^\n]*|{NUMBER.pattern}|[^\W\d]\w*|\*\*|//|[<>=!]=|\n|\S")
HINTS = {
    "^": "write a power as **",
    ",": "write decimals with a point",
    "=": "write a comparison as ==",
    "if": "write a choice as where(condition, a, b)",
    "and": "multiply the comparisons: (a > 0) * (b > 0)",
    "or": "use max(a > 0, b > 0)",
}


def parse_formula(text: str, names: Sequence[str]) -> list[Instruction]:
    """Raises ValueError with the formula's line and the cause."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH:,} characters; use a Python model")
    with np.errstate(all="ignore"):
        return _Parser(composed(text), names).parse()


def _function_hint(name: str) -> str:
    """One letter more is another function (asinh, erfc, sind), so only a swap counts as a slip."""
    anagrams = [each for each in FUNCTIONS if sorted(each) == sorted(name)]
    return OTHER_NAMES.get(name) or offer(slip(name, anagrams), FUNCTIONS)


def _tokenize(text: str) -> list[tuple[str, int]]:
    """Tokens with their lines. A line's end inside brackets is no token; "" ends the text."""
    tokens, line, depth = [], 1, 0
    for token in TOKEN.findall(text):
        depth += (token == "(") - (token == ")")
        if not token.startswith("#") and not (token == "\n" and depth > 0):
            tokens.append((token, line))
        line += token == "\n"
    return [*tokens, ("", line), ("", line)]


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.tokens, self.position, self.depth = _tokenize(text), 0, 0
        self.inputs, self.known = set(names), dict.fromkeys(names)
        self.program: list[Instruction] = []

    def parse(self) -> list[Instruction]:
        self.skip_blank_lines()
        while self.next.isidentifier() and self.tokens[self.position + 1][0] == "=":
            if self.next in self.inputs:
                self.fail(f"{self.next} is an input and cannot be set; choose another name")
            name = self.take()
            self.take()
            self.statement()
            self.program.append(("store", name))
            self.known[name] = None
        if not self.next:
            self.fail("the last line must be the expression of the output, with no 'name ='")
        self.statement()
        if self.next:
            self.fail("only the last line may be a bare expression; put a long one in brackets")
        return self.program

    @property
    def next(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def fail(self, message: str) -> NoReturn:
        raise ValueError(f"line {self.tokens[self.position][1]} of the formula: {message}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = quote(self.next) if self.next.strip() else "the end of the line"
        hint = f"; {HINTS[self.next]}" if self.next in HINTS else ""
        self.fail(f"expected {wanted}, not {found}{hint}")

    def skip_blank_lines(self) -> None:
        while self.next in ("\n", ";"):
            self.take()

    def close_bracket(self) -> None:
        if self.next != ")":
            self.unexpected("an operator or ')'")
        self.take()

    def emit(self, operation: str, count: int) -> None:
        """Appends an operation, or its result if its operands are all numbers."""
        operands = self.program[-count:]
        if any(action != "number" for action, _ in operands):
            self.program.append((operation, count))
            return
        value = float(OPERATIONS[operation](*(number for _, number in operands)))
        if math.isinf(value) and operation in ("**", "*", "exp", "sinh", "cosh"):
            self.fail("a number is too large; the limit is about 1e308")
        self.program[-count:] = [("number", value)]

    def statement(self) -> None:
        self.comparison()
        if self.next not in ("\n", ";", ""):
            self.unexpected("an operator")
        self.skip_blank_lines()

    def comparison(self) -> None:
        """A chain a < b < c is (a < b) * (b < c), with b kept under a name no user can write."""
        self.sum()
        middle, chained = f"#{self.position}", False
        while self.next in COMPARISONS:
            sign = self.take()
            self.sum()
            goes_on = self.next in COMPARISONS
            if goes_on:
                self.program += [("store", middle), ("load", middle)]
            self.emit(sign, 2)
            if chained:
                self.emit("*", 2)
            if goes_on:
                self.program.append(("load", middle))
            chained = True

    def sum(self) -> None:
        self.product()
        while self.next in ("+", "-"):
            sign = self.take()
            self.product()
            self.emit(sign, 2)

    def product(self) -> None:
        self.factor()
        while self.next in PRODUCTS:
            sign = self.take()
            self.factor()
            self.emit(sign, 2)

    def factor(self) -> None:
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep; name its parts on other lines")
        self.depth += 1
        if self.next in ("+", "-"):
            sign = self.take()
            self.factor()
            if sign == "-":
                self.emit("negate", 1)
        else:
            self.atom()
            if self.next == "**":
                self.take()
                self.factor()
                self.emit("**", 2)
        self.depth -= 1

    def atom(self) -> None:
        if self.next == "(":
            self.take()
            self.comparison()
            self.close_bracket()
        elif NUMBER.fullmatch(self.next):
            if math.isinf(float(self.next)):
                self.fail("a number is too large; the limit is about 1e308")
            self.program.append(("number", float(self.take())))
        elif not self.next.isidentifier():
            self.unexpected("a number, a name or '('")
        elif self.tokens[self.position + 1][0] == "(":
            self.call()
        elif self.next in self.known:
            self.program.append(("load", self.take()))
        elif self.next == "pi":
            self.take()
            self.program.append(("number", math.pi))
        else:
            guess = closest(self.next, self.known) or ("pi" if self.next.lower() == "pi" else None)
            self.fail(f"unknown name {quote(self.next)}; {offer(guess, [*self.known, 'pi'])}")

    def call(self) -> None:
        if self.next not in FUNCTIONS:
            self.fail(f"unknown function {quote(self.next)}; {_function_hint(self.next.lower())}")
        name, count = self.take(), 0
        while count == 0 or self.next == ",":
            self.take()
            self.comparison()
            count += 1
            if name in ("min", "max") and count > 1:
                self.emit(name, 2)
        if self.next == ")":
            if name in ("min", "max"):
                if count < 2:
                    self.fail(f"{name} takes two or more arguments")
            elif count != (wanted := ARGUMENTS.get(name, 1)):
                self.fail(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {count}")
            else:
                self.emit(name, count)
        self.close_bracket()
