"""The values that a job's inputs take."""

from statistics import NormalDist

import numpy as np

from bss_hpc.inputs.marginals import Discrete
from bss_hpc.job import Job
from bss_hpc.results.numerals import digits_for, number
from bss_hpc.results.words import statement

HEADER = ["input", "low", "median", "high", "distribution"]
REACH = -NormalDist().inv_cdf(1e-6)


def input_rows(job: Job) -> list[list[str]]:
    """Under `HEADER`: the median, and the values that are passed once in a million."""
    rows = []
    for name, marginal in job.space.marginals.items():
        marginal = marginal.in_order() if isinstance(marginal, Discrete) else marginal
        with np.errstate(all="ignore"):
            low, median, high = marginal.from_normal(np.array([-REACH, 0, REACH])).tolist()
        label = f"{name} ({job.units[name]})" if name in job.units else name
        if name not in job.space.random_names:
            rows.append([label, "", number(median, 10), "", "constant"])
            continue
        digits = digits_for(median, (high - low) / 10, least=4)
        values = (number(value, digits) for value in (low, median, high))
        rows.append([label, *values, statement(job.inputs[name])])
    return rows


def crossing_zero(job: Job) -> list[str]:
    """The inputs that look positive, but are negative at least once in a billion."""
    names = []
    for name in job.space.random_names:
        with np.errstate(all="ignore"):
            far, near = job.space.marginals[name].from_normal(np.array([-6.0, -2.0]))
        if far < 0 < near and "values" not in job.inputs[name]:
            names.append(name)
    return names
