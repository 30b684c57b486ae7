"""A validated job, with what it gives to a method. `reading.py` reads and checks its tables."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast

from bss_hpc.core.errors import JobError
from bss_hpc.core.event import Event
from bss_hpc.core.life import Life
from bss_hpc.core.sweep import Sweep
from bss_hpc.core.text import read_text
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.field import Points
from bss_hpc.inputs.varied import VariedSpace
from bss_hpc.job.coarse import (
    CoarseTable,
    about_coarse,
)
from bss_hpc.job.dependence import Parameters, dependent_space
from bss_hpc.job.design import (
    inputs_at,
    own_value,
    sweep_of,
    varied_space,
)
from bss_hpc.job.event import Derived
from bss_hpc.job.inputs import Statement
from bss_hpc.job.keys import known_keys
from bss_hpc.job.life import (
    Given,
)
from bss_hpc.job.mistakes import ALIASES, Mistakes, fold
from bss_hpc.job.reading import Data, JobReading, history_space, variables_of
from bss_hpc.job.simulator import KEYS, build_simulator
from bss_hpc.job.sizing import (
    SizingTable,
    sizing_of,
)
from bss_hpc.job.syntax import parse_tables
from bss_hpc.job.tables import (
    Correlation,
    DesignTable,
    Estimate,
    MethodTable,
    SimulatorTable,
    Slurm,
)
from bss_hpc.job.time import TimeTable
from bss_hpc.simulators import Simulator

MAX_FILE = 1_000_000  # bytes
TABLES = (
    "inputs",
    "correlation",
    "derived",
    "simulator",
    "limits",
    "time",
    "given",
    "estimate",
    "design",
    "method",
    "slurm",
)
TOP_KEYS = ("title", *TABLES)


@dataclass(frozen=True, init=False)
class Job:
    """A validated job. The arguments are the tables of a job file, as dicts.

    `simulator["python"]` may be a function. Paths are relative to `folder`. A job with mistakes
    raises one JobError that lists them all.
    """

    title: str | None
    inputs: Mapping[str, Data]
    correlation: Correlation | None
    derived: Mapping[str, str]
    simulator: SimulatorTable
    coarse: CoarseTable | None  # [simulator.coarse]
    limits: Mapping[str, str]
    time: TimeTable | None
    given: Mapping[str, Given]
    estimate: Estimate
    design: DesignTable | None  # [design], where it asks for a curve
    sizing: SizingTable | None  # [design], where it asks for the cheapest design
    method: MethodTable
    slurm: Slurm
    folder: Path
    source: Path | None  # the job file, if there is one
    # The tables that `replace` starts from, where they differ from those with the defaults, which
    # depend on other keys.
    _stated: Data
    _stated_inputs: Data  # without the time, and with its name where a list has its length
    _derived_units: Mapping[str, str]
    # The notes on the job's CSV files, as in `Mistakes.notes`.
    _notes: dict[str, list[str]] = field(compare=False, repr=False)
    _event: Event = field(compare=False, repr=False)  # the event without its space
    _life: Life | None = field(compare=False, repr=False)  # without its spaces

    def __init__(
        self,
        *,
        inputs: Data,
        simulator: Data,
        estimate: Data | None = None,
        limits: Data | None = None,
        derived: Data | None = None,
        title: str | None = None,
        correlation: Data | None = None,
        design: Data | None = None,
        time: Data | None = None,
        given: Data | None = None,
        method: Data | None = None,
        slurm: Data | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        model = title, inputs, correlation, derived, simulator
        tables = (*model, limits, time, given, estimate, design, method, slurm)
        self._read(dict(zip(TOP_KEYS, tables, strict=True)), Path(folder), Mistakes())

    @classmethod
    def from_data(cls, data: Data, folder: str | os.PathLike[str] = ".") -> "Job":
        """Return the job whose `to_data` gave this data.

        No file is read, and `space` is built only when it is first used.
        """
        inputs = _with_points(data["inputs"], Points.from_data)
        return _rebuild({**data, "inputs": inputs}, Path(folder), None)

    def to_data(self) -> dict[str, Any]:
        """Return the job as plain JSON data, with defaults filled in and a function by its name."""
        data = self._tables()
        data["inputs"] = _with_points(data["inputs"], Points.to_data)
        for table in data["simulator"], data["simulator"].get("coarse", {}):
            if callable(model := table.get("python")):
                name = getattr(model, "__name__", type(model).__name__)
                table["python"] = f"script:{name if name.isidentifier() else 'function'}"
        return data

    def replace(self, **tables: Data | str | None) -> "Job":
        """Return a copy of the job with some keys changed, as in `replace(method={"seed": 3})`.

        A value of None removes its key.
        """
        data = {**self._tables(), **self._stated}
        for name, changes in tables.items():
            if not isinstance(changes, Mapping):
                data[name] = changes
                continue
            if name == "simulator":
                changes = {ALIASES.get(key, key): value for key, value in changes.items()}
            if name == "correlation" and "matrix" in changes:
                changes = {"pairs": None, **changes}
            merged = {**(data.get(name) or {}), **changes}
            data[name] = {key: value for key, value in merged.items() if value is not None} or None
        mistakes = Mistakes(self.source)
        job = object.__new__(Job)
        job._read(known_keys(data, TOP_KEYS, "", mistakes)[0], self.folder, mistakes)
        # The tables hold a CSV's numbers, so it is not read again unless its key has changed.
        inputs = tables.get("inputs")
        changed = {*tables, *(inputs if isinstance(inputs, Mapping) else ())} - {"inputs"}
        for key, notes in self._notes.items():
            if changed.isdisjoint(key.split(".")[:2]):
                job._notes[key] = notes
        return job

    def at(self, value: float | Mapping[str, float] | None = None) -> "Job":
        """Return the job without its [design], at this design or else at the job's own.

        The values of several design variables are given by name.
        """
        if not (names := [each.vary for each in self._variables]):
            return self
        if value is not None and not isinstance(value, Mapping):
            if len(names) > 1:
                raise JobError(f"The job varies {', '.join(names)}; give their values by name.")
            value = {names[0]: value}
        if unknown := [name for name in value or {} if name not in names]:
            raise JobError(f"The job does not vary {unknown[0]}, but {', '.join(names)}.")
        data = {**self._tables(), **self._stated, "design": None, "inputs": self._stated_inputs}
        for name in names:
            own = (value or {}).get(name, own_value(name, self.inputs))
            data["inputs"] = inputs_at(name, data["inputs"], own)
        job = _rebuild(data, self.folder, self.source)
        vars(job).update(_event=self._event, _life=self._life)
        return job

    @property
    def _variables(self) -> tuple[DesignTable, ...]:
        return variables_of(self.design, self.sizing)

    @cached_property
    def space(self) -> InputSpace:
        """Return the inputs' space. A [design] adds one coordinate for each of its variables."""
        space = dependent_space(self._parameters, {}, self.correlation, Mistakes())
        variables, is_sized = self._variables, bool(self.sizing)
        return varied_space(variables, self.inputs, space, is_sized) if variables else space

    @cached_property
    def _parameters(self) -> Parameters:
        derived = Derived(self.derived, self.inputs, Mistakes())
        return Parameters(self.inputs, derived, [each.vary for each in self._variables], Mistakes())

    @cached_property
    def event(self) -> Event:
        """Return the job's event.

        In a job made by `from_data`, every output is taken to depend on every input.
        """
        return replace(self._event, space=self.space)

    @cached_property
    def life(self) -> Life | None:
        """Return the job's [time] and [given] in the form that a method takes, if it has either."""
        if self._life is None:
            return None
        whole = None
        if self.time and self.time.is_stepped:
            tables = self._stated_inputs, self.time, self.derived, self.correlation
            whole = history_space(*tables, self._variables, Mistakes())
        return replace(self._life, event=self.event, history_space=whole)

    @cached_property
    def sweep(self) -> Sweep | None:
        """Return the job's [design] in the form that a method takes, or None if it has none."""
        if not self._variables or not isinstance(space := self.space, VariedSpace):
            return None
        if self.design:
            return sweep_of(self.design, self.inputs, space)
        assert self.sizing is not None
        derived = Derived(self.derived, self.inputs, Mistakes())
        sizing = sizing_of(self.sizing, self.inputs, derived, self._event, space, Mistakes())
        assert sizing is not None
        own = tuple(ramp.position(own_value(n, self.inputs)) for n, ramp in space.ramps.items())
        histories = cast(VariedSpace | None, self.life and self.life.history_space)
        least = min(each.probability for each in sizing.targets)
        return Sweep(space, own, least, sizing=sizing, history_space=histories)

    @property
    def units(self) -> dict[str, str]:
        """Return the unit of each input, derived value and output that states one, by name."""
        units = {name: each.get("unit") for name, each in self.inputs.items()}
        units |= self._derived_units
        units |= {name: each.unit for name, each in self.simulator.rules.items()}
        return {name: unit for name, unit in units.items() if unit}

    def unused(self, simulator: Simulator) -> list[str]:
        """Return the inputs that neither the simulator nor the event reads, as far as is known."""
        seen = self.inputs if simulator.seen is None else {*simulator.seen, *self.event.used_inputs}
        seen = self.space.dependence.with_ancestors(seen)
        return [name for name in self._stated_inputs if name not in seen]

    def build_simulator(self) -> Simulator:
        """Return the job's simulator, built from its files as they are now, or raise JobError."""
        mistakes = Mistakes(self.source)
        whole: Collection[str] = self.space.whole_names if self.simulator.kind == "command" else ()
        derived, needs = Derived(self.derived, self.inputs, mistakes), tuple(self.event.outputs)
        parts = derived, self.space.layout, needs, self.folder
        simulator = build_simulator(self.simulator, *parts, mistakes, whole)
        if simulator and self.coarse:
            own = self.coarse.inputs
            whole = [name for name in self.space.whole_names if own.get(name, 0) % 1 == 0]
            with about_coarse(mistakes) as found:
                simulator.coarse = build_simulator(self.coarse.simulator, *parts, found, whole)
        mistakes.check()
        assert simulator is not None
        return simulator

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, ({**self._tables(), **self._stated}, self.folder, self.source)

    def _tables(self) -> dict[str, Any]:
        """Return the job's tables as dicts, with the defaults filled in."""
        method = _plain(self.method)
        method.pop("own_keys", None)
        simulator = {
            k: v for k, v in _plain(self.simulator).items() if k in KEYS[self.simulator.kind]
        }
        if coarse := self.coarse:
            own = {k: v for k, v in _plain(coarse.simulator).items() if k in coarse.own_keys}
            stated = {"inputs": coarse.inputs, "cost": coarse.cost, "same_modes": coarse.same_modes}
            simulator["coarse"] = own | _plain(stated)
        derived: dict[str, Any] = dict(self.derived)
        for name, unit in self._derived_units.items():
            derived[name] = {"formula": derived[name], "unit": unit}
        tables = {
            "title": self.title,
            "inputs": {name: dict(statement) for name, statement in self._stated_inputs.items()},
            "correlation": _plain(self.correlation),
            "derived": derived or None,
            "simulator": simulator,
            "limits": dict(self.limits) or None,
            "time": _plain(self.time),
            "given": _plain(dict(self.given)) or None,
            "estimate": _plain(self.estimate),
            "design": self.sizing.to_data() if self.sizing else _plain(self.design),
            "method": method | self.method.options,
            "slurm": _plain(self.slurm),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def _read(self, tables: Data, folder: Path, mistakes: Mistakes, trusted: bool = False) -> None:
        """Validate the tables and set the job's fields, or raise JobError with every mistake.

        With `trusted`, the slow checks of the inputs and of the files are left out.
        """
        read = JobReading(tables, folder.absolute(), mistakes, trusted)
        vars(self).update(
            title=read.title,
            inputs=MappingProxyType({k: MappingProxyType(dict(v)) for k, v in read.inputs.items()}),
            correlation=read.correlation,
            derived=MappingProxyType(read.formulas),
            simulator=read.simulator,
            coarse=read.coarse,
            limits=MappingProxyType(read.limits),
            time=read.time,
            given=MappingProxyType(read.given),
            estimate=read.estimate,
            design=read.design,
            sizing=read.sizing,
            method=read.method,
            slurm=read.slurm,
            folder=read.folder,
            source=mistakes.source,
            _stated_inputs=read.stated_inputs,
            _derived_units=read.units,
            _notes=mistakes.notes,
            _event=read.event,
            _life=read.life,
        )
        if read.space is not None:
            vars(self)["space"] = read.space
        keys = {fold(key) for key, v in (tables.get("method") or {}).items() if v is not None}
        stated: dict[str, Any] = {
            "method": {key: own for key, own in self._tables()["method"].items() if key in keys}
        }
        if read.limits and not tables.get("limits"):  # Its threshold was turned into a limit.
            stated |= {"limits": None, "estimate": dict(tables["estimate"])}
        vars(self)["_stated"] = stated


def load_job(path: str | os.PathLike[str]) -> Job:
    """Return the job in a job file, or raise JobError that lists every mistake with its line."""
    source = Path(path)
    mistakes = Mistakes(source)
    tables, _ = known_keys(
        parse_tables(read_text(source, MAX_FILE), mistakes), TOP_KEYS, "", mistakes
    )
    job = object.__new__(Job)
    job._read(tables, source.parent, mistakes)
    return job


def settled_inputs(job: Job) -> Mapping[str, Statement]:
    """Return the inputs' statements, with a number for each expression that constants decide."""
    return job._parameters.settled


def csv_notes(job: Job) -> list[str]:
    """Return a sentence on whatever was passed over in each CSV that the job was read from."""
    return list(dict.fromkeys(note for notes in job._notes.values() for note in notes))


def _with_points(inputs: Data, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Return a copy of the inputs' statements, with `convert` applied to each field's points."""
    converted = {name: dict(statement) for name, statement in inputs.items()}
    for statement in converted.values():
        if (stated := statement.get("field")) and not isinstance(stated["points"], str):
            statement["field"] = {**stated, "points": convert(stated["points"])}
    return converted


def _rebuild(data: Data, folder: Path, source: Path | None) -> Job:
    """Return a job from tables that were validated before, without the slow checks."""
    job = object.__new__(Job)
    job._read(data, folder, Mistakes(source), trusted=True)
    return job


def _plain(value: Any) -> Any:
    """Return a value with tables as dicts and tuples as lists, leaving out empty keys."""
    if is_dataclass(value) and not callable(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item not in (None, (), {})}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value
