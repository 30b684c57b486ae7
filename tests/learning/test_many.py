"""Runs on many inputs."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import bss_hpc
from bss_hpc.sampling.mixture import Mixture, embedded
from bss_hpc.sampling.smc import Predictive, move
from support import families, problems
from support.direct import solve
from tests.tolerances import assert_covers, assert_right


def test_moves_in_many_inputs_keep_their_law():
    rng = np.random.default_rng(1)
    points = rng.standard_normal((4000, 30))
    points[:, 0] = -ndtri(ndtr(-2) * rng.random(4000))

    def field(x):
        return Predictive(x[:, :1].T, np.full((1, len(x)), 1e-9))

    moved, _, _ = move(points, field, 2.0, 0.5, 30, rng)
    assert moved[:, 0].mean() == pytest.approx(2.373, abs=4 * 0.34 / np.sqrt(4000))
    assert moved[:, 1:].var() == pytest.approx(1, abs=0.02)
    assert np.corrcoef(moved[:, 1], points[:, 1])[0, 1] < 0.5


def test_an_embedded_mixture_weighs_its_draws_rightly():
    basis = np.array([[0.6], [0.8], [0.0]])
    mixture = embedded(Mixture(np.ones(1), np.array([[3.0]]), np.ones((1, 1, 1))), basis, 1.2)
    points = mixture.sample(50_000, np.random.default_rng(2))
    terms = np.exp(mixture.log_weights(points)) * (points @ basis[:, 0] > 3)
    assert terms.mean() == pytest.approx(ndtr(-3), abs=4 * terms.std() / np.sqrt(len(terms)))


@pytest.mark.long
@pytest.mark.parametrize(("name", "most_calls"), [("rp54", 180), ("rp63", 240)])
def test_every_input_matters(name, most_calls):
    problem = problems.standard(name)
    settings = {"dimension": problem.dimension, "thresholds": (problem.threshold,)}
    outcome, calls = solve("bss", problem.function, **settings)
    assert_right(outcome, problem.reference)
    assert outcome.power > 0.93
    assert calls <= most_calls  # twice the mean


def test_a_mode_hidden_in_one_of_many_inputs_is_found():
    def function(x):
        return np.maximum(x[:, 1:].sum(axis=1) / np.sqrt(23) - 4, 8 * (x[:, 0] - 4))

    outcome, _ = solve("bss", function, dimension=24, thresholds=(0.0,))
    assert_right(outcome, 2 * ndtr(-4))


@pytest.mark.long
def test_a_far_failure_that_only_seems_to_lie_behind_the_known_mode_is_followed():
    drawn = families.draw("hidden", 1)
    settings = {"dimension": drawn.dimension, "thresholds": (drawn.threshold,), "seed": 1}
    assert_right(solve("bss", drawn.function, **settings)[0], drawn.reference)


def test_an_output_with_no_structure_is_given_up_early():
    waves = np.random.default_rng(3).standard_normal((40, 60)) / np.sqrt(40)
    outcome, calls = solve(
        "bss", lambda x: np.abs(x @ waves).max(axis=1), dimension=40, thresholds=(6.0,)
    )
    assert outcome.status == "unreliable" and calls < 300
    assert '"importance"' in outcome.warnings[0]


@pytest.mark.long
def test_a_quantile_and_two_limits():
    outcome, _ = solve(
        "bmp", lambda x: x.sum(axis=1) / 4, dimension=16, quantity="quantile", probability=1e-6
    )
    assert outcome.status == "converged"
    assert_covers(outcome.estimate, outcome.interval, -ndtri(1e-6))
    job = bss_hpc.Job(
        inputs={"z": {"distribution": "normal", "mean": 0, "std": 1, "count": 18}},
        simulator={"python": lambda x: {"a": sum(x[:9]) / 3, "b": np.exp(sum(x[9:]) / 9)}},
        limits={"low": "a < -4", "high": "b > 4"},
    )
    result = bss_hpc.run(job, seed=1, progress=False)
    assert_right(result, ndtr(-4) + ndtr(-3 * np.log(4)))


@pytest.mark.long
def test_no_member_of_a_long_series_is_lost():
    def members(mean, cov):
        return {"distribution": "lognormal", "mean": mean, "cov": cov, "count": 15}

    job = bss_hpc.Job(
        inputs={"strength": members(2.4, 0.1), "load": members(1, 0.15)},
        simulator={"python": lambda strength, load: {"use": load / strength}},
        limits={"yielding": "max(use) > 1"},
    )
    first, second = np.log1p([0.1**2, 0.15**2])
    index = (np.log(2.4) - first / 2 + second / 2) / np.sqrt(first + second)
    assert_right(bss_hpc.run(job, seed=1, progress=False), 15 * ndtr(-index))
