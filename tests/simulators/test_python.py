import os
import subprocess
import sys
import time

import numpy as np
import pytest

from bss_hpc.core.errors import JobError
from tests.job.build import job_of
from tests.simulators.processes import is_running

POINTS = np.array([[1.0, 2.0], [-1.0, 3.0], [4.0, 5.0]])
# With a timeout, the model runs in a child process.
EITHER_WAY = pytest.mark.parametrize("timeout", [None, 60])


def build(model, folder=".", **keys):
    return job_of(simulator={"python": model, **keys}, folder=folder).build_simulator()


def evaluate(model, **keys):
    simulator = build(model, **keys)
    try:
        return simulator.evaluate(POINTS)
    finally:
        simulator.close()


def check_only_the_second_failed(evaluation, *texts):
    np.testing.assert_array_equal(evaluation.outputs["output"], [2, np.nan, 5])
    assert list(evaluation.failures) == [1]
    assert all(text in evaluation.failures[1].message for text in texts)


@EITHER_WAY
def test_a_file_beside_the_job_may_import_its_neighbours(tmp_path, timeout, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "beam_units.py").write_text("SCALE = 10")
    (tmp_path / "model.py").write_text(
        "import beam_units\ndef f(x): return beam_units.SCALE * x[0]"
    )
    assert evaluate("model.py:f", folder=tmp_path, timeout=timeout).outputs["output"].tolist() == [
        10,
        -10,
        40,
    ]


@EITHER_WAY
@pytest.mark.parametrize(
    ("fault", "text"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (sys.exit, "SystemExit"), (input, "EOFError")],
)
def test_an_exception_or_an_exit_is_a_failed_call_with_its_traceback(fault, text, timeout):
    def model(x):
        return x[1] if x[0] > 0 else fault()

    check_only_the_second_failed(evaluate(model, timeout=timeout), "Traceback", "in model", text)


@pytest.mark.parametrize("value", [None, "3", np.nan, np.inf, 1j, [1, 2], np.ma.masked])
def test_what_is_not_one_real_number_is_a_failed_call(value):
    check_only_the_second_failed(evaluate(lambda x: x[1] if x[0] > 0 else value), "the model")


def test_one_bad_row_of_a_vectorized_model_fails_alone():
    def model(x):
        assert np.all(x[:, 0] > 0)
        return x[:, 1]

    check_only_the_second_failed(evaluate(model, vectorized=True), "AssertionError")


def test_a_vectorized_model_of_the_wrong_shape_is_a_bad_job():
    with pytest.raises(JobError, match="must return 3 real numbers"):
        evaluate(lambda x: x[0], vectorized=True)


def test_the_timeout_ends_the_model_and_its_children(tmp_path):
    def model(x):
        if x[0] < 0:
            child = subprocess.Popen(["sleep", "100"], start_new_session=True)
            (tmp_path / "id").write_text(str(child.pid))
            time.sleep(100)
        return x[1]

    check_only_the_second_failed(evaluate(model, timeout=1), "timeout of 1 s")
    assert not is_running((tmp_path / "id").read_text())


def test_with_a_timeout_a_crash_is_a_failed_call():
    evaluation = evaluate(lambda x: x[1] if x[0] > 0 else os._exit(3), timeout=60)
    check_only_the_second_failed(evaluation, "exit code 3")


@pytest.mark.parametrize(("retries", "failed"), [(1, 3), (2, 0)])
def test_retries(retries, failed):
    seen = []

    def model(x):
        seen.append(x[0])
        return 1 / (seen.count(x[0]) == 3)

    assert len(evaluate(model, retries=retries).failures) == failed
    assert len(seen) == 3 * (retries + 1)


@EITHER_WAY
def test_a_model_can_neither_print_to_stdout_nor_change_the_points(capfd, timeout):
    def model(x):
        print("from Python")
        x[:] = os.write(1, b"from C")
        return 1

    evaluate(model, timeout=timeout)
    printed = capfd.readouterr()
    assert printed.out == "" and "from Python" in printed.err and "from C" in printed.err
    assert POINTS[0, 0] == 1


@EITHER_WAY
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def deflexion(x): pass", "did you mean 'deflexion'"),
        ("deflection = 1", "not a function"),
        ("\ndef deflection(", "line 2"),
        ("\nimport no_such_module", "line 2: ModuleNotFoundError"),
        ("raise SystemExit", "cannot import"),
    ],
)
def test_a_model_that_cannot_be_loaded_is_a_bad_job(tmp_path, code, message, timeout, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "model.py").write_text(code)
    with pytest.raises(JobError, match=f"simulator.python: .*{message}"):
        evaluate("model.py:deflection", folder=tmp_path, timeout=timeout)


def test_a_files_fingerprint_follows_its_code_and_its_neighbours(tmp_path):
    def fingerprint(model, helper):
        (tmp_path / "model.py").write_text(model)
        (tmp_path / "helper.py").write_text(helper)
        return build("model.py:f", tmp_path).fingerprint

    first = fingerprint("from helper import f", "f = min")
    assert fingerprint("from helper import f  # a comment", "f  =  min") == first
    assert fingerprint("from helper import f", "f = max") != first


def test_a_functions_fingerprint_follows_what_it_closes_over():
    def scaled(factor):
        return build(lambda x: factor * x[0]).fingerprint

    assert scaled(2) == scaled(2) != scaled(3)
