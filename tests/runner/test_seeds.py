"""Whole runs of simulators that have a seed."""

import dataclasses

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import bss_hpc
from bss_hpc.runner.loop import Loop
from support import random_loads
from support.random_loads import MODELS, NORMAL, SEED
from tests.tolerances import assert_covers, assert_right, assert_usually

SPREAD = np.hypot(1, 0.5)  # of the output of `scattered`


def scattered(a, s):
    return a + 0.5 * ndtri(s / 2**31)


def job_of(threshold=2.5, simulator=None, estimate=None, inputs=None, **method):
    return bss_hpc.Job(
        inputs=inputs or {"a": NORMAL, "s": SEED},
        simulator=simulator or {"python": scattered, "vectorized": True},
        estimate=estimate or {"side": "above", "threshold": threshold},
        method={"accuracy": 0.2, "seed": 1} | method,
    )


def run(job, *folder):
    return bss_hpc.run(job, *folder, progress=False)


@pytest.mark.parametrize(
    "name", ["bss", "bmp", "sequential", "monte-carlo", "importance", "subset", "moving-particles"]
)
def test_every_method_takes_a_seed_and_never_ranks_it(name):
    result = run(job_of(name=name, max_calls=10**5))
    assert_right(result, ndtr(-2.5 / SPREAD), 0.2)
    assert [row["input"] for row in result.importance] == ["a"]
    assert {row["input"] for row in result.sensitivity} <= {"a"}


@pytest.mark.parametrize("name", ["bss", "monte-carlo"])
def test_a_seed_may_be_the_only_random_input(name):
    result = run(job_of(0.6, inputs={"a": 0.0, "s": SEED}, name=name))
    assert_right(result, ndtr(-1.2), 0.2)
    assert result.importance == []


def test_a_skewed_scatter_is_modelled_and_the_report_says_how(tmp_path):
    result = run(random_loads.load("wave-crest", accuracy=0.25, max_calls=5000, seed=1), tmp_path)
    assert_right(result, random_loads.REFERENCES["wave-crest"], 0.25)
    details, seeds = result.details, result.evaluations["waves"]
    assert details["scatter_skew"] > 1.2 and details["scatter_at_failure"] < details["scatter_seen"]
    assert len(set(seeds)) == len(seeds) == result.calls
    assert "of the failures lie beyond that" in result.report().read_text()


def test_a_heavy_tail_that_decides_the_answer_is_not_passed_off_as_known():
    model = dataclasses.replace(MODELS["student-3"], threshold=8.0)
    result = run(model.job(accuracy=0.2, max_calls=500, seed=1, batch=40))
    assert result.status == "budget"
    assert_covers(result.estimate, result.interval, model.exact())


def test_outliers_that_the_calls_have_shown_are_named_and_are_in_the_interval():
    model = dataclasses.replace(MODELS["outliers"], law=lambda a, b: random_loads.Outliers(0.04, 6))
    result = run(model.job(accuracy=0.2, max_calls=400, seed=1, batch=40))
    assert result.status == "budget" and "such outliers" in " ".join(result.warnings)
    assert_covers(result.estimate, result.interval, model.exact())


def test_a_quantile_and_a_tail_curve():
    asked = {"quantity": "quantile", "side": "below", "probability": 1e-3}
    result = run(job_of(estimate=asked, max_calls=3000))
    assert result.status == "converged"
    assert_covers(result.estimate, result.interval, SPREAD * ndtri(1e-3))
    for row in run(job_of([1.0, 2.5], max_calls=3000)).curve:
        assert_covers(row["estimate"], row["interval"], ndtr(-row["threshold"] / SPREAD))


def test_an_output_that_only_says_whether_it_failed():
    simulator = {"formula": "where(a + 0.5 * norminv(s / 2**31) > 2, 1, 0)"}
    result = run(job_of(0.5, simulator, max_calls=3000))
    assert_right(result, ndtr(-2 / SPREAD), 0.2)
    assert result.details["scatter_law"].startswith("not assumed")


def test_failed_calls_that_count_as_the_event():
    formula = "a + 0.5 * norminv(s / 2**31) + 0 * sqrt(a + 2)"
    result = run(job_of(2.5, {"formula": formula, "on_error": "event"}, max_calls=5000))
    assert_right(result, ndtr(-2.5 / SPREAD) + ndtr(-2), 0.2)
    assert result.failed_probability > 0


def test_two_limits_in_different_units():
    job = bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL, "s": SEED},
        simulator={"python": lambda a, b, s: {"y": scattered(a, s), "z": 1000 * b}},
        limits={"first": "y > 2.5", "second": "z > 2400"},
        method={"accuracy": 0.2, "seed": 1, "max_calls": 3000},
    )
    result, parts = run(job), ndtr(np.array([-2.5 / SPREAD, -2.4]))
    assert_right(result, 1 - np.prod(1 - parts), 0.2)
    for row, truth in zip(result.limits, parts, strict=True):
        assert_covers(row["estimate"], row["interval"], truth)


def test_removing_the_noise_of_a_seed_asks_about_the_mean_output():
    simulator = {"formula": "a + 0.05 * norminv(s / 2**31)", "noise": "remove"}
    assert_right(run(job_of(3.0, simulator)), ndtr(-3), 0.2)


def test_a_run_that_was_cut_off_gives_the_same_result(tmp_path, monkeypatch):
    count_step = Loop._count_step

    def fail_in_the_third_step(loop):
        if loop.workers.step == 2:
            raise OSError("cut off")
        count_step(loop)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="cut off"):
        patch.setattr(Loop, "_count_step", fail_in_the_third_step)
        run(job_of(), tmp_path)
    assert run(job_of(), tmp_path).to_dict() == run(job_of()).to_dict()


def test_a_larger_budget_goes_on_and_another_run_reuses_the_calls(tmp_path):
    first = run(job_of(max_calls=60), tmp_path / "first")
    assert first.status == "budget"
    reusing = run(job_of(evaluations=[str(first.folder)], seed=2, max_calls=3000))
    assert reusing.reused_calls == 60 and not reusing.warnings
    for result in reusing, run(job_of(max_calls=3000), first.folder):
        assert_right(result, ndtr(-2.5 / SPREAD), 0.2)


def test_ask_and_tell_give_the_result_of_a_plain_run(tmp_path):
    job = job_of(simulator={"external": True}, batch=40, max_calls=100)
    while len((asked := bss_hpc.ask(job, tmp_path))["id"]):
        bss_hpc.tell(tmp_path, {"id": asked["id"], "output": scattered(asked["a"], asked["s"])})
    told, plain = bss_hpc.load_result(tmp_path), run(job_of(batch=40, max_calls=100))
    assert (told.calls, told.estimate) == (plain.calls, plain.estimate)


def test_a_python_model_gets_an_integer():
    def model(a, s):
        return a + np.random.default_rng(s).random() * isinstance(s, int)

    calls = run(job_of(simulator={"python": model}, max_calls=5)).evaluations
    assert np.all(calls["output"] > calls["a"])


def test_a_template_gets_a_whole_number(tmp_path):
    (tmp_path / "solver.sh").write_text("echo $(( {{s}} % 10 ))\n")
    job = bss_hpc.Job(
        inputs={"s": SEED},
        simulator={"command": "sh solver.sh", "templates": ["solver.sh"]},
        estimate={"side": "above", "threshold": 6.5},
        method={"max_calls": 12, "seed": 1},
        folder=tmp_path,
    )
    calls = run(job, tmp_path / "run").evaluations
    assert calls["output"].tolist() == (calls["s"] % 10).tolist()


@pytest.mark.long
@pytest.mark.parametrize("name", ["wave-crest", "even", "bounded", "regime", "student-5"])
def test_intervals_cover(name):
    covers = []
    for seed in range(10):
        result = run(random_loads.load(name, accuracy=0.2, max_calls=1500, seed=seed))
        ((truth, _, (lower, upper)),) = random_loads.figures(name, result)
        covers.append(lower <= truth <= upper)
    assert_usually(covers)
