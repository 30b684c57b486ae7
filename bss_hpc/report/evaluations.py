"""A run's evaluations as a table, in the form that `evaluations` in a job reads back."""

import csv
import math
from collections.abc import Iterable, Iterator
from typing import TextIO

from bss_hpc.job import Job
from bss_hpc.results.result import sign_of
from bss_hpc.results.words import counted
from bss_hpc.store.journal import damage
from bss_hpc.store.reading import Snapshot
from bss_hpc.store.record import Record

Row = tuple[list[float], float | None, str]  # the inputs, the output and the status


def write_csv(run: Snapshot, file: TextIO) -> str | None:
    """Returns a note if the run has not kept every call.

    No cell can start a spreadsheet's formula: each is a number, an input's name or a status.
    """
    record, journal = run.record, run.journal()
    rows: Iterable[Row] = [
        *_reused(record),
        *(([call.inputs[n] for n in record.names], call.output, call.status) for call in journal),
    ]
    note = damage(run.folder)
    if not note and len(journal) < run.calls:
        made = {tuple(values) for values, _, _ in rows}
        particles = [row for row in _particles(record) if tuple(row[0]) not in made]
        rows = [*rows, *particles]
        slow = f", and the {len(journal):,} calls that were slow" if journal else ""
        note = (
            f"The run's {run.calls:,} calls were quick, and so not kept one by one. The table has "
            f"{counted(len(particles), 'particle')} from its end{slow}."
        )
        if record.outcome is None:
            note += " There will be particles once it has finished."
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*record.names, "output", "status"])
    writer.writerows([*values, output, status] for values, output, status in rows)
    return note


def _reused(record: Record) -> Iterator[Row]:
    if (reused := record.reused) is not None:
        for values, output in zip(reused.values.tolist(), reused.outputs.tolist(), strict=True):
            yield values, output, "reused"


def _particles(record: Record) -> Iterator[Row]:
    """Each once. Those of a surrogate hold predictions, which must not pass for evaluations."""
    outcome = record.outcome
    if outcome is None or outcome.event is None or outcome.surrogate is not None:
        return
    outputs = (sign_of(record) * outcome.event.outputs).tolist()
    if not record.names:  # states of the user's own have no columns
        yield from (([], output, "ok") for output in outputs if math.isfinite(output))
        return
    values = Job.from_data(record.job).space.to_physical(outcome.event.points).tolist()
    for point, output in dict(zip(map(tuple, values), outputs, strict=True)).items():
        yield (
            (list(point), output, "ok") if math.isfinite(output) else (list(point), None, "failed")
        )
