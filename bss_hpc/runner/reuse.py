"""The reuse of earlier calls, from the run folders and CSV files that `evaluations` names.

They are gathered once, at a run's first start, and kept in its checkpoint. So a resumed run has the
same points, whatever has become of their sources.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.calls import abridged
from bss_hpc.core.errors import BssHpcError, JobError
from bss_hpc.core.event import OUTPUT, Outputs
from bss_hpc.core.spelling import closest, quote, suggest
from bss_hpc.core.spreadsheet import MAX_FILE
from bss_hpc.core.summary_rows import without_summaries
from bss_hpc.core.targets import is_bare, is_bare_call, quantity_of, targets_of
from bss_hpc.core.text import read_text
from bss_hpc.core.witnesses import stack
from bss_hpc.inputs.marginals import Constant
from bss_hpc.job import Job
from bss_hpc.parallel.replay import values_of
from bss_hpc.runner.call_table import read_call_table
from bss_hpc.store.checkpoint import CHECKPOINT
from bss_hpc.store.journal import JOURNAL
from bss_hpc.store.reading import Snapshot, salvage_run
from bss_hpc.store.record import Evaluations

MOST_POINTS = 500  # the cost of fitting a surrogate grows with the cube of this number
FARTHEST = 20.0  # standard deviations; a point beyond this would only distort the surrogate
SAME_POINT = 1e-6  # standard deviations
# Outputs within this share of their spread are equal, so that a rounded copy still agrees.
SAME_OUTPUT = 1e-4
# This many columns of a CSV are enough to recognise a row that summarises the others.
TELLING_COLUMNS = 6
NUMBERS_AT_ONCE = 1_000_000  # the most output values to which the event is applied at once
GOOD_STATUSES = ("", "ok", "reused")  # what a CSV's column `status` holds for a usable call
OTHER_FIELD = (
    "does not have this job's field {}: a call is kept as the terms of a field or a predictive "
    "list, which hold only for the same name, points, kernel, length, variance and distribution; "
    "remove it from evaluations"
)


def gather(job: Job, fingerprint: str) -> Evaluations | None:
    """Return the evaluations that the job can reuse, or None if it names no source.

    Their notes say how many were left out, and why. Raises JobError if a source is unusable.
    """
    if not job.method.evaluations:
        return None
    sources = [_usable(name, job, fingerprint) for name in dict.fromkeys(job.method.evaluations)]
    notes = [note for source in sources for note in source.notes]
    calls = [call for source in sources for call in source.calls]
    table = np.concatenate([np.c_[source.values, source.outputs] for source in sources])
    figures = stack([abridged({n: call[n] for n in job.event.outputs}, 0) for call in calls])
    copies, repeats = _duplicates(job.space.to_standard(table[:, :-1]), figures.values())
    notes += _note(copies, "to reuse", "the same point is there already")
    if count := int(repeats.sum()):
        notes.append(
            f"{count:,} of the evaluations to reuse {'repeat' if count > 1 else 'repeats'} a point "
            "with other outputs. That is taken as the simulator's noise: if it has none, check "
            "that they all come from one model."
        )
    rows = np.flatnonzero(~copies)
    surplus = _surplus(table[rows, -1], job)
    notes += _note(surplus, "to reuse", f"the surrogate starts from at most {MOST_POINTS}")
    rows = rows[~surplus]
    bare = is_bare(job.event) and all(map(is_bare_call, calls))
    named = None if bare else [calls[row] for row in rows]
    return Evaluations(table[rows, :-1], table[rows, -1], tuple(notes), named)


def _usable(name: str, job: Job, fingerprint: str) -> Evaluations:
    """Return the calls of one source that the job can use, with notes on the others."""
    try:
        values, calls, notes = _read(path := _place(name, job), job, fingerprint)
        outputs, faults = _apply_event(job, values, calls)
    except BssHpcError as error:
        raise JobError(f"{job.source or 'the job'}: method.evaluations: {error}") from None
    if path.is_dir() and (damaged := salvage_run(path).damage()):
        notes.append(f"In {name}, {damaged}")
    if not calls:
        notes.append(f"{name} holds no evaluation to reuse.")
    usable = np.ones(len(calls), dtype=bool)
    unfit = [(faults == fault, fault) for fault in dict.fromkeys(faults.tolist()) if fault]
    for faulty, reason in [*unfit, *_faults(values, job)]:
        notes += _note(faulty & usable, f"of {name}", reason)
        usable &= ~faulty
    return Evaluations(values[usable], outputs[usable], tuple(notes), [*compress(calls, usable)])


def all_of(run: Snapshot) -> Evaluations | None:
    """Return the successful calls that a run has made or reused.

    Returns None if each call gave only one unnamed number.
    """
    calls = [call for call in run.journal() if call.output is not None]
    values, outputs = values_of(calls, run.record.names), np.array([c.output for c in calls])
    named = [call.named for call in calls]
    if (reused := run.record.reused) is not None:
        values, outputs = np.vstack([reused.values, values]), np.r_[reused.outputs, outputs]
        named = reused.calls + named
    bare = not any(call.outputs for call in calls) and not (reused and reused.named)
    return None if bare else Evaluations(values, outputs, named=named)


def runs(job: Job) -> list[Snapshot]:
    """Return the runs among the job's sources of evaluations. `gather` must have accepted them."""
    places = dict.fromkeys(_place(name, job) for name in job.method.evaluations)
    return [salvage_run(place) for place in places if place.is_dir()]


def tables(job: Job) -> dict[str, Evaluations]:
    """Return the usable calls of each CSV among the sources that `gather` has accepted."""
    names = [name for name in job.method.evaluations if not _place(name, job).is_dir()]
    return {name: _usable(name, job, "") for name in dict.fromkeys(names)}


def other_simulator(folder: Path, how: str) -> str:
    """Return the message that refuses the calls of a run which used another simulator."""
    return (
        f"the run in {folder} used another simulator, or {how}; remove it from evaluations, or if "
        "its outputs still hold, give the CSV of bss-hpc export"
    )


def known(reused: Evaluations | None, job: Job) -> tuple[Array, list[Outputs]] | None:
    """Return the reused points in standard normal space and their outputs, for `Problem.known`."""
    if reused is None or len(reused.outputs) == 0:
        return None
    return job.space.to_standard(reused.values), reused.calls


def in_job_order(values: Array, names: Sequence[str], job: Job) -> Array:
    """Return a table of inputs, whose columns are `names`, with the job's columns instead.

    A design parameter that the job varies and the table lacks gets the job's own value. Any other
    input that it lacks is one that the simulator does not read, and gets its median.
    """
    columns = dict(zip(names, values.T, strict=True))
    if job.time and not job.time.is_stepped:  # The simulator has not read other times.
        columns = {n: own for n, own in columns.items() if n.partition("[")[0] != job.time.name}
    columns = {name: np.full(len(values), own) for name, own in _own_design(job).items()} | columns
    medians = job.space.to_physical(np.zeros((1, job.space.dimension))).repeat(len(values), 0)
    columns = dict(zip(job.space.names, medians.T, strict=True)) | columns
    return np.column_stack([columns[name] for name in job.space.names])


def _place(name: str, job: Job) -> Path:
    """Return the path of a source. A run's checkpoint or journal stands for its folder."""
    path = job.folder / Path(name).expanduser()
    return path.parent if path.name in (CHECKPOINT, JOURNAL) and path.exists() else path


def _read(path: Path, job: Job, fingerprint: str) -> tuple[Array, list[Outputs], list[str]]:
    """Return the inputs (n, len(names)) in the job's order, each call's outputs, and notes."""
    if not path.exists():
        guess = closest(path.name, (each.name for each in path.parent.glob("*")))
        fix = f"did you mean {guess!r}?" if guess else "paths are relative to the job file"
        raise JobError(f"there is no {path}; {fix}")
    if path.is_dir():
        (values, calls), notes = _read_run(path, job, fingerprint), list[str]()
    else:
        values, calls, notes = _read_csv(path, job)
    for name in _parameters(job.space.names):
        # A call holds at any value of a varied parameter, so one that has none gets the job's own.
        column = values[:, job.space.names.index(name)]
        column[~np.isfinite(job.space.marginals[name].to_normal(column))] = _own_design(job)[name]
    return values, calls, notes


def _own_design(job: Job) -> dict[str, float]:
    """Return the job's own value of each design variable, or the nearest within its range."""
    if (sweep := job.sweep) is None:
        return {}
    if sweep.sizing:
        return sweep.sizing.named(sweep.own)
    return {sweep.space.name: sweep.space.value(sweep.own)}


def _parameters(names: Iterable[str]) -> set[str]:
    """Return those names that stand for a parameter which [design] varies, such as load.mean."""
    return {name for name in names if re.fullmatch(r"\w+\.[a-z_]+", name)}


def _read_run(folder: Path, job: Job, fingerprint: str) -> tuple[Array, list[Outputs]]:
    """Return the inputs and outputs of a run's calls. Raises JobError if they are unusable."""
    run = salvage_run(folder)
    record, names = run.record, job.space.names
    for name, field in job.space.expansions.items():
        if field.columns[0] not in record.names:
            raise JobError(f"the run in {folder} {OTHER_FIELD.format(name)}")
    idle = _parameters({*record.names, *names})
    if job.life and (read := record.reads.get("")) is not None:
        idle |= {name for name in (*record.names, *names) if name.partition("[")[0] not in read}
    _refuse_other_times(folder, record.job, job, idle)
    old, new = ([n for n in each if n not in idle] for each in (record.names, names))
    if differing := sorted(set(old) ^ set(new)):
        raise JobError(
            f"the run in {folder} has other inputs: {quote(differing[0])} is in only one of the "
            "two jobs; remove it from evaluations"
        )
    if not record.has_simulator(fingerprint, job.to_data()["simulator"].get("python")):
        raise JobError(other_simulator(folder, "its files have changed since"))
    if job.simulator.kind == "python" and old != new:
        raise JobError(
            f"the run in {folder} gave the Python model its inputs in another order; "
            f"list them as it did: {', '.join(old)[:400]}"
        )
    journal = run.journal()
    values, calls = values_of(journal, record.names), [call.named for call in journal]
    if record.reused is not None:
        values, calls = np.vstack([record.reused.values, values]), record.reused.calls + calls
    given = {name for call in calls for name in call}
    for name in (name for name in job.event.outputs if given and name not in given):
        cause = suggest(name, given)
        if f"len({name})" in given:
            cause = "a sampling method keeps no long list; remove it from evaluations"
        raise JobError(f"the run in {folder} has no output {quote(name)}; {cause}")
    return in_job_order(values, record.names, job), calls


def _refuse_other_times(folder: Path, old: Mapping[str, Any], job: Job, idle: set[str]) -> None:
    """Raise JobError if a run's calls were given a list of other times than the job has."""
    time, now = old.get("time"), job.time
    if time is None or time["calls"] == "step" or f"{time['name']}[1]" in idle:
        return
    if now is None or now.is_stepped or tuple(time["values"]) != now.values:
        raise JobError(
            f"each call of the run in {folder} is a history over other times than this job's, so "
            'it cannot be reused; remove it from evaluations. Only calls = "step" serves any times'
        )


def _read_csv(path: Path, job: Job) -> tuple[Array, list[Outputs], list[str]]:
    """Return a CSV's inputs, outputs and notes. A failed call has an empty dict of outputs."""
    constants, names, needs = _constants(job), job.space.names, list(job.event.outputs)
    for name, field in job.space.expansions.items():
        if field.label.casefold() not in read_text(path, MAX_FILE).casefold():
            raise JobError(f"{path}, with no column {field.columns[0]}, {OTHER_FIELD.format(name)}")
    optional = [*constants, *_parameters(names), "status"]
    required = [name for name in job.space.random_names if name not in optional]
    sheet, columns = read_call_table(path, required, optional, needs)
    idle = {*job.inputs, *_parameters(columns.outputs)}
    outputs = {name: own for name, own in columns.outputs.items() if name not in idle}
    if is_bare(job.event):  # any other column is the user's own, such as a serial number
        outputs = {OUTPUT: outputs[OUTPUT]}
    columns = replace(columns, outputs=outputs)
    telling = [*(columns.named[name] for name in required), *(outputs[name][0] for name in needs)]
    sheet, doubts = without_summaries(
        sheet, telling[-TELLING_COLUMNS:], may_be_named=True, has_key=False
    )
    good = sheet
    if "status" in columns.named:
        statuses = sheet.cells(columns.named["status"])
        good = sheet.only(
            [place for place, cell in enumerate(statuses) if cell.lower() in GOOD_STATUSES]
        )
    stated = [name for name in names if name in columns.named]
    values = np.full((len(sheet.rows), len(names)), [constants.get(n, np.nan) for n in names])
    numbers, calls = columns.read(good, stated, needs)
    values[: len(calls), [names.index(name) for name in stated]] = numbers
    return values, calls + [{}] * (len(values) - len(calls)), sheet.notes + doubts


def _apply_event(job: Job, values: Array, calls: list[Outputs]) -> tuple[Array, Array]:
    """Return each call's `Call.output`, and the reason why it has none, or "" if it has one."""
    event = job.event
    targets = np.full((len(calls), len(event.scored)), np.nan)
    faults = np.full(len(calls), "", dtype=object)
    alike: dict[tuple[tuple[int, ...], ...], list[int]] = {}  # rows whose lists are equally long
    for row, call in enumerate(calls):
        if not call:
            faults[row] = 'the call had failed, or its status is not "ok"'
        elif lacking := [name for name in event.outputs if name not in call]:
            faults[row] = f"the call gave no output {quote(lacking[0])}"
        else:
            shapes = tuple(getattr(call[name], "shape", ()) for name in event.outputs)
            alike.setdefault(shapes, []).append(row)
    for shapes, group in alike.items():
        size = min(job.space.layout.rows_at_once, NUMBERS_AT_ONCE // (1 + sum(map(sum, shapes))))
        for start in range(0, len(group), size := max(size, 1)):
            rows = group[start : start + size]
            own = {name: np.array([calls[row][name] for row in rows]) for name in event.outputs}
            targets[rows], found = targets_of(event, values[rows], own)
            faults[[rows[place] for place in found]] = list(found.values())
    return quantity_of(event, job.estimate.sign, targets), faults


def _constants(job: Job) -> dict[str, float]:
    marginals = job.space.marginals.items()
    return {name: each.value for name, each in marginals if isinstance(each, Constant)}


def _faults(table: Array, job: Job) -> Iterator[tuple[Array, str]]:
    """Yield each reason why inputs may be unusable, after a mask of the rows that it applies to."""
    scores = iter(job.space.to_scores(table).T)
    for (name, marginal), values in zip(job.space.marginals.items(), table.T, strict=True):
        if isinstance(marginal, Constant):
            other = ~np.isclose(values, marginal.value, rtol=1e-9, atol=0)
            yield other, f"the constant {name} has another value"
        else:
            outside = ~np.isfinite(next(scores))
            yield outside, f"{name} is outside its distribution's range, or on its edge"
    far = ~(np.abs(job.space.to_standard(table)).max(axis=1) <= FARTHEST)
    yield far, f"the point is over {FARTHEST:g} standard deviations out; check its units"


def _duplicates(points: Array, figures: Iterable[Array]) -> tuple[Array, Array]:
    """Return masks of the rows that copy an earlier one, and that repeat only its point."""
    from scipy.spatial import KDTree

    first, tree = np.arange(len(points)), KDTree(points)
    gaps = tree.query(points, [2], p=np.inf, distance_upper_bound=2 * SAME_POINT)[0]
    suspects = np.flatnonzero(np.isfinite(gaps))
    first[suspects] = -1
    for row in suspects.tolist():
        if first[row] < 0:
            near = np.array(tree.query_ball_point(points[row], SAME_POINT, p=np.inf))
            first[near[first[near] < 0]] = row
    again, copies = first != np.arange(len(points)), np.zeros(len(points), dtype=bool)
    if again.any():
        table = np.transpose([*figures])
        slack = SAME_OUTPUT * np.nanmedian(np.abs(table - np.nanmedian(table, axis=0)), axis=0)
        kept: dict[int, list[int]] = {}
        for row in np.flatnonzero(again).tolist():
            earlier = kept.setdefault(first[row], [first[row]])
            same = np.isclose(table[row], table[earlier], 1e-9, slack, equal_nan=True)
            copies[row] = same.all(axis=1).any()
            if not copies[row] and len(earlier) < MOST_POINTS:
                earlier.append(row)
    return copies, again & ~copies


def _surplus(outputs: Array, job: Job) -> Array:
    """Return a mask of the rows to leave out, so that at most `MOST_POINTS` remain.

    Half of the remaining rows are those nearest the threshold, and the others are spread evenly
    over the rest.
    """
    surplus = np.full(len(outputs), len(outputs) > MOST_POINTS)
    if surplus.any():
        thresholds = (0.0,) if job.limits else job.estimate.thresholds
        distance = np.abs(outputs - thresholds[-1]) if thresholds else -job.estimate.sign * outputs
        order = np.argsort(distance, kind="stable")
        spanning = (
            np.linspace(MOST_POINTS // 2, len(order) - 1, MOST_POINTS - MOST_POINTS // 2)
            .round()
            .astype(int)
        )
        surplus[order[: MOST_POINTS // 2]] = surplus[order[spanning]] = False
    return surplus


def _note(rows: Array, which: str, reason: str) -> list[str]:
    """Return a sentence on the rows of a mask that were left out, or nothing if there are none."""
    count = int(rows.sum())
    subject = f"{count:,} evaluations {which} were" if count > 1 else f"1 evaluation {which} was"
    return [f"{subject} left out: {reason}."] if count else []
