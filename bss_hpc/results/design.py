"""Builds the `design` field of a result, which answers a job's [design] table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bss_hpc.methods.contract import Outcome
from bss_hpc.results.fragility import lognormal_fit


def design_data(job: Mapping[str, Any], outcome: Outcome) -> dict[str, Any] | None:
    """Return the result's `design`, or None if the job has no [design].

    Its curve is empty if the run could not fit a surrogate.
    """
    if (asked := job.get("design")) is None:
        return None
    data: dict[str, Any] = {"name": asked["vary"], "at": None, "curve": []}
    if "target" in asked:
        data |= {"target": asked["target"], "value": None, "interval": None, "crossings": []}
    if "fit" in asked:
        data["fit"] = None
    if (figures := outcome.sweep) is None:
        return data
    curve = figures.curve
    columns = {
        "value": curve.levels,
        "estimate": curve.estimates,
        "interval": np.c_[curve.lower, curve.upper],
        "accurate": figures.is_accurate,
        "probed": figures.is_probed,
    }
    rows = zip(*(each.tolist() for each in columns.values()), strict=True)
    data |= {"at": figures.value, "curve": [dict(zip(columns, row, strict=True)) for row in rows]}
    if "fit" in asked:
        data["fit"] = lognormal_fit(curve.levels, curve.estimates)
    if "target" in asked:
        data["crossings"] = list(figures.roots)
    if figures.interval is not None:
        data |= {"value": figures.value, "interval": list(figures.interval)}
    return data
