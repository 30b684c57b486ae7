"""Under a launcher, prints the master's CPU seconds for a piece and for a journalled call."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np

from benchmarks.problems import load
from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Score
from bss_hpc.core.stopping import Stop
from bss_hpc.parallel.launcher import is_master
from bss_hpc.parallel.mpi import Master, Worker
from bss_hpc.parallel.orders import Order
from bss_hpc.runner.setup import RunSetup
from bss_hpc.store import journal


def call_one_by_one(points: Array, score: Score) -> None:
    for point in points:
        score(point[None])


def cpu_seconds(master: Master, pieces: int, calls: int) -> float:
    orders = [Order(call_one_by_one, np.ones((calls, 2)), 0, i, {}) for i in range(pieces)]
    with tempfile.TemporaryDirectory() as folder:
        start = process_time()
        master.run(orders, partial(journal.append, Path(folder)))
        return process_time() - start


if __name__ == "__main__":
    if is_master():
        count, master = int(sys.argv[1]), Master(Stop(), print, send_model=True)
        master.open(RunSetup.of_job(load("four-branch")).model(None))
        cpu_seconds(master, master.size, 1)  # the workers' imports
        piece = cpu_seconds(master, count, 0) / count
        print(piece, cpu_seconds(master, master.size, count) / (master.size * count))
        master.close(None)
    else:
        Worker(Stop(), None).serve()
