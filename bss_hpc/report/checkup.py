"""The paragraphs of `bss-hpc check`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError
from bss_hpc.core.event import OUTPUT
from bss_hpc.core.gates import fold, members
from bss_hpc.core.operations import TINY
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.core.spelling import listed
from bss_hpc.job import Job
from bss_hpc.job.design import own_value
from bss_hpc.job.job import csv_notes
from bss_hpc.methods import METHODS
from bss_hpc.report import pairs, ranges
from bss_hpc.report.forecast import USUAL_PROBABILITIES, forecast, seen_inputs
from bss_hpc.report.standing import result_data
from bss_hpc.results import fits, numerals, sizing_words, words
from bss_hpc.results.numerals import duration, number
from bss_hpc.results.summary import section, wrapped
from bss_hpc.runner.setup import RunSetup
from bss_hpc.runner.trial import Rehearsal, first_record, rehearse, rehearse_coarse
from bss_hpc.simulators.base import Trial
from bss_hpc.simulators.command import whole_number_hint
from bss_hpc.simulators.external import ID
from bss_hpc.store.reading import read_run
from bss_hpc.store.record import Record

USUAL_WORKERS = (1, 4, 16)
SHOWN_OUTPUTS, SHOWN_PAIRS = 100, 40


def paragraphs(setup: RunSetup) -> Iterator[str]:
    """Yield the paragraphs of `bss-hpc check` one by one, since the trial call may take long."""
    job = setup.job
    yield from map(words.printable, of_job(job, first_record(setup)))
    rest = of_external(job) if job.simulator.external else of_trial(setup, rehearse(setup))
    yield from map(words.printable, rest)


def of_job(job: Job, record: Record) -> Iterator[str]:
    """Yield the paragraphs that need no simulator call."""
    yield f"{job.source or 'This'} is a valid job.\n{words.heading(record.job)}"
    yield section(
        "Inputs (each is below low, or above high, once in a million)",
        [ranges.HEADER, *ranges.input_rows(job.at())],
    )
    yield from map(wrapped, csv_notes(job))
    yield from map(wrapped, ranges.field_sentences(job))
    yield from _fits(job, record)
    if job.correlation and job.correlation.pairs:
        rows = [[first, second, number(value)] for first, second, value in job.correlation.pairs]
        if len(rows) > SHOWN_PAIRS:
            rows[SHOWN_PAIRS:] = [[f"{len(rows) - SHOWN_PAIRS:,} more"]]
        yield section(f"Correlation ({job.correlation.kind})", rows)
    yield from map(pairs.as_text, pairs.dependent_pairs(job.at()))
    yield from _design(job)
    yield from _life(job)
    if record.reused is not None:
        reused = numerals.counted(len(record.reused.outputs), "evaluation")
        yield "\n  ".join([f"{reused} will be reused.", *record.reused.notes])


def _fits(job: Job, record: Record) -> Iterator[str]:
    """Yield a paragraph on each input that was fitted to data, and any warnings.

    It uses the design point of an earlier run of these inputs. Without one, the values that are
    passed once in a million stand in for the design point.
    """
    folder = Path(f"{job.source.stem}.run") if job.source and fits.fitted(record.job) else None
    modes = []
    with suppress(BssHpcError):
        if folder and (run := read_run(folder)).record.job["inputs"] == record.job["inputs"]:
            modes = result_data(run)["failure_modes"]
    for name in fits.fitted(record.job):
        ends = job.space.marginal_of(name).from_normal(ranges.REACH * np.array([-1, 1]))
        gaps = " and ".join(filter(None, (fits.beyond(record.job, name, end) for end in ends)))
        reach = gaps and f"Once in a million it is {gaps}; a run shows how far failure takes it."
        if found := fits.design_point(record.job, name, modes):
            reach = f"{found} That comes from the run in {folder}."
        yield wrapped(f"{fits.quality(record.job, name)} {reach}")
    yield from (wrapped(text, "Warning: ") for text in fits.warnings(record.job, None))


def _design(job: Job) -> Iterator[str]:
    """Yield a table of what [design] varies, with the input at both ends of the range."""
    if job.sizing:
        note = ["The simulator must work for every design that these allow."]
        yield section("Design", [*sizing_words.asked_rows(job.to_data()), note])
    if (design := job.design) is None:
        return
    owner, own = design.vary.partition(".")[0], number(own_value(design.vary, job.inputs), 10)
    aim = f"The run gives the probability along the range, and its answer is for {own}."
    if design.target:
        aim = f"The run finds the value at which the probability is {number(design.target, 10)}."
    rows = [[design.vary, *ranges.HEADER[1:]]] if owner != design.vary else []
    for end in design.ends if rows else ():
        rows.append([number(end, 10), *ranges.input_row(job.at(end), [owner])[1:]])
    notes = [[aim], ["The simulator is called all along the range, and must work at both ends."]]
    yield section(f"Design (the job's own {design.vary} is {own})", rows + notes)


def _life(job: Job) -> Iterator[str]:
    """Yield a paragraph on the times and a table of the evidence, if the job has them."""
    if time := job.time:
        span = " to ".join(number(time.values[k], 10) for k in (0, -1))
        each = "analyses one of them" if time.is_stepped else "covers them all"
        yield wrapped(
            f"There are {len(time.values):,} times, {time.name} {span}. Each call {each}."
        )
    if job.given:
        yield section("Evidence", [[name, words.evidence_text(e)] for name, e in job.given.items()])


def of_trial(setup: RunSetup, found: Rehearsal) -> Iterator[str]:
    """Yield the paragraphs on the trial call, the forecast of cost, and any warnings."""
    job = setup.job
    rows = [*_output_rows(job, found.trial), ["time", duration(found.seconds)]]
    rows += [["version", found.version]] if found.version else []
    where = "near" if found.at_medians else "at"
    yield section(f"Trial call, with each input {where} its median", rows)
    if job.limits:
        yield section(
            "Limits there (a margin is negative where its limit fails)",
            [["limit", "fails if", "margin", ""], *_limit_rows(job, found)],
        )
    elif job.estimate.output:
        value = number(job.estimate.sign * found.targets[0], 10)
        yield section("The quantity there", [[words.one_line(job.estimate.output), value]])
    if job.coarse:
        yield _both_models(job, found, rehearse_coarse(setup, found.point))
    if found.at_medians:
        text = (
            "The call exactly at the medians failed, though one nearby works. If a run meets "
            "such a call, simulator.on_error decides."
        )
        yield f"{wrapped(text, 'Warning: ')}\n{found.at_medians}"
    yield _forecast(job, found.seconds)
    yield from (wrapped(text, "Warning: ") for text in _trial_warnings(setup, found))


def _both_models(job: Job, fine: Rehearsal, coarse: Rehearsal) -> str:
    """Return the table of the two models' outputs and times at the trial point."""
    names = list(islice(job.event.outputs, SHOWN_OUTPUTS))
    rows = [
        [name, *(_shown(each.trial.outputs[name]) for each in (fine, coarse))] for name in names
    ]
    rows.append(["time", duration(fine.seconds), duration(coarse.seconds)])
    stated = job.coarse.cost if job.coarse else None
    note = f"The job states a cost of {number(stated)}." if stated else "The run measures the cost."
    took = (
        f"The coarse call took {number(coarse.seconds / fine.seconds, 2)} of the fine one's time."
    )
    return section("Both models there", [["", "fine", "coarse"], *rows, [f"{took} {note}"]])


def of_external(job: Job) -> Iterator[str]:
    """Yield the paragraphs that replace the trial call for an external simulator."""
    easy, hard = forecast(job, 0.0, job.method.batch or 1)
    yield wrapped(
        "The simulator is external, so there is no trial call. Each answer needs the columns "
        f"{listed([ID, *job.event.outputs])}. A smooth output takes roughly {easy.calls:,} to "
        f"{hard.calls:,} calls. After the first design they are asked for {job.method.batch or 1} "
        "at a time, which batch under [method] sets."
    )
    yield from (wrapped(text, "Warning: ") for text in _negatives(job))


def _output_rows(job: Job, trial: Trial) -> Iterator[list[str]]:
    """Yield table rows with each output of the trial call, and where it was read."""
    for name, value in islice(trial.outputs.items(), SHOWN_OUTPUTS):
        yield [name, f"{_shown(value)} {job.units.get(name, '')}".strip()]
        indent, rule = "" if name == OUTPUT else "  ", job.simulator.rules.get(name)
        if rule and name in trial.texts:
            text = " ".join(trial.texts[name].splitlines())
            yield [f"{indent}read from", f"{rule.file or 'stdout'}: {text}"]
        for row, line in enumerate(trial.passed_over.get(name, ())):
            yield ["" if row else f"{indent}passed over", line]
        if rule and (matches := trial.matches.get(name)) and matches.count > 1:
            span = f"from {number(matches.low)} to {number(matches.high)}"
            taken = f"the {rule.match or 'last'} is taken (set match to change that)"
            yield [f"{indent}pattern", f"{matches.count:,} matches, {span}; {taken}"]
    if len(trial.outputs) > SHOWN_OUTPUTS:
        yield ["", f"and {len(trial.outputs) - SHOWN_OUTPUTS:,} more outputs"]


def _shown(value: float | Array) -> str:
    if not isinstance(value, np.ndarray):
        return number(value, 10)
    return f"a list of {len(value):,}, from {number(value.min(), 7)} to {number(value.max(), 7)}"


def _limit_rows(job: Job, found: Rehearsal) -> Iterator[list[str]]:
    for j, (name, target) in enumerate(zip(job.event.limits, found.targets, strict=True)):
        verdict = "fails" if target > 0 else ""
        place = f"at {element}" if (element := found.place(job.event, j)) else ""
        margin = number(0.0 if abs(target) <= TINY else -target, 6)
        yield [name, words.limit_text(job.limits, name), margin, f"{verdict} {place}".strip()]


def _forecast(job: Job, seconds: float) -> str:
    """Return the table of likely calls and wall time, for calls that take this many seconds."""
    rows = [["workers", "calls", "wall time"]]
    for workers in _workers(job):
        easy, hard = forecast(job, seconds, workers)
        calls = dict.fromkeys(f"{cost.calls:,}" for cost in (easy, hard))
        times = dict.fromkeys(duration(cost.seconds) for cost in (easy, hard))
        rows.append([f"{workers:,}", " to ".join(calls), " to ".join(times)])
    if _has_many_inputs(job):
        basis = (
            "For an output that is nearly a sum of the inputs' effects, or bends with few of them. "
            'Otherwise the run stops early, and names "importance".'
        )
    elif METHODS[job.method.name].surrogate and job.space.seed_axes:
        basis = "The scatter between seeds decides the cost. A coarser accuracy saves the most."
    elif METHODS[job.method.name].surrogate:
        basis = (
            f"For a smooth output. A non-smooth one may take all {job.method.max_calls:,} calls."
        )
    elif job.estimate.quantity == "probability":
        basis = "For a probability from {} down to {}. An output with steps takes more.".format(
            *map(number, USUAL_PROBABILITIES)
        )
    else:
        basis = "A heavy tail takes more."
    if job.simulator.kind == "python":
        basis += " Later calls may be far quicker than this first one."
    return section(f"Rough forecast for {job.method.name}", [*rows, [basis], *_most_workers(job)])


def _most_workers(job: Job) -> Iterator[list[str]]:
    """Yield table rows on how many workers the job can keep busy."""
    method, entry = job.method, METHODS[job.method.name]
    if job.simulator.external or not (entry.surrogate or method.batch):
        return
    most = entry.useful_batch(method.batch or method.max_calls, method.max_calls)
    key = "batch" if most == method.batch else "max_calls"
    yield [f"This job can use up to {numerals.counted(most, 'worker')}, as method.{key} stands."]
    needs_rounds = method.options.get("published") or job.space.seed_axes or job.coarse
    if entry.surrogate and most > 1 and not (method.is_eager or needs_rounds):
        yield ['If calls vary in length, schedule = "eager" under [method] keeps them busier.']


def _workers(job: Job) -> list[int]:
    """Return the numbers of workers for which the forecast has a row."""
    if job.slurm.tasks:
        return sorted({1, max(job.slurm.tasks - 1, 1)})
    return sorted({1, job.method.batch}) if job.method.batch else list(USUAL_WORKERS)


def _trial_warnings(setup: RunSetup, found: Rehearsal) -> Iterator[str]:
    """Yield a warning for each likely mistake in the job that the trial call reveals."""
    job, estimate, targets, seconds = setup.job, setup.job.estimate, found.targets, found.seconds
    if unused := job.unused(setup.simulator):
        yield f"The simulator does not read {listed(unused)}."
    medians = job.space.to_physical(np.zeros((1, job.space.dimension)))[0]
    counts = [name for name in setup.simulator.pointed if name in job.space.random_names]
    for name in list({name.partition("[")[0]: name for name in counts}.values())[:5]:
        yield f"The input {whole_number_hint(name, float(medians[job.space.names.index(name)]))}."
    yield from setup.warnings
    yield from (f"Left as it is: {doubt}" for doubt in setup.simulator.doubts)
    yield from dict.fromkeys(found.trial.warnings)
    if job.limits and fold(job.event.gate, targets[:, None])[0] > 0:
        yield (
            "The event holds at the trial point already, so it is not rare. A limit is true where "
            "it fails: check each one's side and units."
        )
    if idle := [
        name for j, name in enumerate(job.event.limits) if j not in members(job.event.gate)
    ]:
        yield f"estimate.event leaves out {', '.join(idle)}."
    if estimate.thresholds and targets[0] > estimate.sign * estimate.thresholds[-1]:
        yield (
            f"The trial's output is already {estimate.side} the threshold, so the event is not "
            "rare. Check estimate.side, the threshold's units, and the output's sign."
        )
    yield from _negatives(job)
    if seconds > (job.simulator.timeout or math.inf) / 2:
        yield "The trial took over half of simulator.timeout, and later calls may be slower."
    if seconds > (job.slurm.seconds or math.inf) / 2:
        yield "The trial took over half of slurm.time, so a start may finish no call."
    if forecast(job, seconds, 1)[0].over_budget:
        yield f"method.max_calls = {job.method.max_calls:,} is likely too few for this accuracy."
    elif _has_many_inputs(job) and forecast(job, seconds, 1)[1].over_budget:
        yield (
            f"method.max_calls = {job.method.max_calls:,} may be too few: each of the "
            f"{seen_inputs(job):,} inputs that matters takes a call or two."
        )


def _negatives(job: Job) -> Iterator[str]:
    """Yield a warning if inputs that look positive may take negative values."""
    if negative := _crossing_zero(job):
        yield (
            f"A run may try negative values of {listed(negative)}. If the simulator cannot "
            'take them, add lower = 0 or use "lognormal".'
        )


def _crossing_zero(job: Job) -> list[str]:
    """Return the inputs that look positive but can be negative, also at a [design]'s two ends."""
    values = (None, *(job.design.ends if job.design else ()))
    return list({name: 0 for value in values for name in ranges.crossing_zero(job.at(value))})


def _has_many_inputs(job: Job) -> bool:
    return METHODS[job.method.name].surrogate and seen_inputs(job) > MANY_INPUTS
