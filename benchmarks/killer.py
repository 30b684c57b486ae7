"""`python -m benchmarks.killer [VICTIM MOMENT DELAY]`: `bss-hpc run job.toml`, with a kill -9.

A thread on rank 0 waits for the first call, then for the delay, and then until that rank's stack
shows the moment. Nothing in the run itself is changed.
"""

import os
import re
import signal
import sys
import threading
import time
import traceback
from pathlib import Path

from bss_hpc.cli import main as cli
from bss_hpc.parallel.launcher import world

EARLY = 0.05  # seconds
VICTIMS = ("master", "worker", "job")
# The innermost of these files on rank 0's stack tells what it is doing.
MOMENTS = {"mpi.py": "call", "loop.py": "fit", "journal.py": "journal", "checkpoint.py": "save"}


def moment_now() -> str | None:
    for frame, _ in traceback.walk_stack(sys._current_frames()[threading.main_thread().ident]):
        if moment := MOMENTS.get(frame.f_code.co_filename.rpartition("/")[2]):
            return moment
    return None


def wait_for(moment: str) -> None:
    while moment_now() != moment:
        time.sleep(0.0003)


def has_begun(log: Path, delay: float) -> bool:
    """A start's first call checks the simulator. Only the shortest delays count from that one."""
    return log.exists() and len(log.read_bytes().splitlines()) > (delay > EARLY)


def kill(victims: list[int], moment: str, delay: float) -> None:
    while not has_begun(Path("calls.log"), delay):
        time.sleep(0.002)
    time.sleep(delay)
    wait_for(moment)
    for process in victims:
        os.kill(process, signal.SIGKILL)


if __name__ == "__main__":
    comm = world()
    master, *workers = comm.allgather(os.getpid())
    # MPICH leaves a job's shared memory behind when it is killed. Every rank has mapped it by now.
    for name in re.findall(r"/dev/shm/mpich_shm_\w+", Path("/proc/self/maps").read_text()):
        Path(name).unlink(missing_ok=True)
    if comm.rank == 0 and sys.argv[1:]:
        victim, moment, delay = sys.argv[1:]
        sys.setswitchinterval(1e-4)
        victims = {"master": [master], "worker": workers[-1:], "job": [*workers, master]}
        arguments = (victims[victim], moment, float(delay))
        threading.Thread(target=kill, args=arguments, daemon=True).start()
    sys.exit(cli.main(["run", "job.toml"]))
