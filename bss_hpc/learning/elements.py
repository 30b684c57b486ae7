"""Which elements of a long list can govern its `max` or `min`."""

from collections.abc import Mapping, Sequence

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.core.streams import stream
from bss_hpc.learning.design import Design

MOST_ELEMENTS = 48  # of one list; each costs time in every prediction
TOLERANCE = 1e-3  # of the result's spread, by which the chosen elements may fall short of all
FAR_POINTS = 256  # a flat-sided region at 4.8 holds about fifteen of them
# In every input, so that a far point favours an element whatever the number of inputs.
FAR_DEVIATIONS = (2.0, 4.0)
BLOCK = 2**21  # numbers that are worked on at once


def governing_elements(
    event: Event, design: Design, node: int, lists: Sequence[int], known: Array | None
) -> Array:
    """The fewest elements that give nearly the same result as all, at every call.

    Unless they only add to those `known`, far points count too, as a linear fit of each element
    foretells them: an element with a low median and a wide scatter governs at no early call.
    """
    graph, calls = event.graph, design.good_calls
    rows = {each: [call[graph.nodes[each][1]] for call in calls] for each in lists}
    length = len(rows[lists[0]][0])
    if length <= MOST_ELEMENTS:
        return np.arange(length)
    points, mixing = design.points[~design.failed], np.eye(len(calls))
    candidates = [design.winners[graph.keys[node]], [] if known is None else known]
    if known is None:
        far = stream(0, "elements").standard_normal((FAR_POINTS, points.shape[1]))
        far *= np.resize(FAR_DEVIATIONS, FAR_POINTS)[:, None]
        basis = event.basis(lists)
        axes = np.eye(far.shape[1]) if basis is None else basis
        seen, far_seen = (np.c_[np.ones(len(each)), each @ axes] for each in (points, far))
        mixing = np.c_[mixing, (far_seen @ np.linalg.pinv(seen, rcond=1e-8)).T]
        points = np.vstack([points, far])

    def scores(elements: Array) -> Array:
        """(elements, points): the operand, with the sign under which the largest governs."""
        values = {n: np.array([row[elements] for row in rows[n]]).T @ mixing for n in lists}
        given = _given(event, design, node, points, mixing) | values
        (operand,) = graph.evaluate(graph.operands(node), given, elements)
        signed = operand if graph.action(node) == "largest" else -operand
        return np.where(np.isnan(signed), -np.inf, signed)

    if known is None:
        best, winners = np.full(len(points), -np.inf), np.zeros(len(points), dtype=int)
        for block in np.array_split(np.arange(length), 1 + length * len(points) // BLOCK):
            found = scores(block)
            winners = np.where(found.max(axis=0) > best, block[found.argmax(axis=0)], winners)
            best = np.maximum(best, found.max(axis=0))
        candidates.append(winners)
    elements = np.unique(np.concatenate(candidates)).astype(int)
    kept = np.isin(elements, [] if known is None else known)
    return elements[_cover(scores(elements), kept, len(calls))]


def reduce_elements(
    event: Event, design: Design, node: int, values: Mapping[int, Array], elements: Array
) -> Array:
    """(n,): the `max` or `min` at the calls, if the lists had these values (k, n)."""
    points = design.points[~design.failed]
    given = _given(event, design, node, points, np.eye(len(points))) | dict(values)
    return event.graph.evaluate([node], given, elements)[0]


def _given(
    event: Event, design: Design, node: int, points: Array, mixing: Array
) -> dict[int, Array]:
    """The numbers under a reduction: the inputs exactly, and the others mixed from the calls'."""
    graph = event.graph
    stops = {*event.reductions, *event.outputs.values()}
    nodes = stops & set(graph.below(graph.operands(node), stops))
    numbers = {each: design.numbers.get(graph.keys[each]) for each in nodes}
    mixed = {each: np.array(values) @ mixing for each, values in numbers.items() if values}
    return event.given_inputs(points) | mixed


def _cover(scores: Array, kept: Array, calls: int) -> Array:
    """Greedily adds to the `kept` rows the one that most lowers the shortfall of their maximum."""
    scores = scores[:, np.isfinite(scores).all(axis=0)]
    top = scores.max(axis=0)
    # A far point is only a guess, so it need not be met as closely as a call.
    tolerance = TOLERANCE * np.std(top[:calls]) * np.where(np.arange(len(top)) < calls, 1, 100)
    shortfalls = (top - scores) / (tolerance + 1e-300)
    while kept.sum() < min(MOST_ELEMENTS, len(kept)):
        left = shortfalls[kept].min(axis=0, initial=1e6)
        if left.max(initial=0) <= 1 and kept.any():
            break
        gains = np.log(np.maximum(np.minimum(shortfalls, left), 1)).sum(axis=1)
        kept[np.argmin(np.where(kept, np.inf, gains))] = True
    return kept
