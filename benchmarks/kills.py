"""Kills runs at random moments, and checks that each ends with the bits of an unbroken run."""

import os
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.common import publish, run_main, table
from benchmarks.killer import MOMENTS, VICTIMS
from bss_hpc.streams import stream
from tests.run.study import METHOD_JOBS, Study, is_alive, mpich, wait_for

KILLS = 100  # of each method
CALL_SECONDS = 0.012
LONGEST_DELAY = {"bss": 0.08, "moving-particles": 0.5}  # from a start's first call to its kill


@dataclass
class Account:
    kills: Counter[tuple[str, str]] = field(default_factory=Counter)
    runs: int = 0
    same_bits: int = 0
    finished_twice: int = 0
    in_flight_twice: int = 0
    most_lost: float = 0.0  # calls at one kill, for each worker


def start(study: Study, ranks: int, *arguments: object) -> int:
    (study.home / "calls.log").unlink(missing_ok=True)
    done = subprocess.run(
        [*mpich(ranks), sys.executable, "-m", "benchmarks.killer", *map(str, arguments)],
        cwd=study.home,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "SLEEP": str(CALL_SECONDS)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    if "Traceback" in done.stderr or "bss-hpc: " in done.stderr:
        raise RuntimeError(done.stderr)
    wait_for(lambda: not any(is_alive(line[0]) for line in study.log))
    return done.returncode


def torment(study: Study, kills: int, account: Account, rng: np.random.Generator) -> None:
    """Kills one run again and again, until it finishes or the kills are used up."""
    method, finished = study.tables["method"]["name"], set()
    while not (study.folder / "result.json").exists():
        victim, moment = rng.choice(VICTIMS), rng.choice(list(MOMENTS.values()))
        wanted = account.kills.total() < kills
        ranks, delay = rng.integers(2, 4), rng.uniform(0, LONGEST_DELAY[method]) if wanted else 1e6
        killed = start(study, ranks, victim, moment, delay) not in (0, 3)
        begun = [(float(a), float(b)) for _, a, b in study.log]
        account.finished_twice += sum(point in finished for point in begun)
        finished = {(call.inputs["a"], call.inputs["b"]) for call in study.snapshot.journal()}
        if killed:
            account.kills[victim, moment] += 1
            lost = len(set(begun) - finished)
            account.in_flight_twice += lost
            account.most_lost = max(account.most_lost, lost / (ranks - 1))
    account.runs += 1
    account.same_bits += study.result == study.unbroken()


def measure(method: str, kills: int, max_calls: int | None) -> Account:
    account, rng, seeds = Account(), stream(1, method), count(1)
    while account.kills.total() < kills:
        with tempfile.TemporaryDirectory() as home:
            study = Study(Path(home), **METHOD_JOBS[method])
            study.edit(method={"seed": next(seeds), "max_calls": max_calls})
            torment(study, kills, account, rng)
    return account


def main(quick: bool) -> None:
    methods = ["moving-particles"] if quick else list(LONGEST_DELAY)
    accounts = {
        method: measure(method, *((1, 120) if quick else (KILLS, None))) for method in methods
    }
    header = [
        "Method",
        "Kills",
        "Runs",
        "With the unbroken run's bits",
        "Finished calls made again",
    ]
    header += ["Calls in flight made again", "Most at one kill, for each worker"]
    rows = [
        [
            method,
            a.kills.total(),
            a.runs,
            a.same_bits,
            a.finished_twice,
            a.in_flight_twice,
            f"{a.most_lost:g}",
        ]
        for method, a in accounts.items()
    ]
    kills = sum((account.kills for account in accounts.values()), Counter())
    spread = [
        [victim, *(kills[victim, moment] for moment in MOMENTS.values())] for victim in VICTIMS
    ]
    note = (
        f"Each start has 2 or 3 ranks, and a call takes {CALL_SECONDS * 1000:g} ms. A call is "
        "finished once it is in the journal. The kills fell as follows, by what rank 0 was doing: "
        "waiting for a call, fitting or planning a round, appending to the journal, or saving the "
        "checkpoint."
    )
    parts = table(header, rows), note, table(["Killed", *MOMENTS.values()], spread)
    publish("kills", "\n\n".join(parts), quick)
    if any(a.same_bits < a.runs or a.finished_twice or a.most_lost > 1 for a in accounts.values()):
        raise SystemExit("A kill changed a result, or cost a finished call.")


if __name__ == "__main__":
    run_main(main)
