"""Calls and coverage when a free model is sampled: a coarse model, or a learnt time history."""

from time import process_time

import bss_hpc
from benchmarks.common import Trial, mean, percent, rmse, table
from benchmarks.page import Page
from benchmarks.rows import Rows
from support import dynamics

SEEDS, STRUCTURE_SEEDS = 10, 2
HEADER = ["Problem", "Runs", "Mean fine calls", "Converged", "Cover", "RMSE", "Largest error"]


def run_pair(name: str, seed: int) -> Trial:
    start, pair = process_time(), dynamics.pair(name)
    outcome, method = pair.solve(seed=seed)
    figures = outcome.estimate, outcome.interval, outcome.status, method.workers.calls
    return Trial(pair.reference, *figures, process_time() - start)


def run_history(name: str, seed: int) -> Trial:
    start, (job, reference) = process_time(), dynamics.history_job(name, seed=seed)
    result = bss_hpc.run(job, progress=False)
    figures = result.estimate or 0.0, result.interval or (0.0, 1.0), result.status, result.calls
    return Trial(reference, *figures, process_time() - start)


def _row(name: str, trials: list[Trial]) -> list[object]:
    converged = [each for each in trials if each.status == "converged"]
    errors = ["–"] * 3
    if converged:
        largest = max(each.absolute_error for each in converged)
        covered = sum(each.covers for each in converged)
        errors = [str(covered), percent(rmse(converged), 1), percent(largest, 1)]
    calls = mean(each.calls for each in trials)
    return [name, len(trials), f"{calls:.0f}", len(converged), *errors]


def body(rows: Rows) -> str:
    pairs = dict.fromkeys(["shaken-linear", *dynamics.PAIRS], SEEDS)
    histories = {"shaken-history": SEEDS} | dict.fromkeys(dynamics.STRUCTURES, STRUCTURE_SEEDS)
    if rows.quick:
        pairs, histories = {"exact": 1}, {"strong-hysteresis": 1}
    coarse, learnt = (
        [
            _row(name, rows.runs(run, [(name, seed) for seed in range(seeds)]))
            for name, seeds in cases.items()
        ]
        for run, cases in ((run_pair, pairs), (run_history, histories))
    )
    return f"""\
Every run has `accuracy = 0.1` and `max_calls = 3000`, which is too little to go on by sampling.
The last three columns count only the runs that converged. The models are in `support/dynamics.py`.

## A nearly free coarse model

`shaken-linear` has 200 inputs and `same_modes`. The other pairs have 40 inputs, exact answers, and
probes by fine calls. From `skewed-error` on, the coarse model's error has a heavy tail, or the
coarse model is useless or lacks a mode. A run should then refuse to converge, or be right.

{table(HEADER, coarse)}

## A learnt time history

These are whole runs of the default method. The references of the oscillators after the first come
from subset simulation of the true simulator, and have an error of 2.5%.

{table(HEADER, learnt)}"""


PAGE = Page("first_passage", "Free models: coarse models and learnt time histories", body)

if __name__ == "__main__":
    PAGE.main()
