"""Whole runs on outputs that are flat, jump, are noisy or hide a mode."""

import itertools

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.special import ndtr

import bss_hpc
from bss_hpc.core.event import Event
from bss_hpc.learning.checks.local_noise import LocalNoise
from bss_hpc.surrogate.output_kinds import is_kinked, only_signs_tell, plateau_sides
from support import problems
from support.direct import solve
from tests.tolerances import ERRORS, assert_covers, assert_right, assert_within, first_converged

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def slanted(points):
    return 0.6 * points[:, 0] + 0.8 * points[:, 1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most_calls"),
    [
        ("rough/plastic", 220),
        ("rough/snap-truss", 250),
        ("rough/rare-state", 100),
        ("rough/op-amp-folded", 400),
        ("rp77", 250),
    ],
)
def test_problems_that_fool_a_smooth_process(name, most_calls):
    """Each cap is two or three times the mean calls. The gate sees smaller losses."""
    problem = problems.standard(name)
    outcome, calls = solve(
        "bss",
        problem.function,
        dimension=problem.dimension,
        event=Event.of_output(space=problem.space),
        thresholds=(problem.threshold,),
        batch=4,
    )
    assert_right(outcome, problem.reference)
    assert calls <= most_calls


@pytest.mark.parametrize("method", ["bss", "bmp", "sequential"])
def test_a_plateau_that_ends_at_the_threshold(method):
    outcome, calls = solve(
        method, lambda x: np.maximum(slanted(x) - 3.5, 0), dimension=3, thresholds=(0.0,)
    )
    assert_right(outcome, ndtr(-3.5))
    assert calls < 160  # three times the usual number


def test_a_yes_or_no_output_and_what_is_predicted_of_it(tmp_path):
    job = bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL},
        simulator={"formula": "where(0.6 * a + 0.8 * b > 3.5, 1, 0)"},
        estimate={"side": "above", "threshold": 0.5},
    )
    result = bss_hpc.run(job, seed=1, progress=False)
    assert_right(result, ndtr(-3.5))
    assert result.predict([[0, 0], [2.7, 3.6]]).output == pytest.approx([0, 1], abs=0.3)


@pytest.mark.parametrize(
    ("noise", "spread"),
    [("include", np.hypot(1, 0.25)), pytest.param("remove", 1.0, marks=pytest.mark.long)],
)
def test_noise_is_found_and_counted_or_removed(noise, spread):
    """The two answers differ by a factor of 1.9, or over six of their errors."""
    rng = np.random.default_rng(1)

    def function(points):
        return slanted(points) + 0.25 * rng.standard_normal(len(points))

    settings = {"dimension": 2, "thresholds": (4.5,), "accuracy": 0.1, "noise": noise, "batch": 4}
    outcome = first_converged(lambda seed: solve("bss", function, seed=seed, **settings)[0])
    assert_right(outcome, ndtr(-4.5 / spread), accuracy=0.1)
    assert_within(outcome.noise["output"], 0.25, 0.25 / np.sqrt(1.5 * len(outcome.design)))


def test_a_jump_is_not_taken_for_noise():
    outcome, _ = solve(
        "bss", lambda x: x[:, 0] + 0.7 * (x[:, 1] > 0.5), dimension=2, thresholds=(4.0,)
    )
    assert_right(outcome, ndtr(0.5) * ndtr(-4) + ndtr(-0.5) * ndtr(-3.3))
    assert outcome.noise == {}


def test_inputs_that_are_all_discrete():
    def states(*weights):
        return {"distribution": "discrete", "values": [0, 1, 2], "weights": weights}

    job = bss_hpc.Job(
        inputs={"a": states(90, 9, 1), "b": states(95, 4.9, 0.1)},
        simulator={"formula": "a + b"},
        estimate={"side": "above", "threshold": 2.5},
    )
    result = bss_hpc.run(job, seed=1, progress=False)
    assert_right(result, 0.09 * 0.001 + 0.01 * 0.05)


@pytest.mark.parametrize("dimension", [3, 20])
def test_the_stated_power_is_the_share_of_missed_regions_that_hold_a_call(dimension):
    made = []

    def function(points):
        made.extend(points)
        return points[:, 0]

    outcome, _ = solve("bss", function, dimension=dimension, thresholds=(4.0,))
    normals = np.random.default_rng(7).standard_normal((20_000, dimension))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    index, safe = 4.514, np.array([point for point in made if point[0] < 4])  # Φ(−4) / 10
    met = (safe @ normals[index * normals[:, 0] < 4].T > index).any(axis=0)
    assert outcome.power > 0.93
    # The run counts about 1,000 regions, of which at most 7% are missed.
    assert met.mean() > outcome.power - ERRORS * np.sqrt(0.07 * 0.93 / 1000)


def test_a_run_whose_probes_are_not_made_gives_a_wide_interval():
    outcome, _ = solve(
        "bss",
        lambda x: np.maximum(x[:, 0] - 4, 50 * (x[:, 1:].sum(axis=1) / np.sqrt(7) - 4)),
        dimension=8,
        thresholds=(0.0,),
        max_calls=24,
    )
    assert outcome.status == "budget"
    assert_covers(outcome.estimate, outcome.interval, 2 * ndtr(-4))


def test_reach_holds_for_correlated_inputs():
    asked = []

    def model(x):
        asked.append(x.copy())
        return x[0] + x[1]

    job = bss_hpc.Job(
        inputs={"a": NORMAL, "b": NORMAL},
        correlation={"pairs": [["a", "b", 0.7]]},
        simulator={"python": model},
        estimate={"side": "above", "threshold": 4},
        method={"reach": 3},
    )
    bss_hpc.run(job, seed=1, progress=False)
    assert np.abs([x for x in asked if x.sum() < 3]).max() <= 3 + 1e-9


def test_calls_that_share_the_one_input_that_matters_are_no_plateau():
    points = np.random.default_rng(8).standard_normal((20, 3))
    assert plateau_sides(points, np.minimum(points[:, 0], 0.5), None).any()
    points[:, 0] = np.minimum(points[:, 0], 0.5)
    assert not plateau_sides(points, points[:, 0], None).any()


def test_only_a_gap_at_the_threshold_leaves_signs_alone():
    points = np.random.default_rng(9).standard_normal((60, 2))
    values = points[:, 0] + 5 * (points[:, 0] > 0.3)
    assert only_signs_tell(points, values, 2.0)
    assert not only_signs_tell(points, values, -0.5)


@pytest.mark.parametrize(
    ("size", "suspect"),
    [(75, LocalNoise.SUSPECT_ERROR), (15, np.inf)],
    ids=["at once", "at the end"],
)
def test_noise_in_one_regime_is_not_passed_over(size, suspect, monkeypatch):
    """A process can fit the noise so that no call looks suspect. The last check must see it."""
    monkeypatch.setattr(LocalNoise, "SUSPECT_ERROR", suspect)
    made, signs = [], itertools.cycle([1, -1])

    def noise(point):
        """It has the other sign in a repeated call, which so never agrees by chance."""
        earlier = [sign for other, sign in made if np.linalg.norm(point - other) < 0.01]
        made.append((point, -earlier[-1] if earlier else next(signs)))
        return size * made[-1][1] * (point[2] < -1.5)

    def function(x):
        return 100 * np.exp(x @ [0.2, -0.1, 0.08]) + [noise(point) for point in x]

    def is_noticed(seed):
        made.clear()
        settings = {"thresholds": (291.0,), "batch": 4, "seed": seed, "max_calls": 300}
        outcome, _ = solve("bss", function, dimension=3, **settings)
        return outcome.status != "converged" and "noisier for some inputs" in str(outcome.warnings)

    # The last check alone misses the small noise about once in ten runs.
    assert is_noticed(0) if size == 75 else sum(map(is_noticed, range(5))) >= 3


def test_noise_in_one_regime_is_measured_by_counting_failures():
    rng = np.random.default_rng(0)

    def function(x):
        return x[:, 0] + 2 * (x[:, 1] < -1) * rng.standard_normal(len(x))

    settings = {"thresholds": (3.0,), "batch": 4, "accuracy": 0.2, "max_calls": 3000}
    outcome, _ = solve("bss", function, dimension=2, **settings)
    assert_right(outcome, ndtr(1) * ndtr(-3) + ndtr(-1) * ndtr(-3 / np.sqrt(5)), 0.2)
    assert outcome.details["scatter_law"].startswith("not assumed")


def test_a_tail_curve_ends_at_the_plateau():
    outcome, _ = solve("bss", lambda x: np.maximum(x[:, 0] - 2, 0), dimension=2, thresholds=(2.0,))
    tail = outcome.tail
    assert tail.levels.min() >= 0
    assert_covers(tail.estimates, (tail.lower, tail.upper), ndtr(-2 - tail.levels))
    assert np.median(tail.upper / tail.lower) < 6


def test_calls_that_crowd_on_one_side_of_the_threshold_show_a_kink():
    gaps, errors = np.random.default_rng(0).standard_normal((2, 200, 150)) * [[[1]], [[0.5]]]
    kinked = np.where(gaps > 0, gaps / 5, gaps)
    assert np.mean([is_kinked(y, y + e) for y, e in zip(gaps, errors, strict=True)]) < 0.1
    assert np.mean([is_kinked(y, y + e) for y, e in zip(kinked, errors, strict=True)]) > 0.9


@pytest.mark.long
def test_a_slope_that_changes_at_the_threshold_does_not_bias_the_answer():
    """The surrogate rounds the kink off. A correction by size was then 20% too low."""

    def bowl(v, w):
        return 0.08 * v**2 + 0.3 * np.sin(1.5 * w)

    def function(x):
        s, v, w, _ = (x @ hadamard(4) / 2).T
        return np.minimum(margin := s + bowl(v, w) - 4.5, margin / 5)

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    truth = weights @ ndtr(bowl(nodes[:, None], nodes) - 4.5) @ weights / (2 * np.pi)
    outcome, _ = solve("bss", function, dimension=4, thresholds=(0.0,))
    assert_covers(outcome.estimate, outcome.interval, truth)


def test_a_failure_in_one_rare_state_is_found():
    """Nothing else leads there, since the state lies between other rare ones in standard space."""
    states = {"distribution": "discrete", "values": [*range(9)], "weights": [0.9992] + [1e-4] * 8}
    job = bss_hpc.Job(
        inputs={"a": NORMAL, "state": states},
        simulator={"formula": "a + 9 * (abs(state - 4) < 0.5)"},
        estimate={"side": "above", "threshold": 4},
        method={"max_calls": 60},
    )
    result = bss_hpc.run(job, seed=0, progress=False)
    assert result.interval[1] > 1e-4 and result.estimate > 2 * ndtr(-4)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))  # Other checks find it in about half of the runs.
def test_a_bend_that_only_typical_failures_meet_is_found(seed):
    """It is zero at the design point, and wherever the first calls and probes are likely to be."""

    def bend(radius):
        return 0.5 * np.exp(-(((radius - 2) / 1.2) ** 8))

    def function(x):
        is_near = np.exp(-(((x[:, 0] - 4) / 0.8) ** 8))
        return x[:, 0] + is_near * bend(np.linalg.norm(x[:, 1:], axis=1))

    outcome, _ = solve("bss", function, dimension=6, thresholds=(4.0,), max_calls=60, seed=seed)
    assert outcome.status != "converged" or outcome.estimate > 3 * ndtr(-4)
    assert outcome.interval[1] > 3 * ndtr(-4)  # The truth is about six times the plane's.


@pytest.mark.long
def test_a_common_event_in_separate_bands_is_right_with_every_seed():
    for seed in range(10, 20):
        assert_right(bss_hpc.run(problems.load("rp55"), seed=seed, progress=False), 0.56)
