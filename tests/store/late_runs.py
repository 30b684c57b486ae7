"""Makes `format-1-late.tar.xz`: runs of every method, stopped in each of their late phases.

It runs at commit 76dedb5, whose insides it reaches into, and the archive is never made again:
`PYTHONPATH=CHECKOUT python late_runs.py ARCHIVE`. Each case is a folder with `job.toml`, the
simulator's files and `job.run`. Every simulator gives a + b + 0.1 a².
"""

import json
import os
import runpy
import sys
import tarfile
import tempfile
import traceback
from pathlib import Path

MODEL = """\
from pathlib import Path


def output(x):
    with Path(__file__).with_name("calls.log").open("a") as log:
        print(float(x[0]), float(x[1]), file=log)
    return x[0] + x[1] + 0.1 * x[0] ** 2


def fragile(x):
    value = output(x)
    return float("nan") if x[0] < -2.5 else value
"""
SOLVER = '{ printf "%.17g\\n", $1 + $2 + 0.1 * $1 * $1 }\n'
COMMAND = {
    "python": None,
    "command": "awk -f solver.awk deck.txt",
    "templates": ["deck.txt"],
    "files": ["solver.awk"],
}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
FORMULA = {"simulator": {"python": None, "formula": "a + b + 0.1 * a**2"}}
SKIP = {"simulator": {"python": "model.py:fragile", "on_failure": "skip"}}
EVENT = {"simulator": {"python": "model.py:fragile", "on_failure": "event"}}
LIST = {"estimate": {"threshold": [2.0, 3.0]}}
QUANTILE = {"estimate": {"quantity": "quantile", "probability": 0.02, "threshold": None}}
MEAN = {"estimate": {"quantity": "mean", "side": None, "threshold": None}}


def stage(name):
    return lambda loop: loop.method.progress(loop.state).stage.startswith(name)


def steps(count):
    return lambda loop: loop.workers.step >= count


def has_drawn(loop):
    return loop.state.attempts[-1].rounds


def second_pass(loop):
    pools = loop.state.populations
    return len(pools) > 1 and all(each.moves >= loop.state.first_pass for each in pools)


def cases():
    """The name, the method, changes to the job, and when to pause. `killed` goes on from there."""
    for name in "bss", "bmp", "sequential":
        yield "probing", name, {}, stage("probing")
        yield "refining", name, {"method": {"accuracy": 0.05, "batch": 1}}, stage("refining")
        correct = {"method": {"correction": True}}
        yield "correcting", name, correct, stage("correcting")
        yield "mapping", name, SKIP, stage("mapping")
        yield "reused", name, {"method": {"evaluations": ["old.csv"]}}, steps(2)
        yield "killed", name, {}, steps(1)
        yield "finished", name, EVENT if name == "bmp" else {}, None
        if name != "sequential":
            yield "thresholds", name, LIST, lambda loop: loop.state.answers
            yield "quantile", name, QUANTILE, stage("probing")
    for name in "moving-particles", "subset", "importance":
        small = {"method": {"particles": 100} | ({} if name == "importance" else {"steps": 5})}
        yield "mapping", name, SKIP | small, lambda loop: loop.state.probe
        if name != "importance":
            yield "killed", name, small, steps(1)
        yield "finished", name, small, None
    for name in "moving-particles", "subset", "monte-carlo":
        yield "thresholds", name, LIST | FORMULA, steps(2 if name == "moving-particles" else 1)
    pools = {"method": {"particles": 1000, "steps": 3, "batch": 2, "accuracy": None}}
    yield "second-pass", "moving-particles", QUANTILE | pools, second_pass
    mean = {"method": {"particles": 100, "steps": 2, "max_calls": 20000, "accuracy": 0.1}}
    yield (
        "mean",
        "moving-particles",
        MEAN | mean,
        lambda loop: any(s.legs for s in loop.state.sides),
    )
    yield "surveyed", "importance", {}, lambda loop: loop.state.attempts[-1].anchor
    fine = {"method": {"accuracy": 0.03}}
    yield "measuring", "importance", FORMULA | fine, has_drawn
    yield "killed", "importance", fine, has_drawn
    yield "killed", "monte-carlo", {"method": {"accuracy": 0.1}}, steps(1)
    yield "finished", "monte-carlo", {}, None
    yield "quantile", "monte-carlo", QUANTILE | {"method": {"accuracy": 0.1}}, steps(1)
    yield "command-killed", "bss", {"simulator": COMMAND}, steps(1)
    yield "command-finished", "bss", {"simulator": COMMAND}, None
    yield "function-killed", "bss", {}, steps(1)
    yield "function-paused", "subset", {}, steps(1)
    yield "function-finished", "monte-carlo", {}, None


def write_job(home, method, changes):
    tables = {
        "inputs.a": NORMAL,
        "inputs.b": NORMAL,
        "simulator": {"python": "model.py:output"},
        "estimate": {"side": "above", "threshold": 3.0},
        "method": {"name": method, "accuracy": 0.2, "batch": 4, "seed": 1},
    }
    lines = []
    for name, keys in tables.items():
        keys = keys | changes.get(name, {})
        lines += [
            f"[{name}]",
            *(f"{k} = {json.dumps(v)}" for k, v in keys.items() if v is not None),
        ]
    text = "\n".join(lines) + "\n"
    grid = [(a, b) for a in (-3.0, 0.5, 3.0) for b in (-2.0, 0.25, 2.5)]
    files = {
        "job.toml": text,
        "model.py": MODEL,
        "deck.txt": "{{a}} {{b}}\n",
        "solver.awk": SOLVER,
        "old.csv": "a,b,output\n" + "".join(f"{a},{b},{a + b + 0.1 * a * a}\n" for a, b in grid),
    }
    for name, content in files.items():
        if name == "job.toml" or name in text:
            (home / name).write_text(content)


def job_in(home):
    """As `bss_hpc.run` takes it."""
    import bss_hpc

    if "function" not in home.name:
        return home / "job.toml"
    # In a list, where the fingerprint does not look: the file's place is another each time.
    inner = [runpy.run_path(str(home / "model.py"))["output"]]
    return bss_hpc.load_job(home / "job.toml").replace(simulator={"python": lambda x: inner[0](x)})


def run(home, when):
    """A killed run dies in mid-batch, with a whole step more in its journal than was saved."""
    from bss_hpc.loop import Loop

    import bss_hpc
    from bss_hpc.parallel import host

    count_step, keep, killed = Loop._count_step, Loop._keep, "killed" in home.name
    saved, last = [], []

    def count_and_stop(loop):
        count_step(loop)
        if when and not saved and when(loop):
            loop._save()
            saved.append(loop.workers.step)
            if killed:
                loop._next_save = float("inf")
                host.QUICK = host.SLOW = 0.0  # from here on, the model counts as slow
            else:
                loop.stop.request("SIGUSR1")

    def keep_and_die(loop, calls):
        keep(loop, calls)
        short = loop.question.job.method.name in ("monte-carlo", "subset", "importance")
        if killed and saved and loop.workers.step >= saved[0] + (not short):
            last.extend(calls)
            if len(last) >= (2 if loop.workers._model.journal == "all" else 90):
                os._exit(0)

    Loop._count_step, Loop._keep = count_and_stop, keep_and_die
    result = bss_hpc.run(job_in(home), home / "job.run", progress=False)
    assert not killed and (result.status == "paused") == bool(when), "the phase never came"


def main(path):
    import bss_hpc.methods.bss  # noqa: F401  (once, before the forks)

    with tempfile.TemporaryDirectory() as top, tarfile.open(path, "w:xz") as archive:
        for phase, method, changes, when in cases():
            home = Path(top, f"{method}-{phase}")
            home.mkdir()
            write_job(home, method, changes)
            if not os.fork():
                try:
                    run(home, when)
                except BaseException:
                    print(home.name, traceback.format_exc(limit=-1), flush=True)
                    os._exit(1)
                os._exit(0)
            if os.wait()[1]:
                continue
            for file in sorted(home.rglob("*.*")):
                if file.is_file() and file.suffix not in (".log", ".pyc"):
                    entry = tarfile.TarInfo(str(file.relative_to(top)))
                    entry.size = file.stat().st_size
                    with file.open("rb") as content:
                        archive.addfile(entry, content)


if __name__ == "__main__":
    main(sys.argv[1])
