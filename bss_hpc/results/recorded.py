"""Rebuilds a run's job from its record."""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError
from bss_hpc.job import Job
from bss_hpc.store.record import Record

# Calls within this share of a [design]'s range from the answer are plotted as if made there.
SAME_PICTURE = 0.01


def job_of(record: Record) -> Job:
    """Return the job of a run.

    A random field's terms are computed again. Raise BssHpcError if they are not the run's own.
    """
    job = Job.from_data(record.job)
    if any("field" in each for each in job.inputs.values()) and job.space.names != record.names:
        raise BssHpcError(
            "The terms of this run's random field come out differently here. Open it with the "
            "version of bss-hpc that made it, on that kind of machine; or read its result.json."
        )
    return job


def answered_design(record: Record) -> dict[str, float]:
    """Return the value of each design variable that the result's estimate is for, by name."""
    if (outcome := record.outcome) and outcome.sweep:
        return {record.job["design"]["vary"]: outcome.sweep.value}
    return outcome.sizing.values if outcome and outcome.sizing else {}


def answered_job(record: Record) -> Job:
    """Return the job that the result's estimate is for: with [design], that at one design."""
    return job_of(record).at(answered_design(record))


def are_at_answer(record: Record, values: Array) -> Array:
    """Return a mask (n,) of the calls at `values` (n, names) that suit a plot of `answered_job`.

    With [design], a call at another value of a varied constant may lie on either side of the
    boundary.
    """
    are_near, answered = np.ones(len(values), dtype=bool), answered_design(record)
    if (design := record.job.get("design")) is None or not len(values):
        return are_near
    ranges = design["vary"] if "minimize" in design else {design["vary"]: design}
    for name, own in ranges.items():
        if "." not in name:
            span = np.ptp(own.get("range") or own["values"] if isinstance(own, dict) else own)
            gaps = values[:, record.names.index(name)] - answered.get(name, np.inf)
            are_near &= np.abs(gaps) <= SAME_PICTURE * span
    return are_near
