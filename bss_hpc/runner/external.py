"""`ask` and `tell`: a run whose calls the user makes.

`ask` is a start of the usual loop, which pauses at the first call that the journal lacks. `tell`
only adds calls to the journal, where the next start finds them as it would after a kill.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread
from bss_hpc.core.calls import Call
from bss_hpc.core.errors import JobError, SimulatorError
from bss_hpc.core.layout import element_names
from bss_hpc.core.spelling import listed
from bss_hpc.core.stopping import UNTOLD, Stop
from bss_hpc.core.targets import ways_past_errors
from bss_hpc.job import Job
from bss_hpc.job.coarse import COARSE_COLUMN
from bss_hpc.methods.contract import Adopter
from bss_hpc.parallel.host import Host
from bss_hpc.parallel.orders import Order, score_piece
from bss_hpc.parallel.pool import LocalPool
from bss_hpc.results.recorded import job_of
from bss_hpc.results.result import Result
from bss_hpc.runner.loop import Loop
from bss_hpc.runner.progress import Log
from bss_hpc.runner.setup import RunSetup
from bss_hpc.runner.told import Answer, ToldTable
from bss_hpc.simulators.external import ID, External
from bss_hpc.store import journal, lock
from bss_hpc.store.asked import WITHDRAWN, AskedPoint, open_ids, read_asked, write_asked
from bss_hpc.store.folder import claim
from bss_hpc.store.reading import Snapshot, read_run

LOCK_POLL = 0.1  # seconds between two attempts to take the folder's lock


def ask(setup: RunSetup, folder: Path, fresh: bool, log: Log) -> tuple[dict[str, Array], Result]:
    """Advance the run as far as the known outputs allow, and return the points that it awaits.

    The points are columns by name, with their ids. The run's result so far comes with them.
    """
    if not setup.job.simulator.external:
        raise JobError(
            f"{setup.job.source or 'The job'}: ask is for a job with external = true under "
            "[simulator]. This one calls its simulator itself: use run."
        )
    # It handles no signal: no call is in flight, so a kill loses nothing.
    stop = Stop()
    with one_thread(), _claim_when_free(folder, log):
        loop = Loop(setup, folder, LocalPool(stop), stop, log, fresh)
        result, asked, ids = loop.run(), read_asked(folder), []
        if stop.reason == UNTOLD:
            assert isinstance(loop.method, Adopter)
            points = loop.method.next_points(loop.state)
            _open_points(asked, loop.workers.step, points, loop.awaits_coarse, read_run(folder))
            write_asked(folder, asked)
            ids = open_ids(folder, loop.ledger.record)
        return {ID: np.array(ids, int), **_inputs(setup.job, [asked[n] for n in ids])}, result


def tell(folder: Path, table: Any, log: Log) -> tuple[int, list[int]]:
    """Journal the new rows of a table of outputs, or none of them if any row is wrong.

    Returns the number of new rows, and the ids of the points that still have no output.
    """
    if not read_run(folder).record.job["simulator"].get("external"):
        raise JobError(f"The run in {folder} calls its simulator itself, so it takes no outputs.")
    with one_thread(), _claim_when_free(folder, log):
        run, asked = read_run(folder), read_asked(folder)
        setup = RunSetup.of_job(job_of(run.record))
        told = ToldTable(table, setup.job, _inputs(setup.job, [*asked.values()]))
        answers = told.news(run, open_ids(folder, run.record))
        for note in told.sheet.notes:
            log.say(note)
        # A point that was withdrawn has still been paid for, so its call joins the current step.
        calls = [
            _call(setup, n, asked[n], max(asked[n].step, run.record.steps), answer)
            for n, answer in answers.items()
        ]
        journal.prepare(folder, run.record.journal_start)
        journal.append(folder, calls)
        still_open = open_ids(folder, run.record)
    failed = [call for call in calls if call.status == "failed" and not call.coarse]
    if failed and setup.job.simulator.on_error == "stop":
        raise SimulatorError(
            f"{failed[0].describe()}\nThe other rows are kept. Tell an output for id "
            f"{listed([str(call.id) for call in failed])}; or to go on past failed calls, set "
            f"on_error = {ways_past_errors(setup.job.event)} under [simulator], and ask again."
        )
    return len(calls), still_open


@contextmanager
def _claim_when_free(folder: Path, log: Log) -> Iterator[None]:
    """Claim the folder, waiting for its lock, since several solvers may tell at the same time."""
    end, say_once = time.monotonic() + lock.STALE, cache(log.say)
    with ExitStack() as held:
        while True:
            try:
                held.enter_context(claim(folder))
                break
            except JobError:
                if not folder.is_dir() or time.monotonic() > end:
                    raise
            say_once(f"Waiting up to a minute for another ask or tell in {folder}.")
            time.sleep(LOCK_POLL)
        yield


def _open_points(
    asked: dict[int, AskedPoint], step: int, points: Array, coarse: bool, run: Snapshot
) -> None:
    """Record in `asked` that the run now waits for `points` in this step, and for no others.

    A point that was given out before keeps its id, even if that was for an earlier step.
    """
    used = {call.id for call in run.journal(with_coarse=True) if call.step < step}
    waiting = [each for number, each in asked.items() if number not in used]
    for each in waiting:
        each.step = WITHDRAWN
    for piece, point in enumerate(points.tolist()):
        same = [
            one
            for one in waiting
            if (one.step, one.point, one.coarse) == (WITHDRAWN, point, coarse)
        ]
        if same:
            same[0].step, same[0].piece = step, piece
        else:
            asked[len(asked) + 1] = AskedPoint(step, piece, point, coarse)


def _inputs(job: Job, asked: list[AskedPoint]) -> dict[str, Array]:
    """Return the points' physical inputs as columns by name, in the form that a solver takes.

    There is a column for each element of a list, and for each point of a field. If the coarse
    model is external too, one more column is 1 for its calls.
    """
    space, layout = job.space, job.space.layout
    names = [
        column
        for name in layout.inputs
        for column in (
            element_names(name, layout.lengths[name]) if name in layout.lengths else [name]
        )
    ]
    # Each point is converted alone, as a worker does, so that rounding is the same in any batch.
    values = (space.to_physical(np.array([each.point]))[:, : len(layout.columns)] for each in asked)
    rows = [layout.spelt_out(each) for each in values]
    columns = dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
    if job.coarse and job.coarse.simulator.external:
        is_coarse = np.array([each.coarse for each in asked], dtype=bool)
        for name, value in job.coarse.inputs.items():
            columns[name] = np.where(is_coarse, value, columns[name])
        columns[COARSE_COLUMN] = is_coarse.astype(int)
    seeds = {column for name in layout.seeds for column in layout.columns[layout.places[name]]}
    return {name: own.astype(int) if name in seeds else own for name, own in columns.items()}


def _call(setup: RunSetup, number: int, asked: AskedPoint, step: int, answer: Answer) -> Call:
    """Return the journal's entry for an answer that the user has told.

    The answer passes through a `Host`, so that the event is applied to it as to any other call.
    """
    simulator = setup.simulators[-1 if asked.coarse else 0]
    assert isinstance(simulator, External)
    simulator.told = answer
    host, calls = Host(replace(setup.model(None), stop_at_error=False), Stop(), 0), list[Call]()
    order = Order(
        score_piece, np.array([asked.point]), step, asked.piece, {}, "observe", asked.coarse
    )
    host.execute(order, calls.extend)
    return replace(calls[0], seconds=0.0, id=number)
