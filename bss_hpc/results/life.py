"""Builds the fields `time`, `prior` and `given` of a result."""

from dataclasses import replace
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import LifeFigures, Sample, Tail
from bss_hpc.core.intervals import reliability_index
from bss_hpc.core.life import Life
from bss_hpc.core.streams import stream
from bss_hpc.inputs import InputSpace

MOST_ELEMENTS = 1000  # The moments of a longer list are not given.
PRIOR_DRAWS = 20_000  # They give an input's mean to 0.7% of its deviation.


def life_data(life: Life, figures: LifeFigures | None) -> dict[str, Any]:
    """Return the fields that answer [time] and [given]. Without figures, they hold no number."""
    data: dict[str, Any] = {}
    if life.name:
        data["time"] = _time(life, figures)
    if life.is_conditional:
        data["prior"] = {"estimate": None, "interval": None}
        is_density = any(each.kind == "measured" for each in life.evidence)
        kind = "density" if is_density else "probability"
        data["given"] = {kind: None, "interval": None, "inputs": []}
        if figures is not None:
            data["prior"] = dict(zip(data["prior"], _at(figures.prior, -1), strict=True))
            estimate, *interval = map(float, figures.evidence)
            inputs = _moments(life, figures.posterior)
            data["given"] = {kind: estimate, "interval": interval, "inputs": inputs}
    return data


def _at(tail: Tail, row: int) -> tuple[float, list[float]]:
    return float(tail.estimates[row]), [float(tail.lower[row]), float(tail.upper[row])]


def _time(life: Life, figures: LifeFigures | None) -> dict[str, Any]:
    data: dict[str, Any] = {"name": life.name, "service_life": None, "rows": []}
    if figures is None:
        return data
    for row, value in enumerate(life.times):
        own: dict[str, Any] = {"value": value}
        for name in "cumulative", "hazard", *(["prior"] if life.is_conditional else []):
            own[name], own[f"{name}_interval"] = _at(getattr(figures, name), row)
        own["reliability_index"] = reliability_index(own["cumulative"])
        data["rows"].append(own | {"accurate": bool(figures.is_accurate[row])})
    if target := life.target or life.hazard_target:
        tail = figures.cumulative if life.target else figures.hazard
        data["target" if life.target else "hazard_target"] = target
        data["service_life"] = _last_time_within(life, tail.estimates, target)
        ends = (_last_time_within(life, each, target) for each in (tail.upper, tail.lower))
        data["service_life_interval"] = list(ends)
        data["outlasts"] = bool(np.all(tail.estimates <= target))
    return data


def _last_time_within(life: Life, probabilities: Array, target: float) -> float | None:
    """Return the last time before the target is first passed, if the times have both of those."""
    first = int(np.argmax(probabilities > target))
    return life.times[first - 1] if first else None


def _moments(life: Life, posterior: Sample) -> list[dict[str, Any]]:
    """Return each uncertain input's mean and deviation, after the evidence and before it."""
    space, rows = life.space, []
    plain = stream(0, "prior moments").standard_normal((PRIOR_DRAWS // 2, space.dimension))
    plain = np.vstack([plain, -plain])[: max(2**22 // space.dimension, 2)]
    samples = {"": (posterior.points, posterior.weights), "prior_": (plain, None)}
    values = {key: space.to_physical(points) for key, (points, _) in samples.items()}
    for name in space.layout.inputs:
        if space.layout.lengths.get(name, 1) > MOST_ELEMENTS or not space.basis([name]).size:
            continue
        row: dict[str, Any] = {"input": name}
        for key, (_, weights) in samples.items():
            own = space.layout.read(values[key], name)
            mean = np.average(own, axis=0, weights=weights)
            std = np.sqrt(np.average((own - mean) ** 2, axis=0, weights=weights))
            row |= {f"{key}mean": mean.tolist(), f"{key}std": std.tolist()}
        rows.append(row)
    return rows


def at_any_time(life: Life, failures: Sample) -> Sample:
    """Return the failures with each call's time drawn afresh, since that is no cause of failure."""
    if not life.is_stepped:
        return failures
    points = failures.points.copy()
    points[:, life.time_column] = stream(0, "times").standard_normal(len(points))
    return replace(failures, points=points)


def beside_evidence(life: Life, space: InputSpace, posterior: Sample, failures: Sample) -> Sample:
    """Return the failures' normal scores, in units of their scatter after the evidence.

    An input that the evidence has moved is then important only if failure moves it further.
    """
    times = stream(0, "times").integers(len(life.times), size=len(posterior.points))
    scores = space.all_scores(life.call_points_at(posterior.points, times))
    mean = np.average(scores, axis=0, weights=posterior.weights)
    std = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=posterior.weights))
    moved = (space.all_scores(failures.points) - mean) / np.maximum(std, 1e-12)
    return replace(failures, points=moved)
