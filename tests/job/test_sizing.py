"""The table [design], where it asks for the cheapest design."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bss_hpc import Job, JobError
from bss_hpc.core.sweep import CrossSection

NORMAL = {"distribution": "normal", "mean": 10, "std": 1}
DESIGN = {"vary": {"w": [1, 5], "h": [2, 6]}, "minimize": "w * h", "target": 1e-5}


def job_of(tables=None, **design):
    own = {
        "inputs": {"w": 2, "h": 3, "price": 7, "load": NORMAL, "fy": NORMAL},
        "simulator": {"formula": "stress = load / (w * h)"},
        "limits": {"yielding": "stress > fy", "other": "stress < -fy"},
        "design": {key: each for key, each in (DESIGN | design).items() if each is not None},
    }
    return Job(**own | (tables or {}))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"minimize": None}, "design.minimize: it is missing"),
        ({"target": None}, "design.target: it is missing"),
        ({"vary": "w"}, "it is a table of ranges"),
        ({"range": [1, 2]}, "give each variable its range in vary"),
        ({"vary": {"wid": [1, 2]}}, "is not in .inputs."),
        ({"vary": {"w": [1, 2, 3]}}, "write a catalogue as"),
        ({"vary": {"load": [1, 2]}}, "vary one of its parameters"),
        ({"vary": {"w": [1, 2], "load.std": [1, 2], "load.cov": [0.1, 0.2]}}, "varied twice"),
        ({"vary": {"w": [1, 2], "load.std": [-1, 2]}}, "at load.std = -1"),
        ({"vary": {"w": [1, 2], "price": [1, 2]}}, "nor the event uses price"),
        ({"minimize": "w * load"}, "load is uncertain"),
        ({"minimize": "w * stress"}, "stress is neither a design variable nor a constant"),
        ({"minimize": "w * load.mean"}, "load.mean is not in design.vary"),
        ({"minimize": "w > h"}, "it is a comparison"),
        ({"maximize": "w"}, "give its negative"),
        ({"vary": {"w": {"min": 1, "max": 2}}}, "must be a range"),
        ({"constraints": ["1 < w / h < 2"]}, "list each by itself"),
        ({"minimize": "price"}, "uses no design variable"),
        ({"minimize": "sqrt(w - 3)"}, "it has no value at w = "),
        ({"constraints": ["w + h"]}, "is not one comparison"),
        ({"constraints": ["w > 2 * h", "h > 3"]}, "within the ranges that keeps them all"),
        ({"target": {"yielding": 1e-3}}, "add one for other"),
        ({"target": {"yielding": 1e-3, "othr": 1e-3}}, "is not in .limits."),
        ({"target": {"yielding": 2, "other": 1e-3}}, "that of yielding"),
    ],
)
def test_a_mistake_is_named(design, message):
    with pytest.raises(JobError, match=message):
        job_of(**design)


def test_a_sampling_method_is_refused():
    with pytest.raises(JobError, match="subset cannot search for a design"):
        job_of({"method": {"name": "subset"}})


def test_the_table_survives_a_record_and_a_pickle():
    vary = {"w": {"values": [3, 1, 2]}, "fy": {"mean": [8, 12]}}
    job = job_of(vary=vary, minimize="price * w + fy.mean", constraints="w <= 2")
    assert job.to_data()["design"]["vary"] == {"w": {"values": [1, 2, 3]}, "fy.mean": [8, 12]}
    for again in (
        Job.from_data(json.loads(json.dumps(job.to_data()))),
        pickle.loads(pickle.dumps(job)),
    ):
        assert again.sizing == job.sizing
        assert again.sweep.sizing.evaluate(np.array([[3.0, -3.0]]))[0] == [7 * 3 + 8]
    assert "w" in job.space.whole_names
    assert job.at({"w": 3, "fy.mean": 9}).inputs["fy"]["mean"] == 9


def test_designs_are_found_within_a_narrow_rule():
    sizing = job_of(constraints=["w + h >= 6.999", "w + h <= 7"]).sweep.sizing
    sums = sizing.values(sizing.allowed).sum(axis=1)
    assert len(sums) > 100 and np.all((sums >= 6.999) & (sums <= 7))


def test_the_space_at_a_design_agrees_with_the_whole_one_and_with_the_job_there():
    vary = {"fy.mean": [8, 12], "h": [2, 6], "fy.std": [0.5, 2]}
    job = job_of({"correlation": {"pairs": [["load", "fy", 0.4]]}}, vary=vary, minimize="h")
    points, position = np.random.default_rng(0).standard_normal((5, 2)), (1.5, -3.0, 3.0)
    lifted = job.sweep.section_at(position, np.eye(5)).lift(points)
    values = job.space.to_physical(lifted)
    there = job.at({"fy.mean": 11, "h": 2, "fy.std": 2}).space.to_physical(points)
    np.testing.assert_allclose(values, np.c_[there, np.tile([11, 2], (5, 1))])
    np.testing.assert_allclose(job.space.to_standard(values), lifted, atol=1e-9)


@given(st.permutations(range(5)), st.integers(1, 4))
def test_lowering_undoes_lifting(order, count):
    axes, position = tuple(order[:count]), tuple(-1.0 - np.arange(count))
    section = CrossSection(axes, position, (position, position))
    points = np.arange(3.0 * (5 - count)).reshape(3, -1)
    lifted = section.lift(points)
    assert np.array_equal(section.lower(lifted), points) and np.all(lifted[:, axes] == position)
    assert section.holds(lifted).all()
