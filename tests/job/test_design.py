"""The table [design], and the inputs' space that spans its range."""

import pickle

import numpy as np
import pytest
from scipy import stats

from bss_hpc import Job, JobError, run
from bss_hpc.core.sweep import END
from tests.job.build import NORMAL, job_of

TABLES = {
    "inputs": {
        "load": {"distribution": "lognormal", "mean": 10, "cov": 0.2},
        "height": 3,
        "gap": {"distribution": "uniform", "lower": 0, "upper": 1, "count": 2},
        "fy": {"distribution": "normal", "mean": 20, "std": 2},
        "state": {"distribution": "discrete", "values": [0, 1]},
        "idle": 1,
    },
    "simulator": {"formula": "stress = load / height + sum(gap) + state"},
    "limits": {"yielding": "stress > fy"},
}
PAIR = {"pairs": [["load", "fy", 0.7]]}


def job(vary="height", span=(2, 5), target=1e-4, **tables):
    return Job(**TABLES | tables, design={"vary": vary, "range": span, "target": target})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": "heigth"}, "design.vary: 'heigth' is not in .inputs.; did you mean 'height'"),
        (
            {"vary": "load"},
            'load is uncertain; vary one of its parameters: "load.mean", "load.cov"',
        ),
        ({"vary": "load.sigma"}, "load does not state 'sigma'"),
        ({"vary": "height.mean"}, "height is a constant, which has no mean"),
        ({"vary": "state.values"}, "state is discrete"),
        ({"vary": "idle"}, "neither the simulator nor the event uses idle"),
        ({"vary": None}, "design.vary: it is missing"),
        ({"span": 3}, "design.range: must be two numbers"),
        ({"span": (3, 3)}, "its ends must differ"),
        ({"target": 5}, "design.target: must lie strictly between 0 and 1"),
        ({"span": (4, 5), "target": None}, "the job's own height, 3, which lies outside"),
        ({"vary": "fy.std", "span": (0, 3)}, "at fy.std = 0, std must be above 0"),
        ({"vary": "gap.lower", "span": (0, 2)}, r"at gap.lower = 1, lower \(1\) must be below"),
        ({"vary": "load.cov", "span": (0.1, 0.6), "correlation": PAIR}, 'kind = "spearman"'),
        ({"method": {"name": "subset"}}, "subset makes one run for each value"),
        ({"method": {"name": "sequential"}}, "use bss.* bmp"),
        ({"method": {"published": True}}, "no design to vary"),
        (
            {
                "limits": None,
                "estimate": {"side": "above", "threshold": [8, 9], "output": "stress"},
            },
            "takes one threshold",
        ),
        (
            {"limits": None, "estimate": {"quantity": "mean", "output": "stress"}},
            "is about a probability",
        ),
    ],
)
def test_a_design_that_cannot_work_is_refused_by_name(change, message):
    with pytest.raises(JobError, match=message):
        job(**change)


@pytest.mark.parametrize(
    ("vary", "value", "mean", "std"),
    [
        ("load.mean", 15, 15, 3),
        ("load.std", 4, 10, 4),
        ("fy.mean", 30, 30, 2),
        ("fy.cov", 0.2, 20, 4),
    ],
)
def test_the_other_parameter_stays_as_stated(vary, value, mean, std):
    space = job(vary, (value / 2, value)).space
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    points = np.tile(nodes[:, None], space.dimension)
    points[:, space.axis] = END
    values = space.to_physical(points)
    own = stats.rv_discrete(
        values=(values[:, space.names.index(space.owners[0])], weights / weights.sum())
    )
    assert (own.mean(), own.std()) == pytest.approx((mean, std), rel=1e-9)
    assert set(values[:, space.names.index(vary)]) == {value}


@pytest.mark.parametrize(
    ("vary", "span"),
    [("height", (2, 5)), ("height", (0.1, 50)), ("load.mean", (5, 20)), ("gap.upper", (0.5, 3))],
)
def test_each_position_is_the_job_at_that_value(vary, span):
    whole = pickle.loads(pickle.dumps(job(vary, span, correlation=PAIR)))
    space, rng = whole.space, np.random.default_rng(0)
    points = space.snap(rng.standard_normal((5, space.dimension)))
    points[:, space.axis] = -END, -1, 0, 2, END
    values = space.to_physical(points)
    np.testing.assert_allclose(space.to_standard(values), points, atol=1e-9)
    for point, row in zip(points, values, strict=True):
        plain = whole.at(row[space.names.index(vary)]).space
        expected = plain.to_physical(np.delete(point, space.axis)[None])[0]
        np.testing.assert_allclose(row[: len(expected)], expected, rtol=1e-12)
    assert values[[0, -1], space.names.index(vary)].tolist() == list(span)


@pytest.mark.parametrize(("vary", "is_seen"), [("height", 1), ("load.cov", 1), ("fy.mean", 0)])
def test_a_process_spans_the_position_only_if_the_simulator_sees_it(vary, is_seen):
    whole = job(vary, (0.1, 0.5))
    basis = whole.event.basis(whole.event.outputs.values())
    assert np.linalg.norm(basis[whole.space.axis]) == is_seen


def test_a_python_model_that_does_not_take_what_is_varied_runs_with_a_warning():
    job = job_of(
        inputs={"a": NORMAL, "b": NORMAL, "t": {"distribution": "constant", "value": 4}},
        simulator={"python": lambda a, b: a + b},
        design={"vary": "t", "range": [3, 5]},
        method={"accuracy": 0.2, "seed": 1},
    )
    result = run(job, progress=False)
    assert any("[design] varies t, but the model has no" in each for each in result.warnings)
    for point in result.design["curve"]:
        assert point["estimate"] == pytest.approx(stats.norm.sf(3 / np.sqrt(2)), rel=0.2)
