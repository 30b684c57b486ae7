"""One linear model, to which any features of a job can be added, with its exact probability.

The output is a + b / 2 − c, and the threshold is 3. Each feature changes the job's tables, and some
change the answer. `check` compares a result with the closed form for its features.
"""

import math
from copy import deepcopy

import numpy as np
from scipy.special import ndtr, ndtri

import bss_hpc
from bss_hpc.inputs.seeds import LARGEST_SEED

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
THRESHOLD, TARGET, SCATTER, WEAR = 3.0, 1e-3, 0.3, 0.2
YEARS = {"name": "year", "values": [1, 2, 3]}
ERRORS = 4  # An estimate may be off by so many of its own standard errors.


def model(a, b, c, bias, year=3, seed=None, noise=0):
    """Return the output, which reaches a + b / 2 − c in the last year."""
    scatter = 0 if seed is None else SCATTER * ndtri((seed + 0.5) / (LARGEST_SEED + 1))
    scatter += (
        noise
        * np.random.default_rng(np.array([a, b, c, np.sum(year)], float).view(np.uint64)).normal()
    )
    return {"y": a + 0.5 * b - c + bias * (1 + 0.2 * a) + WEAR * (np.asarray(year) - 3) + scatter}


BASE = {
    "inputs": {"a": NORMAL, "b": NORMAL, "c": 0, "bias": 0},
    "simulator": {"python": model},
    "estimate": {"side": "above", "threshold": THRESHOLD, "output": "y"},
    "method": {"accuracy": 0.15},
}
# Two features that change the same key of the same table exclude each other.
FEATURES = {
    "history": {"time": YEARS},
    "step": {"time": YEARS | {"calls": "step"}},
    "given": {"given": {"gauge": {"measured": "b", "value": 2, "std": 0.5}}},
    "seed": {"inputs": {"seed": {"distribution": "seed"}}},
    "noise": {"inputs": {"noise": SCATTER}},
    "coarse": {"simulator": {"coarse": {"inputs": {"bias": 0.2}, "cost": 0.02}}},
    "curve": {"design": {"vary": "c", "values": [-0.3, 0, 0.3]}},
    "target": {"design": {"vary": "c", "range": [-1, 2], "target": TARGET}},
    "cheapest": {"design": {"vary": {"c": [-1, 2]}, "minimize": "c", "target": TARGET}},
    "limit": {"estimate": {"threshold": None}, "limits": {"high": f"y > {THRESHOLD}"}},
    "thresholds": {"estimate": {"threshold": [2.5, THRESHOLD]}},
    "quantile": {"estimate": {"quantity": "quantile", "probability": TARGET, "threshold": None}},
    "eager": {"method": {"schedule": "eager"}},
    "batch": {"method": {"batch": 3}},
    "correction": {"method": {"correction": True}},
    **{
        name: {"method": {"name": name}}
        for name in ("bmp", "sequential", "importance", "subset", "moving-particles", "monte-carlo")
    },
}


def tables_of(features):
    """Return the tables of the job with these features, or None if they exclude each other."""
    keys = [(name, key) for each in features for name, own in FEATURES[each].items() for key in own]
    if len(set(keys)) < len(keys):
        return None
    tables = deepcopy(BASE)
    for each in features:
        for name, own in FEATURES[each].items():
            merged = tables.get(name, {}) | own
            tables[name] = {key: value for key, value in merged.items() if value is not None}
    return tables | {"estimate": None} if "limit" in features else tables


def exact(features, threshold=THRESHOLD, c=0.0, year=3):
    """Return the probability that the output passes a threshold, at a design and by a year."""
    mean, variance = (1.6, 0.2) if "given" in features else (0.0, 1.0)  # of b
    deviation = math.sqrt(1 + variance / 4 + SCATTER**2 * len({"seed", "noise"} & set(features)))
    return float(ndtr((mean / 2 - c + WEAR * (year - 3) - threshold) / deviation))


def figures(features, result):
    """Return each estimate of a result that is asked for, with its error and its exact value."""
    if "quantile" in features:
        return [(TARGET, result.cov, exact(features, threshold=result.estimate))]
    design = result.design or {}
    c = design["values"]["c"] if "cheapest" in features else design.get("at", 0.0)
    found = [(result.estimate, result.cov, exact(features, c=c))]
    if {"target", "cheapest"} & set(features):
        found.append((TARGET, 0.15, exact(features, c=c)))
    rows = []
    if {"history", "step"} & set(features):
        rows += [
            (row["cumulative"], row["cumulative_interval"], {"year": row["value"], "c": c})
            for row in result.time["rows"]
        ]
    if "curve" in features:
        rows += [(row["estimate"], row["interval"], {"c": row["value"]}) for row in design["curve"]]
    if "thresholds" in features:
        rows += [
            (r["estimate"], r["interval"], {"threshold": r["threshold"]}) for r in result.curve
        ]
    for estimate, (lower, upper), where in rows:
        found.append((estimate, math.log(upper / lower) / 3.92, exact(features, **where)))
    return found


def job_of(features):
    """Return the job with these features, or None if they do not go together."""
    if (tables := tables_of(features)) is None:
        return None
    try:
        return bss_hpc.Job(**tables)
    except bss_hpc.JobError:
        return None


def check(features, result):
    """Assert that a result is right, if it has converged."""
    if result.status == "converged":
        for estimate, error, truth in figures(features, result):
            assert abs(math.log(estimate / truth)) <= ERRORS * error, (features, estimate, truth)
