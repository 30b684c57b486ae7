"""The cheapest design: its calls, its cost and its true probability, beside Dakota's nested FORM.

Dakota needs the program `dakota` on the PATH; conda-forge has it. `--quick` leaves it out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from time import process_time

import bss_hpc
from benchmarks import sizing_dakota
from benchmarks.common import mean, table
from benchmarks.page import Page
from benchmarks.rows import Rows, Varying
from benchmarks.sizing_dakota import DakotaRun
from support import problems, sizing

# Each problem, with what it tests and its number of seeds.
CASES = {
    "three-limits": ("Two means, and a target for each of three limits", 10),
    "short-column": ("Correlated loads, and an optimum on a bound", 10),
    "two-way-beam": ("One target of 1e-6 for either of two limits", 10),
    "stepped-beam": ("Seven variables", 3),
    "rolled-tube": ("A catalogue and a constraint", 3),
    "too-slender": ("No feasible design", 3),
    "late-mode": ("A second mode that appears only near the optimum", 2),
}
QUICK = "too-slender"  # the problem that takes the least time


@dataclass(frozen=True)
class SizingRun:
    """One run. `values` is None if it gave no design."""

    status: str
    calls: int
    is_feasible: bool  # by the run's own account
    values: dict[str, float] | None
    seconds: Varying[float]  # of CPU


def run(name: str, seed: int) -> SizingRun:
    """Search for the cheapest design of a problem, at the defaults."""
    start = process_time()
    result = bss_hpc.run(problems.load(f"sizing/{name}"), seed=seed, progress=False)
    assert result.design is not None
    design = result.design["feasible"], result.design["values"]
    return SizingRun(result.status, result.calls, *design, process_time() - start)


def _span(values: Sequence[float], form: str) -> str:
    ends = [format(end(values), form) for end in (min, max)] if values else ["–"]
    return " to ".join(dict.fromkeys(ends))


def _against_truth(name: str, runs: Sequence[SizingRun | DakotaRun]) -> list[str]:
    """Return the cells for the designs' cost over the optimum, and probability over the target."""
    designs, least = [each.values for each in runs if each.values], sizing.least_cost(name)
    excess = [sizing.cost(name, each) / least - 1 for each in designs if math.isfinite(least)]
    ratios = [sizing.over_target(name, each) for each in designs]
    return [_span(excess, "+.2%"), _span(ratios, ".3f")]


def _row(name: str, runs: list[SizingRun]) -> list[object]:
    return [
        name,
        CASES[name][0],
        f"{sum(each.status == 'converged' for each in runs)} of {len(runs)}",
        sum(each.is_feasible for each in runs),
        f"{mean(each.calls for each in runs):.1f}",
        max(each.calls for each in runs),
        *_against_truth(name, runs),
        f"{mean(each.seconds for each in runs):.0f}",
    ]


def body(rows: Rows) -> str:
    seeds = {QUICK: 1} if rows.quick else {name: count for name, (_, count) in CASES.items()}
    # Dakota comes first, so that a machine without it says so at once.
    peers = {
        name: rows.run(sizing_dakota.run, name) for name in sizing_dakota.POSED if name in seeds
    }
    runs = {name: [rows.run(run, name, seed) for seed in range(seeds[name])] for name in seeds}
    truth = ["Cost over the optimum", "True probability over its target"]
    header = ["Problem", "What it has", "Converged", "Feasible", "Mean calls", "Most calls"]
    ours = table([*header, *truth, "Mean CPU s"], [_row(*each) for each in runs.items()])
    theirs = [[name, each.calls, *_against_truth(name, [each])] for name, each in peers.items()]
    version = "".join({f" {each.version}" for each in peers.values()})
    return f"""\
Each row is `bss` at its defaults on a job in `support/problems/sizing/`, one call at a time. The
calls include those of the checks. The first three problems are published ones, and the others are
our own. None of them is a held-out problem.

The exact optimum and the true probability at each design come from `support/sizing.py`, in closed
form or by quadrature. A range is over all the runs that gave a design, converged or not. Where a
job has several targets, the largest ratio counts. "Feasible" counts the runs that said that their
design meets the targets.

{ours}

No design of too-slender meets its target, so the right answer is the safest design, whose
probability is {sizing.over_target(QUICK, sizing.optimum(QUICK)):.3f} times the target.

## Dakota's nested FORM

Dakota{version} starts from the job's own design, and uses no random numbers. Its optimiser is
`optpp_q_newton` with a tolerance of 1e-4, and at each design `local_reliability` searches for each
limit's design point. FORM has no probability for the union of two limits, so each limit of
two-way-beam gets the whole target. The decks are in `benchmarks/sizing_dakota.py`.

**The model's gradients are by forward differences, and those calls are counted.** A model that
gives its own gradients would need several times fewer calls. The gradient of an index with respect
to the design is Dakota's analytic one, and needs no further search. A call gives every limit, a
point that is asked for twice counts once, and the cost is free.

{table(["Problem", "Calls", *truth], theirs)}

FORM's designs are about as good as those of `bss` on these three problems, whose limit states are
smooth and nearly flat. It makes more calls, and does not check the probability of its design.

A pilot tried two optimisers, `optpp_q_newton` and `conmin_mfd`, each with the searches `no_approx`,
`x_taylor_mpp` and `u_two_point`. Of the pairs that reached the optimum, `optpp_q_newton` with
`no_approx` made the fewest calls on each problem, and is the one above. Dakota's surrogate-based
formulations were not tried, and may need fewer calls."""


PAGE = Page("sizing", "The cheapest design, beside Dakota's nested FORM", body)

if __name__ == "__main__":
    PAGE.main()
