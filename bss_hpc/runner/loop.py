"""The one loop, on rank 0: step, checkpoint, pause or finish."""

import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from bss_hpc.core.calls import Call
from bss_hpc.core.errors import BssHpcError, JobError, SimulatorError
from bss_hpc.core.stopping import URGENT, Paused, Stop
from bss_hpc.core.witnesses import Witnesses
from bss_hpc.methods import METHODS
from bss_hpc.methods.contract import Adopter
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.parallel.workers import Dispatcher, refuse_if_all_failed
from bss_hpc.results.result import Result, result_of
from bss_hpc.runner import recheck, resume, reuse
from bss_hpc.runner.progress import Log
from bss_hpc.runner.setup import RunSetup
from bss_hpc.store import checkpoint, journal
from bss_hpc.store import folder as run_folder
from bss_hpc.store.files import replace_file, strict_json
from bss_hpc.store.reading import Snapshot, read_run
from bss_hpc.store.record import Moment

WORK_PER_SAVE = 100  # a checkpoint waits until the work since the last has taken this much longer
LONGEST_UNSAVED = 60.0  # seconds
FAILURES_SHOWN = 3
LEAST_ROUNDS = 5  # of a surrogate method, however large its batch
IDLE_STARTS = 3  # in a row, after which a run no longer asks to be requeued


class Loop:
    """One start of a run, in a folder that it has claimed. Setting it up writes nothing."""

    def __init__(
        self, setup: RunSetup, folder: Path, pool: WorkerPool, stop: Stop, log: Log, fresh: bool
    ) -> None:
        self.setup, self.folder = setup, folder
        self.pool, self.stop, self.log = pool, stop, log
        old = None if fresh else resume.old_record(setup, folder)
        self.is_new = old is None
        # Its steps, tally and place in the journal change only with the saved state.
        self.record = old or resume.new_record(setup, pool.size)
        self._booked = time.perf_counter()
        self._next_save = 0.0

    def run(self) -> Result:
        self.model = self.setup.model(self.folder)
        self.pool.open(self.model)
        self._notes: list[str] = []  # for the result
        sources = reuse.runs(self.setup.job) if self.is_new else [read_run(self.folder)]
        self._witnesses = [self._recheck(source) for source in sources]
        if self.record.outcome is not None:
            self.log.say(f"The run in {self.folder} has finished already.")
            return self._publish()
        self._begin()
        try:
            self._work()
        except Paused:
            self._pause()
        except Exception as error:
            with suppress(BssHpcError):  # the disk may be what failed
                self._amend("failed", str(error))
            raise
        return self._publish()

    def _recheck(self, run: Snapshot) -> Witnesses | None:
        """Refuses a run, resumed or reused, whose calls the simulator no longer repeats."""
        job = self.setup.job
        own = not self.is_new and run.record.witnesses is not None
        if job.simulator.kind == "formula" or not (run.calls > run.failed_calls or own):
            return None
        witnesses = recheck.witnesses_of(run, self.setup)
        # A wall time that holds a single call must not be spent on this one at every start.
        found = recheck.recheck(self.pool, witnesses, 1.0 if self.record.idle_starts else None)
        if found.changed and self.is_new:
            cause = reuse.other_simulator(run.folder, f"what it reads has changed: {found.changed}")
            raise JobError(f"{job.source or 'The job'}: method.evaluations: {cause}")
        if found.changed:
            how = f"what it reads has changed: {found.changed}"
            raise resume.refusal(self.setup, self.folder, f"simulator.{job.simulator.kind}", how)
        if found.failing and self.record.outcome is None:
            raise SimulatorError(
                f"The simulator does not work as it did for the run in {run.folder}: "
                f"{found.failing}. Nothing is lost: see why with bss-hpc check, and mend it."
            )
        if found.noisy:
            self.log.say(f"A small change in the simulator would not be seen: {found.noisy}.")
        if reason := found.unchecked or found.failing:
            what = "its code or the data" if run.record.upgraded else "the data"
            note = f"It was not checked whether the simulator has changed, in {what} that it reads"
            # A command names its files, and a dear one is resumed all the time.
            lasting = job.simulator.kind == "python" and not found.paused
            self._note(f"{note}: {reason}.", lasting or self.is_new or bool(found.failing))
        return witnesses

    def _note(self, text: str, in_result: bool = True) -> None:
        self.log.say(text)
        if in_result and text not in self.record.notes:
            self._notes.append(text)

    def _has_work(self) -> bool:
        """Journalled calls that the method will not ask for are first given to it, if it can."""
        method, workers = self.method, self.workers
        if workers.replaying and isinstance(method, Adopter):
            over = self.method.finished(self.state)
            if over or workers.strays_from(method.next_points(self.state)):
                points, outputs = workers.take_rest()
                method.adopt(self.state, points, outputs)
                workers.end_step()  # a state that is saved at step 0 would not be read again
                self._save()
                self.log.say(f"{len(points):,} journalled calls of other points join the design.")
        return not self.method.finished(self.state)

    def _work(self) -> None:
        while self._has_work():
            if self.stop.due():
                self._save()
                raise Paused(self.stop.reason)
            with self.stop.interruptible():
                self.method.step(self.state)
            self._count_step()
            if time.perf_counter() >= self._next_save:
                self._save()
        self.workers.drop_rest()
        refuse_if_all_failed(self.workers.tally, 1)
        self.log.progress(self.record, self.workers.calls, always=True)
        with self.stop.interruptible():
            outcome = self.method.outcome(self.state)
        self._save(phase="finished", outcome=outcome)

    def _begin(self) -> None:
        record, folder = self.record, self.folder
        replay = [] if self.is_new else resume.calls_to_replay(self.setup, folder, record)
        tally = deepcopy(record.tally)
        self.workers = Dispatcher(self.pool, self.model, record.batch, tally, self._keep, replay)
        self.workers.step, self.workers.unused = record.steps, record.unused_calls
        self.workers.witnesses = self._witnesses
        if not self.is_new and (damage := journal.damage(folder, record.journal_start)):
            self._note(damage)
        record.notes, self._notes = record.notes + self._notes, []
        self._calls = tally.calls + len(replay)
        self._failures_shown = len(tally.failures)
        make_method = METHODS[self.setup.job.method.name].load()
        self.method = make_method(self.setup.problem(record), self.workers)
        if record.steps:
            self.state = checkpoint.load_state(folder, self.method.state_type)
        else:
            self.state = self.method.start()
        if self.is_new and (aside := run_folder.set_aside(folder)):
            self.log.say(f"The run that was in {folder} is now in {aside}.")
        run_folder.clear_abandoned_calls(folder)
        journal.prepare(folder)
        self._booked = time.perf_counter()
        self._save(phase="running", reason=None, starts=record.starts + 1)
        (folder / run_folder.RESULT).unlink(missing_ok=True)
        self._next_save = 0.0  # a first save is slow, and says little of the others
        self._calls_at_start = read_run(folder).calls
        self._announce()

    def _announce(self) -> None:
        record, size, method = self.record, self.pool.size, self.setup.job.method
        self.log.say(
            f"{'Starting' if self.is_new else 'Resuming'} {method.name} in "
            f"{self.folder}: seed {record.seed}, batch {record.batch}, {size} "
            f"{'worker' if size == 1 else 'workers'}."
        )
        batch = METHODS[method.name].useful_batch(record.batch, method.max_calls)
        if batch < record.batch:
            self.log.say(f"A round is cut down to {batch} calls, so that max_calls lasts.")
        if size > batch:
            self.log.say(f"A batch of {batch} leaves some of the {size} workers idle.")
        if METHODS[method.name].surrogate and 1 < batch > method.max_calls / LEAST_ROUNDS:
            self.log.say(
                f"max_calls = {method.max_calls} pays for fewer than {LEAST_ROUNDS} batches, which "
                "is seldom enough. Raise it, or start anew with a smaller batch under [method]."
            )
        if unused := self.setup.job.unused(self.setup.simulator):
            self.log.say(f"The simulator does not read {', '.join(unused)}.")

    def _count_step(self) -> None:
        self.workers.end_step()
        self._calls = self.workers.calls
        self._book_time()
        progress = self.method.progress(self.state)
        self.record.remember(Moment(self.workers.step, self._calls, self.record.seconds, progress))
        self._show_failures(self.workers.tally.failures[self._failures_shown :])
        self.log.progress(self.record, self._calls)

    def _keep(self, calls: list[Call]) -> None:
        start = time.perf_counter()
        journal.append(self.folder, calls)
        self.record.saving_seconds += time.perf_counter() - start
        self.stop.note_call(max(call.seconds for call in calls))
        if self.setup.job.simulator.on_failure != "stop":
            self._show_failures([call for call in calls if call.status == "failed"])
        self._calls += len(calls)
        self._book_time()
        self.log.progress(self.record, self._calls)

    def _show_failures(self, calls: list[Call]) -> None:
        for call in calls[: max(FAILURES_SHOWN - self._failures_shown, 0)]:
            self._failures_shown += 1
            self.log.say(call.describe())

    def _book_time(self) -> None:
        now = time.perf_counter()
        self.record.add_time(now - self._booked, self.workers.busy)
        self.workers.busy[:] = [0.0] * self.pool.size
        self._booked = now

    def _save(self, **changes: object) -> None:
        """Between steps only: in the middle of one the state is not whole."""
        self._book_time()
        record = replace(self.record, steps=self.workers.step, tally=deepcopy(self.workers.tally))
        record.witnesses, record.unused_calls = self.workers.choose_witnesses(), self.workers.unused
        vars(record).update(changes, saved=time.time())
        if not self.workers.replaying:
            record.journal_start = journal.size(self.folder)
        checkpoint.save(self.folder, record, self.state)
        self.record = record
        now = time.perf_counter()
        record.saving_seconds += now - self._booked
        self._next_save = now + min(WORK_PER_SAVE * (now - self._booked), LONGEST_UNSAVED)

    def _amend(self, phase: str, reason: str | None) -> None:
        self._book_time()
        vars(self.record).update(phase=phase, reason=reason, saved=time.time())
        checkpoint.amend(self.folder, self.record)

    def _pause(self) -> None:
        """A cancelled run, or one that gets nowhere, does not ask its batch script to requeue."""
        cancelled = self.stop.reason in URGENT
        if read_run(self.folder).calls > self._calls_at_start:
            self.record.idle_starts = 0
        elif not cancelled:
            self.record.idle_starts += 1
        self._amend("paused", self.stop.reason)
        if cancelled:
            return
        if self.record.idle_starts < IDLE_STARTS:
            replace_file(self.folder / run_folder.REQUEUE, b"")
        else:
            self.log.say(
                f"{self.record.idle_starts} starts in a row have finished no call, so the job is "
                "not requeued. Give it a wall time that holds several calls, and submit it again."
            )

    def _publish(self) -> Result:
        run_folder.clear_abandoned_calls(self.folder)
        run = read_run(self.folder)
        run.record.notes += self._notes
        result = result_of(run.record, run.calls, run.failed_calls, self.folder)
        text = strict_json(result.to_dict(), indent=2) + "\n"
        replace_file(self.folder / run_folder.RESULT, text.encode())
        return result
