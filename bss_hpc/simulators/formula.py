"""A formula as a simulator."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.expression import parse_formula
from bss_hpc.core.graph import Graph
from bss_hpc.simulators.base import Evaluation, Simulator, digest, screen

BLOCK = 8192  # rows at a time, so that the intermediate columns stay in cache


class Formula(Simulator):
    vectorized = True

    def __init__(self, text: str, names: Sequence[str]) -> None:
        """Raises ValueError, with the line and the cause, if the text is no formula."""
        program, self.graph = parse_formula(text, names), Graph()
        result = self.graph.include(program, {})
        assert result is not None
        self.result = result
        loaded = self.graph.names(range(len(self.graph.nodes)))
        self.columns = {node: list(names).index(name) for name, node in loaded.items()}
        self.unused = tuple(name for name in names if name not in loaded)
        # Of the program, so that spacing and comments do not count.
        self.fingerprint = digest("formula", repr(program))

    def evaluate(self, values: Array, folder: Path | None = None, stop: bool = False) -> Evaluation:
        outputs = np.empty(len(values))
        for start in range(0, len(values), BLOCK):
            # On strided columns NumPy may use other routines, whose last bits differ.
            given = {
                node: np.ascontiguousarray(values[start : start + BLOCK, column], dtype=float)
                for node, column in self.columns.items()
            }
            (outputs[start : start + BLOCK],) = self.graph.evaluate([self.result], given)
        return screen(outputs, "the formula")
