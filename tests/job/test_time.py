"""The tables [time] and [given] are read, kept and refused as the manual says."""

import numpy as np
import pytest

import bss_hpc
from tests.job.build import NORMAL, job_of

TIME = {"name": "year", "values": {"from": 0.5, "to": 2, "step": 0.5}}
FIELD = {"points": "year", "kernel": "gaussian", "length": 1.0}


def timed(calls="history", **tables):
    defaults = {
        "time": TIME | {"calls": calls},
        "inputs": {"a": NORMAL, "load": NORMAL | {"count": "year"}},
        "simulator": {"formula": "stress = a + load * year"},
        "limits": {"high": "stress > 9"},
        "estimate": None,
    }
    return job_of(**defaults | tables)


@pytest.mark.parametrize("calls", ["history", "step"])
@pytest.mark.parametrize(
    "load", [{"count": "year"}, {"field": FIELD}, {"count": "year", "mean": "year + a"}]
)
def test_both_kinds_of_call_give_the_same_histories(calls, load):
    stated = timed(calls, inputs={"a": NORMAL, "load": NORMAL | load})
    job = bss_hpc.Job.from_data(stated.to_data())
    assert job.to_data() == stated.to_data() and job.time.values == (0.5, 1, 1.5, 2)
    life, simulator = job.life, job.build_simulator()
    points = np.random.default_rng(0).standard_normal((5, life.space.dimension))
    values = job.space.to_physical(life.call_points(points))
    given = job.event.given_values(values)
    given[job.event.outputs["stress"]] = simulator.evaluate(values).outputs["stress"].T
    (margins,) = life.reader(points)(job.event.watched_values(given, len(values))).margins
    a, loads = (life.space.layout.read(life.space.to_physical(points), n) for n in ("a", "load"))
    assert pytest.approx(a[:, None] + loads * job.time.values - 9) == margins.T


def test_a_longer_horizon_lengthens_the_yearly_inputs():
    assert timed().replace(time={"values": [1, 2, 3, 4, 5]}).space.layout.lengths["load"] == 5


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"time": TIME | {"values": [1, 3, 2]}}, "later than the one before"),
        ({"time": TIME | {"values": {"from": 1, "to": 4, "step": 2}}}, "do not end at 4"),
        ({"time": {"name": "year"}}, "time.values: it is missing"),
        ({"time": TIME | {"name": "a"}}, "name of an input too"),
        ({"time": TIME | {"survived": 2}}, "before the last"),
        ({"time": TIME | {"target": 0.1, "hazard_target": 0.1}}, "not both"),
        ({"time": TIME | {"name": "day"}}, "the time is 'day'"),
        ({"given": {"seen": "stress[2] + 1"}}, "is a comparison"),
        ({"given": {"seen": {"measured": "stress[2]", "value": 1}}}, "std = 0.2"),
        ({"given": {"seen": {"measured": "a", "value": 1, "std": 0}}}, "above 0"),
        ({"given": {"seen": "strss[2] > 1"}}, "did you mean 'stress'"),
        ({"given": {"seen": {"likelihood": "0.5"}}}, "tells nothing"),
        ({"calls": "step", "given": {"seen": "stress > 1"}}, "is a list of 4"),
        ({"calls": "step", "limits": {"worn": "cumsum(stress) > 1"}}, "may join several times"),
        ({"calls": "step", "limits": {"worn": "max(load) > stress"}}, "may join several times"),
        (
            {"limits": {"x": "a > 3", "y": "stress > 3"}, "estimate": {"event": "x and y"}},
            "each limit is a failure by itself",
        ),
        ({"limits": None, "estimate": {"quantity": "mean"}}, "are about a probability"),
        ({"simulator": {"formula": "stress = a", "on_error": "event"}}, "tells neither"),
    ],
)
def test_a_mistake_is_named(tables, message):
    with pytest.raises(bss_hpc.JobError, match=message):
        timed(**tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"simulator": {"formula": "stress = a * [1, 2, 3]"}}, "not one for each of the 4 times"),
        ({"limits": {"high": "max(stress) > 9"}}, "makes one number of a history"),
        ({"limits": {"high": "stress[4] > 9"}}, "makes one number of a history"),
    ],
)
def test_a_limit_that_is_no_history_is_named_by_the_trial_call(tables, message):
    with pytest.raises(bss_hpc.SimulatorError, match=message):
        bss_hpc.check(timed(**tables))


def test_the_time_of_an_element_is_stated_if_it_is_not_its_number():
    assert "stress[2] is at year 1." in bss_hpc.check(timed(given={"seen": "stress[2] < 1"}))
