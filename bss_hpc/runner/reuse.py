"""`evaluations`: calls that were paid for before this run, from run folders and from CSV files.

They are gathered once, at a run's first launch, and kept in its checkpoint. So a resumed run has
the same points, whatever has become of their sources.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError, JobError
from bss_hpc.core.event import Outputs, as_calls
from bss_hpc.core.spelling import closest, quote
from bss_hpc.core.spreadsheet import read_sheet
from bss_hpc.inputs.marginals import Constant
from bss_hpc.job import Job
from bss_hpc.store.checkpoint import CHECKPOINT
from bss_hpc.store.journal import JOURNAL, damage
from bss_hpc.store.reading import Snapshot, read_run
from bss_hpc.store.record import Reused

MOST = 500  # points; a surrogate's fit costs their cube
FARTHEST = 20.0  # standard deviations; a point beyond would only distort the surrogate
SAME_POINT = 1e-6  # standard deviations
SAME_OUTPUT = 1e-4  # of the outputs' spread: a copy that was rounded still agrees
GOOD = ("", "ok", "reused")  # in a CSV's column `status`


def gather(job: Job, fingerprint: str) -> Reused | None:
    """The usable points, with a note on each kind that was left out. Raises JobError."""
    if not job.method.evaluations:
        return None
    tables, notes = [], []
    for name in dict.fromkeys(job.method.evaluations):
        try:
            table = _read(path := _place(name, job), job, fingerprint)
        except BssHpcError as error:
            raise JobError(f"{job.source or 'the job'}: method.evaluations: {error}") from None
        if path.is_dir() and (damaged := damage(path)):
            notes.append(f"In {name}, {damaged}")
        if len(table) == 0:
            notes.append(f"{name} holds no evaluation to reuse.")
        usable = np.ones(len(table), dtype=bool)
        for faulty, reason in _faults(table, job):
            notes += _note(faulty & usable, f"of {name}", reason)
            usable &= ~faulty
        tables.append(table[usable])
    table = np.concatenate(tables)
    repeated, disputed = _duplicates(job.space.to_standard(table[:, :-1]), table[:, -1])
    notes += _note(repeated & ~disputed, "to reuse", "the same point is there already")
    notes += _note(disputed, "to reuse", "the same point is given with different outputs")
    table = table[~repeated & ~disputed]
    spare = _spare(table[:, -1], job)
    notes += _note(spare, "to reuse", f"the surrogate starts from at most {MOST}")
    return Reused(table[~spare, :-1], table[~spare, -1], tuple(notes))


def runs(job: Job) -> list[Snapshot]:
    """The run folders among the sources that `gather` has accepted."""
    places = dict.fromkeys(_place(name, job) for name in job.method.evaluations)
    return [read_run(place) for place in places if place.is_dir()]


def other_simulator(folder: Path, how: str) -> str:
    return (
        f"the run in {folder} used another simulator, or {how}; remove it from evaluations, or if "
        "its outputs still hold, give the CSV of bss-hpc export"
    )


def known(reused: Reused | None, job: Job) -> tuple[Array, list[Outputs]] | None:
    """As `Problem.known`: standard normal points, and their outputs."""
    if reused is None or len(reused.outputs) == 0:
        return None
    return job.space.to_standard(reused.values), as_calls(reused.outputs)


def _place(name: str, job: Job) -> Path:
    path = job.folder / Path(name).expanduser()
    return path.parent if path.name in (CHECKPOINT, JOURNAL) and path.exists() else path


def _read(path: Path, job: Job, fingerprint: str) -> Array:
    """(n, inputs + 1): the inputs in the job's order, and the output, NaN for a failed call."""
    if not path.exists():
        guess = closest(path.name, (each.name for each in path.parent.glob("*")))
        fix = f"did you mean {guess!r}?" if guess else "paths are relative to the job file"
        raise JobError(f"there is no {path}; {fix}")
    return _read_run(path, job, fingerprint) if path.is_dir() else _read_csv(path, job)


def _read_run(folder: Path, job: Job, fingerprint: str) -> Array:
    run = read_run(folder)
    record, names = run.record, job.space.names
    if differing := sorted(set(record.names) ^ set(names)):
        raise JobError(
            f"the run in {folder} has other inputs: {quote(differing[0])} is in only one of the "
            "two jobs; remove it from evaluations"
        )
    if not record.has_simulator(fingerprint, job.to_data()["simulator"].get("python")):
        raise JobError(other_simulator(folder, "its files have changed since"))
    if job.simulator.kind == "python" and record.names != names:
        raise JobError(
            f"the run in {folder} gave the Python model its inputs in another order; "
            f"list them as it did: {', '.join(record.names)[:400]}"
        )
    rows = [[*(call.inputs[name] for name in names), call.output] for call in run.journal()]
    table = np.array(rows, dtype=float).reshape(-1, len(names) + 1)
    if record.reused is None:
        return table
    order = [record.names.index(name) for name in names]
    return np.vstack([np.c_[record.reused.values[:, order], record.reused.outputs], table])


def _read_csv(path: Path, job: Job) -> Array:
    constants, names = _constants(job), [*job.space.names, "output"]
    sheet = read_sheet(path, [*job.space.random_names, "output"], [*constants, "status"])
    good = [row for row in sheet.rows if row.cells.get("status", "").lower() in GOOD]
    stated = [name for name in names if name in sheet.columns]
    table = np.full((len(sheet.rows), len(names)), [constants.get(n, np.nan) for n in names])
    table[: len(good), [names.index(name) for name in stated]] = sheet.numbers(good, stated)
    return table


def _constants(job: Job) -> dict[str, float]:
    marginals = job.space.marginals.items()
    return {name: each.value for name, each in marginals if isinstance(each, Constant)}


def _faults(table: Array, job: Job) -> Iterator[tuple[Array, str]]:
    """The rows that cannot be used, for each reason."""
    yield np.isnan(table[:, -1]), 'the call had failed, or its status is not "ok"'
    for (name, marginal), values in zip(job.space.marginals.items(), table.T, strict=False):
        if isinstance(marginal, Constant):
            other = ~np.isclose(values, marginal.value, rtol=1e-9, atol=0)
            yield other, f"the constant {name} has another value"
        else:
            with np.errstate(all="ignore"):
                outside = ~np.isfinite(marginal.to_normal(values))
            yield outside, f"{name} is outside its distribution's range, or on its edge"
    far = ~(np.abs(job.space.to_standard(table[:, :-1])).max(axis=1) <= FARTHEST)
    yield far, f"the point is over {FARTHEST:g} standard deviations out; check its units"


def _duplicates(points: Array, outputs: Array) -> tuple[Array, Array]:
    """The rows that repeat an earlier one; and all the rows of a point whose outputs disagree."""
    from scipy.spatial import KDTree

    first = np.full(len(points), -1)
    tree = KDTree(points)
    for row, point in enumerate(points):
        if first[row] < 0:
            near = np.array(tree.query_ball_point(point, SAME_POINT, p=np.inf))
            first[near[first[near] < 0]] = row
    spread = np.median(np.abs(outputs - np.median(outputs))) if len(outputs) else 0.0
    disagree = ~np.isclose(outputs, outputs[first], rtol=1e-9, atol=SAME_OUTPUT * spread)
    return first != np.arange(len(points)), np.isin(first, first[disagree])


def _spare(outputs: Array, job: Job) -> Array:
    """All but MOST rows: half of those are nearest the event's edge, and half span the outputs."""
    spare = np.full(len(outputs), len(outputs) > MOST)
    if spare.any():
        thresholds = job.estimate.thresholds
        distance = np.abs(outputs - thresholds[-1]) if thresholds else -job.estimate.sign * outputs
        order = np.argsort(distance, kind="stable")
        spanning = np.linspace(MOST // 2, len(order) - 1, MOST - MOST // 2).round().astype(int)
        spare[order[: MOST // 2]] = spare[order[spanning]] = False
    return spare


def _note(rows: Array, which: str, reason: str) -> list[str]:
    count = int(rows.sum())
    subject = f"{count:,} evaluations {which} were" if count > 1 else f"1 evaluation {which} was"
    return [f"{subject} left out: {reason}."] if count else []
