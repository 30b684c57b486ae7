"""The plot of the surrogate's cross-validation."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bss_hpc.core.arrays import Array
from bss_hpc.core.ids import KnownIds, id_text
from bss_hpc.core.intervals import Z95
from bss_hpc.report.charts import BLUE, GREY, INK, ORANGE, Chart, chart, new_axes, scale, short
from bss_hpc.results import numerals, words
from bss_hpc.results.words import Data
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.stacking import StackedResponse

MOST_PANELS, COLUMNS = 12, 3
MOST_VALUES = 600  # the most values of one list that are drawn
INTRODUCTION = "Each call is predicted by a surrogate that has not seen it."


@dataclass(frozen=True)
class LeftOut:
    """The leave-one-out predictions of one modelled output, in the user's units and sign.

    Each array has an entry for each call. The arrays of a list output are flattened.
    """

    name: str
    outputs: Array
    predicted: Array  # from the other calls
    scores: Array  # the errors, in predicted standard deviations
    threshold: float | None


def leave_out(surrogate: Surrogate, job: Data, known: KnownIds | None) -> list[LeftOut]:
    """Return the leave-one-out predictions of each output that the surrogate models."""
    graph, found = surrogate.event.graph, []
    for response, posterior in zip(surrogate.responses, surrogate.posteriors, strict=True):
        name, sign, threshold = graph.text(graph.places[response.key]), 1.0, None
        if surrogate.warp is not None:  # it is the target itself, in the event's sign
            name, sign = words.subject(job), -1.0 if job["estimate"]["side"] == "below" else 1.0
            threshold = sign * surrogate.threshold
        name = words.with_unit(job, name)
        if isinstance(response, StackedResponse):
            name += " over coarse" if response.is_ratio else " less coarse"
        if response.elements is not None and len(response.elements) == 1:
            (row,) = response.elements
            ids = known and known.of_list(surrogate.event, graph.places[response.key])
            name += f", {id_text(ids.kind, ids.numbers[row])}" if ids else f", element {row + 1:,}"
        elif response.elements is not None:
            name += f", {numerals.counted(len(response.elements), 'element')}"
        columns = posterior.spec.outputs, posterior.validate_outputs()[0], posterior.left_out_scores
        if posterior.spec.divide and len(np.unique(columns[0])) <= 2:
            # A yes-or-no output is skipped: a call's own answer chose its branch, so it is no test.
            continue
        outputs, predicted, scores = (sign * each.ravel() for each in columns)
        found.append(LeftOut(name, outputs, predicted, scores, threshold))
    return found


def predicted_well(learnt: list[LeftOut]) -> tuple[int, int]:
    """Return how many leave-one-out values lie within their 95% bounds, and how many there are."""
    scores = np.concatenate([each.scores for each in learnt])
    return int(np.sum(np.abs(scores) <= Z95)), len(scores)


def validation(learnt: list[LeftOut]) -> Chart:
    """Return the plot of the leave-one-out predictions against the simulator's outputs."""
    return _one(learnt[0]) if len(learnt) == 1 else _several(learnt)


def _one(learnt: LeftOut) -> Chart:
    """Return the plot of one output's predictions, beside that of their standardised errors."""
    outputs, threshold = learnt.outputs, learnt.threshold
    axes, right = new_axes(height=3.1, columns=2)
    _diagonal(axes, learnt)
    _dots(right, learnt, learnt.scores)
    right.axhspan(-Z95, Z95, color=BLUE, alpha=0.08, linewidth=0)
    scale(right, "x", outputs)
    for each in axes, right:
        if threshold is not None and outputs.min() <= threshold <= outputs.max():
            each.axvline(threshold, color=INK, linestyle="--", linewidth=0.8, label="threshold")
        each.set_xlabel(short(f"simulator's {learnt.name}", 40))
    reach = 1.1 * max(np.abs(learnt.scores).max(), 3)
    axes.set_ylabel("predicted from the other calls")
    right.set(ylabel="error, in predicted deviations", ylim=(-reach, reach))
    return chart(
        axes,
        f"{INTRODUCTION} Left: accurate predictions lie on the diagonal. Right: if the surrogate "
        "states its uncertainty correctly, about 19 in 20 errors lie within the band. The calls "
        "near failure matter most.",
    )


def _several(learnt: list[LeftOut]) -> Chart:
    """Return a panel for each output, or for the worst predicted ones if there are too many."""
    misses = [-np.mean(np.abs(each.scores) > Z95) for each in learnt]
    shown = [learnt[k] for k in sorted(np.argsort(misses, kind="stable")[:MOST_PANELS])]
    columns = 2 if len(shown) in (2, 4) else COLUMNS
    rows = -(-len(shown) // columns)
    panels = new_axes(height=0.8 + 2.1 * rows, columns=columns, rows=rows)
    for axes, each in zip(panels, shown, strict=False):
        _diagonal(axes, each)
        axes.set_xlabel(short(each.name, 28))
        if axes.get_xscale() == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 4, 8, 10]))
    for axes in panels[len(shown) :]:
        axes.remove()
    for axes in panels[::columns]:
        axes.set_ylabel("predicted")
    caption = (
        f"{INTRODUCTION} Each output that was learnt has a plot, with the simulator's value on the "
        "horizontal axis. Accurate predictions lie on the diagonal, and about 19 in 20 should lie "
        "within their bounds. Scatter does no harm where the output is too small to matter, such "
        "as a stress that is only rounding error."
    )
    if len(shown) < len(learnt):
        caption += f" These are the {len(shown)} of {len(learnt)} that miss their bounds most."
    return chart(panels[0], caption)


def _diagonal(axes: Axes, learnt: LeftOut) -> None:
    """Draw the predictions against the true outputs, with the line on which they are equal."""
    _dots(axes, learnt, learnt.predicted)
    ends = [learnt.outputs.min(), learnt.outputs.max()]
    axes.plot(ends, ends, color=GREY, linewidth=0.8, zorder=1.5)
    for which in "xy":
        scale(axes, which, learnt.outputs)


def _dots(axes: Axes, learnt: LeftOut, heights: Array) -> None:
    """Draw `heights` against the true outputs, marking the values outside their 95% bounds."""
    count = len(heights)
    drawn = np.linspace(0, count - 1, min(count, MOST_VALUES)).astype(int)
    missed, size = np.abs(learnt.scores[drawn]) > Z95, 4.5 if count < 150 else 3
    for rows, marker, colour, label in (
        (drawn[~missed], "o", BLUE, "within its 95% bounds"),
        (drawn[missed], "s", ORANGE, "outside them"),
    ):
        axes.plot(
            learnt.outputs[rows], heights[rows], marker, c=colour, ms=size, mew=0, label=label
        )
