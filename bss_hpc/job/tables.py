"""The job's tables: each key, what it takes, and its default."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic import PlainValidator as Read

from bss_hpc.core.spelling import correct, quote
from bss_hpc.core.text import composed
from bss_hpc.job import values
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.values import choice, several, whole
from bss_hpc.methods import METHODS

KINDS = ("formula", "python", "command")
Paths = Annotated[tuple[str, ...], Read(several(values.path))]
Count = Annotated[int | None, Read(whole(1, 10**6))]
Truth = Annotated[bool, Read(values.truth)]
Word = Annotated[str | None, Read(values.line)]


def _pair(value: Any) -> tuple[str, str, float]:
    if not values.is_list(value) or len(value) != 3:
        comma = values.is_list(value) and len(value) == 4 and isinstance(value[3], int)
        fix = "with a point, not a decimal comma" if comma else 'as in pairs = [["a", "b", 0.3]]'
        raise ValueError(f"{quote(value)} must be two names and a number, {fix}")
    first, second = (composed(values.line(name)) for name in value[:2])
    return first, second, values.number(value[2])


def _python(value: Any) -> str | Callable[..., Any]:
    if callable(value):
        return value
    file, _, function = values.path(value).rpartition(":")
    if not file or not all(name.isidentifier() for name in function.strip().split(".")):
        raise ValueError(f'must name a file and a function, as "model.py:f", not {quote(value)}')
    return f"{file.strip()}:{function.strip()}"


def _pattern(value: Any) -> str:
    if "\b" in values.text(value):
        raise ValueError(r"write it in single quotes; in double quotes, \b is a backspace")
    try:
        groups = re.compile(value).groups
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"it is not a regular expression: {error}") from None
    if groups > 1:
        raise ValueError(f"it has {groups} groups; keep the output's and write the rest as (?:...)")
    return value


def _threshold(value: Any) -> float | tuple[float, ...]:
    if not values.is_list(value):
        return values.number(value)
    if len(value) == 0:
        raise ValueError("the list is empty; give at least one number")
    return several(values.number)(value)


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """The keys that were stated."""
        return {key: value for key, value in self if key in self.model_fields_set}


class Correlation(Table):
    kind: Annotated[str, Read(choice("pearson", "spearman"))] = "pearson"
    pairs: Annotated[tuple[tuple[str, str, float], ...], Read(several(_pair))] = ()


class Output(Table):
    file: Annotated[str | None, Read(values.path)] = None
    pattern: Annotated[str | None, Read(_pattern)] = None
    match: Annotated[str, Read(choice("last", "first"))] = "last"
    format: Annotated[str | None, Read(choice("plain", "spice"))] = None


class SimulatorTable(Table):
    formula: Annotated[str | None, Read(values.text)] = None
    python: Annotated[str | Callable[..., Any] | None, Read(_python)] = None
    command: Annotated[str | None, Read(values.text)] = None
    vectorized: Truth = False
    templates: Paths = ()
    files: Paths = ()
    output: Output = Output.model_construct()
    keep_folders: Truth = False
    timeout: Annotated[float | None, Read(values.duration)] = None
    retries: Annotated[int, Read(whole(0, 100))] = 0
    on_failure: Annotated[
        Literal["stop", "event", "skip"], Read(choice("stop", "event", "skip"))
    ] = "stop"

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)


class Estimate(Table):
    quantity: Annotated[
        Literal["probability", "quantile", "mean"], Read(choice("probability", "quantile", "mean"))
    ] = "probability"
    side: Annotated[Literal["above", "below"] | None, Read(choice("above", "below"))] = None
    threshold: Annotated[float | tuple[float, ...] | None, Read(_threshold)] = None
    probability: Annotated[float | None, Read(values.fraction)] = None
    event: Annotated[str | None, Read(values.text)] = None
    output: Annotated[str | None, Read(values.text)] = None

    @property
    def sign(self) -> float:
        """The event is `sign * output > sign * threshold`."""
        return -1.0 if self.side == "below" else 1.0

    @property
    def thresholds(self) -> tuple[float, ...]:
        """In the user's units, each once, the rarest last."""
        if self.threshold is None:
            return ()
        levels = self.threshold if isinstance(self.threshold, tuple) else (self.threshold,)
        return tuple(sorted(set(levels), reverse=self.side == "below"))


class MethodTable(Table):
    """In a Job, `name`, `accuracy` and `max_calls` hold the method's defaults where not stated."""

    name: Annotated[str, Read(choice(*METHODS))] = "bss"
    accuracy: Annotated[float | None, Read(values.fraction)] = None
    max_calls: Annotated[int, Read(whole(1, 10**15))] = 0
    batch: Count = None
    particles: Annotated[int | None, Read(whole(-(10**9), 10**9))] = None
    seed: Annotated[int | None, Read(whole(0, 2**63 - 1))] = None
    evaluations: Paths = ()
    own_keys: tuple[tuple[str, Any], ...] = ()

    @property
    def options(self) -> dict[str, Any]:
        """The keys that only this method has."""
        return dict(self.own_keys)


class Slurm(Table):
    nodes: Count = None
    tasks: Count = None
    cpus_per_task: Count = None
    time: Annotated[str | None, Read(values.slurm_time)] = None
    partition: Word = None
    account: Word = None
    launcher: Word = None
    setup: Annotated[tuple[str, ...], Read(several(values.text))] = ()
    options: Annotated[tuple[str, ...], Read(several(values.line))] = ()

    @property
    def seconds(self) -> int | None:
        return values.slurm_seconds(self.time) if self.time else None


SomeTable = TypeVar("SomeTable", bound=Table)
MODELS: dict[str, type[Table]] = {
    "slurm": Slurm,
    "correlation": Correlation,
    "simulator": SimulatorTable,
    "estimate": Estimate,
    "method": MethodTable,
}
HOMES = {key: name for name, model in MODELS.items() for key in model.model_fields}
HOMES["output"] = "simulator"
del HOMES["own_keys"]


def known_keys(
    table: Any,
    keys: Collection[str],
    where: str,
    mistakes: Mistakes,
    hint: Callable[[str, Collection[str]], str] = correct,
) -> tuple[dict[str, Any], bool]:
    """The table's entries under their proper keys, and whether that is all of them."""
    if not isinstance(table, Mapping):
        mistakes.add(where, f"must be a table of keys and values, not {quote(table)}")
        return {}, False
    before = len(mistakes)
    folded = {fold(key): key for key in keys}
    entries = {}
    for written, value in table.items():
        key = written if written in keys else folded.get(fold(str(written)))
        place = f"{where}.{written}".lstrip(".")
        if key is None:
            home = HOMES.get(fold(str(written))) if "." not in where else None
            if home:
                mistakes.add(place, f"this key belongs under [{home}]; move it there")
            elif len(mistakes) < 200:
                kind = "key" if where else "table"
                mistakes.add(place, f"unknown {kind}; {hint(str(written), keys)}")
        elif key in entries:
            mistakes.add(place, "it is given twice, in two spellings; keep one")
        elif value is not None:
            entries[key] = value
    return entries, len(mistakes) == before and len(mistakes) < 200


def validate(
    model: type[SomeTable], entries: dict[str, Any], where: str, mistakes: Mistakes
) -> SomeTable:
    """The table without its bad values, so that the checks between keys can go on."""
    try:
        return model.model_validate(entries)
    except ValidationError as error:
        good = dict(entries)
        for fault in error.errors():
            key = str(fault["loc"][0])
            for message in fault["ctx"]["error"].args:
                mistakes.add(f"{where}.{key}", message)
            del good[key]
        return model.model_validate(good)


def read_table(model: type[SomeTable], table: Any, where: str, mistakes: Mistakes) -> SomeTable:
    entries, _ = known_keys(table, model.model_fields, where, mistakes)
    return validate(model, entries, where, mistakes)
