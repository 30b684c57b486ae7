import json
import os
import pickle
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bss_hpc.core.errors import BssHpcError, JobError
from bss_hpc.simulators.command import KEPT_LOG
from tests.job.build import job_of
from tests.simulators.processes import eventually, is_running
from tests.tools import require

POINT = np.array([1.5, -2.0])
# One child stays in the group, one leaves the session, and one ignores SIGTERM. Each gives its id.
TREE = """
sleep 100 & echo $! >> "$BSS_HPC_JOB_FOLDER/ids"
setsid sleep 100 & echo $! >> "$BSS_HPC_JOB_FOLDER/ids"
(trap '' TERM; exec sleep 100) & echo $! >> "$BSS_HPC_JOB_FOLDER/ids"
"""


@pytest.fixture
def home(tmp_path):
    folder = tmp_path / "a job's $folder"
    folder.mkdir()
    return folder


@pytest.fixture
def build(home):
    def build(command, **keys):
        return job_of(simulator={"command": command, **keys}, folder=home).build_simulator()

    return build


@pytest.fixture
def call(build, home):
    return lambda command, **keys: build(command, **keys).trial(POINT, home / "calls")


def tree(home):
    return (home / "ids").read_text().split() if (home / "ids").exists() else []


def test_templates_are_filled_and_files_are_copied(call, home):
    (home / "mesh").mkdir()
    (home / "mesh" / "nodes").write_text("{{x1}}\n")
    (home / "solve").write_text("#!/bin/sh\ngrep -c {x1} mesh/nodes && echo U {{x10}} end > out")
    (home / "solve").chmod(0o755)
    output = {"file": "out", "pattern": r"U (\S+)"}
    trial = call("./solve", templates=["solve"], files=["mesh"], output=output)
    assert (trial.outputs, trial.texts) == ({"output": -2}, {"output": "U -2.0"})
    assert list((home / "calls").iterdir()) == []


def test_a_failed_call_keeps_its_folder_and_shows_the_end_of_its_output(call):
    trial = call("seq 1000; printf '\\033[2Jdiverged' >&2; exit 7")
    assert trial.outputs == {}
    assert all(text in trial.failure.message for text in ("code 7", "1000", "?[2Jdiverged"))
    assert (Path(trial.failure.folder) / "call.inputs").read_text() == "x1 = 1.5\nx10 = -2.0\n"


def test_keep_folders_keeps_them_all(build, home):
    build("echo {{x1}}", keep_folders=True).evaluate(np.eye(2), home / "calls")
    assert sorted(path.read_text() for path in home.glob("calls/*/call.stdout")) == [
        "0.0\n",
        "1.0\n",
    ]


def test_a_solver_that_writes_nothing_fails_and_no_earlier_file_is_read(build, home):
    (home / "out").write_text("99")
    command = "if [ {{x1}} = 1.0 ]; then echo 5 > out; fi"
    evaluation = build(command, files=["out"], output={"file": "out"}).evaluate(
        np.eye(2), home / "c"
    )
    assert evaluation.outputs["output"][0] == 5 and np.isnan(evaluation.outputs["output"][1])
    assert "wrote no out" in evaluation.failures[1].message


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("true", "it is empty"),
        ("echo '********'", "'********' is not a number"),
        ("echo 1; kill -SEGV $$", "signal 11"),
        ("echo\u00a01", "no-break space"),
        ("no-such-solver", "not found"),
    ],
)
def test_failures_say_why(call, command, message):
    assert message in call(command).failure.message


def test_a_file_that_was_not_listed_is_pointed_out(call, home):
    (home / "solve.sh").write_text("echo 1")
    assert "solve.sh is beside the job" in call("sh solve.sh").failure.message


@pytest.mark.parametrize(("retries", "kept"), [(1, 1), (2, 0), (5, 0)])
def test_retries_start_from_a_fresh_folder(call, home, retries, kept):
    command = 'test ! -e mark && touch mark && cd "$BSS_HPC_JOB_FOLDER" && echo >> n && '
    trial = call(command + "test $(wc -l < n) = 3 && echo 4", retries=retries)
    assert (trial.outputs == {"output": 4}) == (not kept)
    assert len((home / "n").read_text()) == min(retries + 1, 3)
    assert len(list((home / "calls").iterdir())) == kept


def test_a_timeout_is_retried(call):
    command = 'mkdir "$BSS_HPC_JOB_FOLDER/once" && sleep 100; echo 4'
    assert call(command, timeout=1, retries=1).outputs["output"] == 4


def test_stop_makes_no_call_after_a_failure(build, home):
    evaluation = build("false").evaluate(np.eye(2), home / "calls", stop=True)
    assert list(evaluation.failures) == [0] and len(list((home / "calls").iterdir())) == 1


def test_the_timeout_ends_the_whole_tree(call, home):
    assert "timeout of 1 s" in call(TREE + "wait", timeout="1s").failure.message
    assert len(tree(home)) == 3 and not any(map(is_running, tree(home)))


def test_what_a_finished_solver_leaves_is_ended(call, home):
    assert call(TREE + "echo 2").outputs["output"] == 2
    assert len(tree(home)) == 3 and not any(map(is_running, tree(home)))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_no_solver_outlives_its_worker(build, home, number):
    (home / "simulator").write_bytes(pickle.dumps(build(TREE + "wait")))
    script = (
        "import pickle, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "pickle.load(open('simulator', 'rb')).trial([0, 0])"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=home) as worker:
        started = eventually(lambda: len(tree(home)) == 3)
        worker.send_signal(number)
    assert started and eventually(lambda: not any(map(is_running, tree(home))))


def test_no_solver_outlives_a_guard_that_is_ended_while_it_starts_one(home):
    script = """
import signal, subprocess, time
from bss_hpc.simulators import guard

def start_and_be_ended(*arguments, start=subprocess.Popen, **options):
    start(*arguments, **options)
    while open("ids").read().count("\\n") < 3:
        time.sleep(0.01)
    signal.raise_signal(signal.SIGTERM)

subprocess.Popen = start_and_be_ended
guard.main()
"""
    (home / "ids").touch()
    (home / "call").mkdir()
    request = {
        "command": TREE + "wait",
        "folder": str(home / "call"),
        "timeout": None,
        "environment": {**os.environ, "BSS_HPC_JOB_FOLDER": str(home)},
    }
    subprocess.run([sys.executable, "-c", script], cwd=home, input=json.dumps(request), text=True)
    assert len(tree(home)) == 3
    assert not any(map(is_running, tree(home)))


def test_stdin_is_the_null_device(call):
    assert (
        call('test "$(readlink /proc/self/fd/0)" = /dev/null && cat && echo 3').outputs["output"]
        == 3
    )


def test_a_flood_of_output_costs_no_memory_and_little_of_it_is_kept(call):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # A hole in the file stands for the flood: it reads the same, and fills no disk.
    flood = "test -f /dev/stdout && truncate -s 1G /dev/stdout && printf '\\n6\\n' >> /dev/stdout"
    assert call(flood).outputs["output"] == 6
    failure = call(flood + "; false").failure
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 100_000
    assert (Path(failure.folder) / "call.stdout").stat().st_size < 2 * KEPT_LOG


def test_a_solver_started_by_mpiexec_runs_inside_an_mpi_rank(build, home, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    require("mpiexec")
    (home / "solver.py").write_text("from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='\\n')")
    simulator = build("mpiexec -n 3 python -E solver.py", files=["solver.py"], timeout=60)
    (home / "simulator").write_bytes(pickle.dumps(simulator))
    script = (
        "from mpi4py import MPI; import pickle\n"
        "if MPI.COMM_WORLD.rank: print(pickle.load(open('simulator', 'rb')).trial([0, 0]))"
    )
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    assert "'output': 3.0" in subprocess.check_output(command, cwd=home, text=True, timeout=100)


def test_the_launchers_variables_are_hidden(call, monkeypatch):
    for name in "PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_NTASKS", "SLURM_JOB_ID", "LICENCE":
        monkeypatch.setenv(name, "1")
    assert (
        call("echo $PMI_RANK$OMPI_COMM_WORLD_RANK$SLURM_NTASKS$SLURM_JOB_ID$LICENCE").outputs[
            "output"
        ]
        == 11
    )


def test_a_folder_that_cannot_be_made_is_no_failed_call(call, home):
    (home / "calls").touch()
    with pytest.raises(BssHpcError, match="cannot work in a call's folder"):
        call("echo 1")


def test_the_fingerprint_follows_the_files_and_not_the_limits(build, home):
    (home / "mesh").write_text("1")
    first = build("cat mesh", files=["mesh"]).fingerprint
    assert build("cat mesh", files=["mesh"], timeout=5, retries=1).fingerprint == first
    (home / "mesh").write_text("2")
    assert build("cat mesh", files=["mesh"]).fingerprint != first


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"templates": ["dek.inp"]}, "did you mean 'deck.inp'"),
        ({"templates": ["deck.inp"]}, "no input appears"),
        ({"templates": ["deck.inp"], "files": ["deck.inp"]}, "copied twice"),
        ({"files": ["."]}, "holds the job itself"),
        ({"output": {"file": "../out"}}, "inside the call's own folder"),
        ({"output": {"pattern": "(a)(b)"}}, "2 groups"),
        ({"output": {"pattern": "(a"}}, "not a regular expression"),
        ({"timeout": "soon"}, '"10m"'),
        ({"vectorized": True}, "only python uses it"),
        ({"formula": "x1"}, "exactly one"),
    ],
)
def test_bad_keys(build, home, keys, message):
    (home / "deck.inp").write_text("{x1}")
    with pytest.raises(JobError, match=message):
        build("true", **keys)


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("key", ["files", "templates"])
@pytest.mark.parametrize(
    ("command", "first"),
    [
        *((command, b"") for command in ("./drv", "sh -e drv", "true && . ./drv", 'bash "drv"')),
        ("env ./drv", b"#!/bin/sh\r\n"),
    ],
)
def test_a_script_from_windows_runs(call, home, command, first, key, mark):
    saved = mark + first + b"set -e\r\nif true; then\r\n  echo 2.5 # {{x1}}\r\nfi\r\n"
    (home / "drv").write_bytes(saved)
    assert call(command, **{key: ["drv"]}).outputs["output"] == 2.5
    assert (home / "drv").read_bytes() == saved and not os.access(home / "drv", os.X_OK)


def test_a_script_in_a_folder_runs_and_a_deck_keeps_its_line_ends(call, home):
    (home / "bin").mkdir()
    (home / "bin" / "count").write_bytes(b"#!/bin/sh\r\nwc -c < $1\r\n")
    (home / "deck").write_bytes(b"1\r\n2\r\n")
    assert call("bin/count ./deck", files=["bin", "deck"]).outputs["output"] == 6


def test_the_line_ends_of_a_script_that_is_not_copied_are_named(call, home):
    (home / "drv").write_bytes(b"if true; then\r\necho 1\r\nfi\r\n")
    assert "drv has Windows line ends" in call('sh "$BSS_HPC_JOB_FOLDER"/drv').failure.message


def test_a_failure_names_the_format_of_an_input_that_is_always_whole(home):
    def trial(command):
        inputs = {"x": {"distribution": "normal", "mean": 3, "std": 1}, "n": 12, "c": 0.5}
        job = job_of(inputs=inputs, simulator={"command": command}, folder=home)
        return job.build_simulator().trial(np.array([3, 12, 0.5]), home)

    message = trial("expr {{n}} + 1 # {{x}} {{c}}").failure.message
    assert "12.0: if the solver needs 12, write {{n:d}}" in message and message.count(":d}}") == 1
    assert trial("expr {{n:d}} + 1").outputs["output"] == 13


def test_only_the_format_of_spice_changes_a_fingerprint(build):
    plain, stated, spice = (
        build("echo 2k", output=keys) for keys in ({}, {"format": "plain"}, {"format": "SPICE"})
    )
    assert plain.fingerprint == stated.fingerprint != spice.fingerprint
    assert plain.fingerprint.startswith("b043caba26e52521")  # as in run folders that exist
    assert spice.trial(POINT).outputs["output"] == 2000
