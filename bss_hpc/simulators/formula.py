"""A formula as a simulator: its program runs on a stack of NumPy columns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.simulators.base import Evaluation, Simulator, digest, screen
from bss_hpc.simulators.formula_parser import OPERATIONS, parse_formula

BLOCK = 8192  # rows at a time, so that the intermediate columns stay in cache


class Formula(Simulator):
    vectorized = True

    def __init__(self, text: str, names: Sequence[str]) -> None:
        """Raises ValueError, with the line and the cause, if the text is no formula."""
        self.program = parse_formula(text, names)
        loaded = {argument for action, argument in self.program if action == "load"}
        self.columns = {name: column for column, name in enumerate(names) if name in loaded}
        self.unused = tuple(name for name in names if name not in loaded)
        # Of the program, so that spacing and comments do not count.
        self.fingerprint = digest("formula", repr(self.program))

    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        outputs = np.empty(len(values))
        with np.errstate(all="ignore"):
            for start in range(0, len(values), BLOCK):
                outputs[start : start + BLOCK] = self._run(values[start : start + BLOCK])
        return screen(outputs, "the formula")

    def _run(self, values: Array) -> Any:
        # On strided columns NumPy may use other routines, whose last bits differ.
        variables = {
            name: np.ascontiguousarray(values[:, column], dtype=float)
            for name, column in self.columns.items()
        }
        stack: list[Any] = []
        for action, argument in self.program:
            if action == "load":
                stack.append(variables[argument])
            elif action == "number":
                stack.append(argument)
            elif action == "store":
                variables[argument] = stack.pop()
            else:
                stack[-argument:] = [OPERATIONS[action](*stack[-argument:])]
        return stack.pop()
