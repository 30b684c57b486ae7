"""Builds the `design` field of a result, which answers a job's [design] table."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bss_hpc.core.estimates import SizingFigures
from bss_hpc.methods.contract import Outcome
from bss_hpc.results.fragility import lognormal_fit


def design_data(job: Mapping[str, Any], outcome: Outcome) -> dict[str, Any] | None:
    """Return the result's `design`, or None if the job has no [design].

    Its curve is empty if the run could not fit a surrogate.
    """
    if (asked := job.get("design")) is None:
        return None
    if "minimize" in asked:
        return _of_sizing(job, outcome.sizing)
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


def _of_sizing(job: Mapping[str, Any], figures: SizingFigures | None) -> dict[str, Any]:
    """Return the `design` of a job that asks for the cheapest one."""
    if figures is None:
        empty: dict[str, Any] = {"targets": [], "active": [], "safer": None, "others": []}
        return {"values": None, "cost": None, "feasible": False} | empty
    asked, own = job["design"]["target"], figures.targets
    limits = sorted(asked, key=list(job["limits"]).index) if isinstance(asked, Mapping) else [None]
    columns = (
        limits,
        own.levels.tolist(),
        own.estimates.tolist(),
        np.c_[own.lower, own.upper].tolist(),
    )
    keys = "limit", "target", "estimate", "interval"
    return {
        "values": figures.values,
        "cost": figures.cost,
        "feasible": figures.is_feasible,
        "targets": [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)],
        "active": [asdict(each) for each in figures.active],
        "safer": figures.safer and {"values": figures.safer[0], "cost": figures.safer[1]},
        "others": [{"values": values, "cost": cost} for values, cost in figures.rivals],
    }
