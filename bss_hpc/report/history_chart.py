"""The plot of a long list output, such as a time history, at the most likely failure."""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import DesignPoint
from bss_hpc.job import Job
from bss_hpc.methods import FREE_MODEL
from bss_hpc.report.charts import BLUE, ORANGE, Chart, chart, new_axes, scale, short
from bss_hpc.report.list_charts import MOST_DRAWN
from bss_hpc.results import words
from bss_hpc.results.numerals import number
from bss_hpc.store.record import Record


def history_chart(job: Job, record: Record) -> Chart | None:
    """Return the plot of the list that fails at the nearest design point, if a history was learnt.

    The list is the simulator's own output, from the call just inside the failure boundary.
    """
    outcome = record.outcome
    if outcome is None or outcome.details.get(FREE_MODEL) != "history":
        return None
    if not (called := [each for each in outcome.design_points if each.outputs]):
        return None
    nearest = min(called, key=lambda each: float(each.point @ each.point))
    event, target, outputs = job.event, nearest.limit or 0, nearest.outputs or {}
    names = [name for name in event.graph.names([event.targets[target]]) if name in outputs]
    name = max(names, key=lambda each: np.size(outputs[each]), default=None)
    if name is None or np.size(outputs[name]) < 2:
        return None
    (axes,), values = new_axes(), np.asarray(outputs[name], dtype=float)
    rows = _extremes(values)
    axes.plot(rows + 1, values[rows], color=BLUE, linewidth=1.1, label=short(name, 40))
    if 0 < (element := _governing(job, nearest)) <= len(values):
        label = f"fails at element {element:,}: {number(values[element - 1], 3)}".replace("-", "−")
        axes.plot(element, values[element - 1], "o", color=ORANGE, ms=6, label=label, clip_on=False)
    scale(axes, "x", rows + 1.0)
    scale(axes, "y", np.array([values.min(), values.max()]))
    axes.set(
        xlabel="element (step of the history)", ylabel=short(words.with_unit(record.job, name))
    )
    caption = (
        f"{name} from the simulator, at the most likely failure that was found. The same peak at "
        "another step of the history may be nearly as likely."
    )
    return chart(axes, caption)


def _governing(job: Job, called: DesignPoint) -> int:
    """Return the element that governs at a design point, counted from 1, or 0 if none does."""
    event = job.event
    given = event.given_inputs(called.point[None]) | event.given_outputs(called.outputs or {})
    return int(event.elements(given, 1)[called.limit or 0, 0])


def _extremes(values: Array) -> Array:
    """Return few enough rows to draw, among which are the peaks of every stretch of the list."""
    runs = np.array_split(np.arange(len(values)), min(len(values), MOST_DRAWN // 2))
    return np.unique([run[[values[run].argmin(), values[run].argmax()]] for run in runs])
