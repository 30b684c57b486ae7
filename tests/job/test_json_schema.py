"""The JSON Schema takes the jobs that the loader takes, and refuses their misspellings."""

import copy
import json
import tomllib

import pytest
from jsonschema import Draft7Validator

import bss_hpc
from bss_hpc.job.job import TABLES
from tests.job.test_docs import ROOT, SNIPPETS
from tests.report.runs import command

FILES = [*ROOT.glob("jobs/**/*.toml"), *ROOT.glob("bss_hpc/examples/*/job.toml")]
FIRST = tomllib.loads(SNIPPETS[0])
JOBS = [tomllib.loads(path.read_text("utf-8")) for path in FILES]
JOBS += [FIRST | tomllib.loads(snippet) for snippet in SNIPPETS]
JOBS += [FIRST | {"slurm": {"tasks": 9, "time": "90m"}}]


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(command("schema")[1])
    return Draft7Validator(schema)


def keys_of(table, place=()):
    """Where each key stands that is ours, and not a name of the user's."""
    for key, value in table.items():
        if not place or place[-1] not in (
            "inputs",
            "derived",
            "limits",
            "outputs",
            "given",
            "vary",
        ):
            yield (*place, key)
        if isinstance(value, dict):
            yield from keys_of(value, (*place, key))


def test_every_job_of_the_repository_and_the_manual_is_valid(validator):
    assert len(FILES) > 10
    assert [error.message for job in JOBS for error in validator.iter_errors(job)] == []


def test_every_key_that_they_use_is_refused_when_misspelt(validator):
    places = {(place[0], place[-1]): (job, place) for job in JOBS for place in keys_of(job)}
    assert {table for table, _ in places} >= set(TABLES)
    for job, (*tables, key) in places.values():
        table = spoilt = copy.deepcopy(job)
        for name in tables:
            table = table[name]
        table[key + "x"] = table[key]
        assert not validator.is_valid(spoilt), (tables, key)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": {"name": "bsss"}},
        {"method": {"accuracy": 5}},
        {"method": {"batch": 0}},
        {"method": {"name": "subset", "criterion": "U"}},
        {"method": {"name": "bmp", "criterion": "J1"}},
        {"simulator": {"formula": "1", "timeout": 5}},
        {"simulator": {"on_error": "skip"}},
        {"estimate": {"side": "above", "threshold": [1, "high"]}},
        {"inputs": {"x": {"distribution": "normal", "mean": 0, "std": 1, "shape": 2}}},
        {"inputs": {"x": {"distribution": "nromal", "mean": 0, "std": 1}}},
    ],
    ids=str,
)
def test_a_wrong_value_is_refused_as_the_loader_refuses_it(validator, changes):
    assert not validator.is_valid(FIRST | changes)
    with pytest.raises(bss_hpc.JobError):
        bss_hpc.Job(**FIRST | changes)
