"""What `bss-hpc check` finds out about a job."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bss_hpc.edge import Question
from bss_hpc.errors import SimulatorError
from bss_hpc.job import Job
from bss_hpc.methods import METHODS
from bss_hpc.report import ranges, words
from bss_hpc.report.forecast import USUAL_PROBABILITIES, forecast
from bss_hpc.report.terminal import command, section, wrapped
from bss_hpc.report.words import duration, number
from bss_hpc.resume import new_record
from bss_hpc.simulators.base import Trial

USUAL_WORKERS = (1, 4, 16)
TIMED_POINTS = 2000  # of a formula, whose calls are free and come many at once


def checkup(path: Path) -> Iterator[str]:
    """Paragraphs, as they become known. Raises what would refuse or stop a run at its start."""
    question = Question.of_job(path)
    job, record = question.job, new_record(question, workers=1)
    METHODS[job.method.name].load()(question.problem(record), None)  # it only checks its settings
    yield f"{path} is a valid job.\n{words.question(record.job['estimate'])}"
    yield section(
        "Inputs (low and high are each passed once in a million)",
        [ranges.HEADER, *ranges.input_rows(job)],
    )
    if job.correlation and job.correlation.pairs:
        pairs = [[first, second, number(value)] for first, second, value in job.correlation.pairs]
        yield section(f"Correlation ({job.correlation.kind})", pairs)
    if record.reused is not None:
        reused = words.counted(len(record.reused.outputs), "evaluation")
        yield "\n  ".join([f"{reused} will be reused.", *record.reused.notes])
    trial, seconds = _try(question)
    rows = [["output", number(trial.output, 10)], ["time", duration(seconds)]]
    if job.simulator.kind == "command":
        where = job.simulator.output.file or "stdout"
        rows.insert(1, ["read from", f"{where}: {' '.join(trial.text.splitlines())}"])
    yield section("Trial call, with each input at its median", rows)
    yield _forecast(job, seconds)
    yield from (wrapped(text, "Warning: ") for text in _doubts(question, trial, seconds))
    yield f"Run it with: {command('run', path)}"


def _try(question: Question) -> tuple[Trial, float]:
    """The call, and the seconds that one takes."""
    space, simulator = question.job.space, question.simulator
    values = space.to_physical(np.zeros((1, space.dimension)))
    try:
        start = time.perf_counter()
        trial = simulator.trial(values[0])
        seconds = time.perf_counter() - start
        if question.job.simulator.kind == "formula":
            many, start = (
                np.asfortranarray(values.repeat(TIMED_POINTS, axis=0)),
                time.perf_counter(),
            )
            simulator.evaluate(many)
            seconds = (time.perf_counter() - start) / TIMED_POINTS
    finally:
        simulator.close()
    if failure := trial.failure:
        kept = f"\nIts files are kept in {failure.folder}" if failure.folder else ""
        cause = words.printable(failure.message + kept)
        raise SimulatorError(f"The trial call, with each input at its median, failed:\n{cause}")
    return trial, seconds


def _forecast(job: Job, seconds: float) -> str:
    rows = [["workers", "calls", "wall time"]]
    for workers in _workers(job):
        easy, hard = forecast(job, seconds, workers)
        calls = dict.fromkeys(f"{cost.calls:,}" for cost in (easy, hard))
        times = dict.fromkeys(duration(cost.seconds) for cost in (easy, hard))
        rows.append([f"{workers:,}", " to ".join(calls), " to ".join(times)])
    if METHODS[job.method.name].surrogate:
        basis = f"For a smooth output. A rough one may take all {job.method.max_calls:,} calls."
    elif job.estimate.quantity == "probability":
        basis = "For a probability from {} down to {}. An output with steps takes more.".format(
            *map(number, USUAL_PROBABILITIES)
        )
    else:
        basis = "A heavy tail takes more."
    if job.simulator.kind == "python":
        basis += " Later calls may be far quicker than this first one."
    return section(f"Rough forecast for {job.method.name}", [*rows, [basis]])


def _workers(job: Job) -> list[int]:
    if job.slurm.tasks:
        return sorted({1, max(job.slurm.tasks - 1, 1)})
    return sorted({1, job.method.batch}) if job.method.batch else list(USUAL_WORKERS)


def _doubts(question: Question, trial: Trial, seconds: float) -> Iterator[str]:
    job, estimate = question.job, question.job.estimate
    if unused := question.simulator.unused:
        yield f"The simulator does not read {', '.join(unused)}."
    if estimate.thresholds and estimate.sign * (trial.output - estimate.thresholds[-1]) > 0:
        yield (
            f"The trial's output is already {estimate.side} the threshold, so the event is not "
            "rare. Check estimate.side, the threshold's units, and the output's sign."
        )
    if negative := ranges.crossing_zero(job):
        yield (
            f"A run may try negative values of {', '.join(negative)}. If the simulator cannot "
            'take them, add lower = 0 or use "lognormal".'
        )
    if seconds > (job.simulator.timeout or math.inf) / 2:
        yield "The trial took over half of simulator.timeout, and later calls may be slower."
    if seconds > (job.slurm.seconds or math.inf) / 2:
        yield "The trial took over half of slurm.time, so a start may finish no call."
    if forecast(job, seconds, 1)[0].over_budget:
        yield f"method.max_calls = {job.method.max_calls:,} is likely too few for this accuracy."
