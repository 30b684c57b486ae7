"""What rank 0 sets up around the main loop: the workers, the run folder and the deadline."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from bss_hpc.core.errors import BssHpcError, JobError, option
from bss_hpc.core.stopping import Stop
from bss_hpc.job.values import whole
from bss_hpc.parallel.launcher import world
from bss_hpc.parallel.pool import LocalPool, WorkerPool
from bss_hpc.results.result import EXIT_CODES, Result
from bss_hpc.runner.loop import Loop
from bss_hpc.runner.progress import Log
from bss_hpc.runner.setup import RunSetup
from bss_hpc.runner.snapshot import snapshot_of
from bss_hpc.slurm.clock import deadline
from bss_hpc.store import journal
from bss_hpc.store.folder import CALLS, claim, remove
from bss_hpc.store.in_flight import showing
from bss_hpc.store.ownership import is_lost

PAUSE_POLL = 0.02  # seconds between two looks for the pause file
# This is more than a node has cores. Each fork takes one of about 1,000 file descriptors.
MOST_FORKS = 512


def lead(
    ask: Callable[[], RunSetup],
    folder: Path | None,
    stop: Stop,
    fresh: bool,
    progress: bool,
    send_model: bool,
    wall_time: str | None,
    workers: int | None,
) -> Result:
    """Carry out a run as rank 0, pass its result or error to the workers, and return the result.

    `ask` builds the run's setup, and `send_model` says that the workers have not built their own.
    With no `folder` a temporary one is used. It is removed when the run finishes, unless it holds
    the kept folders of calls.
    """
    log = Log(progress, bar=True)
    pool = _pool(stop, log, send_model)
    try:
        setup = ask()
        setup.refuse_if_external()
        count = _count_forks(workers)
        place = folder or Path(tempfile.mkdtemp(prefix="bss-hpc-", suffix=".run"))
        if count > 1:  # before the folder is claimed, so that no fork holds its lock's files
            from bss_hpc.parallel.forks import ForkedPool

            pool = ForkedPool(count, setup.model(place), stop, log.say)
        with stop.until(deadline(wall_time)), claim(place, _waiting_for_owner(stop, log)):
            stop.watch(place, PAUSE_POLL, is_lost)
            with (
                snapshot_of([each.files for each in setup.simulators], place),
                showing(place, lambda: {each.rank: each.seconds for each in pool.in_flight()}),
            ):
                result = Loop(setup, place, pool, stop, log, fresh).run()
        if folder is None and result.status != "paused" and not (place / CALLS).exists():
            result = replace(result, folder=None, _kept=journal.HeldJournal(place))
            remove(place)
    except BaseException as error:
        pool.close(error if isinstance(error, BssHpcError) else BssHpcError(f"Rank 0: {error!r}"))
        raise
    finally:
        log.leave()
    pool.close(result, EXIT_CODES[result.status])
    return result


def _waiting_for_owner(stop: Stop, log: Log) -> Callable[[str], bool]:
    """Return the function that tells `claim` whether to keep waiting for the folder's owner."""
    say_once = cache(log.say)

    def wait(owner: str) -> bool:
        say_once(f"Waiting up to a minute to see whether {owner} is still running in the folder.")
        return not stop.urgent

    return wait


def _count_forks(workers: int | None) -> int:
    """Return the number of local workers that `workers` asks for. Raises JobError if invalid."""
    if workers is None:
        return 1
    if world() is not None:
        raise JobError(f"A launcher has started the workers already: remove {option('workers')}.")
    try:
        return whole(1, MOST_FORKS)(workers)
    except ValueError as error:
        raise JobError(f"{option('workers')} {error}.") from None


def _pool(stop: Stop, log: Log, send_model: bool) -> WorkerPool:
    """Return the pool of MPI workers, or one that calls in this process if there is no launcher."""
    if world() is None:
        return LocalPool(stop)
    from bss_hpc.parallel.mpi import Master

    return Master(stop, log.say, send_model=send_model)
