"""A run's evaluations as a table, in the form that `evaluations` in a job reads back."""

import math
from collections.abc import Iterator

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import OUTPUT, Outputs
from bss_hpc.core.targets import is_bare
from bss_hpc.job import Job
from bss_hpc.results.numerals import counted
from bss_hpc.results.recorded import job_of
from bss_hpc.results.signs import sign_of
from bss_hpc.store.reading import Snapshot
from bss_hpc.store.record import Record

# A field with at most this many points gets a column for each, beside those of its terms. More
# would swamp the table.
MOST_POINTS = 1000

Row = tuple[list[float], Outputs, str]  # the inputs, the outputs and the status


def evaluations_of(run: Snapshot) -> tuple[dict[str, Array], str | None]:
    """Return a run's calls as columns by name, and a note if the run has not kept every call.

    A list has a column for each element. A value that a call lacks is NaN.
    """
    record, journal, job = run.record, run.journal(), job_of(run.record)
    rows = list(_reused(record))
    rows += [([call.inputs[n] for n in record.names], call.named, call.status) for call in journal]
    note = run.damage()
    if note and len(journal) < run.calls:
        note += f" The table has {len(journal):,} of the run's {run.calls:,} calls."
    elif len(journal) < run.calls:
        made = {tuple(values) for values, _, _ in rows}
        particles = [row for row in _particles(record, job) if tuple(row[0]) not in made]
        rows += particles
        slow = f", and the {len(journal):,} calls that were slow" if journal else ""
        note = (
            f"The run's {run.calls:,} calls were quick, and so not kept one by one. The table has "
            f"{counted(len(particles), 'particle')} from its end{slow}."
        )
        if record.outcome is None:
            note += " There will be particles once it has finished."
        elif particles and not is_bare(job.event):
            note += " A particle lies in the event, and keeps only its inputs."
    lengths: dict[str, int] = {}  # each output's greatest length, or 0 for a number
    for _, outputs, _ in rows:
        for name, output in outputs.items():
            lengths[name] = max(lengths.get(name, 0), len(output) if np.ndim(output) else 0)
    lengths = lengths or dict.fromkeys(job.event.outputs, 0)
    layout = job.space.layout
    fields = {n: each.size for n, each in layout.fields.items() if each.size <= MOST_POINTS}
    names = [*record.names, *_header(fields), *_header(lengths)]
    table = np.empty((len(rows), len(names)))
    for row, (values, outputs, _) in zip(table, rows, strict=True):
        own = {name: layout.read(np.array([values]), name) for name in fields}
        row[:] = [*values, *_cells(own, fields), *_cells(outputs, lengths)]
    statuses = np.array([status for _, _, status in rows], str)
    return dict(zip(names, table.T, strict=True)) | {"status": statuses}, note


def _header(lengths: dict[str, int]) -> Iterator[str]:
    for name, length in lengths.items():
        yield from (f"{name}[{element + 1}]" for element in range(length)) if length else [name]


def _cells(outputs: Outputs, lengths: dict[str, int]) -> Iterator[float]:
    """Yield one call's numbers in the order of `_header`, padded with NaN."""
    for name, length in lengths.items():
        numbers = np.ravel(outputs.get(name, [])).tolist()
        yield from numbers + [math.nan] * (max(length, 1) - len(numbers))


def _reused(record: Record) -> Iterator[Row]:
    if (reused := record.reused) is not None:
        for values, outputs in zip(reused.values.tolist(), reused.calls, strict=True):
            yield values, outputs, "reused"


def _particles(record: Record, job: Job) -> Iterator[Row]:
    """Yield a row for each distinct particle of a sampling method's final sample.

    A surrogate's particles yield nothing, since predictions must not pass for evaluations.
    """
    outcome = record.outcome
    if outcome is None or outcome.event is None or outcome.responses:
        return
    outputs = (sign_of(record) * outcome.event.outputs).tolist()
    if not record.names:  # states of the user's own have no columns
        yield from (([], {OUTPUT: output}, "ok") for output in outputs if math.isfinite(output))
        return
    points = outcome.event.points
    points = outcome.section.lift(points) if outcome.section else points
    values, bare = job.space.to_physical(points).tolist(), is_bare(job.event)
    for point, output in dict(zip(map(tuple, values), outputs, strict=True)).items():
        if not math.isfinite(output):
            yield list(point), {}, "failed"
        else:
            yield (list(point), {OUTPUT: output}, "ok") if bare else (list(point), {}, "particle")
