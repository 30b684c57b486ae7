"""The search for the cheapest design, against optima that have a closed form."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import norm

import bss_hpc

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
TARGET = 1e-4
INDEX = -ndtri(TARGET)
# The bar fails if 0.3 a − 0.4 b > ln(w h²). So the cheapest w + h has h = 2 w.
BAR = "usage = exp(0.3 * a - 0.4 * b) / (w * h**2)"
LEAST = 3 * (math.exp(0.5 * INDEX) / 4) ** (1 / 3)


def job_of(tables=None, method=None, **design):
    own = {
        "inputs": {"w": 2, "h": 3, "a": NORMAL, "b": NORMAL},
        "simulator": {"formula": BAR},
        "limits": {"breaks": "usage > 1"},
        "design": {"vary": {"w": [0.5, 4], "h": [1, 5]}, "minimize": "w + h", "target": TARGET}
        | design,
        "method": {"seed": 1} | (method or {}),
    }
    return bss_hpc.Job(**own | (tables or {}))


def run(job, *folder):
    return bss_hpc.run(job, *folder, progress=False)


def of_bar(w, h):
    return ndtr(-math.log(w * h**2) / 0.5)


def assert_optimal(result, least, probability):
    assert result.status == "converged" and result.design["feasible"], result.warnings
    assert result.design["cost"] == pytest.approx(least, rel=0.01)
    assert probability(*result.design["values"].values()) <= 1.15 * TARGET
    assert result.estimate <= TARGET


def test_the_optimum_its_multipliers_and_its_report(tmp_path):
    result = run(job_of(constraints=["h <= 1.5 * w"]), tmp_path)
    # Under the rule h = 1.5 w + s, the cost is 2.5 w + s, where w h² is fixed.
    w = (math.exp(0.5 * INDEX) / 2.25) ** (1 / 3)
    assert_optimal(result, 2.5 * w, of_bar)
    slopes = {each["kind"]: each["derivative"] for each in result.design["active"]}
    by_target = -2.5 * w * 0.5 / 3 * TARGET / norm.pdf(INDEX)
    assert slopes == pytest.approx({"target": by_target, "constraint": 1 - 2.5 / 2.25}, rel=0.25)
    safer = 2.5 * (math.exp(-0.5 * ndtri(TARGET / 10)) / 2.25) ** (1 / 3)
    assert result.design["safer"]["cost"] == pytest.approx(safer, rel=0.01)
    calls = result.evaluations
    assert np.all(calls["h"] <= 1.5 * calls["w"])
    assert "meets the targets" in result.report().read_text() and "tenfold safer" in str(result)


def test_the_safest_design_is_given_if_none_meets_the_target():
    result = run(job_of(vary={"w": [0.5, 1], "h": [1, 2]}))
    assert not result.design["feasible"] and "No design in the ranges meets" in result.warnings[0]
    assert result.design["values"] == pytest.approx({"w": 1, "h": 2}, rel=1e-3)
    assert result.estimate == pytest.approx(of_bar(1, 2), rel=0.15)


def test_only_a_catalogues_values_are_called():
    widths, heights = [0.6, 0.9, 1.4, 2.2, 3], [1, 1.5, 2.25, 2.9, 4]
    result = run(job_of(vary={"w": {"values": widths}, "h": {"values": heights}}))
    least = min(w + h for w in widths for h in heights if of_bar(w, h) < TARGET)
    assert_optimal(result, least, of_bar)
    assert set(result.evaluations["w"]) <= set(widths)


@pytest.mark.long
def test_each_limit_meets_its_own_target_with_parameters_as_variables():
    job = job_of(
        {
            "inputs": {"a": NORMAL, "b": NORMAL},
            "simulator": {"formula": "p = a + b\nq = a\nr = b"},
            "limits": {"sum": "p < 0", "first": "q < 0", "far": "r > 20"},
        },
        vary={"a.mean": [1, 6], "b.mean": [0, 6]},
        minimize="2 * a.mean + b.mean",
        target={"sum": 1e-5, "first": 1e-3, "far": 1e-6},
    )
    result = run(job)
    a, total = -ndtri(1e-3), -ndtri(1e-5) * math.sqrt(2)
    assert result.status == "converged"
    assert result.design["cost"] == pytest.approx(a + total, rel=0.01)
    assert [each["name"] for each in result.design["active"]] == ["sum", "first"]
    assert all(row["estimate"] <= row["target"] for row in result.design["targets"])
    assert result.predict({"a": 1.0, "b": 2.0})["p"].output == pytest.approx(3, abs=0.05)


@pytest.mark.long
def test_a_limit_with_no_scatter_holds_the_design_as_a_rule_would():
    limits = {"breaks": "usage > 1", "slender": "h / w > 1.5"}
    result = run(job_of({"limits": limits}, target=dict.fromkeys(limits, TARGET)))
    w, h = result.design["values"].values()
    assert result.status == "converged" and h / w <= 1.5 and of_bar(w, h) <= 1.15 * TARGET
    assert w + h == pytest.approx(2.5 * (math.exp(0.5 * INDEX) / 2.25) ** (1 / 3), rel=0.01)


def diverging(w, h, a, b):
    if (usage := math.exp(0.3 * a - 0.4 * b) / (w * h**2)) > 1.3:
        raise RuntimeError("The solver has diverged.")
    return {"usage": usage}


@pytest.mark.long
def test_calls_that_fail_beyond_the_limit_do_not_move_the_optimum():
    job = job_of({"simulator": {"python": diverging, "on_error": "event"}})
    assert_optimal(run(job), LEAST, of_bar)


@pytest.mark.long
def test_skipped_calls_at_large_designs_do_not_move_the_optimum():
    def unmeshable(w, h, a, b):
        if w > 3:
            raise RuntimeError("The mesh cannot be made.")
        return {"usage": math.exp(0.3 * a - 0.4 * b) / (w * h**2)}

    result = run(job_of({"simulator": {"python": unmeshable, "on_error": "skip"}}))
    assert_optimal(result, LEAST, of_bar)
    assert result.failed_calls


@pytest.mark.long
def test_another_optimum_of_the_same_cost_is_named():
    formula = "usage = exp(0.3 * a - 0.4 * b) / (h * (1 + w**2))"
    inputs = {"w": 1, "h": 3, "a": NORMAL, "b": NORMAL}
    job = job_of(
        {"inputs": inputs, "simulator": {"formula": formula}},
        vary={"w": [-2, 2], "h": [1, 8]},
        minimize="h + w**2",
    )
    design = (result := run(job)).design
    assert design["cost"] == pytest.approx(2 * math.exp(0.25 * INDEX) - 1, rel=0.01)
    assert design["others"][0]["values"]["w"] * design["values"]["w"] < 0
    assert "costs nearly the same" in result.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize("method", [{"batch": 8}, {"schedule": "eager"}])
def test_other_schedules_find_the_optimum(method):
    assert_optimal(run(job_of(method=method)), LEAST, of_bar)


@pytest.mark.long
def test_a_short_budget_is_owned_up_to_and_its_calls_are_kept(tmp_path):
    first = run(job_of(method={"max_calls": 14}), tmp_path / "run")
    paid = first.evaluations["w"]
    assert first.status == "budget"
    second = run(job_of(), tmp_path / "run")
    assert_optimal(second, LEAST, of_bar)
    assert np.array_equal(second.evaluations["w"][: len(paid)], paid)
    reusing = run(job_of(method={"evaluations": [str(tmp_path / "run")]}, minimize="2 * (w + h)"))
    assert_optimal(reusing, 2 * LEAST, of_bar)
    assert reusing.calls < second.calls


@pytest.mark.long
def test_a_coarse_model_leads_to_the_fine_models_optimum():
    coarse = {"formula": f"{BAR} * (0.8 + 0.02 * a)", "cost": 0.01}
    result = run(job_of({"simulator": {"formula": BAR, "coarse": coarse}}))
    assert_optimal(result, LEAST, of_bar)
    assert result.coarse_calls > 0


@pytest.mark.long
def test_the_target_holds_for_the_probability_given_the_evidence():
    tables = {
        "simulator": {"formula": f"{BAR}\ngauge = b"},
        "given": {"test": {"measured": "gauge", "value": 1.0, "std": 0.5}},
    }
    mean, std = -0.4 * 0.8, math.hypot(0.3, 0.4 * math.sqrt(0.2))
    least = 3 * (math.exp(mean + std * INDEX) / 4) ** (1 / 3)
    assert_optimal(run(job_of(tables)), least, lambda w, h: ndtr((mean - math.log(w * h**2)) / std))


@pytest.mark.long
@pytest.mark.parametrize("calls", ["history", "step"])
def test_the_target_holds_for_the_whole_service_life(calls):
    years = np.arange(1, 6)
    tables = {
        "inputs": {"w": 2, "h": 3, "a": NORMAL | {"count": "year"}, "b": NORMAL},
        "time": {"name": "year", "values": years.tolist(), "calls": calls},
        "simulator": {"formula": f"{BAR} * exp(0.02 * year)"},
    }

    def of_life(w, h):
        def fails(b):
            safe = ndtr((math.log(w * h**2) + 0.4 * b - 0.02 * years) / 0.3)
            return norm.pdf(b) * (1 - safe.prod())

        return quad(fails, -8, 3, epsabs=1e-12)[0]

    least = 3 * brentq(lambda w: of_life(w, 2 * w) - TARGET, 1, 2)
    assert_optimal(run(job_of(tables)), least, of_life)
