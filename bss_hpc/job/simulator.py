"""The table [simulator], and the simulator that it describes."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from bss_hpc.core.event import OUTPUT
from bss_hpc.core.expression import parse_formula
from bss_hpc.core.graph import Graph
from bss_hpc.core.spelling import closest
from bss_hpc.job.event import Derived
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import KINDS, Output, SimulatorTable, known_keys, read_table, validate
from bss_hpc.simulators import Simulator
from bss_hpc.simulators.command import Command
from bss_hpc.simulators.formula import Formula
from bss_hpc.simulators.output import OutputReader
from bss_hpc.simulators.python import PythonModel
from bss_hpc.simulators.python_source import Source
from bss_hpc.simulators.returned import Returns
from bss_hpc.simulators.template import Template, TemplateError

MAX_TEMPLATE = 200_000_000  # bytes; every worker holds the templates in memory
KEYS = {
    "formula": ("formula", "on_failure"),
    "python": ("python", "vectorized", "timeout", "retries", "on_failure"),
    "command": (
        *("command", "templates", "files", "output", "keep_folders"),
        *("timeout", "retries", "on_failure"),
    ),
}


def read_simulator(table: Any, mistakes: Mistakes) -> SimulatorTable | None:
    """None if it does not describe one simulator."""
    needs = "it needs exactly one of formula, python and command"
    if table is None:
        mistakes.add("simulator", f"the job has no table [simulator]; {needs}")
        return None
    entries, complete = known_keys(table, SimulatorTable.model_fields, "simulator", mistakes)
    if "output" in entries:
        output = entries["output"] = read_table(
            Output, entries["output"], "simulator.output", mistakes
        )
        if output.file and not _stays_inside(output.file):
            mistakes.add("simulator.output.file", "it must be a path inside the call's own folder")
        if output.match == "first" and output.pattern is None:
            mistakes.add("simulator.output.match", "it needs a pattern; add one, or remove it")
    simulator = validate(SimulatorTable, entries, "simulator", mistakes)
    kinds = [kind for kind in KINDS if kind in entries]
    if len(kinds) != 1:
        if kinds or complete:
            mistakes.add("simulator", f"{needs}, but has {' and '.join(kinds) or 'none'}")
        return None
    for key in entries:
        if key not in KEYS[kinds[0]]:
            users = " or ".join(kind for kind in KINDS if key in KEYS[kind])
            mistakes.add(f"simulator.{key}", f"only {users} uses it, not {kinds[0]}; remove it")
    return simulator if getattr(simulator, kinds[0]) is not None else None


def output_names(
    table: SimulatorTable, derived: Derived, needs_bare: bool, mistakes: Mistakes
) -> list[str] | None:
    """None where only a call can tell. `needs_bare` if the job names none of them."""
    if table.formula is not None:
        with mistakes.at("simulator.formula"):
            graph = Graph()
            given = graph.define(derived.program(of_inputs=True))
            program = parse_formula(table.formula, [*derived.inputs, *given], needs_bare)
            return list(graph.define(program, given, result=OUTPUT))
    return [OUTPUT] if table.command else None


def build_simulator(
    table: SimulatorTable,
    derived: Derived,
    needs: Collection[str],
    folder: Path,
    mistakes: Mistakes,
    whole: Collection[str] = (),
) -> Simulator | None:
    """None if it adds to `mistakes`. It reads the simulator's files, but runs none of them."""
    where, names = f"simulator.{table.kind}", list(derived.inputs)
    try:
        if table.formula is not None:
            return Formula(table.formula, names, needs, derived.program(of_inputs=True))
        if table.python is not None:
            model = _source(table.python, folder) if isinstance(table.python, str) else table.python
            returns = Returns(needs, (*names, *derived.programs, "status"))
            return PythonModel(
                model,
                returns,
                vectorized=table.vectorized,
                timeout=table.timeout,
                retries=table.retries,
            )
        return _command(table, names, folder, mistakes, whole)
    except SyntaxError as error:
        mistakes.add(where, f"{error.filename}, line {error.lineno}: {error.msg}")
    except (ValueError, ImportError) as error:
        mistakes.add(where, str(error))
    except OSError as error:
        mistakes.add(where, f"cannot read {error.filename}: {error.strerror}")
    return None


def _source(reference: str, folder: Path) -> Source:
    module, _, function = reference.rpartition(":")
    beside = folder / (module.replace(".", "/") + ".py")
    if module.endswith(".py") or "/" in module:
        return Source(_existing(module, folder), function)
    return Source(beside if beside.is_file() else module, function)


def _existing(name: str, folder: Path) -> Path:
    path = folder / Path(name).expanduser()
    if not path.exists():
        guess = closest(path.name, (each.name for each in path.parent.glob("*")))
        fix = f"did you mean {guess!r}?" if guess else "paths are relative to the job file"
        raise ValueError(f"there is no {path}; {fix}")
    return path


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(os.path.normpath(name))
    return not path.is_absolute() and path.parts[:1] not in ((), ("..",), ("~",))


def _command(
    table: SimulatorTable,
    names: Sequence[str],
    folder: Path,
    mistakes: Mistakes,
    whole: Collection[str],
) -> Command | None:
    assert table.command is not None
    before = len(mistakes)
    sources: dict[str, dict[str, Path]] = {"templates": {}, "files": {}}
    contents = [("command", "the command", table.command.encode())]
    for key, found in sources.items():
        for name in getattr(table, key):
            try:
                path = _existing(name, folder)
                target = os.path.normpath(name) if _stays_inside(name) else path.resolve().name
                if folder.resolve().is_relative_to(path.resolve()):
                    raise ValueError(f"{name} holds the job itself; name the files that are needed")
                if any(target in each for each in sources.values()):
                    raise ValueError(f"{target} would be copied twice; name it once")
                if key == "templates":
                    if not path.is_file() or path.stat().st_size > MAX_TEMPLATE:
                        raise ValueError(f"{name} must be a file of at most 200 MB; see files")
                    contents.append((key, name, path.read_bytes()))
                found[target] = path
            except ValueError as error:
                mistakes.add(f"simulator.{key}", str(error))
    for key, label, content in contents:
        try:
            Template(content, names, label)
        except TemplateError as error:
            for message in error.args:
                mistakes.add(f"simulator.{key}", message)
    if len(mistakes) > before:
        return None
    command = Command(
        table.command,
        names,
        home=folder,
        templates=sources["templates"],
        files=sources["files"],
        output_file=table.output.file and os.path.normpath(table.output.file),
        reader=OutputReader(
            table.output.pattern,
            first=table.output.match == "first",
            spice=table.output.format == "spice",
        ),
        timeout=table.timeout,
        retries=table.retries,
        keep_folders=table.keep_folders,
        whole=whole,
    )
    if table.templates and not command.seen:
        placeholder = "{{" + names[0] + "}}"
        mistakes.add("simulator.templates", f"no input appears in them; mark one as {placeholder}")
        return None
    return command
