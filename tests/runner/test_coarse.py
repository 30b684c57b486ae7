"""Both kinds of call are scheduled, journalled, resumed and told as any call is."""

import numpy as np
import pytest

import bss_hpc
from bss_hpc.report.page import render
from bss_hpc.store.reading import read_run
from support.study import KILL, NORMAL, Study, mpich

COARSE = {"inputs": {"error": 0.3}, "cost": 0.05, "same_modes": True}
TABLES = {
    "inputs": {"a": NORMAL, "b": NORMAL, "error": 0},
    "simulator": {"formula": "a + b + error", "coarse": COARSE},
    "estimate": {"side": "above", "threshold": 4},
    "method": {"seed": 1, "batch": 2},
}
# It logs its calls as the fine model does, but at other points, so that the two can be told apart.
COARSE_MODEL = """

def coarse(x):
    note(x + 100)
    return 0.3 + x[0] + 0.9 * x[1] + 0.1 * x[0] ** 2
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return bss_hpc.run(bss_hpc.Job(**TABLES), tmp_path_factory.mktemp("coarse"), progress=False)


def logging_study(home):
    coarse = {"python": "model.py:coarse", "cost": 0.05, "same_modes": True}
    method = {"name": "bss", "particles": None}
    study = Study(home, simulator={"coarse": coarse}, estimate={"threshold": 5.0}, method=method)
    with (home / "model.py").open("a") as file:
        file.write(COARSE_MODEL)
    return study


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_kills_change_no_bit_and_lose_no_finished_call_of_either_kind(tmp_path, ranks):
    whole, study = logging_study(tmp_path / "whole"), logging_study(tmp_path / "killed")
    expected = whole.run(progress=False)
    is_fine = [float(line[1]) < 50 for line in whole.log]
    assert (sum(is_fine), is_fine.count(False)) == (expected["calls"], expected["coarse_calls"])
    # The first kill comes in a coarse call, and the second in the fourth fine one.
    kills = 4, int(np.flatnonzero(is_fine)[3]) + 2
    for number in kills:
        assert study.command(FAULT=f"{number}:{KILL}").returncode == -9
    done = study.command(launcher=mpich(ranks) if ranks > 1 else ())
    assert done.returncode == 0, done.stderr
    assert study.result == expected
    assert study.repeats == whole.repeats + len(kills)


def test_the_journal_marks_coarse_calls_and_no_other_reader_takes_them(finished):
    calls = read_run(finished.folder).journal(with_coarse=True)
    assert sum(bool(call.coarse) for call in calls) == finished.coarse_calls
    assert all(call.inputs["error"] == (0.3 if call.coarse else 0) for call in calls)
    job = bss_hpc.Job(**TABLES).replace(method={"evaluations": [str(finished.folder)]})
    again = bss_hpc.run(job, seed=2, progress=False)
    assert again.status == "converged" and again.reused_calls == finished.calls


def test_the_report_shows_the_two_models_and_the_assumption(finished):
    page = render(read_run(finished.folder))
    assert "against what the coarse model" in page and "same_modes says there is none" in page


@pytest.mark.parametrize(
    "own",
    [{}, pytest.param({"formula": "a + b + error"}, marks=pytest.mark.long)],
    ids=["both", "fine only"],
)
def test_ask_and_tell_give_the_run_that_makes_its_own_calls(finished, tmp_path, own):
    job = bss_hpc.Job(**TABLES | {"simulator": {"external": True, "coarse": COARSE | own}})
    coarse_calls = 0
    while len((points := bss_hpc.ask(job, tmp_path))["id"]):
        assert ("coarse" in points) == (not own)
        np.testing.assert_array_equal(points["error"], 0.3 * points.get("coarse", 0))
        coarse_calls += np.sum(points.get("coarse", 0))
        outputs = points["a"] + points["b"] + points["error"]
        bss_hpc.tell(tmp_path, {"id": points["id"], "output": outputs})
    result = bss_hpc.load_result(tmp_path)
    assert coarse_calls == (0 if own else finished.coarse_calls)
    assert (result.estimate, result.cost) == (finished.estimate, finished.cost)
