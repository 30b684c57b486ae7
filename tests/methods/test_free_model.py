"""A nearly free coarse model is sampled, and the answer is the fine model's whatever it gives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from bss_hpc.core.errors import JobError
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.climbs import CoarseTask, climb
from bss_hpc.methods.free_model.sampling import FreeModelSampling, is_nearly_free
from bss_hpc.methods.free_model.scales import Column, IndexScale
from bss_hpc.store.codec import decode, encode
from support import dynamics
from support.dynamics import PAIRS, TAIL, along, finish
from tests.tolerances import (
    assert_calibrated,
    assert_covers,
    assert_right,
    assert_unbiased,
    assert_usually,
    assert_within,
    first_converged,
)

ROUGH = 0.2  # an accuracy at which a run takes a fraction of a second


def restored(state):
    arrays = []
    tree = encode(state, arrays)
    return decode(tree, {str(place): each.copy("K") for place, each in enumerate(arrays)})


def test_runs_with_given_levels_are_unbiased():
    """Five chains are so few that a bias from choosing the levels would show."""

    def score(points):
        return points[:, 0]

    task = CoarseTask(dimension=2, guide=Column(0), top=3, chains=100, stream=(1, "test", 0, 0))
    plan = climb(task, score).plan
    tasks = (replace(task, chains=5, plan=plan, stream=(1, "test", 1, k)) for k in range(400))
    runs = [climb(each, score) for each in tasks]
    assert np.allclose([run.weights.sum() for run in runs], 1)
    assert_unbiased([run.weights @ (run.points[:, 0] > 3) for run in runs], ndtr(-3))


def test_a_skewed_residual_makes_failure_likelier_at_low_levels():
    rng, scale = np.random.default_rng(1), IndexScale(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    coarse, law = rng.uniform(3, 5, (20_000, 1)), stats.lognorm(0.4, scale=0.3)
    margins = coarse - 4.5 + law.rvs(coarse.shape, random_state=rng)
    score = Calibration.fit(coarse, margins, [scale]).scores(np.array([[3.5]]))[0, 0]
    assert_within(score, stats.norm.ppf(law.sf(1.0)), 0.06)  # A normal residual would give −5.


@pytest.mark.parametrize("name", ["biased", "bent", "two-sided", "coarse-fails"])
def test_the_answer_is_the_fine_models(name):
    outcome = first_converged(lambda seed: PAIRS[name].solve(seed=seed, accuracy=ROUGH)[0])
    assert_right(outcome, PAIRS[name].reference, ROUGH)
    assert outcome.power > 0.9 and (outcome.event.outputs > 4.5).all()
    assert np.array_equal(outcome.event.outputs, PAIRS[name].fine(outcome.event.points))


def test_the_coarse_models_own_probability_and_the_design_point_are_given():
    pair = replace(PAIRS["exact"], coarse=lambda x: along(x, 0) + 1)
    outcome, _ = pair.solve(accuracy=ROUGH)
    assert_right(outcome, TAIL, ROUGH)
    details = outcome.details
    assert_within(np.log(details["coarse_estimate"] / ndtr(-3.5)), 0, details["coarse_cov"] + 0.03)
    assert along(outcome.design_points[0].point[None], 0)[0] == pytest.approx(4.5)
    assert np.linalg.norm(outcome.design_points[0].point) == pytest.approx(4.5)


def test_limits_of_different_units_and_lengths_are_joined_by_a_gate():
    pair = PAIRS["mixed-gate"]
    outcome = first_converged(lambda seed: pair.solve(seed=seed, accuracy=ROUGH)[0])
    assert_right(outcome, pair.reference, ROUGH)
    own, failing = outcome.limits.own, outcome.limits.failing > 0
    assert_covers(own.estimates, (own.lower, own.upper), ndtr(-np.array([2.8, 3.0, 4.5])))
    assert ((failing[0] & failing[1]) | failing[2]).all()
    assert (outcome.limits.elements[0, failing[0]] == 5).all()


@pytest.mark.parametrize("name", ["useless", "reversed", "constant"])
def test_a_useless_model_is_found_out_early_and_the_calls_are_kept(name):
    method = PAIRS[name].method()
    state = finish(method, method.start())
    assert method.is_lost(state) and method.outcome(state).status == "unreliable"
    assert len(state.training) == method.workers.calls <= 60
    assert np.array_equal(state.training.targets[:, 0], PAIRS[name].fine(state.training.points))


@pytest.mark.parametrize("name", ["lacks-a-mode", "lacks-a-like-mode"])
def test_a_mode_that_the_coarse_model_lacks_is_found(name):
    outcomes = [PAIRS[name].solve(seed=seed, accuracy=ROUGH)[0] for seed in range(6)]
    assert_usually([each.status == "unreliable" for each in outcomes])


def test_same_modes_spares_the_probes_and_is_stated():
    outcome, _ = replace(PAIRS["exact"], same_modes=True).solve(accuracy=ROUGH)
    assert outcome.status == "converged" and outcome.power is None
    assert 0 < outcome.details["probe_calls"] < 10 and "same_modes" in outcome.warnings[0]


def test_failed_fine_calls_count_as_the_policy_says():
    pair = replace(PAIRS["exact"], fine=lambda x: np.where(along(x, 0) > 4.6, np.nan, along(x, 0)))
    assert_right(pair.solve(accuracy=ROUGH, on_failure="event")[0], TAIL, ROUGH)
    skipped, _ = pair.solve(accuracy=ROUGH, on_failure="skip")
    assert skipped.status == "unreliable" and skipped.interval[0] < TAIL < skipped.interval[1]


def test_a_restored_state_and_a_larger_budget_give_the_same_result():
    pair = PAIRS["exact"]
    whole, _ = pair.solve(accuracy=ROUGH, batch=4)
    short = pair.method(accuracy=ROUGH, batch=4, max_calls=70)
    state = finish(short, short.start())
    assert short.workers.calls == 70 and short.outcome(state).status == "budget"
    method = pair.method(accuracy=ROUGH, batch=4)
    method.workers.calls = 70
    while not method.finished(state := restored(state)):
        method.step(state)
    resumed = method.outcome(state)
    assert (resumed.estimate, resumed.interval) == (whole.estimate, whole.interval)

    finer = pair.method(accuracy=0.05, batch=4)
    assert not finer.finished(state)
    assert_right(finer.outcome(finish(finer, state)), TAIL, 0.05)


@pytest.mark.long
def test_a_more_expensive_coarse_model_is_called_less():
    cheap, costly = (PAIRS["exact"].solve(accuracy=0.05, cost=c)[1] for c in (1e-7, 1e-3))
    assert costly.coarse.calls < 0.7 * cheap.coarse.calls
    assert is_nearly_free(cheap.problem, 1e-5) and not is_nearly_free(cheap.problem, 1e-2)


def test_a_quantile_is_refused():
    problem = replace(PAIRS["exact"].problem(), quantity="quantile", thresholds=())
    with pytest.raises(JobError, match="one threshold"):
        FreeModelSampling(problem, None, None, 0.0, False)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tilted", "any-limit"])
def test_runs_are_unbiased_and_their_intervals_cover(name):
    outcomes = [PAIRS[name].solve(seed=seed)[0] for seed in range(40)]
    assert_usually([each.status == "converged" for each in outcomes])
    converged = [each for each in outcomes if each.status == "converged"]
    assert_calibrated(converged, PAIRS[name].reference)


@pytest.mark.long
def test_first_passage_with_a_linearised_model_takes_a_few_hundred_calls():
    runs = [dynamics.pair("shaken-linear").solve(seed=seed) for seed in range(4)]
    assert_right(first_converged(lambda seed: runs[seed][0]), dynamics.SHAKEN, 0.1)
    assert np.median([method.workers.calls for _, method in runs]) <= 500
