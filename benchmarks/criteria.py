"""Table 4 of Bect, Ginsbourger, Li, Picheny and Vazquez 2012, beside ours at its settings."""

import numpy as np

from benchmarks import problems
from benchmarks.common import in_parallel, publish, run_main, table
from bss_hpc.core.event import as_calls
from bss_hpc.core.problem import Problem
from bss_hpc.core.streams import stream
from bss_hpc.learning.first_design import maximin_hypercube
from bss_hpc.methods.rounds import Rounds
from bss_hpc.methods.sequential import Sequential, fixed_sample
from tests.direct import DirectWorkers

SAMPLE = 30_000
TOLERANCES = (0.1, 0.03, 0.01)
# With pruning to 500; tIMSE at its best σ², Bichon and Ranjan at κ = 2.
PUBLISHED = {
    "J1": (16.1, 25.7, 36.0),
    "J2": (16.4, 25.7, 35.5),
    "J3": (18.2, 26.9, 35.9),
    "J4": (17.2, 26.5, 35.2),
    "timse": (16.6, 26.5, 37.3),
    "U": (21.0, 29.2, 36.4),
    "ranjan": (17.0, 27.1, 36.8),
    "bichon": (18.9, 28.3, 37.7),
}


class Unstopped(Sequential):
    """The article has no stopping rule."""

    def _resolved(self, *_: object) -> bool:
        return False


def settling_calls(criterion: str, seed: int, horizon: int) -> list[int]:
    """For each tolerance, the further calls from which the estimate stays within it."""
    branches = problems.standard("four-branch-0")
    outputs = np.concatenate([branches.function(chunk) for chunk in fixed_sample(seed, SAMPLE, 2)])
    truth = np.mean(outputs > branches.threshold)
    first = 6 * maximin_hypercube(10, 2, stream(seed, "table 4"))
    problem = Problem(
        dimension=2,
        thresholds=(branches.threshold,),
        seed=seed,
        particles=SAMPLE,
        options={"criterion": criterion, "initial_design": 10},
        known=(first, as_calls(branches.function(first))),
    )
    workers = DirectWorkers(branches.function)
    method = Rounds(Unstopped, problem, workers)
    state, errors = method.start(), []
    while workers.calls < horizon:
        method.step(state)
        errors.append(abs(state.progress.estimate / truth - 1))
    return [int(np.flatnonzero([np.inf, *errors] >= np.array(each))[-1]) for each in TOLERANCES]


def main(quick: bool) -> None:
    # The horizon stays under 70 points, from where a round would make two calls.
    seeds, horizon = (1, 5) if quick else (20, 59)
    rows = []
    for name, published in PUBLISHED.items():
        calls = np.array(
            in_parallel(settling_calls, [(name, seed, horizon) for seed in range(seeds)])
        )
        cells = [
            f"{ours:.1f} ({theirs})"
            for ours, theirs in zip(calls.mean(axis=0), published, strict=True)
        ]
        rows.append([f"`{name}`", *cells, int(np.sum(calls[:, -1] > horizon))])
    header = ["Criterion", *(f"Within {each:.0%}" for each in TOLERANCES), "Unsettled runs"]
    text = (
        "# The criteria on four-branch-0\n\n"
        "Mean further calls until `sequential` stays within a tolerance of its sample's answer, "
        "with Table 4 of Bect et al. 2012 in brackets. The settings are the article's: "
        f"{SAMPLE:,} sample points, 10 first points on [−6, 6]², pruning to 500. Ours are {seeds} "
        f"runs of {horizon} further calls; a run still outside 1% at the end counts as "
        f"{horizon + 1}. Made by `python -m benchmarks.criteria`.\n\n"
    )
    publish("criteria", text + table(header, rows), quick)


if __name__ == "__main__":
    run_main(main)
