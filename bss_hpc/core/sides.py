"""The sides of a margin: `abs(x) - c` is the larger of `x - c` and `-x - c`."""

from itertools import product

import numpy as np

from bss_hpc.core.graph import Graph

MOST_SIDES = 16  # of one limit; each costs a pilot walk
RISING = ("+", "-", "*", "/", "negate", "inclusive", "exp", "log", "log10", "log2")


def sides_of(graph: Graph, margin: int) -> list[int]:
    """Those that can vary, or none if the margin does not split."""
    return [side for side in _split(graph, margin) if side != margin and graph.names([side])]


def _split(graph: Graph, node: int, rising: bool = True) -> list[int]:
    """Nodes of which this one is the largest, or the smallest if the margin is not `rising` in it.

    A factor that is not a constant is taken to be positive. Where that is wrong a side may exceed
    the margin, so `Event.scores` caps it.
    """
    action, operands = graph.action(node), graph.operands(node)
    if action in ("list", "max" if rising else "min"):
        sides = [side for each in operands for side in _split(graph, each, rising)]
    elif rising and action == "abs":
        both = operands[0], graph.add("negate", operands)
        sides = [side for each in both for side in _split(graph, each)]
    elif rising and action == "**" and graph.nodes[operands[1]] == ("number", 2):
        signed = graph.add("*", (operands[0], graph.add("abs", operands[:1])))
        sides = [signed, graph.add("negate", (signed,))]
    elif action in (*RISING, "largest" if rising else "smallest"):
        parts = [
            _split(graph, each, rising != _reverses(graph, node, place))
            for place, each in enumerate(operands)
        ]
        sides = [graph.add(action, chosen) for chosen in product(*parts)]
    else:
        return [node]
    return list(dict.fromkeys(sides)) if len(sides) <= MOST_SIDES else [node]


def _reverses(graph: Graph, node: int, place: int) -> bool:
    """Whether the node falls as its operand in this place rises."""
    action = graph.action(node)
    reverses = action == "negate" or (place == 1 and action in ("-", "/"))
    if action in ("*", "/") and not graph.names([other := graph.operands(node)[1 - place]]):
        return reverses != bool(np.all(graph.evaluate([other], {})[0] < 0))
    return reverses
