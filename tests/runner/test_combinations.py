"""Any two features of a job are refused together, or else give the closed form's answer."""

from dataclasses import replace
from itertools import combinations

import pytest

import bss_hpc
from bss_hpc.methods.life.sampled import UnderLife
from support.combinations import FEATURES, check, job_of

# A solver's noise is left out, since runs with it may rightly spend their budget.
PAIRS = list(combinations([name for name in FEATURES if name != "noise"], 2))
GROUPS = 10  # Each is one test, so that a part of the long tests makes only some of the runs.


@pytest.mark.long
@pytest.mark.parametrize("group", range(GROUPS))
def test_two_features_are_refused_or_right(group):
    jobs = {pair: job for pair in PAIRS[group::GROUPS] if (job := job_of(pair))}
    results = {pair: bss_hpc.run(job, seed=1, progress=False) for pair, job in jobs.items()}
    for pair, result in results.items():
        check(pair, result)
    assert sum(each.status != "converged" for each in results.values()) <= 1 < len(results)


@pytest.mark.parametrize("feature", ["history", "step", "given"])
def test_a_seed_under_time_or_evidence_needs_a_sampling_method(feature):
    job = job_of([feature, "seed", "importance"])
    with pytest.raises(bss_hpc.JobError, match=r"cannot follow \[time\] or \[given\]"):
        job.replace(method={"name": "bss"})


def test_a_sampling_method_weighs_the_evidence_of_a_simulator_with_a_seed():
    features = "given", "seed", "importance"
    result = bss_hpc.run(job_of(features), seed=1, progress=False)
    assert result.status == "converged"
    check(features, result)


def test_the_answer_of_a_method_that_ignores_the_evidence_is_withheld(monkeypatch):
    outcome = UnderLife.outcome
    monkeypatch.setattr(UnderLife, "outcome", lambda *own: replace(outcome(*own), life=None))
    with pytest.raises(bss_hpc.BssHpcError, match="has ignored"):
        bss_hpc.run(job_of(["given", "importance"]), seed=1, progress=False)


@pytest.mark.parametrize("max_calls", [2, 1300, 2500, 4000])
@pytest.mark.parametrize("feature", ["limit", "curve"])
@pytest.mark.parametrize("name", ["importance", "monte-carlo"])
def test_a_sampling_method_keeps_to_any_budget_that_it_accepts(name, feature, max_calls):
    job = job_of([name, feature]).replace(method={"max_calls": max_calls})
    try:
        result = bss_hpc.run(job, seed=1, progress=False)
    except bss_hpc.JobError as error:
        assert max_calls == 2 and "max_calls" in str(error)
    else:
        assert result.calls <= max_calls and result.status != "unreliable"
        check([name, feature], result)
