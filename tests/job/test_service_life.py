"""The guide to the service life and its example, beside beam theory and quadrature."""

import csv
from pathlib import Path

import numpy as np
import pytest

import bss_hpc
from bss_hpc.cli.init import EXAMPLES
from support import life
from tests.report.test_manual import blocks, labels, shell
from tests.tolerances import assert_covers
from tests.tools import require


def test_calculix_agrees_with_beam_theory_on_a_corroded_section():
    require("ccx")
    job = bss_hpc.load_job(EXAMPLES / "corrosion" / "job.toml")
    values = job.space.to_physical(2 * np.random.default_rng(1).normal(size=(5, 5)))
    rolled, rate, load, year = (
        job.space.layout.read(values, name) for name in ("rolled", "rate", "load", "year")
    )
    loss = 2 * rate * year
    found = np.abs(job.build_simulator().evaluate(values).outputs["sxx"]).max(axis=1)
    # A bias of 0.1% in the stress would be one of about 1% in the probability.
    np.testing.assert_allclose(found, life.bar_stress(load, 50 - loss, rolled - loss), rtol=1e-3)


def assert_agrees(result, truths):
    """Assert that each accurate row covers the truth, and so does the service life's year."""
    assert result.status == "converged", result.warnings
    rows = result.time["rows"]
    assert rows[-1]["accurate"]
    for key, own in ("cumulative", truths), ("hazard", life.hazards(truths)):
        for row, truth in zip(rows, own, strict=True):
            if row["accurate"] and truth > 0:
                assert_covers(row[key], row[f"{key}_interval"], truth)
    # The probability grows by over a fifth in a year, which is over four standard errors.
    assert abs(result.time["service_life"] - np.sum(truths <= 1e-3)) <= 1


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_guide_runs_and_has_the_answers_of_beam_theory(tmp_path, monkeypatch):
    require("ccx")
    monkeypatch.chdir(tmp_path)
    printed = ""
    for language, _, text in blocks("docs/service-life.md"):
        if language == "sh":
            printed = shell(text)
        elif language == "python":
            exec(text, {})
        else:
            assert labels(text) <= labels(printed), printed
    first, second = map(bss_hpc.load_result, ("job.run", "year-30.run"))
    assert_agrees(first, life.corroding_bar())
    assert_agrees(second, life.corroding_bar([(20, 27.6), (30, 26.9)], survived=30))
    assert second.calls < first.calls
    assert Path("job.run/report.html").exists()


@pytest.mark.slow
def test_the_exact_answers_agree_with_the_stated_references():
    with (life.FOLDER / "life" / "references.csv").open(newline="") as file:
        stated = {row["problem"]: float(row["reference"]) for row in csv.DictReader(file)}
    for key, reference in stated.items():
        name, kind, year = [*key.split(":"), "cumulative", 0][:3]
        answer = life.exact(name)
        figures = life.hazards(answer) if kind == "hazard" else answer
        assert figures[int(year) - 1] == pytest.approx(reference, rel=0.005), key
