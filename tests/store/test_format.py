"""Run folders of formats 1 and 3, stored as they were written, still open and go on."""

import json
import zipfile

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import bss_hpc
from bss_hpc.store.reading import read_run
from tests.store.stored_runs import FINISHED, HERE
from tests.tolerances import assert_near

pytestmark = pytest.mark.stored
PAUSED = (
    *("bss", "bmp", "sequential", "moving-particles", "quantile", "mean"),
    *("importance", "subset", "monte-carlo"),
)


@pytest.fixture(params=[1, 3])
def stored(request, tmp_path):
    with zipfile.ZipFile(HERE / f"format-{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def tail(threshold):
    """P(a + b + 0.1 a² > threshold)."""
    return quad(lambda a: norm.pdf(a) * norm.sf(threshold - a - 0.1 * a**2), -10, 10)[0]


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_gives_the_result_that_it_gave(stored, name):
    folder = stored / "finished" / name
    then, now = json.loads((folder / "result.json").read_text()), bss_hpc.load_result(folder)
    for key in "status", "estimate", "interval", "cov", "calls", "warnings", "seed", "batch":
        assert now.to_dict()[key] == then[key]


def test_a_stored_surrogate_gives_back_its_journal(stored):
    folder = stored / "finished" / "bss"
    calls = read_run(folder).journal()
    prediction = bss_hpc.load_result(folder).predict([list(c.inputs.values()) for c in calls])
    assert prediction.output == pytest.approx(np.array([call.output for call in calls]), abs=1e-2)


@pytest.mark.parametrize("name", PAUSED)
def test_a_paused_run_goes_on_to_the_right_answer(stored, name):
    before = read_run(stored / "paused" / name)
    assert (before.condition, before.record.history[-1].step) == ("paused", 2)
    journal, job = before.journal(), bss_hpc.Job(**before.record.job)
    result = bss_hpc.run(job, before.folder, progress=False)
    after = read_run(before.folder)
    assert (after.record.starts, after.journal()[: len(journal)]) == (2, journal)
    lower, upper = result.interval
    width = upper - lower  # the interval made three times as wide holds 6 standard errors a side
    if name == "quantile":
        assert tail(upper + width) < job.estimate.probability < tail(lower - width)
    else:
        truth = 0.1 if name == "mean" else tail(job.estimate.threshold)
        assert lower - width < truth < upper + width


@pytest.mark.parametrize("stored", [3], indirect=True)
@pytest.mark.parametrize("name", ["paused/bss-late", "paused/design", "finished/design"])
def test_a_learners_state_of_format_3_goes_on(stored, name):
    before = read_run(stored / name)
    journal = before.journal()
    result = bss_hpc.run(bss_hpc.Job(**before.record.job), before.folder, progress=False)
    assert read_run(before.folder).journal()[: len(journal)] == journal
    shift = result.design["at"] if result.design else 0.0
    assert_near(result, tail(before.record.job["estimate"]["threshold"] - shift))
    assert "Reliability report" in result.report().read_text()
