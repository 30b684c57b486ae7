"""A time history that is nearly linear in its load is learnt, and sampled as a free model."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bss_hpc
from bss_hpc.methods.free_model import recognition
from bss_hpc.methods.free_model.driver import RoundsOrFreeModel
from bss_hpc.methods.free_model.linear_response import OutputResponse, fit_parameter
from bss_hpc.methods.free_model.sampling import FreeModelSampling
from bss_hpc.report.page import figures, render
from bss_hpc.store.reading import read_run
from support import dynamics
from support.dynamics import NORMAL, STRUCTURES, WAVES, history_job, shake
from support.study import mpich
from tests.tolerances import assert_near, assert_within, first_converged

REFERENCE_COV = 0.025
QUICK = {"seed": 1, "accuracy": 0.25}


def assert_near_reference(result, reference):
    assert result.status == "converged" and result.details["free_model"] == "history"
    assert_within(np.log(result.estimate / reference), 0, np.hypot(result.cov, REFERENCE_COV))


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history") / "run"
    return bss_hpc.run(history_job("uncertain", **QUICK)[0], folder, progress=False), folder


def test_a_history_with_uncertain_parameters_is_learnt_by_the_default_method(learnt):
    assert_near_reference(learnt[0], STRUCTURES["uncertain"].reference)
    assert learnt[0].calls < 500


def test_the_report_draws_the_history_at_the_most_likely_failure(learnt):
    run = read_run(learnt[1])
    history, peak = figures(run)["history"].axes[0].lines
    assert 0.42 < abs(peak.get_ydata()[0]) == np.abs(history.get_ydata()).max() < 0.47
    page = render(run)
    assert "measured the error of the learnt linear response" in page and "may show as one" in page
    assert "a learnt linear response" in page and "drift from the simulator" in page


def test_a_filter_carries_a_change_of_stiffness_to_other_loads():
    loads = np.random.default_rng(1).standard_normal((8, len(WAVES)))
    nominal, stiffer = (shake(loads @ WAVES, stiffness)[0] for stiffness in (1.0, 1.2))
    gain, taps = fit_parameter(nominal[:3], stiffer[:3], dynamics.STEPS)
    zeros = np.zeros(dynamics.STEPS)
    parts = np.array([zeros, zeros]), np.array([gain, 0]), np.array([taps, zeros])
    response = OutputResponse(True, zeros, shake(WAVES)[0], *parts)
    errors = response.predict(loads, np.ones((8, 1))) - stiffer
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(nominal - stiffer)


@pytest.mark.parametrize(
    ("name", "is_history"),
    [("vibration", True), ("yielding", True), ("members", False), ("field", False), ("sum", False)],
)
def test_only_a_vibration_is_taken_from_kriging(name, is_history):
    points = np.random.default_rng(1).standard_normal((recognition.TELLING_CALLS, len(WAVES)))
    places = np.arange(len(WAVES))
    lists = {
        "vibration": shake(points @ WAVES)[0],
        "yielding": shake(points @ WAVES, yielding=0.06)[0],
        "members": points,
        "field": points @ np.exp(-(((places - places[:, None]) / 3) ** 2)),
        "sum": points.cumsum(axis=1),
    }
    job = history_job("mild-hysteresis")[0]
    problem = replace(dynamics.PAIRS["exact"].problem(), dimension=len(WAVES), event=job.event)
    assert recognition.has_many_peaks(problem, points, {"drift": lists[name]}) == is_history


def test_strong_hysteresis_is_found_out_early():
    result = bss_hpc.run(history_job("strong-hysteresis", seed=1)[0], progress=False)
    assert result.status == "unreliable" and result.calls < 300
    assert "goes on by sampling" in result.warnings[-1]


@pytest.mark.long
def test_strong_hysteresis_is_sampled_once_the_budget_allows(tmp_path):
    job, reference = history_job("strong-hysteresis", seed=1, accuracy=0.4)
    first = bss_hpc.run(job, tmp_path / "run", progress=False)
    assert first.status == "unreliable"
    job, _ = history_job("strong-hysteresis", seed=1, accuracy=0.4, max_calls=10**6)
    result = bss_hpc.run(job, tmp_path / "run", progress=False)
    assert_near(result, reference)
    assert "true simulator alone" in result.warnings[-1]


def test_a_history_that_is_far_from_linear_costs_only_the_test_of_superposition():
    def squared(load):
        return {"drift": shake(load @ WAVES)[0] ** 2}

    structure = replace(STRUCTURES["mild-hysteresis"], model=squared, limits={"a": "drift > 0.1"})
    result = bss_hpc.run(structure.job(seed=1), progress=False)
    assert result.status == "unreliable" and result.calls < 60
    assert "far from linear" in result.warnings[0]


def test_a_run_that_is_killed_or_short_of_calls_ends_with_the_same_result(
    learnt, tmp_path, monkeypatch
):
    short = bss_hpc.run(
        history_job("uncertain", max_calls=245, **QUICK)[0], tmp_path, progress=False
    )
    assert (short.status, short.calls) == ("budget", 245)
    job, _ = history_job("uncertain", **QUICK)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(FreeModelSampling, "_plan_design_points", lambda *_: 1 / 0)
        bss_hpc.run(job, tmp_path, progress=False)
    resumed = bss_hpc.run(job, tmp_path, progress=False)
    assert (resumed.estimate, resumed.calls) == (learnt[0].estimate, learnt[0].calls)


def test_a_job_that_stays_with_kriging_makes_the_same_calls_as_without_the_choice(monkeypatch):
    def run():
        job = bss_hpc.Job(
            inputs={"load": NORMAL | {"count": 40}},
            simulator={"formula": "sum(load) / sqrt(40)"},
            estimate={"side": "above", "threshold": 3},
            method={"seed": 1, "max_calls": 100, "accuracy": 0.3},
        )
        result = bss_hpc.run(job, progress=False)
        return result.estimate, result.calls

    with_choice = run()
    monkeypatch.setattr(RoundsOrFreeModel, "_telling_calls", lambda *_: 0)
    assert run() == with_choice


SCRIPT = """
import json, bss_hpc
from mpi4py import MPI
from support.dynamics import history_job
job, _ = history_job("two-limits", seed=1, accuracy=0.25, batch=2)
result = bss_hpc.run(job, "run", progress=False)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([result.estimate, result.calls]))
"""


@pytest.mark.long
def test_three_ranks_give_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    command = [*mpich(3), sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    result = bss_hpc.run(history_job("two-limits", batch=2, **QUICK)[0], progress=False)
    assert json.loads(done.stdout) == [result.estimate, result.calls]


@pytest.mark.long
@pytest.mark.parametrize("name", ["shaken-history", "white-noise", "duffing", "mild-hysteresis"])
def test_first_passage_is_right(name):
    def run(seed):
        return bss_hpc.run(history_job(name, seed=seed)[0], progress=False)

    assert_near_reference(first_converged(run), history_job(name)[1])
