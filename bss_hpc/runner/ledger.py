"""The bookkeeping of one start of a run: its journal, its checkpoint and its result file."""

import time
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from bss_hpc.core.calls import Call
from bss_hpc.core.errors import BssHpcError, option
from bss_hpc.core.estimates import Progress
from bss_hpc.core.stopping import FOLDER_LOST, UNTOLD, URGENT, Stop
from bss_hpc.methods.contract import Outcome
from bss_hpc.parallel.flights import Flights
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.parallel.workers import Dispatcher
from bss_hpc.results.result import Result, result_of
from bss_hpc.runner import resume, reuse
from bss_hpc.runner.progress import Log
from bss_hpc.runner.setup import RunSetup
from bss_hpc.store import checkpoint, journal, lists, ownership
from bss_hpc.store import folder as run_folder
from bss_hpc.store.files import replace_file, strict_json
from bss_hpc.store.reading import read_run
from bss_hpc.store.record import Moment

# The work between two checkpoints takes this many times as long as saving one.
WORK_PER_SAVE = 100
LONGEST_UNSAVED = 60.0  # seconds after which a checkpoint is due, however slow saving is
ERRORS_SHOWN = 3
# Readers' warnings are dropped once a run has this many notes, as each call may give its own.
MOST_NOTES = 20
# A run is not requeued after this many starts in a row that finished no call.
IDLE_STARTS = 3


class Ledger:
    """The keeper of a run's folder and record during one start.

    It decides whether the folder's run is resumed or a new one begins, and journals each call that
    the workers finish. The record's step count, tally of calls and place in the journal change only
    when the method's state is saved with them.
    """

    def __init__(
        self, setup: RunSetup, folder: Path, pool: WorkerPool, stop: Stop, log: Log, fresh: bool
    ) -> None:
        self.setup, self.folder, self.stop, self.log = setup, folder, stop, log
        old = None if fresh else resume.old_record(setup, folder)
        self.is_new = old is None
        self.record = record = old or resume.new_record(setup, pool.size)
        self.model = setup.model(folder)
        # The file is opened at its first use, after any old run has been moved aside.
        self.lists = lists.ListFile(folder)
        replay = resume.calls_to_replay(setup, folder, old) if old else []
        tally, of_coarse = deepcopy(record.tally), [call for call in replay if call.coarse]
        replay = [call for call in replay if not call.coarse]
        parts = pool, self.model, record.batch, tally, self._keep, replay
        self.workers = Dispatcher(*parts)
        if setup.job.method.is_eager:  # an eager run's batch may follow the workers
            record.batch = setup.job.method.batch or pool.size
            earlier = journal.read_calls(folder) if old else []
            self.workers = Flights(*parts, stop=stop, say=log.say, earlier=earlier)
        self.workers.step, self.workers.unused = record.steps, record.unused_calls
        if coarse := self.model.coarse:
            self.workers.add_coarse(coarse, deepcopy(record.coarse_tally), of_coarse)
        self._calls = tally.calls + len(replay)
        self._errors_shown = len(tally.failures)
        self._notes: list[str] = []  # warnings that are not yet in the record

    def note(self, text: str, in_result: bool = True) -> None:
        """Log a warning, and with `in_result` also keep it for the result."""
        self.log.say(text)
        if in_result and text not in self.record.notes:
            self._notes.append(text)

    def open(self, state: Any) -> None:
        """Prepare the folder for this start, and save the first checkpoint."""
        run_folder.clear_abandoned_calls(self.folder)
        journal.prepare(self.folder, self.record.journal_start)
        self.record.notes, self._notes = self.record.notes + self._notes, []
        self._booked = time.perf_counter()
        self.save(state, phase="running", reason=None, starts=self.record.starts + 1)
        (self.folder / run_folder.RESULT).unlink(missing_ok=True)
        self._next_save = 0.0  # the first save is slow, so its time must not delay the next
        self._journal_at_start = journal.size(self.folder)
        self._calls_at_start = read_run(self.folder).calls

    def note_step(self, progress: Progress) -> None:
        """Add a finished step to the run's history, and show its progress and failed calls."""
        self._calls = self.workers.calls
        self._book_time()
        self.record.remember(Moment(self.workers.step, self._calls, self.record.seconds, progress))
        self._show_errors(self.workers.tally.failures[self._errors_shown :])
        self.log.progress(self.record, self._calls)

    def refuse_if_full(self, state: Any) -> None:
        """Save the state and raise BssHpcError if the stored lists have reached their limit.

        Call it before each step. A step that can make no new calls is let through.
        """
        calls = self.workers.calls
        may_call = calls < self.setup.job.method.max_calls and not self.workers.replaying
        if may_call and self.lists.numbers >= lists.MOST_NUMBERS:
            self.save(state)
            raise BssHpcError(
                f"The lists of this run's calls have reached the limit of {lists.MOST_NUMBERS:,} "
                f"numbers. Nothing is lost: for the answer from these calls, set max_calls = "
                f"{calls} under [method] and run the job again. More calls need shorter lists."
            )

    def save_if_due(self, state: Any) -> None:
        """Save a checkpoint if enough work has been done since the last, or if the run is eager.

        An eager step cannot be repeated, so its points are saved before they go to the workers.
        """
        if time.perf_counter() >= self._next_save or self.record.is_eager:
            self.save(state)

    def save(self, state: Any, **changes: object) -> None:
        """Write a checkpoint of the method's state, with `changes` made to the record's fields.

        Call it only between steps, since the state is inconsistent in the middle of one.
        """
        self._book_time()
        self._warn_of_changed_files()
        record = replace(self.record, steps=self.workers.step, tally=deepcopy(self.workers.tally))
        record.witnesses, record.unused_calls = self.workers.choose_witnesses(), self.workers.unused
        for coarse in self.workers.others:
            record.coarse_tally = deepcopy(coarse.tally)
        vars(record).update({"evaluated": None, **changes}, saved=time.time())
        if not self.workers.replaying:
            record.journal_start = journal.size(self.folder)
        checkpoint.save(self.folder, record, state)
        self.record = record
        now = time.perf_counter()
        record.saving_seconds += now - self._booked
        self._next_save = now + min(WORK_PER_SAVE * (now - self._booked), LONGEST_UNSAVED)

    def finish(self, state: Any, outcome: Outcome) -> None:
        """Save the final checkpoint, with the outcome.

        A surrogate's calls go into the record, so that a result can predict without its folder.
        """
        evaluated = reuse.all_of(read_run(self.folder)) if outcome.responses else None
        self.save(state, phase="finished", outcome=outcome, evaluated=evaluated)

    def amend(self, phase: str, reason: str | None) -> None:
        """Save a new phase and its reason, but not the state, so this is safe within a step."""
        self._book_time()
        self._warn_of_changed_files()
        vars(self.record).update(phase=phase, reason=reason, saved=time.time())
        checkpoint.amend(self.folder, self.record)

    def pause(self) -> None:
        """Mark the run as paused, and leave the file that asks its batch script to requeue it.

        A run that was cancelled, waits for `tell`, or keeps finishing no call is not requeued.
        """
        cancelled = self.stop.reason in (*URGENT, UNTOLD)
        has_grown = self.workers.others and journal.size(self.folder) > self._journal_at_start
        if has_grown or read_run(self.folder).calls > self._calls_at_start:
            self.record.idle_starts = 0
        elif not cancelled:
            self.record.idle_starts += 1
        self.amend("paused", self.stop.reason)
        if cancelled:
            return
        if self.record.idle_starts < IDLE_STARTS:
            replace_file(self.folder / run_folder.REQUEUE, b"")
        else:
            self.log.say(
                f"{self.record.idle_starts} starts in a row have finished no call, so the job is "
                "not requeued. Give it a wall time that holds several calls, and submit it again."
            )

    def publish(self) -> Result:
        """Write `result.json` from what the folder holds, and return the result."""
        run_folder.clear_abandoned_calls(self.folder)
        run = read_run(self.folder)
        run.record.notes += self._notes
        result = result_of(run.record, run.calls, run.failed_calls, self.folder)
        text = strict_json(result.to_dict(), indent=2) + "\n"
        replace_file(self.folder / run_folder.RESULT, text.encode())
        return result

    def _keep(self, calls: list[Call]) -> list[Call]:
        """Journal finished calls, and return them as they would be read back."""
        if ownership.is_lost(self.folder):
            return self._keep_in_moved_folder(calls)
        start = time.perf_counter()
        calls = journal.append(self.folder, self._take_warnings(self._take_ids(calls)), self.lists)
        self.record.saving_seconds += time.perf_counter() - start
        self.stop.note_call(max(call.seconds for call in calls))
        if not self.model.stop_at_error or calls[0].coarse:
            self._show_errors([call for call in calls if call.status == "failed"])
        self._calls += sum(not call.coarse for call in calls)
        self._book_time()
        self.log.progress(self.record, self._calls)
        return calls

    def _take_ids(self, calls: list[Call]) -> list[Call]:
        """Return the calls without their lists' ids, which go into the record.

        A change is saved before the calls are journalled, or a kill could hide that ids differed.
        """
        if known := self.record.ids:
            changes = [known.add(c.list_ids) for c in calls if c.list_ids and not c.coarse]
            if any(changes):
                checkpoint.amend(self.folder, self.record)
        return [replace(call, list_ids=None) if call.list_ids else call for call in calls]

    def _take_warnings(self, calls: list[Call]) -> list[Call]:
        """Return the calls without their readers' warnings, which go into the record, each once.

        They are saved before the calls are journalled, since a resumed run reads no file again.
        """
        notes = self.record.notes
        texts = dict.fromkeys(text for call in calls for text in call.warnings or ())
        if new := [text for text in texts if text not in notes][: max(MOST_NOTES - len(notes), 0)]:
            notes += new
            checkpoint.amend(self.folder, self.record)
            for text in new:
                self.log.say(text)
        return [replace(call, warnings=None) if call.warnings else call for call in calls]

    def _keep_in_moved_folder(self, calls: list[Call]) -> list[Call]:
        """Journal the calls that were in flight where the folder is now, and start no others.

        A failure may come from the move itself, and a command that was retried may have read the
        files of another run, so neither is kept.
        """
        self.stop.request(FOLDER_LOST)
        place = ownership.new_place(self.folder)
        if place and self.setup.job.simulator.kind != "command":
            journal.append(place, [call for call in calls if call.status == "ok"])
        return calls

    def _warn_of_changed_files(self) -> None:
        """Add a warning for each unlisted file of the solver that has changed during this start."""
        for path in self.setup.simulator.changed_files():
            warning = (
                f"{path} changed while the run was live, and the job does not list it. If the "
                "solver reads it, this result mixes two models: start again with "
                f"{option('fresh')}."
            )
            if warning not in self.record.notes:
                self.log.say(warning)
                self.record.notes.append(warning)

    def _show_errors(self, calls: list[Call]) -> None:
        """Log failed calls, until `ERRORS_SHOWN` of them have been shown."""
        for call in calls[: max(ERRORS_SHOWN - self._errors_shown, 0)]:
            self._errors_shown += 1
            self.log.say(call.describe())

    def _book_time(self) -> None:
        """Add the wall time and the workers' busy time since the last booking to the record."""
        now, busy = time.perf_counter(), self.workers.busy
        self.record.add_time(now - self._booked, busy)
        busy[:] = [0.0] * len(busy)
        self._booked = now
