"""Calls and coverage of the probability at each time, and of the probability given evidence."""

import math
import tempfile
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

import bss_hpc
from benchmarks.common import Trial, mean, percent, rmse, table
from benchmarks.page import Page
from benchmarks.rows import Rows
from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import Z95
from support import life

MOST_CALLS = {  # the aim for each problem's mean calls
    "measured-strength": 35,
    "proof-load": 70,
    "corroded-beam": 100,
    "corroding-plate": 120,
    "gauged-plate": 120,
    "fatigue-inspection": 200,
}
KINDS = {
    "wear": "No yearly load",
    "young-concrete": "Early failure",
    "mid-life": "Failure in mid-life",
    "bathtub": "An early and a late mode",
    "pipeline": "Two limits",
    "stepped-tie": "One time a call, with survival and a measurement",
    "wandering-load": "A random field over time",
    "three-gauges": "Three measurements",
    "precise-gauge": "A very precise measurement",
    "unsigned-tilt": "Evidence with two modes",
    "large-likelihood": "A likelihood far above 1",
    "threshold": "A threshold, and a range that was seen",
    "weeded-out": "Survival was unlikely",
    "second-mode": "A hidden mode that matters only after the evidence",
    "repair-year": "One time a call, and one year unlike the rest",
}
SAMPLED = ("measured-strength", "proof-load", "corroding-plate", "gauged-plate")
SAMPLED += ("fatigue-inspection", "wear", "three-gauges", "unsigned-tilt")
WITH_EVIDENCE = ("measured-strength", "proof-load", "gauged-plate", "fatigue-inspection")
SEEDS, KIND_SEEDS, OTHER_SEEDS = 10, 3, 5  # of the first table, the second, and the next two
LEVEL_DRAWS = 10_000  # in each level of a subset simulation


@dataclass(frozen=True)
class Figures:
    """The cumulative probabilities or the hazards of one run's accurate rows, beside the truth."""

    count: int
    covered: int
    largest_error: float


@dataclass(frozen=True)
class LifeRun:
    """One run. `trial` describes its last time."""

    trial: Trial
    cumulative: Figures
    hazard: Figures


def _figures(rows: list[dict[str, Any]], key: str, truths: Array) -> Figures:
    """Compare the accurate rows with the truth. A time that was survived is left out."""
    pairs = [(row, t) for row, t in zip(rows, truths, strict=True) if row["accurate"] and t > 0]
    covered = sum(row[f"{key}_interval"][0] <= t <= row[f"{key}_interval"][1] for row, t in pairs)
    errors = [abs(row[key] / truth - 1) for row, truth in pairs]
    return Figures(len(pairs), int(covered), max(errors, default=0.0))


def _measured(name: str, job: bss_hpc.Job, seed: int, folder: Path | None = None) -> LifeRun:
    truths, start = life.exact(name), process_time()
    result = bss_hpc.run(job, folder, seed=seed, progress=False)
    assert result.estimate is not None and result.interval is not None
    figures = result.estimate, result.interval, result.status, result.calls
    trial = Trial(float(truths[-1]), *figures, process_time() - start)
    if time := result.to_dict().get("time"):
        cumulative = _figures(time["rows"], "cumulative", truths)
        return LifeRun(trial, cumulative, _figures(time["rows"], "hazard", life.hazards(truths)))
    row = {"cumulative": result.estimate, "cumulative_interval": result.interval}
    row["accurate"] = result.status == "converged"
    return LifeRun(trial, _figures([row], "cumulative", truths), Figures(0, 0, 0.0))


def run(name: str, method: str, seed: int) -> LifeRun:
    return _measured(name, life.load(name).replace(method={"name": method}), seed)


def run_on_old_calls(seed: int) -> list[LifeRun]:
    """Return a run of `corroding-plate`, and one of `gauged-plate` that starts from its calls."""
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "old.run"
        old = _measured("corroding-plate", life.load("corroding-plate"), seed, folder)
        job = life.load("gauged-plate").replace(method={"evaluations": [str(folder)]})
        return [old, _measured("gauged-plate", job, seed)]


def subset_ratio(name: str, seed: int) -> Trial:
    """Return the ratio of two subset simulations by OpenTURNS, for failure by the last time.

    The first is of failure with the evidence, and the second of the evidence. A likelihood L is the
    event Φ(v) < L, in one more standard normal input v (Straub 2011).
    """
    import openturns as ot

    from benchmarks.peer_samplers import subset

    job, calls = life.load(name), 0
    space = job.space

    def margins(points: Any, with_failure: bool) -> Array:
        nonlocal calls
        calls += len(points)
        points = np.array(points)
        values = space.to_physical(points[:, :-1])
        inputs = {key: space.layout.read(values, key) for key in job.inputs}
        failure, seen, log_likelihood = life.MARGINS[name](**inputs)
        agrees = np.minimum(seen, ndtri_exp(np.minimum(log_likelihood, 0)) - points[:, -1])
        return (np.minimum(failure, agrees) if with_failure else agrees)[:, None]

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    start, results = process_time(), []
    for with_failure in True, False:
        function = partial(margins, with_failure=with_failure)
        model = ot.PythonFunction(space.dimension + 1, 1, func_sample=function)
        output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(space.dimension + 1)))
        results.append(subset(ot.ThresholdEvent(output, ot.Greater(), 0.0), LEVEL_DRAWS, 0.1))
    ratio = results[0].getProbabilityEstimate() / results[1].getProbabilityEstimate()
    factor = math.exp(Z95 * math.hypot(*(each.getCoefficientOfVariation() for each in results)))
    figures = ratio, (ratio / factor, ratio * factor), "converged", calls
    return Trial(float(life.exact(name)[-1]), *figures, process_time() - start)


HEADER = ["Mean calls", "Converged", "Cumulative: coverage", "Largest error"]
HEADER += ["Hazard: coverage", "Largest error", "Mean CPU seconds"]


def _coverage(figures: list[Figures]) -> list[str]:
    if not (count := sum(each.count for each in figures)):
        return ["–", "–"]
    share = sum(each.covered for each in figures) / count
    largest = max(each.largest_error for each in figures)
    return [f"{percent(share, 1)} of {count:,}", percent(largest, 1)]


def _cells(runs: list[LifeRun]) -> list[str]:
    trials = [each.trial for each in runs]
    return [
        f"{mean(each.calls for each in trials):,.0f}",
        f"{sum(each.status == 'converged' for each in trials)} of {len(trials)}",
        *_coverage([each.cumulative for each in runs]),
        *_coverage([each.hazard for each in runs]),
        f"{mean(each.seconds for each in trials):.1f}",
    ]


def _table(column: str, notes: dict[str, Any], runs: dict[str, list[LifeRun]]) -> str:
    lines = [[name, notes[name], *_cells(own)] for name, own in runs.items()]
    lines.append(["All", "", *_cells([each for own in runs.values() for each in own])])
    return table(["Problem", column, *HEADER], lines)


def _reuse(rows: Rows) -> str:
    if rows.quick:
        return ""
    old, new = zip(
        *rows.runs(run_on_old_calls, [(seed,) for seed in range(OTHER_SEEDS)]), strict=True
    )
    lines = [["corroding-plate", *_cells(list(old))], ["then gauged-plate", *_cells(list(new))]]
    return table(["Run", *HEADER], lines)


def _beside_peer(rows: Rows, runs: dict[str, list[LifeRun]], seeds: range) -> str:
    if rows.quick and not find_spec("openturns"):
        return "OpenTURNS is not installed. Install the extra `bench`."
    lines = []
    for name in (name for name in WITH_EVIDENCE if name in runs):
        lines.append([name])
        theirs = rows.runs(subset_ratio, [(name, seed) for seed in seeds])
        for trials in [each.trial for each in runs[name]], theirs:
            lines[-1] += [f"{mean(each.calls for each in trials):,.0f}", percent(rmse(trials), 1)]
    return table(["Problem", "`bss`: calls", "RMS error", "OpenTURNS: calls", "RMS error"], lines)


def body(rows: Rows) -> str:
    most = 1 if rows.quick else None
    seeds, few, some = (range(count)[:most] for count in (SEEDS, KIND_SEEDS, OTHER_SEEDS))

    def measure(names: list[str], method: str, own: range) -> dict[str, list[LifeRun]]:
        return {name: rows.runs(run, [(name, method, seed) for seed in own]) for name in names}

    main = measure(list(MOST_CALLS)[:most], "bss", seeds)
    further = measure([] if rows.quick else list(KINDS), "bss", few)
    sampled = measure(list(SAMPLED)[:most], "importance", some)
    errors = {name: percent(rmse([r.trial for r in own]), 1) for name, own in sampled.items()}
    return f"""\
`bss` at the defaults, {len(seeds)} seeds a row. The exact answers are by quadrature or in closed
form, in `support/life.py`. Coverage and the largest error are those of the rows that a run marks
`accurate`. The rows of one run share their calls and draws, so they often miss together. A problem
with no `[time]` has one row, which counts if the run has converged.

{_table("Aim for the calls", MOST_CALLS, main)}

## Other kinds of problem

Each row has {len(few)} seeds. A hazard that has fallen far below its mean so far is only as
accurate as that mean needs, so its relative error can be large while its interval covers.

{_table("Kind", KINDS, further)}

## A sampling method

`importance` at the defaults, with {len(some)} seeds.

{_table("RMS error at the last time", errors, sampled)}

## New evidence on an old run

The second run has the first as its `evaluations`, and only its new calls are counted. There are
{OTHER_SEEDS} seeds.

{_reuse(rows)}

## Beside two subset simulations

OpenTURNS estimates the probability of failure with the evidence, and that of the evidence, with
{LEVEL_DRAWS:,} draws in each level and a tenth of them kept. Their ratio gives the last time only.
The errors are those of {len(seeds)} seeds at that time.

{_beside_peer(rows, main, seeds)}"""


PAGE = Page("life", "Service life, and updating by evidence", body)

if __name__ == "__main__":
    PAGE.main()
