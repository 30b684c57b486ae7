"""The main loop of a run, on rank 0: it makes steps and checkpoints until it pauses or ends."""

from contextlib import suppress
from pathlib import Path

from bss_hpc.core.blas import one_thread
from bss_hpc.core.errors import BssHpcError
from bss_hpc.core.stopping import Paused, Stop
from bss_hpc.job import Job
from bss_hpc.methods import METHODS, answered_by
from bss_hpc.methods.contract import Adopter, Outcome, TwoModelAdopter
from bss_hpc.parallel.pool import WorkerPool
from bss_hpc.parallel.workers import refuse_if_all_failed
from bss_hpc.results.result import Result
from bss_hpc.runner.ledger import Ledger
from bss_hpc.runner.progress import Log
from bss_hpc.runner.setup import RunSetup
from bss_hpc.runner.start import begin, check_stored_calls
from bss_hpc.simulators.disk import DiskFull
from bss_hpc.store.checkpoint import relabel
from bss_hpc.store.folder import clear_abandoned_calls


class Loop:
    """One start of a run, in a folder that is already claimed. Constructing it writes nothing."""

    def __init__(
        self, setup: RunSetup, folder: Path, pool: WorkerPool, stop: Stop, log: Log, fresh: bool
    ) -> None:
        self.pool, self.stop, self.log = pool, stop, log
        self.ledger = Ledger(setup, folder, pool, stop, log, fresh)
        self.workers = self.ledger.workers

    def run(self) -> Result:
        """Work until the run finishes or pauses, and return its result.

        An error is recorded in the checkpoint, and then raised again.
        """
        ledger = self.ledger
        self.pool.open(ledger.model)
        check_stored_calls(ledger, self.pool)
        if ledger.record.outcome is not None:
            self.log.say(f"The run in {ledger.folder} has finished already.")
            relabel(ledger.folder, ledger.record)
            return ledger.publish()
        self.method, self.state = begin(ledger)
        try:
            self._work()
        except Paused as paused:
            self.stop.request(*paused.args)
            ledger.pause()
        except Exception as error:
            if isinstance(error, DiskFull):
                clear_abandoned_calls(ledger.folder)
            with suppress(BssHpcError):  # the disk may be what failed
                ledger.amend("failed", str(error))
            raise
        return ledger.publish()

    def _work(self) -> None:
        """Make steps until the method has finished, and save its outcome."""
        with self.workers.at_work():
            while self._has_work():
                self._step()
        refuse_if_all_failed(self.workers.tally, 1)
        with self.stop.interruptible():
            outcome = self._with_design_points(self.method.outcome(self.state))
        _refuse_other_question(self.ledger.setup.job, outcome)
        self.workers.drop_rest()
        self.log.progress(self.ledger.record, self.workers.calls, always=True)
        self.ledger.finish(self.state, outcome)

    def _with_design_points(self, outcome: Outcome) -> Outcome:
        """Return the outcome of a sampling method with design points that true calls have found.

        A surrogate method finds its own while it learns, so its outcome is returned unchanged.
        """
        from bss_hpc.methods.boundary_calls import with_design_points
        from bss_hpc.results.explanation import event_level

        setup = self.ledger.setup
        job, method = setup.job, setup.job.method
        has_fixed_calls = method.options.get("published") or (
            method.name == "monte-carlo" and method.accuracy is None
        )
        level = event_level(job, outcome)
        is_learnt = METHODS[answered_by(method.name, outcome.details)].surrogate
        if is_learnt or has_fixed_calls or setup.states or level is None or job.life:
            return outcome
        with one_thread():
            problem = setup.problem(self.ledger.record)
            outcome = with_design_points(outcome, problem, self.workers, level)
        self.workers.end_step()
        return outcome

    def _step(self) -> None:
        """Make one step of the method, or save the state and raise Paused if a pause is due."""
        if self.stop.due():
            self.ledger.save(self.state)
            raise Paused(self.stop.reason)
        self.ledger.refuse_if_full(self.state)
        with self.stop.interruptible():
            self.method.step(self.state)
        self._count_step()
        self.ledger.save_if_due(self.state)

    def _has_work(self) -> bool:
        """Return whether the method has more steps to make.

        If the journal holds calls that the method will not ask for again, and the method can adopt
        them, they are first added to its training set.
        """
        method, workers = self.method, self.workers
        if workers.replaying and isinstance(method, Adopter) and method.can_adopt(self.state):
            over = self.method.finished(self.state)
            if over or self._strays(method):
                if isinstance(method, TwoModelAdopter):
                    method.adopt_coarse(self.state, *workers.coarse.take_rest())
                points, outputs = workers.take_rest()
                method.adopt(self.state, points, outputs)
                workers.end_step()  # a state that is saved at step 0 would not be read again
                self.ledger.save(self.state)
                self.log.say(
                    f"{len(points):,} journalled calls of other points join the training set."
                )
        return not self.method.finished(self.state)

    @property
    def awaits_coarse(self) -> bool:
        """Return whether the method's next calls are for the coarse model."""
        return isinstance(self.method, TwoModelAdopter) and self.method.awaits_coarse(self.state)

    def _strays(self, method: Adopter) -> bool:
        """Return whether the method's next calls would depart from the journal."""
        points, workers = method.next_points(self.state), self.workers
        called = workers.coarse if self.awaits_coarse else workers
        both = workers, *workers.others
        return any(each.strays_from(points if each is called else points[:0]) for each in both)

    def _count_step(self) -> None:
        self.workers.end_step()
        self.ledger.note_step(self.method.progress(self.state))


def _refuse_other_question(job: Job, outcome: Outcome) -> None:
    """Raise an error if a method has converged without regard to a table of the job.

    Its figure would be the answer to another question, however accurate it is.
    """
    tables = {
        "[time] or [given]": (job.life, outcome.life),
        "[design]": (job.sweep, outcome.section),
    }
    for name, (asked, answered) in tables.items():
        if asked and not answered and outcome.status == "converged":
            raise BssHpcError(
                f"The method has ignored {name}, so its answer is withheld. This is a fault of "
                "bss-hpc. The calls are kept."
            )
