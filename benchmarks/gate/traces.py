"""Record short runs before a refactoring, and compare them after it, bit for bit.

A trace holds the points that a run asked for, and its result. Rounding differs between processors,
so traces are kept on the machine that made them, under `build/`.
"""

import argparse
import hashlib
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import zip_longest
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import bss_hpc

RECORDED = Path(__file__).parents[2] / "build" / "traces.json"
MOST_POINTS = 300  # that a trace lists; a checksum stands for all of them

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
PLANE = "0.6 * a + 0.8 * b"
CURVED = f"{PLANE} + 0.1 * a**2"
ABOVE = {"side": "above", "threshold": 3}
QUANTILE = {"quantity": "quantile", "side": "above", "probability": 1e-3}
TAIL_MEAN = ABOVE | {"quantity": "tail-mean"}
CRASHING = f"{CURVED} + 0 * sqrt(2.5 - a + b)"
TWO_LIMITS = {"limits": {"high": "y > 3", "low": "z < -3.2"}, "estimate": {}}
STATE = {"distribution": "discrete", "values": [0, 1], "weights": [0.95, 0.05]}
WALKS = {"name": "moving-particles", "particles": 100, "steps": 4}


def tables(formula: str = CURVED, **changes: Any) -> dict[str, Any]:
    """Return a small job's tables, with these changes to them."""
    usual = {"inputs": {"a": NORMAL, "b": NORMAL}, "estimate": ABOVE}
    simulator = {"formula": formula} | changes.pop("simulator", {})
    method = {"accuracy": 0.1} | changes.pop("method", {})
    if "max_calls" not in method and method.get("name", "bss") in ("bss", "bmp", "sequential"):
        method["max_calls"] = 90
    return usual | changes | {"simulator": simulator, "method": method}


WITH_C = {"a": NORMAL, "b": NORMAL, "c": 0}
RANGE = {"vary": "c", "range": [-0.5, 0.5]}
CHEAPEST = {"vary": {"c": [-1, 1]}, "minimize": "c", "target": 1e-3}
YEARS = {"name": "year", "values": [1, 2, 3]}
WITH_SEED = {"a": NORMAL, "b": NORMAL, "s": {"distribution": "seed"}}
ANGLES = np.linspace(-1, 1, 60).tolist()
LONG_LIST = f"y = a * cos({ANGLES}) + 0.5 * b * sin({ANGLES})"
JOBS = {
    "bss": tables(),
    "bmp": tables(method={"name": "bmp"}),
    "sequential": tables(method={"name": "sequential"}),
    "published bss": tables(method={"published": True}),
    "published bmp": tables(method={"name": "bmp", "published": True, "max_calls": 20}),
    "batches": tables(method={"batch": 4}),
    "eager": tables(method={"schedule": "eager"}),
    "short budget": tables(method={"max_calls": 9}),
    "correction": tables(method={"correction": True}),
    "thresholds": tables(estimate=ABOVE | {"threshold": [2, 3]}),
    "quantile": tables(estimate=QUANTILE),
    "tail mean": tables(estimate=TAIL_MEAN, method={"name": "bss"}),
    "two modes": tables("max(a, 2 * (-b - 1.6))"),
    "plateau": tables(f"max({PLANE}, 1.5)"),
    "jump": tables(f"where({PLANE} > 3, 9, 0)", method={"max_calls": 50}),
    "noise": tables(f"{PLANE} + 0.1 * sin(1e5 * a * b)", method={"max_calls": 60}),
    "never reached": tables("sin(a) + 0.1 * sin(b)", method={"max_calls": 25}),
    "failed calls skipped": tables(CRASHING, simulator={"on_error": "skip"}),
    "failed calls counted": tables(CRASHING, simulator={"on_error": "event"}),
    "discrete input": tables(f"{PLANE} + 0.5 * c", inputs=WITH_C | {"c": STATE}),
    "correlated inputs": tables(correlation={"pairs": [["a", "b", 0.4]]}),
    "many inputs": tables("sum(w) / sqrt(12)", inputs={"w": NORMAL | {"count": 12}}),
    "two limits": tables(f"y = {CURVED}\nz = a - 0.1 * b", **TWO_LIMITS),
    "long list": tables(LONG_LIST, limits={"peak": "max(y) > 3"}, estimate={}),
    "design curve": tables(f"{PLANE} + c", inputs=WITH_C, design=RANGE),
    "design target": tables(f"{PLANE} + c", inputs=WITH_C, design=RANGE | {"target": 1e-3}),
    "cheapest design": tables(f"{PLANE} - c", inputs=WITH_C, design=CHEAPEST),
    "time": tables(f"{PLANE} + 0.1 * year", time=YEARS),
    "one time a call": tables(f"{PLANE} + 0.1 * year", time=YEARS | {"calls": "step"}),
    "evidence": tables(given={"gauge": {"measured": "a", "value": 0.5, "std": 0.5}}),
    "sampled time": tables(f"{PLANE} + 0.1 * year", time=YEARS, method={"name": "importance"}),
    "coarse model": tables(simulator={"coarse": {"formula": PLANE, "cost": 0.02}}),
    "seed": tables(f"{PLANE} + 0.3 * sin(s)", inputs=WITH_SEED, method={"max_calls": 200}),
    "moving particles": tables(method=WALKS),
    "mean by walks": tables("exp(a)", estimate={"quantity": "mean"}, method=WALKS),
    "subset": tables(method={"name": "subset"}),
    "importance": tables(f"y = {CURVED}\nz = a", method={"name": "importance"}, **TWO_LIMITS),
    "monte carlo": tables(method={"name": "monte-carlo"}),
}


def trace(name: str) -> dict[str, Any]:
    """Run one of the jobs, and return its trace as JSON would hold it."""
    job = bss_hpc.Job(**JOBS[name])
    kind, points = type(job.build_simulator()), []
    evaluate = kind.evaluate

    def noted(simulator: Any, values: Any, *others: Any, **named: Any) -> Any:
        points.append(np.array(values))
        return evaluate(simulator, values, *others, **named)

    with patch.object(kind, "evaluate", noted), threadpool_limits(1):
        result = bss_hpc.run(job, seed=1, progress=False).to_dict()
    result.pop("busy_share", None)  # It is a timing.
    asked = np.vstack(points)
    checksum = hashlib.sha256(asked.tobytes()).hexdigest()
    found = {"points": asked[:MOST_POINTS].tolist(), "checksum": checksum, "result": result}
    return json.loads(json.dumps(found))


def first_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """Return where two traces part, or None if they are identical."""
    for call, (before, after) in enumerate(zip_longest(old["points"], new["points"]), 1):
        if before != after:
            return f"call {call} was at {before}, and is at {after}"
    if old["checksum"] != new["checksum"]:
        return f"the points differ after call {MOST_POINTS}"
    for key in old["result"] | new["result"]:
        if (before := old["result"].get(key)) != (after := new["result"].get(key)):
            return f"the result's {key} was {before}, and is {after}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gate.traces", description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    action = parser.parse_args().action
    if action == "compare" and not RECORDED.exists():
        sys.exit("No traces are recorded. Run make record-traces on the code before the change.")
    with ProcessPoolExecutor() as pool:
        traces = dict(zip(JOBS, pool.map(trace, JOBS), strict=True))
    if action == "record":
        RECORDED.parent.mkdir(exist_ok=True)
        RECORDED.write_text(json.dumps(traces))
        print(f"{len(traces)} traces are recorded.")
        return 0
    recorded = json.loads(RECORDED.read_text())
    differences = {
        name: first_difference(recorded[name], new) if name in recorded else "it was not recorded"
        for name, new in traces.items()
    }
    changed = [f"{name}: {text}." for name, text in differences.items() if text]
    print(
        *changed, f"{len(traces) - len(changed)} of {len(traces)} traces are identical.", sep="\n"
    )
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main())
