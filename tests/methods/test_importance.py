"""Importance sampling: its weights, its search for lost modes, and its checks."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import standard
from bss_hpc.core.estimates import Sample
from bss_hpc.core.intervals import effective_size
from bss_hpc.sampling import attempt
from bss_hpc.sampling.mixture import Mixture, blend, fit_mixture, tempered
from bss_hpc.sampling.weighing import thin
from tests.methods.tools import assert_near, first, probability, tail


def test_weights_are_the_ratio_of_the_densities():
    rng = np.random.default_rng(0)
    mixture = blend(
        *(fit_mixture(rng.normal(centre, 0.5, (200, 3)), np.ones(200), rng) for centre in (-2, 1)),
        0.3,
    )
    points = mixture.sample(50, rng)
    density = sum(
        share * stats.multivariate_normal(mean, factor @ factor.T).pdf(points)
        for share, mean, factor in zip(mixture.shares, mixture.means, mixture.factors, strict=True)
    )
    expected = stats.norm.logpdf(points).sum(axis=1) - np.log(density)
    assert mixture.log_weights(points) == pytest.approx(expected)


def test_thinning_keeps_sums_unbiased():
    rng = np.random.default_rng(0)
    weights = np.exp(2 * rng.standard_normal(200))
    sample = Sample(np.zeros((200, 1)), weights, weights.copy())
    thinned = [thin([sample], 20, rng) for _ in range(1000)]
    light = np.array([each.weights[each.outputs < 1].sum() for each in thinned])
    assert abs(light.mean() - weights[weights < 1].sum()) < 3.5 * light.std() / math.sqrt(1000)
    assert np.std([each.weights.sum() for each in thinned]) < weights.sum() / math.sqrt(19)


def test_tempering_only_flattens_weights_that_need_it():
    weights = np.exp(4 * np.random.default_rng(0).standard_normal(1000))
    assert 100 <= effective_size(tempered(weights, 100)) < 250
    assert np.array_equal(tempered(weights, 1), weights)


def hidden_mode(points):
    """The second mode is the larger, and walks hardly ever meet it."""
    return np.maximum(points[:, 0] - 5, 10 * (points[:, 1] - 4.7))


@pytest.mark.parametrize("dimension", [2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_survey_finds_a_mode_that_the_walks_lose(dimension, seed):
    outcome, _ = probability("importance", hidden_mode, 0.0, dimension, seed=seed)
    assert_near(outcome, tail(5) + tail(4.7))


def test_twenty_inputs_and_two_narrow_cones():
    problem = standard("watermark")
    outcome, calls = probability("importance", problem.function, problem.threshold, 20)
    assert_near(outcome, problem.reference)
    assert calls < 150_000


@pytest.mark.parametrize(
    ("mean", "deviation", "reason"), [(6.0, 0.1, "put its probability at"), (7.0, 1.0, "few draws")]
)
def test_a_mixture_that_misses_the_event_is_found_out(monkeypatch, mean, deviation, reason):
    misplaced = Mixture(np.ones(1), np.array([[mean]]), np.array([[[deviation]]]))
    monkeypatch.setattr(attempt.Attempt, "mixture", lambda self, rng: misplaced)
    outcome, _ = probability("importance", first, 2.0, 1, accuracy=2.0)
    assert outcome.status == "unreliable" and outcome.details["attempts"] == 3
    assert any(words in outcome.warnings[0] for words in (reason, "few draws"))
