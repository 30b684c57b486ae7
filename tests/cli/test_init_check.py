"""`init` and `check`."""

import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest
from scipy import stats

import bss_hpc
from bss_hpc.cli.init import EXAMPLES, NAMES
from bss_hpc.report.forecast import forecast
from support import problems
from tests.report import runs
from tests.report.runs import command
from tests.tools import require

ROOT = Path(__file__).parents[2]
JOB = """
[inputs]
load = { distribution = "gumbel", mean = 100, std = 12 }
span = 3
[simulator]
%s
[estimate]
side = "above"
threshold = 500
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "path", [*sys.path])


def check(simulator='formula = "load * span"', more="", job=JOB):
    Path("job.toml").write_text(job % simulator + more)
    return command("check", "job.toml")


@pytest.mark.parametrize("name", NAMES)
def test_each_example_passes_check(name):
    require(
        *{
            "calculix": ["ccx"],
            "corrosion": ["ccx"],
            "ngspice": ["ngspice"],
            "op-amp": ["ngspice"],
        }.get(name, [])
    )
    if name == "opensees":
        pytest.importorskip("openseespy.opensees")
    assert command("init", name.upper(), "-o", "my study")[1].endswith("'my study/job.toml'\n")
    code, out, _ = command("check", "my study/job.toml")
    assert (code, "Trial call" in out, "already" in out) == (0, True, False)


def test_the_commented_settings_are_valid():
    command("init")
    text = re.sub(r'(?s)formula = """.*?"""', "", Path("job.toml").read_text())
    text = re.sub(r"(?m)^# (\[\w+\]|\w+ += )", r"\1", text)
    Path("job.toml").write_text(text.replace('"first", "second"', '"force", "strength"'))
    Path("model.inp").write_text("{{force}}")
    Path("mesh.inp").touch()
    job = bss_hpc.load_job("job.toml")
    assert (job.simulator.timeout, job.method.batch, job.slurm.tasks) == (600, 4, 5)
    assert job.correlation.pairs == (("force", "strength", 0.3),)


def test_init_overwrites_nothing():
    Path("beam.inp").write_text("mine")
    code, _, errors = command("init", "calculix")
    assert (code, "beam.inp is there already" in errors) == (2, True)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert "did you mean 'calculix'?" in command("init", "calculux")[2]
    assert command("init", "-o", "beam.inp/x")[0] == 1


@pytest.mark.long
def test_a_wheel_holds_the_examples_and_the_page(tmp_path):
    source = tmp_path / "source"
    for name in "bss_hpc", "jobs":
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=ignore)
    for name in "setup.cfg", "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--quiet", source]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("site")
    shutil.rmtree(source)
    data = [path for path in (ROOT / "bss_hpc").rglob("*.*") if path.suffix != ".pyc"]
    assert [path for path in data if not ("site" / path.relative_to(ROOT)).is_file()] == []
    subprocess.run([sys.executable, "-m", "bss_hpc", "init", "calculix"], cwd="site", check=True)
    assert Path("site/beam.inp").read_bytes() == (ROOT / "jobs/calculix/beam.inp").read_bytes()
    assert {path.name for path in EXAMPLES.iterdir() if path.is_dir()} == set(NAMES)


def test_check_shows_the_ranges_and_the_text_of_one_call(tmp_path):
    script = f"echo x >> {tmp_path}/calls; echo 'Peak stress  1.5D+02 at {{{{load}}}}'"
    code, out, _ = check(f"command = \"{script}\"\noutput = {{ pattern = 'stress +(\\S+)' }}")
    scale = 12 * 6**0.5 / 3.14159265
    law = stats.gumbel_r(100 - 0.5772157 * scale, scale)
    shown = [float(cell) for cell in re.search(r"\n  load (.*)gumbel", out)[1].split()]
    assert shown == pytest.approx(law.ppf([1e-6, 0.5, 1 - 1e-6]), rel=1e-3)
    assert re.search(r"output +150\n +read from +stdout: stress  1.5D\+02\n", out)
    assert "The simulator does not read span." in out
    assert (code, Path("calls").read_text()) == (0, "x\n")
    assert sorted(path.name for path in Path().iterdir()) == ["calls", "job.toml"]


def test_check_counts_the_matches_of_a_pattern():
    out = check(
        "command = 'seq 250 # {{load}}'\noutput = { pattern = '^(\\S+)', match = 'first' }"
    )[1]
    assert "250 matches, from 1 to 250; the first is taken" in out


def test_check_steps_aside_from_a_singular_point():
    code, out, _ = command("check", ROOT / "jobs" / "watermark.toml")
    assert (code, "near its median" in out, "gave NaN" in out) == (0, True, True)


@pytest.mark.parametrize(("policy", "calls"), [("stop", 2), ("skip", 3)])
def test_a_broken_solver_fails_check_in_few_calls(tmp_path, policy, calls):
    simulator = f"command = 'echo >> {tmp_path}/n; expr {{{{span}}}} + 1'\non_failure = '{policy}'"
    code, _, errors = check(simulator)
    assert (code, len(Path("n").read_text()), len(list(Path().glob("call-*")))) == (1, calls, 1)
    assert "{{span:d}}" in errors


@pytest.mark.parametrize(("policy", "code"), [("stop", 1), ("event", 0)])
def test_a_model_that_fails_on_one_side_passes_only_if_a_run_would(policy, code):
    job = JOB.replace("gumbel", "normal")
    assert check(f"formula = 'log(100 - load)'\non_failure = '{policy}'", job=job)[0] == code


def test_check_names_the_format_for_a_count():
    job = JOB.replace("span = 3", 'span = { distribution = "poisson", mu = 12 }')
    assert "{{span:d}}" in check("command = 'echo {{load}} {{span}}'", job=job)[1]


def test_a_failed_trial_keeps_its_files_and_its_text_is_harmless():
    code, out, errors = check("""command = '''printf '\\033[2Jdiverged\\n'; exit 4'''""")
    assert (code, "Inputs" in out, "forecast" in out) == (1, True, False)
    assert "exited with code 4" in errors and "diverged" in errors and "\033" not in errors
    assert (Path(errors.split("kept in ")[1].strip()) / "call.stdout").is_file()


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ({"simulator": 'formula = "10 * load * span"'}, "already above the threshold"),
        ({"job": JOB.replace('"gumbel", mean = 100', '"normal", mean = 50')}, "negative values"),
        ({"more": "[method]\nmax_calls = 5"}, "max_calls = 5 is likely too few"),
    ],
)
def test_check_warns(arguments, warning):
    assert "Warning" not in check()[1]
    code, out, _ = check(**arguments)
    assert (code, warning in out) == (0, True)


@pytest.mark.parametrize(
    "method", ['evaluations = ["lost.csv"]', "initial_design = 50\nmax_calls = 20", "acuracy = 1"]
)
def test_check_refuses_what_a_run_would(method):
    code, out, errors = check(more=f"[method]\n{method}")
    assert (code, out, f"method.{method.split()[0]}" in errors) == (2, "", True)


@pytest.mark.parametrize("method", ["bss", "moving-particles", "subset", "importance"])
def test_the_forecast_holds_the_calls_of_a_run(method):
    job = problems.load("cantilever").replace(method={"name": method, "accuracy": 0.15})
    easy, hard = forecast(job, 60, workers=1)
    assert easy.calls <= bss_hpc.run(job, seed=1, progress=False).calls <= hard.calls
    assert hard.seconds == pytest.approx(60 * hard.calls, rel=0.06)


def test_the_forecast_knows_the_budget_and_the_workers():
    job = runs.job(method={"name": "monte-carlo", "max_calls": 10**6, "batch": 4})
    assert forecast(job, 1, 1)[1].calls == 10**6
    seconds = [forecast(job, 1, workers)[1].seconds for workers in (1, 4, 16)]
    assert seconds == pytest.approx([1e6, 2.5e5, 2.5e5], rel=1e-3)
