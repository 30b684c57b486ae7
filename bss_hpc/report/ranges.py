"""Tables and sentences on the values that a job's inputs take."""

from itertools import groupby
from statistics import NormalDist

import numpy as np

from bss_hpc.inputs.marginals import Discrete
from bss_hpc.job import Job
from bss_hpc.results.numerals import counted, digits_for, number
from bss_hpc.results.words import statement

HEADER = ["input", "low", "median", "high", "distribution"]
SHOWN_INPUTS = 40
REACH = -NormalDist().inv_cdf(1e-6)  # the normal score that is exceeded once in a million


def input_rows(job: Job, most: int = SHOWN_INPUTS) -> list[list[str]]:
    """Return a table row for each input, with the columns of `HEADER`.

    The low and high values are each passed once in a million. With more than `most` inputs,
    neighbours with the same distribution share a row, and any rows beyond `most` are left out.
    """
    names = [name for name in job.inputs if not (job.time and name == job.time.name)]
    runs = [list(run) for _, run in groupby(names, lambda name: dict(job.inputs[name]))]
    runs = runs if len(names) > most else [[name] for name in names]
    rows = [input_row(job, run) for run in runs[:most]]
    if left := sum(map(len, runs[most:])):
        rows.append([f"{left:,} more", "", "", "", ""])
    return rows


def median_text(job: Job, name: str) -> str:
    return input_row(job, [name])[2]


def input_row(job: Job, names: list[str]) -> list[str]:
    """Return the table row for one or more inputs that have the same distribution."""
    name, space = names[0], job.space
    marginal = space.marginal_of(name)
    marginal = marginal.in_order() if isinstance(marginal, Discrete) else marginal
    with np.errstate(all="ignore"):
        low, median, high = marginal.from_normal(np.array([-REACH, 0, REACH])).tolist()
    label = f"{name} to {names[-1]}" if names[1:] else name
    label += f" ({job.units[name]})" if name in job.units else ""
    if name not in space.coordinates:
        return [label, "", number(median, 10), "", "constant"]
    if name in space.layout.seeds:
        return [label, "", "", "", "seed: a new whole number in each call"]
    digits, law = digits_for(median, (high - low) / 10, least=4), statement(job.inputs[name])
    if name in space.dependence.conditionals:  # its quantiles come from a sample
        digits = digits_for(median, (high - low) / 2, least=3)
    if name in space.layout.lengths:
        law += (
            f"; a {'field' if name in space.fields else 'list'} of {space.layout.lengths[name]:,}"
        )
    law += f"; {len(names):,} inputs" if names[1:] else ""
    return [label, *(number(value, digits) for value in (low, median, high)), law]


def field_sentences(job: Job) -> list[str]:
    """Return a description of each random field: its points, its kernel and its terms."""
    sentences = []
    for name, field in job.space.fields.items():
        stated, terms, points = job.inputs[name]["field"], field.terms, field.points
        bounds = zip(points.axes, points.coordinates.min(0), points.coordinates.max(0), strict=True)
        extent = ", ".join(f"{axis} from {number(a)} to {number(b)}" for axis, a, b in bounds)
        lengths = " by ".join(number(each, 10) for each in np.ravel(stated["length"]))
        sentences.append(
            f"The field {name} has {field.size:,} points ({extent}), and the kernel "
            f"{stated['kernel']} with length {lengths}. It has {counted(terms.count, 'term')}, "
            f"with {terms.kept:.1%} of the variance, and {terms.least_kept:.1%} at the worst point."
        )
    return sentences


def crossing_zero(job: Job) -> list[str]:
    """Return the inputs that look positive, but are negative at least once in a billion."""
    names = []
    for name in job.space.coordinates:
        with np.errstate(all="ignore"):
            far, near = job.space.marginal_of(name).from_normal(np.array([-6.0, -2.0]))
        if far < 0 < near and "values" not in job.inputs[name]:
            names.append(name)
    return names
