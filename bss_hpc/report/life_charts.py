"""The plots of a job with [time] or [given]: the probability in time, and the inputs' shifts."""

import numpy as np
from matplotlib.axes import Axes

from bss_hpc.core.arrays import Array
from bss_hpc.report.charts import BLUE, GREY, INK, ORANGE, Chart, chart, new_axes, scale, short
from bss_hpc.report.progress_charts import BAND
from bss_hpc.results.life_words import Data, moved_inputs, moved_row

MOST_INPUTS = 12


def over_time(result: Data) -> Chart | None:
    """Return the plot of the cumulative probability and the hazard, if the result has them."""
    time = result.get("time") or {"rows": []}
    if not any(row["cumulative_interval"][0] for row in time["rows"]):
        return None
    left, right = new_axes(height=3.3, columns=2)
    has_evidence = "prior" in result
    heights = _curve(left, time, "cumulative", "given the evidence" if has_evidence else "estimate")
    if has_evidence:
        columns = _columns(time, "prior")
        # The curve starts after its last gap, since a lone point could not be seen.
        is_early = np.logical_or.accumulate(np.isnan(columns[1])[::-1])[::-1]
        values, priors, lower, upper, _ = columns[:, ~is_early]
        left.fill_between(values, lower, upper, color=GREY, alpha=BAND["alpha"], linewidth=0)
        left.plot(values, priors, color=GREY, linestyle=":", label="without it")
        heights = np.r_[heights, priors]
    panels = {"target": (left, heights), "hazard_target": (right, _curve(right, time, "hazard"))}
    times = np.array([row["value"] for row in time["rows"]])
    survived = [row["value"] for row in time["rows"] if not row["cumulative_interval"][1]]
    for key, (axes, own) in panels.items():
        if survived:
            label = "survived" if axes is left else None
            axes.axvspan(times[0], survived[-1], color=GREY, alpha=0.12, linewidth=0, label=label)
        if target := time.get(key):
            axes.axhline(target, color=INK, linestyle="--", linewidth=0.8)
        if time["service_life"] is not None:
            axes.axvline(time["service_life"], color=ORANGE, linewidth=1)
        scale(axes, "x", times)
        scale(axes, "y", np.r_[own, target or np.nan], log=True)
        axes.set(xlabel=short(time["name"]), xlim=(times[0], times[-1]))
    if any(row["cumulative_interval"][0] and not row["accurate"] for row in time["rows"]):
        left.plot([], color=BLUE, linestyle=":", label="unchecked")
    if "outlasts" in time:
        left.plot([], color=INK, linestyle="--", linewidth=0.8, label="target")
    if time["service_life"] is not None:
        left.plot([], color=ORANGE, linewidth=1, label="service life")
    left.set(ylabel="cumulative probability")
    right.set(ylabel="hazard")
    caption = (
        "The probability of failure by each time, and in each step given none before it, with 95% "
        "bands. A dotted part is less accurate, and was not checked."
    )
    return chart(left, caption)


def _columns(time: Data, name: str) -> Array:
    """Return the times, estimates, interval ends and marks of accuracy. A mere bound is NaN."""
    rows = [(r["value"], r[name], *r[f"{name}_interval"], r["accurate"]) for r in time["rows"]]
    columns = np.array(rows, dtype=float).T
    columns[1:4, ~(columns[2] > 0)] = np.nan
    return columns


def _curve(axes: Axes, time: Data, name: str, label: str | None = None) -> Array:
    """Draw one figure against time with its band, and return its values."""
    values, estimates, lower, upper, accurate = _columns(time, name)
    axes.fill_between(values, lower, upper, **BAND)
    axes.plot(values, estimates, color=BLUE, linestyle=":")
    axes.plot(values, np.where(accurate > 0, estimates, np.nan), color=BLUE, label=label)
    return estimates


def moved(result: Data) -> Chart | None:
    """Return the plot of how the evidence has moved each input, if the result has evidence."""
    if not (rows := moved_inputs(result)[:MOST_INPUTS] if "given" in result else []):
        return None
    (axes,) = new_axes(height=1.1 + 0.28 * len(rows))
    places, units = np.arange(len(rows)), np.array([row["prior_std"] for row in rows])
    shifts = np.array([row["mean"] - row["prior_mean"] for row in rows]) / units
    widths = np.array([row["std"] for row in rows]) / units
    axes.errorbar(0 * places, places - 0.15, xerr=1, fmt="o", ms=3, color=GREY, label="before")
    axes.errorbar(shifts, places + 0.15, xerr=widths, fmt="o", ms=4, color=BLUE, label="after")
    axes.set_yticks(places, [short(row["input"], 20) for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5))
    axes.set(xlabel="distance from the mean before the evidence, in standard deviations")
    axes.yaxis.grid(False)
    means = [f"{row[1]} → {row[2]}" for row in map(moved_row, rows)]
    axes.secondary_yaxis("right").set_ticks(places, means)
    caption = (
        "Each input's mean, with one standard deviation on either side, before and after the "
        "evidence. The two means are on the right. A list is shown by the element that moved most, "
        "or by its average if none moved clearly."
    )
    return chart(axes, caption)
