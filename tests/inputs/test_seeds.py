"""A seed: its numbers, and what a job may say of it."""

import numpy as np
import pytest
from scipy import stats

import bss_hpc
from bss_hpc.inputs.seeds import seeds_of
from support.random_loads import NORMAL, SEED
from tests.tolerances import CHANCE, assert_within

ESTIMATE = {"side": "above", "threshold": 3}


def job_of(inputs=None, **tables):
    return bss_hpc.Job(
        inputs={"a": NORMAL, "c": 1.0, "s": SEED} | (inputs or {}),
        **{"simulator": {"formula": "a + c + s / 2**31"}, "estimate": ESTIMATE} | tables,
    )


def test_points_that_differ_in_their_last_bits_get_independent_uniform_seeds():
    points = np.c_[np.zeros(20_000), 1 + np.arange(20_000) * 2.0**-52]
    seeds = seeds_of(points, 2)
    assert np.all((seeds % 1 == 0) & (seeds >= 1) & (seeds < 2**31))
    assert stats.kstest(seeds.ravel() / 2**31, "uniform").pvalue > CHANCE
    for first, second in (seeds.T, (seeds[1:, 0], seeds[:-1, 0])):
        assert_within(np.corrcoef(first, second)[0, 1], 0, len(first) ** -0.5)


def test_a_points_seed_depends_on_nothing_but_that_point():
    job = job_of(design={"vary": "c", "values": [1, 2]})
    points = np.random.default_rng(0).standard_normal((50, 3))
    seeds = job.space.to_physical(points)[:, 2]
    assert len(set(seeds)) == 50
    assert seeds.tolist() == [job.space.to_physical(each[None])[0, 2] for each in points]
    assert seeds.tolist() == job.at(2).space.to_physical(points[:, [0, 2]])[:, 2].tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": {"s": SEED | {"upper": 9}}}, "drawn anew for each call; remove 'upper'"),
        ({"correlation": {"pairs": [["a", "s", 0.5]]}}, "s is a seed, which has no correlation"),
        (
            {"inputs": {"a": NORMAL | {"copula": {"with": "s", "family": "frank", "tau": 0.3}}}},
            "a seed",
        ),
        ({"design": {"vary": "s", "values": [1, 2]}}, "s has no parameter"),
        ({"design": {"vary": "c", "range": [0, 2], "target": 0.01}}, "cannot search for a value"),
        ({"method": {"schedule": "eager"}}, "works in rounds"),
        ({"estimate": ESTIMATE | {"quantity": "tail-mean"}, "method": {"name": "bss"}}, "moving"),
        ({"inputs": {"a": 0.0}, "method": {"published": True}}, "nothing is left to learn"),
    ],
)
def test_what_cannot_go_with_a_seed_is_refused(changes, message):
    with pytest.raises(bss_hpc.JobError, match=message):
        job_of(**changes)
