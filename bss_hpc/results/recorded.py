"""A run's job, from its record."""

from bss_hpc.core.errors import BssHpcError
from bss_hpc.job import Job
from bss_hpc.store.record import Record


def job_of(record: Record) -> Job:
    """A field's terms are found anew, and must be those that the run's points stand for."""
    job = Job.from_data(record.job)
    if any("field" in each for each in job.inputs.values()) and job.space.names != record.names:
        raise BssHpcError(
            "The terms of this run's random field come out differently here. Open it with the "
            "version of bss-hpc that made it, on that kind of machine; or read its result.json."
        )
    return job
