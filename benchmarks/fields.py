"""The time and the memory that a random field takes to set up, and to give its values."""

import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import process_time

import numpy as np

import bss_hpc
from benchmarks.common import publish, run_main, table

SIZES = (1000, 10_000, 100_000)
# Axes, kernel, length and variance. The last two need hundreds of terms.
CASES = (
    (1, "exponential", 0.5, 0.99),
    (2, "matern52", 0.3, 0.99),
    (3, "gaussian", 0.4, 0.99),
    (2, "exponential", 1.0, 0.98),
    (3, "matern32", 0.33, 0.99),
)
CALLS = 20


def measure(size: int, axes: int, kernel: str, length: float, variance: float) -> list[str]:
    field = {"points": "points.csv", "kernel": kernel, "length": length, "variance": variance}
    with tempfile.TemporaryDirectory() as folder:
        points = np.random.default_rng(1).random((size, axes))
        np.savetxt(Path(folder, "points.csv"), points, delimiter=",")
        start = process_time()
        job = bss_hpc.Job(
            inputs={"soil": {"distribution": "lognormal", "mean": 30, "cov": 0.3, "field": field}},
            simulator={"formula": "mean(soil)"},
            estimate={"side": "below", "threshold": 15},
            folder=folder,
        )
        seconds = process_time() - start
    draws = np.random.default_rng(2).standard_normal((CALLS, job.space.dimension))
    start = process_time()
    for draw in draws:
        job.space.layout.read(draw[None], "soil")
    call = (process_time() - start) / CALLS
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    case = [f"{size:,}", str(axes), kernel, f"{length:g}", f"{variance:g}"]
    return [
        *case,
        str(job.space.dimension),
        f"{seconds:.1f}",
        f"{megabytes:.0f}",
        f"{1e3 * call:.2f}",
    ]


def main(quick: bool) -> None:
    cases = [
        (size, *case)
        for case in CASES[: 2 if quick else None]
        for size in SIZES[: 2 if quick else None]
    ]
    # A process for each, whose peak of memory is then the field's own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, *zip(*cases, strict=True)))
    header = ["Points", "Axes", "Kernel", "Length", "Variance", "Terms"]
    text = f"""\
# Random fields

`python -m benchmarks.fields` reads a job whose field has random points in a unit line, square or
cube, from a CSV. Times are of one core's CPU, and memory is the whole process's peak.

{table([*header, "Set-up, s", "Memory, MB", "Values for a call, ms"], rows)}"""
    publish("fields", text, quick)


if __name__ == "__main__":
    run_main(main)
