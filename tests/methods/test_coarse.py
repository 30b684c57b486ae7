"""A coarse model saves fine calls, and the answer is the fine model's whatever it says."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import special_ortho_group

import bss_hpc
from bss_hpc.gp.starts import plain_kernel
from bss_hpc.methods.coarse import routing
from bss_hpc.methods.coarse.routing import unmet_modes
from bss_hpc.surrogate.fitting import train
from bss_hpc.surrogate.stacking import StackedResponse, is_ratio_best
from support import coarse_pairs, plate, problems
from tests.job.build import NORMAL
from tests.tolerances import (
    assert_covers,
    assert_near,
    assert_right,
    assert_usually,
    assert_within,
    first_converged,
)
from tests.tools import require

FINE, COARSE = "10 + 0.8 * a + 0.6 * b", "10.4 + 0.7 * a + 0.6 * b + 0.01 * b**2"
TRUTH = ndtr(-4)
long = pytest.mark.long


def table_of(model):
    return {"formula" if isinstance(model, str) else "python": model}


def run(fine=FINE, coarse=COARSE, stated=None, seed=1, **tables):
    """Return the result of a job with two normal inputs and the threshold 14."""
    own = table_of(coarse) | {"cost": 0.02, "same_modes": True} | (stated or {})
    defaults = {
        "inputs": {"a": NORMAL, "b": NORMAL},
        "simulator": table_of(fine) | {"coarse": own},
        "estimate": {"side": "above", "threshold": 14},
    }
    return bss_hpc.run(bss_hpc.Job(**defaults | tables), seed=seed, progress=False)


def test_a_biased_model_saves_calls_and_its_own_answer_is_reported():
    result = run(coarse=f"0.4 + {FINE}")
    alone = run(simulator=table_of(FINE))
    assert_right(result, TRUTH)
    assert result.cost == result.calls + 0.02 * result.coarse_calls < alone.calls
    assert result.probed_by == "coarse" and "same_modes" in str(result)
    assert_within(np.log(result.coarse_estimate / ndtr(-3.6)), 0, 0.05)
    assert "coarse_calls" not in alone.to_dict()


def test_a_misleading_model_is_set_aside():
    result = run(coarse="10 - 0.8 * a + 0.6 * b")
    assert_right(result, TRUTH)
    assert result.probed_by == "fine" and "does not follow" in " ".join(result.warnings)


def test_without_same_modes_fine_probes_find_a_mode_that_the_coarse_model_lacks():
    result = run("10 + max(a, 4 + 6 * (b - 3.8))", "10.2 + a", {"same_modes": False})
    assert_right(result, 1 - ndtr(4) * ndtr(3.8))
    assert result.probed_by == "fine"


def test_a_coarse_call_that_nears_failure_in_a_mode_of_its_own_is_repeated_once():
    slopes = np.array([[1.0, 0], [0, 4]])  # The second mode rises steeply, and fails at 5.2.

    def modes(points):
        return points @ slopes + [0, 4 - 4 * 5.2]

    surrogate = SimpleNamespace(
        level=4.0,
        calls=np.array([[4.0, 0], [-4, 0]]),
        mean=lambda points: modes(points).max(axis=1)[None],
        gradient=lambda points, rows: slopes[modes(points).argmax(axis=1)],
    )
    coarse = np.array([[3.5, 2], [0, -5], [1, 4.8], [-1, 4.9], [0, 4.3]])
    found = unmet_modes(SimpleNamespace(sweep=None), surrogate, coarse)
    assert found.tolist() == [[-1, 4.9]]


@long
def test_a_mode_in_which_only_the_fine_model_fails_is_found_under_same_modes():
    rotation, inputs = special_ortho_group.rvs(5, random_state=5), {"x": NORMAL | {"count": 5}}

    def model(edge, offset):
        return lambda x: offset + max(x @ rotation[0], 4 + 4 * (x @ rotation[1] - edge))

    fine, coarse = model(3.8, 10), model(4.9, 10.2)
    result = first_converged(lambda seed: run(fine, coarse, seed=seed, inputs=inputs))
    assert_near(result, 1 - ndtr(4) * ndtr(3.8))


@long
@long
def test_an_early_disagreement_costs_only_a_few_fine_probes(monkeypatch):
    def calls_if_they_agree_after(count):
        monkeypatch.setattr(routing, "models_agree", lambda _, fine: len(fine.training) > count)
        fine = "10 + sum(x) / sqrt(8)"
        return run(fine, f"0.3 + {fine} + 0.02 * x[1]", inputs={"x": NORMAL | {"count": 8}}).calls

    at_once, soon, never = map(calls_if_they_agree_after, (0, 9, np.inf))
    assert soon - at_once < (never - at_once) / 2


def test_a_rounded_fine_output_fails_where_its_printed_value_does():
    result = run(lambda a, b: round(10 + 0.8 * a + 0.6 * b, 1), method={"accuracy": 0.03})
    assert_right(result, ndtr(-4.05), accuracy=0.03)


def test_a_failed_coarse_call_is_no_failure_of_the_structure():
    coarse = f"{COARSE} + 0 * sqrt(a + 2)"
    own = {"formula": coarse, "cost": 0.02, "same_modes": True}
    result = run(simulator={"formula": FINE, "on_error": "event", "coarse": own})
    assert_right(result, TRUTH)
    assert result.failed_calls == 0 < result.coarse_calls


def test_a_coarse_model_that_always_fails_is_named():
    with pytest.raises(bss_hpc.SimulatorError, match="A call of the coarse model failed"):
        run(coarse="sqrt(-1 - a**2)")
    result = run(coarse="sqrt(-1 - a**2)", stated={"cost": None})
    assert_right(result, TRUTH)
    assert "could not be measured" in " ".join(result.warnings)


def test_the_cost_is_measured_if_it_is_not_stated():
    def slow(a, b):
        time.sleep(0.02)
        return 10 + 0.8 * a + 0.6 * b

    result = run(slow, stated={"cost": None})
    assert_right(result, TRUTH)
    assert 0 < (result.cost - result.calls) / result.coarse_calls < 0.2
    assert "measured at" in str(result)


def test_a_model_that_costs_too_much_is_not_called():
    result = run(stated={"cost": 0.6})
    assert_right(result, TRUTH)
    assert result.coarse_calls == 0 and "cost more than it could save" in " ".join(result.warnings)


def test_the_budget_counts_fine_calls_only():
    result = run(method={"max_calls": 3})
    assert (result.status, result.calls) == ("budget", 3) and result.coarse_calls > 3


def test_the_lists_of_two_meshes_may_differ_in_length():
    def mesh(cells):
        shape = np.sin(np.pi * (np.arange(cells) + 0.5) / cells)
        return lambda a, b: {"stress": (10 + 0.8 * a + 0.6 * b) * shape}

    result = run(mesh(21), mesh(4), estimate=None, limits={"yielding": "max(stress) > 14"})
    assert_right(result, TRUTH)
    assert result.probed_by == "coarse"


@long
def test_several_thresholds_and_a_quantile():
    curve = run(estimate={"side": "above", "threshold": [12, 13, 14]}).curve
    for row in curve:
        assert_covers(row["estimate"], row["interval"], ndtr(10 - row["threshold"]))
    result = run(estimate={"side": "above", "quantity": "quantile", "probability": TRUTH})
    assert len(curve) == 3 and result.status == "converged"
    assert_covers(result.estimate, result.interval, 14)


@long
def test_a_design_meets_its_target_on_the_fine_model():
    inputs = {"a": NORMAL, "b": NORMAL, "w": 1}
    design = {"vary": "w", "range": [0, 3], "target": ndtr(-5.5)}
    result = run(f"{FINE} - w", f"{COARSE} - 0.9 * w", inputs=inputs, design=design)
    assert result.status == "converged"
    assert_covers(result.design["value"], result.design["interval"], 1.5)


@long
@pytest.mark.parametrize("calls", ["history", "step"])
def test_every_time_has_the_fine_models_probability(calls):
    years = {"name": "year", "values": [1, 2, 3, 4], "calls": calls}
    result = run(f"{FINE} + 0.2 * year", f"{COARSE} + 0.1 * year", time=years)
    assert result.status == "converged" and result.coarse_calls > result.calls
    for row in result.time["rows"]:
        error = np.log(row["cumulative_interval"][1] / row["cumulative"]) / 1.96
        assert abs(np.log(row["cumulative"] / ndtr(0.2 * row["value"] - 4))) < 4 * error


@long
def test_evidence_is_weighed_by_the_fine_model():
    coarse = {"formula": "capacity = 1.05 * model * fy * depth**1.8", "cost": 0.02}
    job = problems.load("life/proof-load").replace(simulator={"coarse": coarse})
    assert_near(bss_hpc.run(job, seed=1, progress=False), 1.965e-7)


@long
@pytest.mark.parametrize("name", ["oscillator-lag", "tapered-beam", "braced-column"])
def test_a_reference_problem(name):
    result = bss_hpc.run(problems.load(f"coarse/{name}"), seed=1, progress=False)
    assert_right(result, problems.COARSE[f"coarse/{name}"])


@long
def test_the_intervals_of_random_pairs_cover():
    pairs = [coarse_pairs.draw("biased", seed) for seed in range(8)]
    results = [bss_hpc.run(each.job, seed=1, progress=False) for each in pairs]
    for result, pair in zip(results, pairs, strict=True):
        assert_near(result, pair.reference)
    ends = np.transpose([each.interval for each in results])
    truths = np.array([each.reference for each in pairs])
    assert_usually((ends[0] <= truths) & (truths <= ends[1]))


@long
def test_the_plate_agrees_with_the_handbooks_and_with_quadrature():
    require("ccx")
    concentration = plate.by_fine_mesh()
    np.testing.assert_allclose(concentration(plate.RATIOS), plate.by_theory(plate.RATIOS), 0.01)
    result = bss_hpc.run(plate.PLATE, seed=1, progress=False)
    assert_right(result, plate.probability(concentration))
    assert result.probed_by == "coarse"


def test_the_ratio_or_the_difference_is_learnt_only_if_it_varies_little():
    coarse = np.linspace(1, 3, 7)
    assert is_ratio_best(coarse, 1.5 * coarse, True, None) is True
    assert is_ratio_best(coarse, coarse + 2, True, None) is False
    assert is_ratio_best(coarse, coarse[::-1], True, None) is None


@pytest.mark.parametrize(("count", "is_plain"), [(8, True), (30, False)])
def test_the_kernel_is_not_fitted_to_few_calls(count, is_plain):
    points = np.random.default_rng(1).standard_normal((count, 2))
    response = StackedResponse(key="output", base=(), is_ratio=False)
    train(response, points, np.sin(2 * points[:, 0]))
    response.straighten()
    scales = response.spec.kernel.length_scales
    assert np.array_equal(scales, plain_kernel(2).length_scales) == is_plain


def run_nearly_free(coarse, **method):
    """Return the result of a job with 60 inputs, whose index is 4."""
    own = {"formula": coarse, "cost": 1e-6, "same_modes": True}
    simulator = {"formula": "10 + sum(x) / sqrt(60)", "coarse": own}
    inputs = {"x": NORMAL | {"count": 60}}
    return run(inputs=inputs, simulator=simulator, method={"accuracy": 0.2, **method})


def test_a_nearly_free_model_of_many_inputs_is_sampled():
    result = run_nearly_free("10.4 + sum(x) / sqrt(60) + 0.05 * x[1]")
    assert_right(result, TRUTH, accuracy=0.2)
    assert result.details["free_model"] == "coarse" and result.coarse_calls > 10_000
    assert result.probed_by == "coarse" and result.coarse_estimate > 2 * TRUTH


@long
def test_a_surrogate_takes_over_from_a_useless_free_model():
    result = run_nearly_free("10 + x[1] - x[2]")
    assert_right(result, TRUTH, accuracy=0.2)
    assert result.probed_by == "fine" and "does not use" in " ".join(result.warnings)
