"""The work before a start's first step: checking stored calls, and loading the method's state."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bss_hpc.core.errors import JobError, SimulatorError
from bss_hpc.core.spelling import listed
from bss_hpc.core.witnesses import Witnesses
from bss_hpc.job.job import csv_notes
from bss_hpc.methods import METHODS
from bss_hpc.methods.contract import Method
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.results.numerals import counted
from bss_hpc.runner import recheck, resume, reuse
from bss_hpc.runner.ledger import Ledger
from bss_hpc.store import checkpoint, journal
from bss_hpc.store.folder import set_aside
from bss_hpc.store.reading import Snapshot, read_run
from bss_hpc.store.record import Evaluations

LEAST_ROUNDS = 5  # a surrogate method seldom converges in fewer rounds, whatever its batch


def check_stored_calls(ledger: Ledger, pool: WorkerPool) -> None:
    """Raise an error if the simulator no longer repeats the calls that the run resumes or reuses.

    Doubts about the simulator that do not refuse the run become warnings.
    """
    for warning in ledger.setup.warnings:
        ledger.note(warning)
    runs = reuse.runs(ledger.setup.job) if ledger.is_new else [read_run(ledger.folder)]
    ledger.workers.witnesses = [_check_run(run, ledger, pool) for run in runs]
    for name, table in reuse.tables(ledger.setup.job).items() if ledger.is_new else ():
        _check_table(name, table, ledger, pool)


def begin(ledger: Ledger) -> tuple[Method[Any], Any]:
    """Return the method and its new or restored state, after saving the start's first checkpoint.

    A new run first moves any old run in its folder aside.
    """
    setup, record, folder = ledger.setup, ledger.record, ledger.folder
    make_method = setup.method
    method = make_method(setup.problem(record), ledger.workers)  # it may refuse its settings
    if ledger.is_new:
        if aside := set_aside(folder):
            ledger.log.say(f"The run that was in {folder} is now in {aside}.")
        if (reused := record.reused) and reused.named:
            record.reused = replace(reused, named=ledger.lists.store(reused.named))
            method = make_method(setup.problem(record), ledger.workers)
    elif damage := journal.damage(folder, record.journal_start, record.names, record.journal_start):
        ledger.note(damage)
    state = checkpoint.load_state(folder, method.state_type) if record.steps else method.start()
    ledger.open(state)
    for line in _announcement(ledger):
        ledger.log.say(line)
    return method, state


def _check_run(run: Snapshot, ledger: Ledger, pool: WorkerPool) -> Witnesses | None:
    """Repeat some calls of a resumed or reused run, and raise an error if they now differ or fail.

    Returns that run's reference calls, or None if it has no calls that could be repeated.
    """
    setup, job, is_new = ledger.setup, ledger.setup.job, ledger.is_new
    own = not is_new and run.record.witnesses is not None
    has_calls = run.calls > run.failed_calls or own
    if job.simulator.kind in ("formula", "external") or not has_calls:
        return None
    for path in setup.simulator.changed_files(since=run.record.saved):
        ledger.note(
            f"{path} has changed since the calls in {run.folder} were made, and the job does not "
            "list it. If the solver reads it, those calls are of another model: start a new run "
            "without them."
        )
    references = recheck.reference_calls(run, setup)
    # If the last start finished no call, its short wall time must not go on repeating a slow one.
    longest, noise = (
        1.0 if ledger.record.idle_starts else None,
        recheck.expected_noise(run.record, job),
    )
    found = recheck.recheck(pool, references, noise, longest)
    if found.changed:
        how = f"what it reads has changed: {found.changed}"
        if found.scatters and noise is None:
            how += '; if that is only its noise, add noise = "include" under [simulator]'
        if not is_new:
            raise resume.refusal(setup, ledger.folder, f"simulator.{job.simulator.kind}", how)
        cause = reuse.other_simulator(run.folder, how)
        raise JobError(f"{job.source or 'The job'}: method.evaluations: {cause}")
    if found.failing and ledger.record.outcome is None:
        raise SimulatorError(
            f"The simulator does not work as it did for the run in {run.folder}: "
            f"{found.failing}. Nothing is lost: see why with bss-hpc check, and mend it."
        )
    if found.noisy:
        ledger.log.say(f"A small change in the simulator would not be seen: {found.noisy}.")
    if reason := found.unchecked or found.failing:
        what = "its code or the data" if run.record.upgraded else "the data"
        note = f"It was not checked whether the simulator has changed, in {what} that it reads"
        # A command's fingerprint covers its listed files, and a slow solver is resumed often, so a
        # skipped check of a resumed command is only logged.
        lasting = job.simulator.kind == "python" and not found.paused
        ledger.note(f"{note}: {reason}.", lasting or is_new or bool(found.failing))
    return references


def _check_table(name: str, table: Evaluations, ledger: Ledger, pool: WorkerPool) -> None:
    """Refuse a CSV among the evaluations whose outputs are not what the simulator gives."""
    job = ledger.setup.job
    if not len(table.outputs):
        return
    found = recheck.Recheck(unchecked="the simulator is external")
    if not job.simulator.external:
        ledger.log.say(f"Checking that the simulator repeats the calls of {name}.")
        found = recheck.recheck_table(pool, table, ledger.setup)
    if found.changed:
        fix = "Remove it from evaluations; or if its numbers were rounded, save it with all digits"
        if found.scatters and not job.simulator.noise:
            fix += '; or if that is only noise, add noise = "include" under [simulator]'
        raise JobError(
            f"{job.source or 'The job'}: method.evaluations: {name} is not from this simulator, or "
            f"is from another mesh or setting of it: {found.changed}. {fix}."
        )
    if found.noisy:
        ledger.log.say(f"A small difference from {name} would not be seen: {found.noisy}.")
    if reason := found.unchecked or found.failing:
        ledger.note(f"It was not checked whether {name} is from this simulator: {reason}.")


def _announcement(ledger: Ledger) -> Iterator[str]:
    """Yield the lines that are logged as a start begins."""
    record, size, method = ledger.record, len(ledger.workers.busy), ledger.setup.job.method
    workers = "" if ledger.setup.job.simulator.external else f", {counted(size, 'worker')}"
    yield (
        f"{'Starting' if ledger.is_new else 'Resuming'} {method.name} in {ledger.folder}: seed "
        f"{record.seed}, batch {record.batch}{workers}."
    )
    yield from csv_notes(ledger.setup.job)
    yield from record.reused.notes if record.reused and ledger.is_new else ()
    batch = METHODS[method.name].useful_batch(record.batch, method.max_calls)
    if batch < record.batch:
        yield f"A round is cut down to {batch} calls, so that max_calls pays for enough rounds."
    if size > batch:
        yield f"A batch of {batch} leaves some of the {size} workers idle."
    if METHODS[method.name].surrogate and 1 < batch > method.max_calls / LEAST_ROUNDS:
        yield (
            f"max_calls = {method.max_calls} pays for fewer than {LEAST_ROUNDS} batches, which "
            "is seldom enough. Raise it, or start anew with a smaller batch under [method]."
        )
    if unused := ledger.setup.job.unused(ledger.setup.simulator):
        yield f"The simulator does not read {listed(unused)}."
