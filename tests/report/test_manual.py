"""Runs the commands and snippets of the README and the manual.

Each page runs from top to bottom, in a new folder that holds a copy of `jobs/`. A block with a file
name after its language is written to that file. Otherwise `sh` and `python` are run, `toml` is
checked as a job, and `text` and `json` are samples of what is printed.
"""

import argparse
import ast
import dataclasses
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import bss_hpc
from benchmarks import pictures
from bss_hpc.cli.init import NAMES
from bss_hpc.cli.main import COMMANDS, build_parser
from bss_hpc.report.standing import status_data
from bss_hpc.store.reading import read_run
from support import solver_references
from tests.report.runs import command, finished
from tests.tolerances import assert_within
from tests.tools import require

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *(f"docs/{name}.md" for name in ("tutorial", "commands", "result", "python"))]
PAGES += ["docs/external.md", "docs/posing.md"]
EVERY_PAGE = ["README.md", *sorted(str(p.relative_to(ROOT)) for p in ROOT.glob("docs/**/*.md"))]
# The examples of these pages are single tables of a job.
FRAGMENTS = [
    f"docs/{name}.md" for name in ("cluster", "eager", "methods-sampling", "methods-surrogate")
]
# These pages are run by tests/test_guide.py, and by test_docs.py, test_dependence.py and
# test_service_life.py in tests/job. That on seeds is run by tests/runner/test_fragility.py.
RUN_ELSEWHERE = [
    f"docs/{name}.md"
    for name in ("job", "solvers", "dependent-inputs", "service-life", "seeds", "architecture")
]
LONG = ("docs/tutorial.md", "docs/commands.md", "docs/external.md")
# The runs that a page leaves, each with its job, the theory of its beam, and its limit on the sag.
BEAM_RUNS = {
    "README.md": [("beam", solver_references.by_theory, 16)],
    "docs/tutorial.md": [
        ("job", solver_references.arm_by_theory, 18),
        ("hand", solver_references.arm_by_theory, 18),
    ],
}
# These install, or need a cluster. CI runs the Makefile's targets, and tests/cluster submits.
SET_UP = re.compile(
    r"(git clone|cd bss-hpc|make|pip|python3 -m venv|source|\.|sudo|apt\S*) |cd bss-hpc$"
    r"|bss-hpc submit (?!.*--dry-run)"
)


def read(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, end=None):
    text = read(page).partition(end)[0] if end else read(page)
    return re.findall(r"(?ms)^```(\w*) ?(\S*)\n(.*?)^```", text)


def shell(script):
    for target in re.findall(r"(?m)^make ([\w-]+)", script):
        assert re.search(f"(?m)^{target}:", read("Makefile"))
    require(*(solver for solver in ("ccx", "ngspice") if solver in script))
    lines = [line for line in script.splitlines() if not SET_UP.match(line)]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", "\n".join(lines)],
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, script + done.stdout + done.stderr
    return done.stdout + done.stderr


def labels(text):
    """What each line says before its first figure or column, which no seed or machine changes.

    A figure's width moves the breaks in a cell of several lines. So such a cell is joined, and
    gives its words after its last figure.
    """
    lines, cells = [], {}
    for line in text.splitlines():
        column = len(line) - len(line.lstrip())
        if lines and re.fullmatch(r".*\S {2,}\S", lines[-1][: column + 1]):
            cell = cells.get(len(lines), lines[-1][column:])
            cells[len(lines)] = f"{cell} {line.strip()}"
        else:
            lines.append(line)
    starts = {re.split(r"\d|  |[(:]", line.strip())[0].strip() for line in lines}
    return (starts | {re.split(r"\d", cell)[-1] for cell in cells.values()}) - {""}


def test_labels_depend_on_a_cells_words_and_not_on_its_breaks():
    sample = labels("  Modes   finds 96% of all that add\n          a tenth")
    assert sample == labels("  Modes   finds over 99% of all\n          that add a tenth")
    assert sample != labels("  Modes   finds 96% of all that add\n          a fifth")


def assert_agrees_with_beam_theory(name, theory, most_sag):
    result = bss_hpc.load_result(f"{name}.run")
    inputs = {"width": {"distribution": "constant", "value": 40}}
    inputs |= bss_hpc.load_job(f"{name}.toml").inputs
    probability, shares, _ = solver_references.bending_reference(inputs, theory, most_sag)
    # The error is taken to be the accuracy that the job asks for, since the theory has one too.
    assert result.status == "converged"
    assert_within(math.log(result.estimate / probability), 0, 0.05)
    for limit, share in zip(result.limits, shares, strict=True):
        assert_within(math.log(limit["estimate"] / (share * probability)), 0, 0.05)


def assert_the_lightest_arm_agrees_with_beam_theory():
    result, inputs = bss_hpc.load_result("light.run"), dict(bss_hpc.load_job("light.toml").inputs)
    values = result.design["values"]
    inputs["width"] = {**inputs["width"], "value": values["width"]}
    inputs["height"] = {**inputs["height"], "mean": values["height.mean"]}
    truth, *_ = solver_references.bending_reference(inputs, solver_references.arm_by_theory, 17)
    assert result.status == "converged"
    assert_within(math.log(result.estimate / truth), 0, 0.05)
    assert result.design["cost"] == pytest.approx(2300, rel=0.01)  # the least area by the theory


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "end"),
    [
        ("docs/tutorial.md", "## 8. Ask another question"),
        *(pytest.param(page, None, marks=[pytest.mark.long] * (page in LONG)) for page in PAGES),
    ],
)
def test_a_page_runs_from_top_to_bottom(page, end, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs", ignore=shutil.ignore_patterns("*.run*"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    if "calculix" in read(page).lower():
        require("ccx")
    names, printed = {"__name__": "__main__"}, ""
    for language, file, text in blocks(page, end):
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "sh":
            printed = shell(text)
        elif language == "python":
            exec(text, names)
        elif language == "toml":
            Path("snippet.toml").write_text(text, "utf-8")
            code, _, errors = command("check", "snippet.toml")
            assert code == 0, errors
        elif language == "json":
            assert json.loads(text).keys() == json.loads(printed[printed.index("{") :]).keys()
        else:
            assert language == "text"
            if "{{" not in text:  # Otherwise it is a part of a deck.
                assert labels(text) <= labels(printed), printed
    for name, theory, most_sag in BEAM_RUNS.get(page, ()):
        assert_agrees_with_beam_theory(name, theory, most_sag)
    if page == "docs/tutorial.md" and end is None:
        assert_the_lightest_arm_agrees_with_beam_theory()


@pytest.mark.parametrize("page", FRAGMENTS)
def test_a_pages_tables_fit_into_a_job(page):
    for text in (text for language, _, text in blocks(page) if language == "toml"):
        own = tomllib.loads(text)
        example = "calculix/job.toml" if "slurm" in own else "cantilever.toml"
        tables = tomllib.loads(read(f"jobs/{example}"))
        if "simulator" in own:
            own["simulator"] = tables["simulator"] | own["simulator"]
        job = bss_hpc.Job(**tables | own, folder=(ROOT / "jobs" / example).parent)
        assert own.get("method", {}).items() <= (vars(job.method) | job.method.options).items()


def test_the_job_of_a_time_history_is_valid(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "frame.py").write_text("def model(shaking, stiffness):\n    return {}\n")
    ((_, _, text),) = blocks("docs/time-histories.md")
    assert bss_hpc.Job(**tomllib.loads(text), folder=tmp_path).space.dimension == 201


def test_every_page_with_examples_is_run():
    with_examples = {page for page in EVERY_PAGE if blocks(page) and "figures" not in page}
    assert with_examples == {*PAGES, *FRAGMENTS, *RUN_ELSEWHERE, "docs/time-histories.md"}


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)\)", read("docs/README.md")))
    assert listed == {path.name for path in ROOT.glob("docs/*.md")} - {"README.md"}


def test_the_warnings_that_are_quoted_exist():
    trees = (ast.parse(path.read_bytes()) for path in ROOT.glob("bss_hpc/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    strings = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    first_cells = re.findall(r'(?m)^\| ("[^|]*)\|', read("docs/posing.md"))
    quoted = re.findall(r'"(.*?)"', " ".join(first_cells))
    assert len(quoted) > 15
    parts = {part.strip() for text in quoted for part in text.split("…")}
    assert [part for part in parts if part not in strings] == []


@pytest.mark.slow
def test_the_command_draws_the_pictures_that_the_page_shows(tmp_path):
    run = pictures.record_run()
    pictures.write_pictures(run, tmp_path)
    shown = re.findall(r"!\[.*\]\(figures/(.*)\)", read("docs/how-it-works.md"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
    panels = pictures.panel_calls(run.purposes)
    assert [row for rows in panels for row in rows] == list(range(len(run.purposes)))
    assert pictures.describe(run).splitlines()[-1].startswith("converged")


@pytest.mark.parametrize("page", EVERY_PAGE)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_command_flag_and_example_is_described():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name in COMMANDS:
        (usage,) = re.findall(f"\\| `bss-hpc {name}\\b(.*?)` \\|", read("docs/commands.md"))
        flags = {
            each.option_strings[0]
            for each in commands.choices[name]._actions
            if each.option_strings
        }
        assert set(re.findall(r"\[(-[\w-]+)", usage)) == flags - {"-h"}
    assert [name for name in NAMES if f"`{name}`" not in read("docs/commands.md")] == []


def test_every_field_is_described():
    result = bss_hpc.load_result(finished("walks, curve"))
    keys = {*result.to_dict(), *result.curve[0], *result.failure_modes[0], *result.importance[0]}
    limit = bss_hpc.load_result(finished("bss, limits")).limits[0]
    assert [
        key for key in {*keys, *limit, "limits"} if f"`{key}`" not in read("docs/result.md")
    ] == []
    own = status_data(read_run(result.folder)).keys() - keys
    assert [key for key in own if f"`{key}`" not in read("docs/commands.md")] == []


def test_every_public_name_is_described():
    members = [name for name in dir(bss_hpc.Result) if not name.startswith("_")]
    fields = {each.name for each in dataclasses.fields(bss_hpc.Result) if each.repr}
    for name in {*bss_hpc.__all__, *members} - fields:
        assert re.search(f"`(\\w+\\.)?{name}\\b", read("docs/python.md")), name
