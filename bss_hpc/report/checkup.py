"""What `bss-hpc check` finds out about a job."""

import math
import shutil
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import SimulatorError
from bss_hpc.core.event import OUTPUT
from bss_hpc.core.gates import fold, members
from bss_hpc.core.operations import TINY
from bss_hpc.job import Job
from bss_hpc.methods import METHODS
from bss_hpc.report import ranges
from bss_hpc.report.forecast import USUAL_PROBABILITIES, forecast
from bss_hpc.results import words
from bss_hpc.results.summary import command, section, wrapped
from bss_hpc.results.words import duration, number
from bss_hpc.runner.resume import new_record
from bss_hpc.runner.setup import RunSetup
from bss_hpc.simulators.base import CallError, Trial
from bss_hpc.simulators.command import whole_number_hint

USUAL_WORKERS = (1, 4, 16)
TIMED_POINTS = 2000  # of a formula, whose calls are free and come many at once
SHOWN_OUTPUTS = 100

Given = dict[int, Array]  # the values of the event's names, by node


def checkup(path: Path) -> Iterator[str]:
    """Paragraphs, as they become known. Raises what would refuse or stop a run at its start."""
    question = RunSetup.of_job(path)
    job, record = question.job, new_record(question, workers=1)
    METHODS[job.method.name].load()(question.problem(record), None)  # it only checks its settings
    yield f"{path} is a valid job.\n{words.heading(record.job)}"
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
    trial, given, seconds, at_medians = _try(question)
    where = f"{'near' if at_medians else 'at'} its median"
    rows = [*_output_rows(job, trial), ["time", duration(seconds)]]
    rows += [["version", version]] if (version := question.simulator.version()) else []
    yield section(f"Trial call, with each input {where}", rows)
    targets = job.event.evaluate(given, 1)[:, 0]
    if job.limits:
        header = ["limit", "fails if", "margin", ""]
        yield section(
            "Limits there (a margin is negative where its limit fails)",
            [header, *_limit_rows(job, given)],
        )
    elif job.estimate.output:
        yield section(
            "The quantity there",
            [[job.estimate.output, number(job.estimate.sign * targets[0], 10)]],
        )
    if at_medians:
        yield (
            wrapped(
                "The call exactly at the medians failed, though one nearby works. If a run meets "
                "such a call, simulator.on_failure decides.",
                "Warning: ",
            )
            + f"\n{_cause(at_medians)}"
        )
    yield _forecast(job, seconds)
    yield from (wrapped(text, "Warning: ") for text in _doubts(question, targets, seconds))
    yield f"Run it with: {command('run', path)}"


def _try(question: RunSetup) -> tuple[Trial, Given, float, CallError | None]:
    """A good call, the event's values there, the seconds that one takes, and why the call at the medians failed, if it did.

    The medians may be a singular point, such as 0/0. Two opposite points near them are then tried:
    both must work if a failed call would stop the run, and else one.
    """
    dimension, strict = question.job.space.dimension, question.job.simulator.on_failure == "stop"
    try:
        trial, given, seconds = _call(question, np.zeros(dimension))
        if not (at_medians := trial.failure):
            return trial, given, seconds, None
        step = np.random.default_rng(0).uniform(0.1, 0.5, dimension)  # so that no two are equal
        for point in step, -step:
            trial, given, seconds = _call(question, point)
            if trial.failure and trial.failure.folder:
                shutil.rmtree(trial.failure.folder, ignore_errors=True)
            if bool(trial.failure) == strict:
                break
    finally:
        question.simulator.close()
    if trial.failure:
        raise SimulatorError(
            "The trial call, with each input at its median, failed, and so did one nearby:\n"
            + _cause(at_medians)
        )
    return trial, given, seconds, at_medians


def _call(question: RunSetup, point: Array) -> tuple[Trial, Given, float]:
    values, simulator = question.job.space.to_physical(point[None]), question.simulator
    start = time.perf_counter()
    trial, event, given = simulator.trial(values[0]), question.job.event, {}
    seconds = time.perf_counter() - start
    if question.job.simulator.kind == "formula":
        many, start = np.asfortranarray(values.repeat(TIMED_POINTS, axis=0)), time.perf_counter()
        simulator.evaluate(many)
        seconds = (time.perf_counter() - start) / TIMED_POINTS
    if not trial.failure:
        given = event.given_outputs(trial.outputs) | event.given_inputs(point[None])
        try:
            for row in np.flatnonzero(~np.isfinite(event.evaluate(given, 1))):
                what = f"the limit {event.limits[row]}" if event.limits else "estimate.output"
                raise ValueError(f"{what} gives no finite number")
        except ValueError as error:
            trial = Trial({}, CallError(str(error)))
    return trial, given, seconds


def _output_rows(job: Job, trial: Trial) -> Iterator[list[str]]:
    for name, value in islice(trial.outputs.items(), SHOWN_OUTPUTS):
        shown = (
            number(value, 10)
            if np.ndim(value) == 0
            else (
                f"a list of {len(value):,}, from {number(value.min(), 7)} to {number(value.max(), 7)}"
            )
        )
        yield [name, f"{shown} {job.units.get(name, '')}".strip()]
        indent, rule = "  " * (name != OUTPUT), job.simulator.rules.get(name)
        if rule and name in trial.texts:
            text = " ".join(trial.texts[name].splitlines())
            yield [f"{indent}read from", f"{rule.file or 'stdout'}: {text}"]
        if rule and (matches := trial.matches.get(name)) and matches.count > 1:
            span = f"from {number(matches.low)} to {number(matches.high)}"
            taken = f"the {rule.match or 'last'} is taken"
            yield [f"{indent}pattern", f"{matches.count:,} matches, {span}; {taken}"]
    if len(trial.outputs) > SHOWN_OUTPUTS:
        yield ["", f"and {len(trial.outputs) - SHOWN_OUTPUTS:,} more outputs"]


def _limit_rows(job: Job, given: Given) -> Iterator[list[str]]:
    margins, elements = job.event.evaluate(given, 1)[:, 0], job.event.elements(given, 1)[:, 0]
    for (name, text), margin, element in zip(job.limits.items(), margins, elements, strict=True):
        remarks = ["fails"] * bool(margin > 0) + [f"at element {element:,}"] * bool(element)
        shown = number(0.0 if abs(margin) <= TINY else -margin, 6)
        yield [name, " ".join(text.split()), shown, " ".join(remarks)]


def _cause(failure: CallError) -> str:
    kept = f"\nIts files are kept in {failure.folder}" if failure.folder else ""
    return words.printable(failure.message + kept)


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


def _doubts(question: RunSetup, targets: Array, seconds: float) -> Iterator[str]:
    job, estimate = question.job, question.job.estimate
    if unused := job.unused(question.simulator):
        yield f"The simulator does not read {', '.join(unused)}."
    medians = job.space.to_physical(np.zeros((1, job.space.dimension)))[0]
    for name, median in zip(job.space.names, medians.tolist(), strict=True):
        if name in question.simulator.pointed and name in job.space.random_names:
            yield f"The input {whole_number_hint(name, median)}."
    yield from (f"Left as it is: {doubt}" for doubt in question.simulator.doubts)
    if job.limits and fold(job.event.gate, targets[:, None])[0] > 0:
        yield (
            "The event holds at the trial point already, so it is not rare. A limit is true where "
            "it fails: check each one's side and units."
        )
    if idle := [name for j, name in enumerate(job.limits) if j not in members(job.event.gate)]:
        yield f"estimate.event leaves out {', '.join(idle)}."
    if estimate.thresholds and targets[0] > estimate.sign * estimate.thresholds[-1]:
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
