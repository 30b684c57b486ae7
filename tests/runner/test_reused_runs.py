"""Reuse in whole runs."""

import shutil
from pathlib import Path

import pytest

import bss_hpc
from bss_hpc.store.reading import read_run

JOB = bss_hpc.load_job(Path(__file__).parents[2] / "jobs" / "cantilever.toml")


def run(folder=None, simulator=(), **method):
    job = JOB.replace(simulator=dict(simulator), method=method)
    return bss_hpc.run(job, folder, seed=1, progress=False)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return run(tmp_path_factory.mktemp("runs") / "old", max_calls=8)


def test_a_spreadsheet_gives_the_result_of_the_run_that_it_came_from(old, tmp_path):
    calls = read_run(old.folder).journal()
    rows = [f"{call.output};{call.inputs['thickness']};{call.inputs['load']}" for call in calls]
    text = "\r\n".join(["Beam study;;", "", "Output;THICKNESS;Load", *rows, rows[0]])
    (tmp_path / "table.csv").write_text(text.replace(".", ","), "utf-16")
    first = run(evaluations=[old.folder], max_calls=3)
    second = run(evaluations=[tmp_path / "table.csv"], max_calls=3)
    assert first.reused_calls == second.reused_calls == old.calls
    assert (first.estimate, first.calls) == (second.estimate, second.calls) and first.calls <= 3
    assert "there already" in second.warnings[-1]


def test_a_resumed_run_keeps_its_points_without_their_source(old, tmp_path):
    source = shutil.copytree(old.folder, tmp_path / "source")
    run(tmp_path / "new", evaluations=[source], max_calls=1)
    shutil.rmtree(source)
    resumed = run(tmp_path / "new", evaluations=[source], max_calls=3)
    assert (resumed.reused_calls, resumed.calls) == (old.calls, 3)


def test_another_simulator_is_refused_before_any_call(old, tmp_path):
    with pytest.raises(bss_hpc.JobError, match="another simulator"):
        run(tmp_path / "new", {"formula": "load / thickness**3"}, evaluations=[old.folder])
    assert not list(tmp_path.glob("new/*.h5"))
