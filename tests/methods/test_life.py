"""The probability at each time, and given evidence, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy.stats import norm

import bss_hpc
from tests.job.build import NORMAL
from tests.store.stored_runs import run_two_steps
from tests.tolerances import assert_covers, assert_near, assert_within

YEARS = np.arange(1, 7)
NODES = np.linspace(-9, 9, 3601)
MASSES = norm.pdf(NODES) * (NODES[1] - NODES[0])
GAUGE = {"gauge": {"measured": "capacity[2]", "value": 4.2, "std": 0.2}}


def ageing(calls="history", given=None, method=None, **time):
    """Return a job whose capacity falls with the years, under a standard normal load in each."""
    return bss_hpc.Job(
        time={"name": "year", "values": YEARS.tolist(), "calls": calls, **time},
        inputs={"a": NORMAL, "load": NORMAL | {"count": "year"}},
        simulator={"formula": "capacity = 5 + 0.5 * a - 0.2 * year"},
        limits={"collapse": "load > capacity"},
        given=given,
        method={"seed": 1, **(method or {})},
    )


def exact(survived=0, is_gauged=False):
    """Return the cumulative probabilities and the hazards of `ageing`, and the weights of `a`."""
    capacities = 5 + 0.5 * NODES - 0.2 * YEARS[:, None]
    standing = np.vstack([np.ones(len(NODES)), np.cumprod(norm.cdf(capacities), axis=0)])
    weights = MASSES * (norm.pdf(capacities[1], 4.2, 0.2) if is_gauged else 1)
    left = standing[survived:] @ weights
    return 1 - left[1:] / left[0], 1 - left[1:] / left[:-1], weights * standing[survived]


def assert_rows(result, cumulative, hazard):
    assert_near(result, cumulative[-1])
    rows = result.time["rows"][-len(hazard) :]
    assert all(row["accurate"] for row in rows)
    for name, truths in ("cumulative", cumulative), ("hazard", hazard):
        for row, truth in zip(rows, truths, strict=True):
            assert_covers(row[name], row[f"{name}_interval"], truth)


@pytest.mark.parametrize("calls", ["history", "step"])
@pytest.mark.parametrize("name", ["bss", "importance"])
def test_every_year_is_right_given_survival_and_a_measurement(calls, name):
    job = ageing(calls, GAUGE, {"name": name}, survived=2, target=2e-4)
    result = bss_hpc.run(job, progress=False)
    cumulative, hazard, weights = exact(2, is_gauged=True)
    assert_rows(result, cumulative, hazard)
    assert [row["cumulative_interval"] for row in result.time["rows"][:2]] == [[0, 0]] * 2
    assert_covers(result.prior["estimate"], result.prior["interval"], exact()[0][-1])
    assert_covers(result.given["density"], result.given["interval"], weights.sum())
    mean = np.average(NODES, weights=weights)
    std = np.sqrt(np.average((NODES - mean) ** 2, weights=weights))
    moved = result.given["inputs"][0]
    assert_within([moved["mean"], moved["std"]], [mean, std], 0.05 * std)
    assert result.time["service_life"] == YEARS[2:][cumulative <= 2e-4][-1]
    assert not result.warnings and "governed by" not in str(result)
    assert "year" not in [row["input"] for row in result.importance]


def test_the_surrogate_has_no_dimension_for_a_yearly_load():
    result = bss_hpc.run(ageing(hazard_target=1e-2), progress=False)
    assert_rows(result, *exact()[:2])
    assert [each.spec.points.shape[1] for each in result._record.outcome.responses] == [1]
    assert (result.time["service_life"], result.time["outlasts"]) == (None, True)
    assert "at least year 6" in str(result) and "prior" not in result.to_dict()


@pytest.mark.parametrize("name", ["bss", "subset", "moving-particles", "monte-carlo"])
def test_a_threshold_given_an_event_and_a_likelihood_above_one(name):
    job = bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL},
        simulator={"formula": "a + b"},
        estimate={"side": "below", "threshold": -2},
        given={"proof": "-1 < a < 3", "tilt": {"likelihood": "40 * normcdf(a)"}},
        method={"name": name, "seed": 1},
    )
    weights = MASSES * 40 * norm.cdf(NODES) * np.interp(NODES, [-1.0025, -0.9975], [0, 1])
    weights *= NODES < 3
    result = bss_hpc.run(job, progress=False)
    assert_near(result, weights @ norm.cdf(-2 - NODES) / weights.sum())
    assert_covers(result.given["probability"], result.given["interval"], weights.sum())
    assert job.replace(estimate={"threshold": -3}).limits == {"failure": "output < -3.0"}


def measured_job(value, proof=None):
    return bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL},
        simulator={"formula": "capacity = 4 + a"},
        limits={"broken": "capacity < b"},
        given={"test": {"measured": "capacity", "value": value, "std": 0.5}, **(proof or {})},
        method={"seed": 1},
    )


def test_evidence_that_the_model_makes_unlikely_gets_a_warning():
    result = bss_hpc.run(measured_job(-1.0), progress=False)
    assert_near(result, norm.cdf(0))  # The capacity's mean after the test is 0.
    assert ["very unlikely" in text for text in result.warnings] == [True]


@pytest.mark.parametrize(
    "hidden",
    ["b - 4.8", pytest.param("min(b - 4.8, 3 * (1.2 - abs(a + 1)))", marks=pytest.mark.long)],
)
def test_a_hidden_mode_is_found_where_the_evidence_leaves_no_other(hidden):
    job = bss_hpc.Job(
        inputs=dict.fromkeys("abc", NORMAL),
        simulator={"formula": f"reading = a\nstress = max(a + 0.5 * c - 2.5, 4 * ({hidden}))"},
        limits={"broken": "stress > 0"},
        given={"gauge": {"measured": "reading", "value": -1, "std": 0.2}},
        method={"seed": 1},
    )
    assert_near(bss_hpc.run(job, progress=False), norm.sf(4.8))  # The other mode has 6e-11.


@pytest.mark.long
def test_a_stepped_job_finds_the_one_year_that_differs():
    years = np.arange(1, 17)
    formula = "capacity = 5 + 0.5 * a - 0.02 * year - 1.5 * (abs(year - 11) < 0.5)"
    job = ageing("step", values=years.tolist()).replace(simulator={"formula": formula})
    capacities = 5 + 0.5 * NODES - (0.02 * years + 1.5 * (years == 11))[:, None]
    assert_near(bss_hpc.run(job, progress=False), 1 - norm.cdf(capacities).prod(axis=0) @ MASSES)


def test_evidence_that_does_not_fit_the_outputs_is_blamed_on_the_job():
    job = ageing(given={"gauge": GAUGE["gauge"] | {"measured": "capacity"}})
    with pytest.raises(bss_hpc.SimulatorError, match="does not fit its outputs") as caught:
        bss_hpc.run(job, progress=False)
    assert "year[1]" not in str(caught.value) and '"event"' not in str(caught.value)


@pytest.mark.parametrize("proof", ["a**2 < -1", "capacity > b + 1"])
def test_evidence_that_is_impossible_or_rules_failure_out_never_converges(proof):
    result = bss_hpc.run(measured_job(4.0, {"proof": proof}), progress=False)
    assert (result.status, result.interval[0]) == ("unreliable", 0)
    assert "evidence" in result.warnings[-1] and "Probability" in str(result)


@pytest.mark.long
def test_a_paused_run_gives_the_same_result_and_a_report(tmp_path):
    job = ageing("step", GAUGE, {"accuracy": 0.1}, target=2e-4)
    whole = bss_hpc.run(job, progress=False)
    run_two_steps(job, tmp_path)
    short = bss_hpc.run(
        job.replace(method={"max_calls": whole.calls - 2}), tmp_path, progress=False
    )
    assert short.status == "budget" and not any(row["accurate"] for row in short.time["rows"])
    run_two_steps(job, tmp_path / "again")
    result = bss_hpc.run(job, tmp_path / "again", progress=False)
    assert result.to_dict() == whole.to_dict()
    assert {"time", "evidence"} <= result.figures().keys()
    assert "capacity[2] measured as 4.2" in result.report().read_text()


def test_a_sampling_method_goes_on_after_its_budget(tmp_path):
    job = ageing(method={"name": "subset", "accuracy": 0.1})
    short = bss_hpc.run(job.replace(method={"max_calls": 9000}), tmp_path, progress=False)
    assert short.status == "budget" and short.calls <= 9000
    assert_rows(bss_hpc.run(job, tmp_path, progress=False), *exact()[:2])


@pytest.mark.long
@pytest.mark.parametrize("calls", ["history", "step"])
def test_new_evidence_and_a_longer_horizon_reuse_the_calls(tmp_path, calls):
    first = ageing(calls, values=[1, 2, 3] if calls == "step" else YEARS.tolist())
    old = bss_hpc.run(first, tmp_path, progress=False)
    result = bss_hpc.run(ageing(calls, GAUGE, {"evaluations": [str(tmp_path)]}), progress=False)
    assert result.reused_calls >= old.calls - 2  # A call may repeat another's inputs.
    assert_rows(result, *exact(is_gauged=True)[:2])
    if calls == "history":
        longer = ageing(values=[*range(1, 9)], method={"evaluations": [str(tmp_path)]})
        with pytest.raises(bss_hpc.JobError, match="history over other times"):
            bss_hpc.run(longer, progress=False)


@pytest.mark.long
@pytest.mark.parametrize("is_common", [True, False])
def test_a_solvers_noise_counts_once_or_at_every_time(is_common):
    """Noise of its own at each of the times makes failure 31% likelier than a common noise."""
    noise, years = 0.05, np.arange(1, 21)

    def model(a, year):
        rng = np.random.default_rng(np.array([a]).view(np.uint64))
        return {"y": a + 0.002 * year + noise * rng.normal(size=1 if is_common else len(years))}

    job = bss_hpc.Job(
        time={"name": "year", "values": years.tolist()},
        inputs={"a": NORMAL},
        simulator={"python": model},
        limits={"high": "y > 3.5"},
        method={"seed": 1, "max_calls": 100},
    )
    safe = norm.cdf((3.5 - NODES - 0.002 * years[:, None]) / noise)
    truths = 1 - (safe if is_common else np.cumprod(safe, axis=0)) @ MASSES
    rows = bss_hpc.run(job, progress=False).time["rows"]
    assert_within(rows[-1]["cumulative"] / truths[-1], 1, 0.03)
    for row, truth in zip(rows, truths, strict=True):
        assert_covers(row["cumulative"], row["cumulative_interval"], truth)


def small_job(calls="step", inputs=None, **tables):
    """Return a job over three years, whose output is the input `a` and a little ageing."""
    return bss_hpc.Job(
        time={"name": "year", "values": [1, 2, 3], "calls": calls},
        inputs={"a": NORMAL, "b": NORMAL} | (inputs or {}),
        simulator={"formula": "y = a + 0.1 * year"},
        limits={"high": "y > 3.5"},
        method={"seed": 1, "accuracy": 0.15},
        **tables,
    )


def test_calls_at_one_time_can_correlate_only_the_inputs_that_keep_their_values():
    assert small_job(correlation={"matrix": [[1, 0.6], [0.6, 1]]}).correlation.pairs
    yearly = {"b": NORMAL | {"count": "year"}}
    with pytest.raises(bss_hpc.JobError, match="b has a value for each time"):
        small_job(inputs=yearly, correlation={"pairs": [["a", "b[2]", 0.6]]})
    with pytest.raises(bss_hpc.JobError, match="b is a list"):
        small_job(inputs=yearly, correlation={"pairs": [["a", "b", 0.6]]})


def test_a_fit_to_few_data_draws_its_warning_under_evidence():
    fitted = {"a": {"distribution": "normal", "data": [0.3, -1.2, 0.9, 1.4, -0.6, -0.8]}}
    given = {"gauge": {"measured": "b", "value": 1, "std": 0.5}}
    result = bss_hpc.run(small_job("history", fitted, given=given), progress=False)
    assert result.predictive_estimate is None
    assert any("error of fitting a" in each for each in result.warnings)


def test_an_input_that_follows_the_cause_of_failure_has_its_direction_after_the_evidence():
    given = {"gauge": {"measured": "b", "value": 1, "std": 1}}
    job = small_job("history", given=given, correlation={"pairs": [["a", "b", 0.6]]})
    first, second = bss_hpc.run(job, progress=False).importance
    assert (first["input"], first["direction"], second["direction"]) == ("a", "high", "high")


def test_calls_at_one_time_are_not_taken_for_histories(tmp_path):
    (tmp_path / "calls.csv").write_text("a,b,year,y\n0.5,0.1,2,0.7\n")
    job = small_job("history").replace(method={"evaluations": [str(tmp_path / "calls.csv")]})
    with pytest.raises(bss_hpc.SimulatorError, match="one number in some calls and a list in"):
        bss_hpc.run(job, progress=False)


def test_monte_carlo_gives_the_probability_that_a_call_fails():
    def model(a, b):
        return {"y": np.where(b > 1, np.nan, a)}

    job = bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL},
        simulator={"python": model, "on_error": "skip", "vectorized": True, "arguments": "names"},
        limits={"high": "y > 2"},
        given={"seen": "a > 0"},
        method={"name": "monte-carlo", "max_calls": 4000, "seed": 1},
    )
    truth = norm.sf(1)
    found = bss_hpc.run(job, progress=False).failed_probability
    assert_within(found, truth, np.sqrt(truth * (1 - truth) / 4000))
