"""The table [simulator.coarse] is read, kept and refused as the manual says."""

import pytest
import tomli_w

import bss_hpc
from tests.job.build import NORMAL, job_of
from tests.report.runs import command

INPUTS = {"a": NORMAL, "cells": 64}
FINE = {"formula": "a + 1 / cells"}
COARSE = {"inputs": {"cells": 4}, "cost": 0.02}


def with_coarse(coarse=COARSE, fine=FINE, **tables):
    return job_of(**{"inputs": INPUTS, "simulator": fine | {"coarse": coarse}} | tables)


def test_it_takes_the_keys_that_it_does_not_state_and_survives_a_round_trip():
    stated = with_coarse(COARSE | {"timeout": 5}, {"command": "echo {{a}}", "retries": 2})
    job = bss_hpc.Job.from_data(stated.to_data())
    own = job.coarse.simulator
    assert (own.command, own.retries, own.timeout) == ("echo {{a}}", 2, 5)
    assert job.simulator.timeout is None and job.to_data() == stated.to_data()
    assert (job.coarse.inputs, job.coarse.cost, job.coarse.same_modes) == (
        {"cells": 4},
        0.02,
        False,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coarse": {"cost": 0.1}}, "say how it differs"),
        ({"coarse": COARSE | {"cost": 20}}, "between 0 and 1"),
        ({"coarse": COARSE | {"same_mode": True}}, "same_modes"),
        ({"coarse": COARSE | {"on_error": "skip"}}, "only the fine model's counts"),
        ({"coarse": {"inputs": {"cell": 4}}}, "cell is no constant.*cells"),
        ({"coarse": {"inputs": {"a": 4}}}, "a is no constant"),
        ({"coarse": {"formula": "a + b"}}, r"simulator\.coarse\.formula"),
        ({"coarse": {"external": True}}, "only if the fine model is"),
        ({"coarse": {"formula": "a"}, "fine": {"external": True}}, "cannot be timed"),
        ({"method": {"name": "subset"}}, "subset has no use for a coarse model"),
        ({"method": {"schedule": "eager"}}, "works in rounds"),
        ({"method": {"published": True}}, "no published algorithm"),
        ({"inputs": INPUTS | {"motion": {"distribution": "seed"}}}, "beside the seed motion"),
        ({"design": {"vary": "cells", "range": [8, 99]}}, "cells is varied"),
        (
            {
                "coarse": {"formula": "sag = a"},
                "fine": {"formula": "stress = a"},
                "limits": {"yielding": "stress > 3"},
                "estimate": None,
            },
            "must give the output stress",
        ),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(bss_hpc.JobError, match=message):
        with_coarse(**arguments)


def test_check_calls_both_models_and_does_not_suggest_the_eager_schedule(tmp_path):
    tables = {"inputs": INPUTS, "estimate": {"side": "above", "threshold": 3}}
    path = tmp_path / "job.toml"
    path.write_text(tomli_w.dumps(tables | {"simulator": FINE | {"coarse": COARSE}}))
    code, out, errors = command("check", path)
    assert code == 0, errors
    assert ["output", "0.015625", "0.25"] in [line.split() for line in out.split("\n")]
    assert "eager" not in out
