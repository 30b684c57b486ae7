"""The plot of the designs that meet the targets, for two design variables."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bss_hpc.core.arrays import Array
from bss_hpc.core.sizing import END, REGION_GRID
from bss_hpc.report.charts import BLUE, GREY, INK, ORANGE, Chart, new_axes, scale, short
from bss_hpc.results import words
from bss_hpc.results.numerals import number
from bss_hpc.results.recorded import job_of
from bss_hpc.store.record import Record

ALLOWED = "#dce9f7"
FINER = 6  # The rules and the cost are drawn on a grid that is so many times finer.
STYLES: tuple[Any, ...] = ("solid", "dashed", "dashdot", "dotted")  # of the targets' edges


def feasible_region(record: Record, result: words.Data) -> Chart | None:
    """Return the plot of the feasible region and the cost's contours, for two variables."""
    figures = record.outcome.sizing if record.outcome else None
    if figures is None or figures.region is None:
        return None
    sweep = job_of(record).sweep
    assert sweep is not None and sweep.sizing is not None
    sizing, fine = sweep.sizing, np.linspace(-END, END, FINER * len(REGION_GRID))
    grid, shape = np.array(list(product(fine, repeat=2))), (len(fine), len(fine))
    x, y = sizing.values(grid).T.reshape(2, *shape)
    cost, *rules = sizing.evaluate(grid).reshape(-1, *shape)
    excesses = [_refined(each, fine) for each in figures.region]
    (axes,) = new_axes(height=4.2)
    keys: list[Line2D | Patch] = []
    breaches = [-rule / spread for rule, spread in zip(rules, sizing.spreads[1:], strict=True)]
    if (worst := np.max([*excesses, *breaches], axis=0)).min() < 0:
        axes.contourf(x, y, worst, [worst.min() - 1, 0], colors=[ALLOWED])
        keys.append(Patch(color=ALLOWED, label="meets the targets"))
    lines = axes.contour(x, y, cost, 8, colors=GREY, linewidths=0.6, linestyles="solid")
    axes.clabel(lines, fmt=lambda level: number(level, 4), fontsize=7)
    keys.append(Line2D([], [], color=GREY, linewidth=0.6, label="cost"))
    names = [f"target of {row['limit'] or 'the event'}" for row in result["design"]["targets"]]
    edges = [*zip(excesses, names, strict=True), *zip(rules, sizing.rules, strict=True)]
    for place, (edge, name) in enumerate(edges):
        if np.nanmin(edge) < 0 < np.nanmax(edge):
            colour, style = BLUE if place < len(names) else INK, STYLES[place % len(STYLES)]
            axes.contour(x, y, edge, [0], colors=colour, linewidths=1.2, linestyles=style)
            keys.append(Line2D([], [], color=colour, linestyle=style, label=short(name, 30)))
    marked = [(figures.values, "this design", "o", ORANGE)]
    marked += [(figures.safer[0], "tenfold safer", "o", "white")] if figures.safer else []
    marked += [(values, "nearly as cheap", "s", "white") for values, _ in figures.rivals]
    for values, label, marker, face in marked:
        point = ([each] for each in values.values())
        keys += axes.plot(
            *point, marker, color=ORANGE, mfc=face, clip_on=False, label=label, zorder=5
        )
    axes.grid(False)
    for which, own, (name, ramp) in zip("xy", (x, y), sizing.scales.items(), strict=True):
        scale(axes, which, own.ravel())
        unit = words.varied_unit(record.job, name)
        axes.set(**{f"{which}label": short(f"{name} ({unit})" if unit else name)})
        axes.set(**{f"{which}lim": (own.min(), own.max())})
        if ramp.listed:
            axes.set(**{f"{which}ticks": ramp.listed})
            axes.grid(True, axis="x" if which == "x" else "y", color=GREY, linestyle=":")
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=4)
    caption = "The edges are the surrogate's. Only this design has been checked."
    if sizing.catalogues:
        caption += " The dotted lines are a catalogue's values."
    return Chart(axes.figure, caption)  # type: ignore[arg-type]


def _refined(values: Array, fine: Array) -> Array:
    """Return values (n, n) on the region's grid, interpolated to a finer one."""
    weights = np.array([np.interp(fine, REGION_GRID, each) for each in np.eye(len(REGION_GRID))])
    return weights.T @ values @ weights
