"""The text about [time] and [given] that the terminal's summary and the report share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bss_hpc.results.numerals import (
    digits_for,
    number,
    probability_cells,
    with_interval,
)

Data = Mapping[str, Any]

LEAST_CHANGE = 0.12  # A smaller change of an input, in its deviations, may be sampling noise.
TIME_HEADER = ["cumulative", "95% interval", "hazard", "95% interval", "index", ""]
MOVED_HEADER = ["input", "mean before", "mean after", "std before", "std after"]


def conditions(job: Data) -> str:
    """Return the words that [time] and [given] add to a job's question."""
    time, names = job.get("time", {}), list(job.get("given", ()))
    by = f", by {time['name']} {number(time['values'][-1], 10)}" if time else ""
    names = names if len(names) <= 4 else [f"{len(names)} pieces of evidence"]
    if "survived" in time:
        names.insert(0, f"survival to {time['name']} {number(time['survived'], 10)}")
    return by + (f", given {' and '.join(names)}" if names else "")


def headline(result: Data) -> list[tuple[str, str, str]]:
    """Return the service life as a name, a value and a remark, if the job has a target."""
    time = result.get("time", {})
    if "outlasts" not in time:
        return []
    name, first, last = time["name"], *(number(time["rows"][k]["value"], 10) for k in (0, -1))
    what = "probability" if "target" in time else "hazard"
    target = f"a {what} of {number(time.get('target') or time['hazard_target'], 10)}"
    if time["service_life"] is None:
        value = f"at least {name} {last}" if time["outlasts"] else f"ends before {name} {first}"
        return [("Service life", value, f"for {target}")]
    least, most = time["service_life_interval"]
    ends = f"{number(least, 10) if least is not None else f'under {first}'} to "
    ends += number(most, 10) if most is not None else f"{last} or more"
    value = f"to {name} {number(time['service_life'], 10)}"
    return [("Service life", value, f"95% interval {ends}; for {target}")]


def time_rows(result: Data, most: int) -> list[list[str]]:
    """Return table rows for about `most` evenly spaced times, and those round the service life."""
    time = result["time"]
    rows = [row for row in time["rows"] if row["cumulative_interval"][1]]
    step = next(each for each in (1, 2, 5, 10, 20, 50, 100, 200) if len(rows) <= most * each)
    life = [place for place, row in enumerate(rows) if row["value"] == time["service_life"]]
    places = {0, *range(len(rows) - 1, -1, -step), *life, *(place + 1 for place in life)}
    return [_time_row(row) for place, row in enumerate(rows) if place in places]


def _time_row(row: Data) -> list[str]:
    cells = [number(row["value"], 10)]
    for name in "cumulative", "hazard":
        cells += probability_cells(row[name], row[f"{name}_interval"])
    index = row["reliability_index"] if row["cumulative_interval"][0] else None
    return [*cells, "" if index is None else f"{index:.2f}", "" if row["accurate"] else "unchecked"]


def evidence_rows(result: Data) -> list[tuple[str, str]]:
    """Return the probability before the evidence, and the evidence's own, each with its label."""
    prior, given = result["prior"], result["given"]
    kind = "density" if "density" in given else "probability"
    figures = {
        "Probability of failure without it": (prior["estimate"], prior["interval"]),
        f"Its own {kind}": (given[kind], given["interval"]),
    }
    return [
        (label, "{}  (95% interval {})".format(*with_interval(*own)))
        for label, own in figures.items()
        if own[1]
    ]


def moved_inputs(result: Data) -> list[dict[str, Any]]:
    """Return the rows of `given.inputs`, with the input that the evidence moved most first.

    A list is given by its element that moved most, or by the average of its elements if even that
    one may have moved by chance. Each row gains its `change`.
    """
    rows = []
    for row in result["given"]["inputs"]:
        keys = ("mean", "std", "prior_mean", "prior_std")
        mean, std, prior_mean, prior_std = own = np.array(
            [np.ravel(row[key]) for key in keys], float
        )
        changes = np.nan_to_num(
            np.hypot(mean - prior_mean, std - prior_std) / np.maximum(prior_std, 1e-300)
        )
        place = int(changes.argmax())
        name = f"{row['input']}[{place + 1}]" if isinstance(row["mean"], list) else row["input"]
        change, moments = changes[place], own[:, place]
        if len(changes) > 1 and change <= LEAST_CHANGE:
            name, change, moments = row["input"], 0.0, own.mean(axis=1)
        rows.append({"input": name, "change": change, **dict(zip(keys, moments, strict=True))})
    return sorted(rows, key=lambda row: -row["change"])


def moved_row(row: Data) -> list[str]:
    """Return the cells of `MOVED_HEADER` for one row of `moved_inputs`."""
    return [
        row["input"],
        *(number(row[key], digits_for(row[key], row["std"], 2)) for key in ("prior_mean", "mean")),
        *(number(row[key], 2) for key in ("prior_std", "std")),
    ]


def moved_rows(result: Data, most: int) -> list[list[str]]:
    """Return table rows with the columns of `MOVED_HEADER`, for the inputs that moved most."""
    return [
        moved_row(row)
        for place, row in enumerate(moved_inputs(result)[:most])
        if not place or row["change"] > LEAST_CHANGE
    ]
