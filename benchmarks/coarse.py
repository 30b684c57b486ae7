"""`bss` with a coarse model, beside the same job without it and beside co-kriging from SMT."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from time import process_time

import bss_hpc
from benchmarks import cokriging_peer as peer
from benchmarks.cokriging_peer import PeerRun
from benchmarks.common import Trial, mean, percent, rmse, table
from benchmarks.page import Page
from benchmarks.rows import Rows
from support import coarse_pairs, plate, problems

PLATE = "CalculiX plate"
NAMED = ("oscillator-lag", "tapered-beam", "blocked-bar", PLATE, "braced-column", "useless-coarse")
FEW_INPUTS = ("oscillator-lag", "tapered-beam", "braced-column", "useless-coarse")
SEEDS, PEER_SEEDS, PAIRS = 10, 2, 10
FIRST_PAIR = 100  # The pairs before this one were used to design the method.
FAR_OFF = 0.25

TEXT = """\
The runs are at the defaults, one call at a time. Coverage and errors are those of the converged
runs, and the calls are means. A nearly free coarse model is measured in
[first_passage.md](first_passage.md).

## Named problems

"Cost" is the fine calls plus the coarse ones times their `cost`. "Alone" is the calls of the same
job and seeds without its coarse model, and "Share" is the first over the second.

{named}

The coarse braced-column lacks the mode that governs, and that of useless-coarse has nothing to do
with its fine model. The plate's reference is a quadrature of the fine mesh's own stress
concentration, which a test compares with the handbooks' value.

## Random pairs

Each run is another pair from `support/coarse_pairs.py`, with 2 to 6 inputs, an exact answer and
`cost = 0.02`. Every kind but blind states `same_modes`.

{pairs}

{kinds}

## A false `same_modes`

These are the blind pairs again, but their jobs state `same_modes`, which is untrue. Only the few
far fine calls can then find the missing mode, so some runs converge on a wrong answer.

{untrue}

## Co-kriging from SMT

The peer is SMT's `MFK` in the plain loop of `benchmarks/cokriging_peer.py`, and nothing in it was
tuned. It starts with {coarse} coarse calls for each input in a cube of ±{reach:g} deviations, and
with {fine} fine ones for each input and two more. It then calls both models where the sign of its
prediction is least sure, until every sign is known by {sure:g} deviations or it has made {most}
fine calls. It learns one margin, makes no probes and gives no interval. Its errors include that of
a last subset simulation with {last:,} points a level.

{peer}
"""


@dataclass(frozen=True)
class CoarseTrial(Trial):
    """A run beside the truth, with the calls of its coarse model."""

    coarse_calls: int
    cost: float


def job_of(name: str) -> bss_hpc.Job:
    return plate.PLATE if name == PLATE else problems.load(f"coarse/{name}")


@cache
def reference(name: str) -> float:
    if name == PLATE:
        return plate.probability(plate.by_fine_mesh())
    return problems.COARSE[f"coarse/{name}"]


def _trial(job: bss_hpc.Job, truth: float, seed: int) -> CoarseTrial:
    start = process_time()
    found = bss_hpc.run(job, seed=seed, progress=False)
    assert found.estimate is not None and found.interval is not None
    figures = found.estimate, found.interval, found.status, found.calls, process_time() - start
    return CoarseTrial(truth, *figures, found.coarse_calls or 0, found.cost or found.calls)


def with_coarse(name: str, seed: int) -> CoarseTrial:
    return _trial(job_of(name), reference(name), seed)


def alone(name: str, seed: int) -> CoarseTrial:
    return _trial(job_of(name).replace(simulator={"coarse": None}), reference(name), seed)


def pair(kind: str, seed: int) -> CoarseTrial:
    drawn = coarse_pairs.draw(kind, seed)
    return _trial(drawn.job, drawn.reference, seed)


def untrue_pair(seed: int) -> CoarseTrial:
    drawn = coarse_pairs.draw("blind", seed, same_modes=True)
    return _trial(drawn.job, drawn.reference, seed)


def cokriging(name: str, seed: int) -> PeerRun:
    return peer.run(job_of(name), seed)


HEADER = ("Runs", "Converged", "Covered", "Off by over 25%", "RMSE", "Fine calls", "Coarse calls")


def cells(trials: Sequence[CoarseTrial]) -> list[object]:
    """Return the cells under `HEADER`."""
    converged = [each for each in trials if each.status == "converged"]
    return [
        len(trials),
        len(converged),
        sum(each.covers for each in converged),
        sum(each.absolute_error > FAR_OFF for each in converged),
        percent(rmse(converged), 1),
        f"{mean(each.calls for each in trials):,.0f}",
        f"{mean(each.coarse_calls for each in trials):,.0f}",
    ]


def named_table(rows: Rows, names: Sequence[str], seeds: int) -> str:
    lines = []
    for name in names:
        cases = [(name, seed) for seed in range(seeds)]
        trials = rows.runs(with_coarse, cases)
        cost = mean(each.cost for each in trials)
        calls = mean(each.calls for each in rows.runs(alone, cases))
        lines.append([name, *cells(trials), f"{cost:.0f}", f"{calls:.0f}", f"{cost / calls:.2f}"])
    return table(["Problem", *HEADER, "Cost", "Alone", "Share"], lines)


def pairs_table(rows: Rows, kinds: Sequence[str], count: int) -> str:
    runs = {kind: rows.runs(pair, [(kind, FIRST_PAIR + n) for n in range(count)]) for kind in kinds}
    runs["**All**"] = [each for own in runs.values() for each in own]
    return table(["Kind", *HEADER], ([kind, *cells(own)] for kind, own in runs.items()))


def peer_table(rows: Rows, names: Sequence[str], seeds: int) -> str:
    lines = []
    for name in names:
        runs = rows.runs(cokriging, [(name, seed) for seed in range(seeds)])
        ratios = ", ".join(f"{each.estimate / reference(name):.2g}" for each in runs)
        calls = mean(each.calls for each in runs), mean(each.coarse_calls for each in runs)
        met = sum(each.met_its_rule for each in runs)
        lines.append([name, seeds, met, ratios, *(f"{each:.0f}" for each in calls)])
    return table(
        ["Problem", "Runs", "Met its rule", "Estimates over the truth", *HEADER[-2:]], lines
    )


def body(rows: Rows) -> str:
    if rows.quick:
        tables = [named_table(rows, ["useless-coarse"], 1), pairs_table(rows, ["biased"], 1)]
        if find_spec("smt") is None:
            return "\n\n".join([*tables, "SMT is not installed, so its part was not run."])
        return "\n\n".join([*tables, peer_table(rows, ["useless-coarse"], 1)])
    untrue = rows.runs(untrue_pair, [(FIRST_PAIR + n,) for n in range(PAIRS)])
    return TEXT.format(
        untrue=table(HEADER, [cells(untrue)]),
        named=named_table(rows, NAMED, SEEDS),
        pairs=pairs_table(rows, list(coarse_pairs.KINDS), PAIRS),
        kinds="\n".join(f"- **{n}.** {kind.__doc__}" for n, kind in coarse_pairs.KINDS.items()),
        coarse=peer.COARSE_PER_INPUT,
        reach=peer.REACH,
        fine=peer.FINE_PER_INPUT,
        sure=peer.SURE,
        most=peer.MOST_FINE_CALLS,
        last=peer.LAST_SAMPLE,
        peer=peer_table(rows, FEW_INPUTS, PEER_SEEDS),
    )


PAGE = Page("coarse", "`bss` with a coarse model", body)

if __name__ == "__main__":
    PAGE.main()
