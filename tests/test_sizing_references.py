"""The exact answers in `support/sizing.py` are those of the job files, and of `references.csv`."""

import csv
import tomllib

import numpy as np
import pytest

from bss_hpc import Job
from support import problems, sizing
from support.direct import EventWorkers
from tests.tolerances import assert_within

FOLDER, DRAWS = problems.FOLDER / "sizing", 100_000
# At these designs the limits fail often enough for plain Monte Carlo.
WEAK = [
    ("three-limits", {"d1": 3, "d2": 2.5}),
    ("three-limits", {"d1": 6, "d2": 4.5}),
    ("short-column", {"width": 7, "depth": 24}),
    ("two-way-beam", {"width": 2.3, "depth": 3.8}),
    ("stepped-beam", {f"h{i}": 52 - 4 * i for i in range(1, 8)}),
    ("rolled-tube", {"diameter": 160, "wall": 8}),
    ("too-slender", {"width": 15, "depth": 22}),
    ("late-mode", {"depth": 7.5, "web": 0.6}),
]


def tables_of(name):
    return tomllib.loads((FOLDER / f"{name}.toml").read_text("utf-8"))


@pytest.mark.parametrize(("name", "values"), WEAK)
def test_the_true_probabilities_agree_with_monte_carlo_on_the_job(name, values):
    tables = tables_of(name)
    has_several = isinstance(tables.pop("design")["target"], dict)
    job = Job(**tables | {"inputs": tables["inputs"] | values})
    simulator = job.build_simulator()
    workers = EventWorkers(job.event, lambda given: simulator.evaluate(given).outputs)
    points = np.random.default_rng(0).standard_normal((DRAWS, job.space.dimension))
    fails = workers.scores(points)[:, : len(job.event.limits)] > 0
    shares = fails.mean(axis=0) if has_several else fails.any(axis=1).mean()
    truths = np.array(sizing.true_probabilities(name, values))
    assert truths.max() > 0.01
    # One more failure is allowed for, since a rare count is not normal.
    assert_within(shares, truths, np.sqrt(truths * (1 - truths) / DRAWS) + 1 / DRAWS)


def test_the_targets_and_the_least_costs_are_those_on_file():
    with (FOLDER / "references.csv").open(newline="") as file:
        costs = {row["problem"]: float(row["reference"]) for row in csv.DictReader(file)}
    assert costs.keys() == {path.stem for path in FOLDER.glob("*.toml")}
    for name, cost in costs.items():
        target = tables_of(name)["design"]["target"]
        targets = list(target.values()) if isinstance(target, dict) else [target]
        assert sizing.TARGETS[name] == targets
        assert sizing.least_cost(name) == pytest.approx(cost, rel=1e-4)
