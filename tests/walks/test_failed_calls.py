"""`on_failure = "event"` and `"skip"`: the failed region is measured, and widens the interval."""

import math

import numpy as np
import pytest
from scipy import special

from tests.direct import solve
from tests.walks.tools import SAMPLING, SEARCHING, assert_near, probability, tail


def failing(column, limit):
    return lambda points: np.where(points[:, column] > limit, np.nan, points[:, 0])


@pytest.mark.parametrize("name", SAMPLING)
@pytest.mark.parametrize("policy", ["event", "skip"])
@pytest.mark.parametrize(("column", "limit"), [(1, 2.5), (0, 3.7)])
def test_the_interval_holds_whatever_failed_calls_hide(name, policy, column, limit):
    outcome, _ = probability(name, failing(column, limit), 3.0, on_failure=policy)
    failed = tail(limit)
    least = tail(3.0) * (1 - failed) if column else tail(3.0) - failed
    slack = math.exp(1.5 * outcome.cov)  # the interval is at 95%, the test at 3.5 errors
    assert outcome.interval[0] / slack <= least < least + failed <= outcome.interval[1] * slack
    assert outcome.failed_probability == pytest.approx(failed, rel=0.6)
    expected = least + failed if policy == "event" else least / (1 - failed)
    assert abs(math.log(outcome.estimate / expected)) < 3.5 * outcome.cov
    swamped = policy == "skip" and failed > least
    assert outcome.status == ("unreliable" if swamped else "converged")
    assert "Calls fail" in outcome.warnings[-1]


@pytest.mark.parametrize("name", SEARCHING)
def test_an_event_wholly_behind_skipped_calls_is_only_bounded(name):
    outcome, _ = probability(name, failing(0, 3.0), 4.0, on_failure="skip")
    assert outcome.status == "unreliable" and outcome.interval[1] > tail(4.0)


def test_a_failed_region_off_the_way_is_still_bounded():
    outcome, _ = probability("importance", failing(1, 5.0), 4.0, on_failure="skip")
    assert_near(outcome, tail(4.0))
    assert tail(5.0) / 30 < outcome.failed_probability < 30 * tail(5.0)


@pytest.mark.parametrize("name", SAMPLING)
@pytest.mark.parametrize("policy", ["event", "skip"])
def test_nothing_but_failed_calls_is_unreliable(name, policy):
    outcome, _ = probability(name, failing(0, -np.inf), 3.0, on_failure=policy)
    assert outcome.status == "unreliable" and outcome.warnings[0] == "Every call failed."


@pytest.mark.parametrize("name", ["moving-particles", "monte-carlo"])
@pytest.mark.parametrize("policy", ["event", "skip"])
def test_a_quantile_allows_for_failed_calls(name, policy):
    question = {"dimension": 2, "quantity": "quantile", "probability": 0.01, "on_failure": policy}
    outcome, _ = solve(name, failing(1, 2.8), **question)
    assert outcome.interval[0] - 0.03 < -special.ndtri(0.01)
    assert outcome.interval[1] + 0.03 > -special.ndtri(0.01 - tail(2.8))
    outcome, _ = solve(name, failing(1, 1.5), **question)
    assert outcome.status != "converged" and outcome.interval[1] == math.inf


@pytest.mark.parametrize("name", ["moving-particles", "monte-carlo"])
def test_a_mean_skips_failed_calls(name):
    def mean(limit):
        question = {"dimension": 2, "quantity": "mean", "on_failure": "skip"}
        return solve(name, lambda points: 3 + failing(1, limit)(points), **question)[0]

    assert_near(mean(3.5), 3.0)
    outcome = mean(0.5)
    assert outcome.status == "unreliable" and outcome.interval[0] < 3 < outcome.interval[1]
    assert outcome.failed_probability == pytest.approx(tail(0.5), rel=0.3)
