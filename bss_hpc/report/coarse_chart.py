"""The plot of the fine model against the coarse one."""

import math

import numpy as np

from bss_hpc.core.estimates import CoarseFigures
from bss_hpc.job import Job
from bss_hpc.report.charts import BLUE, GREY, INK, Chart, chart, new_axes, scale, short

MOST_PANELS, COLUMNS = 6, 3


def fine_against_coarse(job: Job, figures: CoarseFigures | None) -> Chart | None:
    """Return a panel for each limit or for the one output, if both models have been called."""
    if figures is None or not figures.coarse.size:
        return None
    count = min(len(figures.fine), MOST_PANELS)
    columns, rows = min(max(count, 2), COLUMNS), math.ceil(count / COLUMNS)
    panels = new_axes(height=0.6 + 2.4 * rows, columns=columns, rows=rows)
    sign = -1.0 if job.limits else job.estimate.sign  # A margin is shown as positive where safe.
    levels = [0.0] if job.limits else job.estimate.thresholds[-1:]
    for place, axes in enumerate(panels[:count]):
        coarse, fine = sign * figures.coarse[place], sign * figures.fine[place]
        both = np.r_[coarse, fine]
        axes.plot(*[[both.min(), both.max()]] * 2, color=GREY, linewidth=0.8, label="equal")
        axes.plot(coarse, fine, "o", color=BLUE, ms=4, mew=0, label="a fine call")
        for level in levels:
            axes.axhline(level, color=INK, linestyle="--", linewidth=0.8, label="failure")
        name = f"margin of {job.event.limits[place]}" if job.limits else "output"
        axes.set(xlabel=short(f"coarse {name}", 30), ylabel="fine")
        scale(axes, "x", both)
        scale(axes, "y", both)
    for axes in panels[count:]:
        axes.remove()
    caption = (
        "Each fine call, against what the coarse model or its surrogate gives there. The coarse "
        "model helps if the points lie on a smooth curve, which need not be the diagonal."
    )
    return chart(panels[0], caption)
