"""Calls and coverage on simulators that draw their own random load from a seed."""

from dataclasses import dataclass
from time import process_time

import bss_hpc
from benchmarks.common import Trial, mean, percent, table
from benchmarks.page import Page
from benchmarks.rows import Rows
from bss_hpc.methods.studies.scatter import FITTED_LAW
from support import random_loads

KINDS = {
    "wave-crest": "The highest crest of a sea state",
    "fragility": "An oscillator that yields, at five intensities",
} | {name: model.about for name, model in (random_loads.CURVES | random_loads.MODELS).items()}
ACCURACY, CURVE_ACCURACY = 0.2, 0.15
MAX_CALLS, QUICK_CALLS = 2000, 60


@dataclass(frozen=True)
class SeededRun:
    """One run, with a trial for each probability that it gave."""

    trials: list[Trial]
    is_modelled: bool  # whether the answer is the model's integral, and not the count


def run(name: str, seed: int, max_calls: int) -> SeededRun:
    is_curve = name == "fragility" or name in random_loads.CURVES
    start, accuracy = process_time(), CURVE_ACCURACY if is_curve else ACCURACY
    job = random_loads.load(name, accuracy=accuracy, max_calls=max_calls)
    result = bss_hpc.run(job, seed=seed, progress=False)
    ending = result.status, result.calls, process_time() - start
    trials = [Trial(*each, *ending) for each in random_loads.figures(name, result)]
    return SeededRun(trials, result.details["scatter_law"] == FITTED_LAW)


def _row(name: str, runs: list[SeededRun]) -> list[object]:
    trials = [trial for each in runs for trial in each.trials]
    errors = [each.absolute_error for each in trials if each.status == "converged"]
    return [
        name,
        KINDS[name],
        f"{mean(each.trials[0].calls for each in runs):.0f}",
        sum(each.trials[0].status == "converged" for each in runs),
        sum(each.is_modelled for each in runs),
        f"{sum(each.covers for each in trials)} of {len(trials)}",
        sum(each.status == "converged" and not each.covers for each in trials),
        percent(max(errors)) if errors else "–",
    ]


def body(rows: Rows) -> str:
    most, budget = (1, QUICK_CALLS) if rows.quick else (None, MAX_CALLS)
    seeds = range(10)[:most]
    lines = [
        _row(name, rows.runs(run, [(name, seed, budget) for seed in seeds]))
        for name in list(KINDS)[:most]
    ]
    header = ["Problem", "Scatter", "Mean calls", "Converged", "Answered by the model", "Coverage"]
    return f"""\
`bss` with `accuracy = {ACCURACY}` ({CURVE_ACCURACY} for a curve) and `max_calls = {budget}`,
{len(seeds)} seeds a row. The reference of `fragility` is by Monte Carlo, and the others are by
quadrature. The models are in `support/random_loads.py`, and the method's allowances were chosen on
them, so they are no independent test of it.

{table([*header, "Misses if converged", "Largest error if converged"], lines)}

Coverage counts every run, converged or not, and each of a curve's values."""


PAGE = Page("random_loads", "Seeds, and scatter that varies and is skewed", body)

if __name__ == "__main__":
    PAGE.main()
