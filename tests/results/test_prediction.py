"""A finished run's surrogate, and the calls of one run as the start of the next."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import bss_hpc

JOB = bss_hpc.Job(
    inputs={
        "strength": {"distribution": "lognormal", "mean": 5e8, "cov": 0.1},
        "factor": {"distribution": "constant", "value": 2},
        "load": {"distribution": "gumbel", "mean": 1e8, "std": 1.5e7},
    },
    simulator={"formula": "strength - factor * load"},
    estimate={"side": "below", "threshold": 5e7},
    method={"accuracy": 0.2, "seed": 1},
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return bss_hpc.load_result(bss_hpc.run(JOB, tmp_path_factory.mktemp("run")).folder)


def test_predictions_are_in_the_users_units_and_sign(result):
    strength, load = np.array([4.0e8, 4.3e8, 4.6e8]), 1.8e8
    prediction = result.predict({"load": load, "strength": strength})
    assert prediction.output == pytest.approx(strength - 2 * load, abs=5e6)
    assert np.all((prediction.lower < prediction.output) & (prediction.output < prediction.upper))
    assert prediction.std == pytest.approx((prediction.upper - prediction.lower) / 3.92, rel=1e-3)
    assert result.predict([4.3e8, 2, load]).output == pytest.approx(prediction.output[1])


def test_named_columns_are_taken_by_name(result):
    frame = pd.DataFrame({"load": [1.8e8, 1.5e8], "note": ["a", "b"], "strength": [4e8, 4.3e8]})
    ordered = [[4e8, 2, 1.8e8], [4.3e8, 2, 1.5e8]]
    expected = result.predict(ordered).output
    rows = [namedtuple("Row", frame.columns)(*row) for row in frame.to_numpy()]
    records = frame.drop(columns="note").to_dict("records")
    for table in frame, frame.to_records(), rows, records, pd.DataFrame(ordered):
        assert result.predict(table).output == pytest.approx(expected)
    for row in frame.iloc[1], frame.to_records()[1], rows[1], pd.Series(ordered[1]):
        assert result.predict(row).output == pytest.approx(expected[1])


def test_the_stated_deviation_holds_the_errors(result):
    rng = np.random.default_rng(1)
    strength, load = rng.uniform(3.5e8, 6e8, 200), rng.uniform(0.8e8, 1.9e8, 200)
    prediction = result.predict({"load": load, "strength": strength})
    exact = strength - 2 * load
    assert np.mean((prediction.lower < exact) & (exact < prediction.upper)) > 0.9


def test_the_doubt_grows_away_from_the_calls(result):
    near, far = result.predict({"strength": [4.3e8, 2e9], "load": 1.8e8}).std
    assert far > 10 * near


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"strength": 4e8}, "'load'"),
        ({"strenght": 4e8, "load": 1e8}, "did you mean 'strength'"),
        ({"strength": -1, "load": 1e8}, "strength = -1.0"),
        ({"strength": 4e8, "load": 1e8, "factor": 3}, "constant"),
        (pd.DataFrame({"Load": [1e8], "factor": 2, "strength": 4e8}), "if 'Load' is it"),
        (pd.DataFrame([[1e8, 4e8, 2e8]], columns=["load", "strength", "load"]), "two columns"),
        (pd.DataFrame({"load": ["high"], "strength": 4e8}), "'load' are not all numbers"),
        ([[4e8, 1e8]], "a column for each"),
    ],
)
def test_points_that_the_run_cannot_speak_of_are_refused(result, inputs, cause):
    with pytest.raises(bss_hpc.JobError, match=cause):
        result.predict(inputs)


def test_a_sampling_method_has_nothing_to_predict_from():
    sampled = bss_hpc.run(JOB.replace(method={"name": "subset"}))
    with pytest.raises(bss_hpc.JobError, match="no surrogate"):
        sampled.predict({"strength": 4e8, "load": 1e8})


def test_reused_calls_reach_the_method_and_are_not_counted(result):
    again = bss_hpc.run(JOB.replace(method={"evaluations": [str(result.folder)], "seed": 2}))
    assert again.reused_calls == result.calls
    assert again.calls < result.calls
