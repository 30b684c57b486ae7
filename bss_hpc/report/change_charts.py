"""The plots of what changes the probability: the inputs' moments, and the design value."""

import numpy as np

from bss_hpc.report.charts import BLUE, GREY, INK, ORANGE, Chart, chart, new_axes, scale, short
from bss_hpc.report.progress_charts import BAND, mark
from bss_hpc.results import words
from bss_hpc.results.fragility import fit_sentence, fitted_curve
from bss_hpc.results.words import Data

MOST_INPUTS = 12
FIT_POINTS = 200
LIKELY = 0.3  # A fragility curve that rises above this is drawn on the usual scale from 0 to 1.


def sensitivity(result: Data) -> Chart | None:
    """Return the bar chart of the sensitivities, or None if no derivative has a certain sign.

    Each derivative is multiplied by its input's std, so that inputs in any units can be compared.
    """
    rows = [row for row in result["sensitivity"] if row["derivative"]]
    names = list(dict.fromkeys(r["input"] for r in sorted(rows, key=lambda r: -abs(r["scaled"]))))
    if not any(np.prod(row["interval"]) > 0 for row in rows):
        return None
    drawn = names[:MOST_INPUTS]
    panels = new_axes(height=1.0 + 0.24 * len(drawn), columns=2)
    labels = {"mean": "for a mean 1 sd higher", "std": "in %, for 1% more scatter"}
    for axes, (moment, label) in zip(panels, labels.items(), strict=True):
        own = [row for row in rows if row["parameter"] == moment and row["input"] in drawn]
        places, sizes = [drawn.index(r["input"]) for r in own], [r["scaled"] for r in own]
        errors = [np.ptp(r["interval"]) / 2 * r["scaled"] / r["derivative"] for r in own]
        colours = [ORANGE if size > 0 else BLUE for size in sizes]
        axes.use_sticky_edges = False
        axes.barh(places, sizes, 0.6, color=colours, xerr=errors, ecolor=INK, error_kw={"lw": 1})
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel=f"change of {'ln p' if moment == 'mean' else 'p'}, {label}")
        axes.set(yticks=[], ylim=(len(drawn) - 0.5, -0.5))
        axes.yaxis.grid(False)
    panels[0].set_yticks(range(len(drawn)), [short(name, 20) for name in drawn])
    caption = "A bar to the right raises the probability. The lines are 95% intervals."
    if len(names) > len(drawn):
        caption += f" These are the {len(drawn)} of {len(names):,} inputs that change it most."
    return chart(panels[0], caption)


def design_curve(job: Data, result: Data) -> Chart | None:
    """Return the plot of the probability against the design value, or None if there is none."""
    design: Data = {"curve": []} | (result.get("design") or {})
    rows = [(r["value"], r["estimate"], *r["interval"], r["accurate"]) for r in design["curve"]]
    values, estimates, lower, upper, accurate = np.array(rows, dtype=float).reshape(-1, 5).T
    if not len(rows):
        return None
    known, sure = lower > 0, accurate > 0
    (axes,) = new_axes(height=3.3)
    if design.get("fit"):  # Its line takes the place of the one through the rows.
        axes.vlines(values[known], lower[known], upper[known], BLUE, lw=1, label="95% interval")
    elif known.any():
        line = np.where(known, estimates, np.nan)
        axes.plot(values, line, color=BLUE)
        floor = np.maximum(lower, np.nanmin(line) / 30)
        axes.fill_between(values, floor, upper, known.tolist(), label="95% band", **BAND)
    for shown, heights, marker, face, label in (
        (known & sure, estimates, "o", BLUE, "checked"),
        (known & ~sure, estimates, "o", "white", "unchecked"),
        (~known, upper, "v", GREY, "at most"),
    ):
        if shown.any():
            axes.plot(values[shown], heights[shown], marker, c=BLUE, mfc=face, ms=4.5, label=label)
    heights, caption = np.where(known, estimates, upper), "The probability along the range."
    if target := design.get("target"):
        axes.axhline(target, color=INK, linestyle="--", linewidth=0.8, label="target")
        found = {"estimate": design["value"], "interval": design["interval"]}
        mark(axes, target, found, "x", "value that meets it")
        heights = np.r_[heights, target]
    else:
        mark(axes, design["at"], result, "y", "the job's own value")
    if (known & ~sure).any():
        caption += " An unchecked point has not met the accuracy, or has not passed the checks."
    if fit := design.get("fit"):
        dense = np.linspace(values[0], values[-1], FIT_POINTS)
        axes.plot(dense, fitted_curve(fit, dense), color=ORANGE, zorder=1.5, label="lognormal fit")
        caption += f" {fit_sentence(design)}"
    scale(axes, "x", values)
    if fit and heights.max() > LIKELY:
        axes.set_ylim(0, 1.02)
    else:
        scale(axes, "y", heights, log=True)
    unit = words.varied_unit(job)
    axes.set(xlabel=short(design["name"] + (unit and f" ({unit})")), ylabel="probability")
    return chart(axes, caption)
