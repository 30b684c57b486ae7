"""Fragility curves: a [design] with listed values, its lognormal fit, and the sampling methods."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import bss_hpc
from bss_hpc.cli.init import EXAMPLES
from bss_hpc.results.fragility import lognormal_fit
from support.random_loads import NORMAL, SEED
from tests.tolerances import assert_covers

VALUES = [0.5, 0.8, 1.3]
DESIGN = {"vary": "pga", "values": VALUES, "fit": "lognormal"}
SHAKEN = "pga * exp(0.24 * a + 0.32 * norminv(s / 2**31))"  # Its dispersion is 0.4.


def job_of(design=DESIGN, formula=SHAKEN, other=SEED, **method):
    return bss_hpc.Job(
        inputs={"pga": 0.7, "a": NORMAL, "s": other},
        simulator={"formula": formula},
        limits={"damage": "output > 1"},
        design=design,
        method={"accuracy": 0.2, "seed": 1} | method,
    )


def assert_curve(result, truths):
    rows = result.design["curve"]
    assert result.status == "converged" and [row["value"] for row in rows] == VALUES
    assert (result.design["at"], result.estimate) == (0.8, rows[1]["estimate"])
    for row, truth in zip(rows, truths, strict=True):
        assert_covers(row["estimate"], row["interval"], truth)


@pytest.mark.parametrize("name", ["bss", "monte-carlo", "importance", "subset", "moving-particles"])
def test_each_kind_of_method_gives_the_curve_and_its_fit(name):
    result = bss_hpc.run(job_of(name=name, max_calls=10**6), progress=False)
    assert_curve(result, ndtr(np.log(VALUES) / 0.4))
    assert result.design["fit"]["median"] == pytest.approx(1, rel=0.25)
    assert "The lognormal fit has the median" in str(result)


def test_the_manuals_examples_make_a_job():
    page = (Path(__file__).parents[2] / "docs" / "seeds.md").read_text("utf-8")
    tables = tomllib.loads("".join(re.findall(r"(?ms)^```toml\n(.*?)^```", page)))
    tables["inputs"]["pga"] = 0.5
    job = bss_hpc.Job(
        simulator={"formula": "pga * period * exp(norminv(motion / 2**31))"},
        limits={"damage": "output > 1"},
        method={"name": "monte-carlo", "seed": 1},
        **tables,
    )
    assert bss_hpc.run(job, progress=False).design["fit"]["rising"]


def test_the_report_draws_the_fit():
    result = bss_hpc.run(job_of(name="monte-carlo"), progress=False)
    lines = {line.get_label(): line for line in result.figures()["curve"].axes[0].lines}
    values, heights = lines["lognormal fit"].get_data()
    fit = result.design["fit"]
    assert heights == pytest.approx(ndtr(np.log(values / fit["median"]) / fit["dispersion"]))


@pytest.mark.parametrize("name", ["bss", "monte-carlo"])
def test_a_suite_of_records_whose_numbers_have_no_order(name):
    records = {"distribution": "discrete", "values": list(range(1, 9))}
    job = job_of(DESIGN, "pga * exp(0.3 * a + 0.3 * sin(40 * s))", records, name=name, batch=8)
    shifts = np.sin(40 * np.arange(1, 9))
    truths = ndtr(np.log(VALUES)[:, None] / 0.3 + shifts).mean(axis=1)
    assert_curve(bss_hpc.run(job, progress=False), truths)


def test_the_values_share_the_budget_and_a_larger_one_goes_on(tmp_path):
    job = job_of(name="monte-carlo", accuracy=0.05)
    short = bss_hpc.run(job.replace(method={"max_calls": 6000}), tmp_path, progress=False)
    assert short.status == "budget" and short.calls <= 6000
    assert not short.design["curve"][0]["accurate"] and "each has 2,000" in short.warnings[-1]
    assert_curve(bss_hpc.run(job, tmp_path, progress=False), ndtr(np.log(VALUES) / 0.4))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_fit_recovers_a_lognormal_curve_and_finds_a_misfit(sign):
    values = np.array([0.01, 0.3, 0.5, 0.8, 1.2, 90.0])
    curve = ndtr(sign * np.log(values / 0.7) / 0.35)
    fit = lognormal_fit(values, curve)
    assert (fit["median"], fit["dispersion"]) == pytest.approx((0.7, 0.35))
    assert fit["rising"] == (sign > 0) and fit["misfit"] < 1e-9
    bent = lognormal_fit(values, curve + 0.1 * (values == 0.8))
    assert bent["misfit_at"] == 0.8 and 0.02 < bent["misfit"] < 0.1


@pytest.mark.parametrize("curve", [[0, 0, 1], [0, 0.4, 1], [0.3, 0.3, 0.3]])
def test_no_curve_is_fitted_to_a_step_or_a_constant(curve):
    assert lognormal_fit(np.array(VALUES), np.array(curve, float)) is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"range": [0.5, 1]}, "give values or range, not both"),
        ({"values": [0.5]}, "must be 2 to 100 numbers"),
        ({"values": [0.5, 1, 0.5]}, "0.5 and 0.5 are the same"),
        ({"values": [0, 1]}, "all above 0"),
        ({"target": 0.1, "fit": None}, "give a range instead"),
        ({"target": 0.1, "fit": None, "values": None, "range": [0.5, 1]}, "cannot search"),
    ],
)
def test_mistakes_in_the_table(changes, message):
    design = {key: value for key, value in (DESIGN | changes).items() if value is not None}
    with pytest.raises(bss_hpc.JobError, match=message):
        job_of(design, name="subset")


def test_the_opensees_frame_drifts_in_proportion_until_it_yields_and_has_a_curve():
    pytest.importorskip("openseespy.opensees")
    job = bss_hpc.load_job(EXAMPLES / "opensees" / "job.toml")
    rows = [[pga, 80000, 900, seed] for pga, seed in ((0.01, 1), (0.02, 1), (0.02, 2), (0.9, 1))]
    simulator = job.build_simulator()
    slight, double, other, strong = simulator.evaluate(np.array(rows)).outputs["drift"]
    simulator.close()
    assert double == pytest.approx(2 * slight) and other != pytest.approx(double)
    assert strong[0] > 900 / 80000 / 3.2 and strong != pytest.approx(90 * slight, rel=0.05)
    result = bss_hpc.run(job.replace(method={"max_calls": 150, "seed": 1}), progress=False)
    assert result.design["fit"]["rising"] and 0.3 < result.design["fit"]["median"] < 0.9
