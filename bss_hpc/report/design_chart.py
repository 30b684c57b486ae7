"""The plot of the inputs' space: the calls, the failure region and its limit surface."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import Call
from bss_hpc.core.gates import fold, members
from bss_hpc.gp import kernels
from bss_hpc.gp.posterior import Z95
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.joint_density import factor_at
from bss_hpc.inputs.marginals import Discrete
from bss_hpc.job import Job
from bss_hpc.methods.contract import Outcome
from bss_hpc.report.charts import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    Chart,
    chart,
    new_axes,
    scale,
    short,
)
from bss_hpc.results import words
from bss_hpc.results.explanation import event_level
from bss_hpc.results.recorded import are_at_answer
from bss_hpc.results.words import Data
from bss_hpc.store.record import Record
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.stacking import StackedResponse

GRID = 90  # points along each axis at which the surrogate is evaluated
MOST_CALLS, CLOUD = 1500, 500  # the most calls, and the most sampled points, that are drawn
MOST_MODES = 9
LIMIT_COLOURS = (INK, "#b3261e", "#25794a", "#7b4fb0", "#0e8a9c", "#8a6d1d")
UNKNOWN = "#dfe3e8"
# Where a point's correlation with every call is below this, a Gaussian process says little more
# than its prior does.
LEAST_CORRELATION = 0.5


@dataclass(frozen=True)
class Scene:
    """The data that the plot draws. Values are (n, inputs) and outputs (n,), in the user's units.

    Limits have no unit in common, so with limits the output is 1 in the event and 0 outside it.
    """

    job: Data
    space: InputSpace
    values: Array
    outputs: Array  # NaN for a failed call
    cloud: Array  # an equally weighted sample of the inputs given the event
    cloud_outputs: Array
    modes: list[Data]  # the modes that have a design point, with a "number" if there are several
    sign: float
    threshold: float | None
    surrogate: Surrogate | None
    typical: Array | None = None  # under [time] or [given]: the failures' mean normal scores

    def column(self, values: Array, name: str) -> Array:
        return values[:, self.space.names.index(name)]

    def label(self, name: str) -> str:
        """Return the axis label for an input's column or for an output."""
        if term := re.fullmatch(r"(\w+)\.\w+\[(\d+)\]", name):
            return f"{term[1]}, term {term[2]} (sd)"
        return words.with_unit(self.job, name)

    def is_discrete(self, name: str) -> bool:
        return isinstance(self.space.marginals[name], Discrete)

    def axis(self, name: str, count: int) -> tuple[Array, Array]:
        """Return `count` values of an input that span all that is drawn, and their normal scores.

        Each state of a discrete input fills a band, which reaches halfway to the next state.
        """
        law, values = self.space.marginals[name], self.column(np.r_[self.values, self.cloud], name)
        if (owner := name.partition("[")[0]) in self.space.dependence.conditionals:
            law = self.space.marginal_of(owner)
        scores = np.r_[law.to_normal(values), -3.0, 3.0]
        scores = scores[np.isfinite(scores)]
        scores = np.linspace(scores.min() - 0.6, scores.max() + 0.6, count)
        if not isinstance(law, Discrete):
            return law.from_normal(scores), scores
        states = np.unique(np.r_[law.from_normal(scores), law.values[np.argsort(law.masses)[-2:]]])
        half = np.diff(states) / 2
        values = np.linspace(states[0] - half[0], states[-1] + half[-1], count)
        return values, law.to_normal(states[np.searchsorted(states[:-1] + half, values)])


def design(
    job: Job, record: Record, result: Data, journal: list[Call], surrogate: Surrogate | None
) -> Chart | None:
    """Return the plot of the two most important inputs, or None if there is nothing to draw."""
    scene = _scene(job, record, result, journal, surrogate)
    telling = len(scene.cloud) and (scene.modes or result["importance"])
    ranked = _ranked(job.space, result)
    if not ranked or not (len(scene.values) or telling):
        return None
    names = sorted(ranked[:2], key=job.space.names.index)
    (axes,) = new_axes(height=4.4 if len(names) == 2 else 3.2)
    if len(names) == 1:
        _line(axes, scene, names[0])
        return chart(axes, "The run along the only uncertain input.")
    is_hatched = _plane(axes, scene, names)
    caption = "The rings are 2, 4, 6… standard deviations from the medians."
    if any(map(scene.is_discrete, names)):
        caption = "Each value of a discrete input stands for the band round it."
    if is_hatched:
        caption += " The inputs cannot take the values that are hatched."
    if len(ranked) > 2:
        which = "most important" if result["importance"] else "first"
        kinds = "inputs and terms" if job.space.expansions else "inputs"
        caption += f" These are the two {which} of {len(ranked)} {kinds}."
        if len(scene.cloud):
            caption += (
                " A point near their medians owes its place in the sample to the other inputs."
            )
        if scene.surrogate is not None:
            held = "at their medians" if scene.typical is None else "at values typical of failure"
            if scene.modes:
                held = f"at the point of mode {scene.modes[0]['number'] or 1}"
            other_modes = ", or another mode," if len(scene.modes) > 1 else ""
            caption += (
                f" The boundary is drawn with the other inputs held {held}. Those differ from call "
                f"to call, so a call{other_modes} may seem to lie on the wrong side of it."
            )
    return chart(axes, caption)


def _ranked(space: InputSpace, result: Data) -> list[str]:
    """Return the names of the uncertain columns, the most important first."""
    shares = np.zeros(space.dimension)
    for row in result["importance"]:
        elements = sorted(row.get("elements", [row]), key=lambda each: each.get("element", 0))
        shares[space.coordinates[row["input"]]] = row.get("terms", [e["share"] for e in elements])
    order = np.argsort(-shares, kind="stable")
    return [space.random_names[i] for i in order if i not in space.seed_axes]


def _by_column(mode: Data, space: InputSpace) -> dict[str, Any]:
    """Return a copy of a mode whose `point` and `sigmas` are by uncertain column, not by input."""
    found = dict(mode)
    for key in "point", "sigmas":
        given = mode[key] | mode.get("terms", {})
        numbers = np.hstack([given[name] for name in space.coordinates])
        found[key] = dict(zip(space.random_names, numbers.tolist(), strict=True))
    return found


def _scene(
    job: Job, record: Record, result: Data, journal: list[Call], surrogate: Surrogate | None
) -> Scene:
    space, sign, outcome = job.space, job.estimate.sign, record.outcome
    rows = [[*(c.inputs[name] for name in record.names), c.output] for c in journal[-MOST_CALLS:]]
    table = np.array(rows, dtype=float).reshape(-1, len(record.names) + 1)
    if record.reused is not None:
        table = np.r_[np.c_[record.reused.values, record.reused.outputs], table]
    table = table[are_at_answer(record, table[:, :-1])][:, [*range(len(space.names)), -1]]
    points, outputs = _cloud(outcome if surrogate is None else None, space.dimension)
    threshold = job.estimate.thresholds[-1] if job.estimate.thresholds else None
    if outcome is not None and (level := event_level(job, outcome)) is not None:
        threshold = sign * level if np.isfinite(level) else None
    if job.limits:
        threshold, outputs = 0.5, np.ones(len(points))
        table[:, -1] = np.heaviside(table[:, -1], 0)
    modes = result["failure_modes"][:MOST_MODES]
    numbered = [{**mode, "number": k if modes[1:] else None} for k, mode in enumerate(modes, 1)]
    typical = None
    if job.life and outcome and (event := outcome.event):
        typical = np.average(space.to_scores(space.to_physical(event.points)), 0, event.weights)
    return Scene(
        job=record.job,
        space=space,
        values=table[:, :-1],
        outputs=table[:, -1],
        cloud=space.to_physical(points),
        cloud_outputs=sign * outputs,
        modes=[_by_column(mode, space) for mode in numbered if mode["point"]],
        sign=sign,
        threshold=threshold,
        surrogate=None if threshold is None else surrogate,
        typical=typical,
    )


def _cloud(outcome: Outcome | None, dimension: int) -> tuple[Array, Array]:
    """Return the points and outputs of the event's sample, resampled to at most CLOUD points."""
    if outcome is None or (event := outcome.event) is None:
        return np.empty((0, dimension)), np.empty(0)
    totals = np.cumsum(event.weights)
    rows = np.unique(np.searchsorted(totals, (np.arange(CLOUD) + 0.5) / CLOUD * totals[-1]))
    return event.points[rows], event.outputs[rows]


def _plane(axes: Axes, scene: Scene, names: list[str]) -> bool:
    """Draw the scene in the plane of two inputs, and return whether a part of it is impossible."""
    space = scene.space
    (x, y), scores = zip(*(scene.axis(name, GRID) for name in names), strict=True)
    places, held = [space.random_names.index(name) for name in names], np.zeros(space.dimension)
    if scene.modes:
        held = np.array([scene.modes[0]["sigmas"][name] for name in space.random_names])
    elif scene.typical is not None:
        held = scene.typical
    grid = np.tile(held, (GRID**2, 1))
    grid[:, places] = np.reshape(np.meshgrid(*scores), (2, -1)).T
    if space.dependence.conditionals:  # a conditional input's score depends on the other's value
        rows = space.from_scores(grid)
        for name, own in zip(names, np.meshgrid(x, y), strict=True):
            if not scene.is_discrete(name):
                rows[:, space.names.index(name)] = own.ravel()
        grid[:, places] = space.to_scores(rows)[:, places]
    is_possible: Array = np.isfinite(grid.sum(axis=1))
    if not any(map(scene.is_discrete, names)):
        radii = _radii(space, names, grid[:, places].T).reshape(GRID, GRID)
        axes.contour(x, y, radii, np.arange(2, 13, 2), colors=GREY, linewidths=0.5, zorder=1.2)
    if scene.surrogate is not None:
        _surface(axes, scene, x, y, np.where(is_possible[:, None], grid, 0.0))
    if is_hatched := bool(space.dependence.conditionals and not is_possible.all()):
        blank = (~is_possible).reshape(GRID, GRID).astype(float)
        axes.contourf(x, y, blank, [0.01, 2], colors="white", hatches=["//"], zorder=2.9)
    _points(
        axes, scene, *([scene.column(v, n) for n in names] for v in (scene.values, scene.cloud))
    )
    _stars(axes, scene.modes, names)
    for which, values in ("x", x), ("y", y):
        scale(axes, which, values)
    labels = [short(scene.label(name), 60) for name in names]
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.grid(False)
    return is_hatched


def _radii(space: InputSpace, names: list[str], scores: Array) -> Array:
    """Return the distances (n,) from the medians of two inputs, from their normal scores (2, n)."""
    for own, other in (0, 1), (1, 0):
        partner, copula = space.dependence.copulas.get(names[own], (None, None))
        if copula and partner == names[other]:
            return np.hypot(scores[other], copula.separate(scores[own], scores[other]))
    (first, second), factor = scores, factor_at(space, np.zeros(space.dimension))
    places = [space.random_names.index(name) for name in names]
    rho = 0.0 if factor is None else factor[places[0]] @ factor[places[1]]
    return np.sqrt((first**2 - 2 * rho * first * second + second**2) / (1 - rho**2))


def _stars(axes: Axes, modes: list[Data], names: list[str]) -> None:
    """Mark the design points of the first mode, and of others in which these inputs play a part."""
    label: str | None = "most likely failure point"
    for k, mode in enumerate(modes):
        point, sigmas = ([mode[key][name] for name in names] for key in ("point", "sigmas"))
        reach = np.hypot(*sigmas)
        if k and reach < mode["distance"] / 3:
            continue
        axes.plot(*point, "*", color="white", mec=INK, ms=15, zorder=6, label=label)
        if mode["number"]:  # on the outer side, where the calls are few
            outwards = 17 * np.divide(sigmas, reach) if reach else (12, 12)
            place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
            axes.annotate(mode["number"], (*point,), (*outwards,), weight="bold", zorder=6, **place)
        label = None


def _surface(axes: Axes, scene: Scene, x: Array, y: Array, scores: Array) -> None:
    """Draw the surrogate's failure region, its limit surface and their 95% bounds.

    Only what the surrogate knows to be safe is left white.
    """
    surrogate, points = scene.surrogate, scene.space.points_of(scores)
    assert surrogate is not None
    found = surrogate.predictive(points)
    margins = (found.mean - surrogate.level).reshape(-1, GRID, GRID)
    slack = Z95 * found.std.reshape(margins.shape)
    lower, middle, upper = (fold(found.gate, margins + side * slack) for side in (-1, 0, 1))
    remote = _remoteness(surrogate, points).reshape(GRID, GRID)
    for fields, colour, label in ([upper, remote], UNKNOWN, "may fail"), ([middle], PALE, "fails"):
        for field in (filled := [field for field in fields if field.max() > 0]):
            axes.contourf(x, y, field, [0, np.inf], colors=colour, zorder=1)
        if filled:
            axes.fill([], [], color=colour, label=label)

    def outline(fields: list[Array], label: str, colour: str, width: float, style: str) -> None:
        crossing = [field for field in fields if field.min() < 0 < field.max()]
        for field in crossing:
            looks: dict[str, Any] = {"colors": colour, "linewidths": width, "linestyles": style}
            axes.contour(x, y, field, [0], zorder=2 + width / 10, **looks)  # the thicker on top
        if crossing:
            axes.plot([], [], color=colour, lw=width, ls=style, label=label)

    names, limits = surrogate.event.limits, members(found.gate)
    if 1 < len(limits) <= len(LIMIT_COLOURS):
        for limit, colour in zip(limits, LIMIT_COLOURS, strict=False):
            outline([margins[limit]], f"limit: {short(names[limit], 20)}", colour, 1.6, "-")
    else:
        outline([middle], "failure boundary", INK, 1.6, "-")
    outline([lower, upper], "95% bounds", INK, 0.7, "--")


def _remoteness(surrogate: Surrogate, points: Array) -> Array:
    """Return a value (n,) that is above 0 where no Gaussian process has a call near the point.

    It ignores how sure a Gaussian process is of its mean there.
    """
    nearest = np.zeros(len(points))
    stacked = [each for each in surrogate.responses if isinstance(each, StackedResponse)]
    coarse = [base for each in stacked for base in each.base]  # Their calls count too.
    both = replace(surrogate, responses=[*surrogate.responses, *coarse])
    for response, posterior in zip(both.responses, both.posteriors, strict=True):
        kernel, calls = posterior.spec.kernel, posterior.spec.points
        own = posterior.place(surrogate.project(response, points))
        sizes = np.sqrt(np.outer(*(kernels.variance(kernel, each) for each in (own, calls))))
        nearest = np.maximum(nearest, (kernels.covariance(kernel, own, calls) / sizes).max(axis=1))
    return LEAST_CORRELATION - nearest


def _line(axes: Axes, scene: Scene, name: str) -> None:
    """Draw the output against the only uncertain input."""
    (x, scores), has_limits = scene.axis(name, 300), "limits" in scene.job
    outputs = np.r_[scene.outputs, scene.cloud_outputs]
    if surrogate := scene.surrogate:
        found = surrogate.predictive(scores[:, None])
        if has_limits:
            median = ndtr(found.margins(surrogate.level))
        else:
            levels = found.mean + Z95 * np.array([[0], [-1], [1]]) * found.std
            median, lower, upper = scene.sign * surrogate.output(levels)
            axes.fill_between(x, lower, upper, color=GREY, alpha=0.25, linewidth=0)
        axes.plot(x, median, color=INK, linewidth=1, label="surrogate")
    if scene.threshold is not None and not has_limits:
        axes.axhline(scene.threshold, color=INK, linestyle="--", linewidth=0.8, label="threshold")
    # A failed call has no output, so it is drawn at the foot of the others.
    foot = np.nanmin(outputs) if np.isfinite(outputs).any() else 0.0
    calls = [scene.column(scene.values, name), np.nan_to_num(scene.outputs, nan=foot)]
    _points(axes, scene, calls, [scene.column(scene.cloud, name), scene.cloud_outputs])
    scale(axes, "x", x)
    scale(axes, "y", outputs)
    height = "chance of failure" if has_limits else words.subject(scene.job)
    labels = [short(scene.label(each), 40) for each in (name, height)]
    axes.set(xlabel=labels[0], ylabel=labels[1])


def _points(axes: Axes, scene: Scene, calls: list[Array], cloud: list[Array]) -> None:
    """Draw the calls and the sample of the event, each given as x and y coordinates."""
    failed = np.isnan(scene.outputs)
    beyond = np.zeros_like(failed)
    if scene.threshold is not None:
        beyond = scene.sign * (scene.outputs - scene.threshold) > 0
    size = 5.5 if len(failed) < 150 else 3.5
    safe = "call" if scene.threshold is None else "call, safe"
    for rows, marker, colour, label in (
        (~failed & ~beyond, "o", BLUE, safe),
        (beyond, "^", ORANGE, "call, in the event"),
        (failed, "X", INK, "call with no output"),
    ):
        if rows.any():
            style: dict[str, Any] = {"color": colour, "mec": "white", "mew": 0.4, "zorder": 4}
            more = 1.3 if marker != "o" else 1
            axes.plot(calls[0][rows], calls[1][rows], marker, ms=more * size, label=label, **style)
    if len(scene.cloud):
        label = "inputs behind the mean" if scene.threshold is None else "inputs that fail"
        axes.plot(*cloud, ".", color=ORANGE, alpha=0.6, ms=4.5, mew=0, zorder=3, label=label)
