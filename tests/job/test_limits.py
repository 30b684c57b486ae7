"""Named outputs, derived values, limits and events in a job file."""

import itertools
import json
import re

import numpy as np
import pytest

from bss_hpc.core.errors import JobError
from bss_hpc.core.gates import fold
from bss_hpc.job import Job, load_job
from tests.job.build import job_of
from tests.job.crane import crane


def test_the_job_knows_what_the_solver_sees_and_survives_storage(tmp_path):
    job = load_job(crane(tmp_path))
    assert set(job.build_simulator().seen) == {"load", "width"}
    assert (job.title, job.units) == ("Crane boom", {"load": "N", "tip": "mm", "sxx": "MPa"})
    stored = Job.from_data(json.loads(json.dumps(job.to_data())), tmp_path)
    assert (stored.to_data(), stored.event.graph.keys) == (job.to_data(), job.event.graph.keys)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("max(mises)", "max(misses)", 18, "did you mean 'mises'?"),
        ("> fy", "- fy", 18, "a limit is one comparison"),
        ("abs(tip) > 25", "-25 < tip < 25", 19, "a limit is one comparison"),
        ("abs(tip) > 25", "tip > 25 or tip < -25", 19, "give each its own line"),
        ("abs(tip)", "sxx[0]", 19, "counted from 1"),
        ("abs(tip)", "__import__(tip)", 19, "unknown function"),
        ("3 * sxy", "3 * sxz", 7, "unknown name 'sxz'"),
        ("3 * sxy", "3 * mises", 7, "in the cycle mises -> mises"),
        ('sxy**2)"', 'a)"\na = "b"\nb = "mises"', 7, "in the cycle mises -> a -> b -> mises"),
        ("[derived]", '[derived]\nload = "2"', 7, "the name of an input too"),
        ("[derived]", '[derived]\ntip = "2"', 7, "the name of an output too"),
        ("width * 200", "width * tip", 11, "boom.inp, line 3: 'area' is not an input"),
        ("load / 400", "laod / 400", 11, "boom.inp, line 1: 'laod' is not an input"),
        ("or sag", "or sgg", 21, "did you mean 'sag'?"),
        ("yielding or sag", "atleast(3, yielding, sag)", 21, "from 1 to its 2 limits"),
        ("yielding or sag", "(yielding or sag", 21, "expected"),
        ("[estimate]", "[estimate]\nthreshold = 3", 21, "[limits] ask for the probability"),
        ("[estimate]", '[estimate]\ntitle = "a"', 21, "belongs above the first table"),
        ("column = 3", "colum = 3", 16, "did you mean 'column'?"),
        ("column = 3", "column = 0", 16, "must be at least 1"),
        (", column = 3", "", 16, "a table needs the number of its column"),
        ("column = 3", "column = 3, key = 'a'", 16, "column and key; keep one"),
        ("column = 3", "column = 3, file = '../a'", 16, "inside the call's own folder"),
        ("'stresses', column = 3", "'(', column = 3", 16, "not a regular expression"),
        ('unit = "N"', "unit = 3", 3, "must be some text"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, old, new, line, message):
    with pytest.raises(JobError, match=f"line {line}: .*{re.escape(message)}"):
        load_job(crane(tmp_path, old, new))


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (None, lambda a, b, c: a or b or c),
        ("a or b and c", lambda a, b, c: a or (b and c)),
        ("(a OR b) AND c", lambda a, b, c: (a or b) and c),
        ("atleast(2, a, b, c)", lambda a, b, c: a + b + c >= 2),
        ("atleast(2, a, b or c)", lambda a, b, c: a and (b or c)),
    ],
)
def test_an_event_has_the_truth_table_of_its_words(event, truth):
    limits = {name: f"s > {k}" for k, name in enumerate("abc")}
    job = job_of(simulator={"formula": "s = x1"}, limits=limits, estimate={"event": event})
    cases = list(itertools.product([False, True], repeat=3))
    found = fold(job.event.gate, np.transpose(cases) - 0.5) > 0
    assert found.tolist() == [truth(*case) for case in cases]


@pytest.mark.parametrize(
    ("output", "message"), [(None, "last line must be the expression"), ("s", "reduce it")]
)
def test_a_threshold_needs_one_number(output, message):
    estimate = {"side": "above", "threshold": 1, "output": output}
    with pytest.raises(JobError, match=message):
        job_of(simulator={"formula": "s = [x1, x10]"}, estimate=estimate)
