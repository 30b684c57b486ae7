"""The job's tables: each key with its type, the reader that checks its value, and its default."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, Literal

from bss_hpc.core.event import OUTPUT
from bss_hpc.core.spelling import quote
from bss_hpc.core.text import composed
from bss_hpc.job import values
from bss_hpc.job.values import choice, several, whole
from bss_hpc.methods import METHODS, QUANTITIES

KINDS = ("formula", "python", "command", "external")
MOST_DESIGN_VALUES = 100  # Each is a probability of its own, with its own checks.
Statements = Mapping[str, Mapping[str, Any]]  # the entries of [inputs], by name
Paths = Annotated[tuple[str, ...], several(values.path)]
Count = Annotated[int | None, whole(1, 10**6)]
Truth = Annotated[bool, values.truth]
Word = Annotated[str | None, values.line]


@values.takes(type="array", minItems=3, maxItems=3)
def _pair(value: Any) -> tuple[str, str, float]:
    if not values.is_list(value) or len(value) != 3:
        comma = values.is_list(value) and len(value) == 4 and isinstance(value[3], int)
        fix = "with a point, not a decimal comma" if comma else 'as in pairs = [["a", "b", 0.3]]'
        raise ValueError(f"{quote(value)} must be two names and a number, {fix}")
    first, second = (composed(values.line(name)) for name in value[:2])
    return first, second, values.number(value[2])


@values.takes(type="string")
def _python(value: Any) -> str | Callable[..., Any]:
    if callable(value):
        return value
    file, _, function = values.path(value).rpartition(":")
    if not file or not all(name.isidentifier() for name in function.strip().split(".")):
        raise ValueError(f'must name a file and a function, as "model.py:f", not {quote(value)}')
    return f"{file.strip()}:{function.strip()}"


def _regex(value: Any) -> str:
    if "\b" in values.text(value):
        raise ValueError(r"write it in single quotes; in double quotes, \b is a backspace")
    try:
        return re.compile(value).pattern
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"it is not a regular expression: {error}") from None


def _pattern(value: Any) -> str:
    if (groups := re.compile(_regex(value)).groups) > 1:
        raise ValueError(f"it has {groups} groups; keep the output's and write the rest as (?:...)")
    return value


def _column(value: Any) -> int | str:
    return composed(values.line(value)) if isinstance(value, str) else whole(1, 10**6)(value)


def _reach(value: Any) -> float:
    if not 1 <= (reach := values.number(value)) <= 40:
        raise ValueError(f"it is in standard deviations, from 1 to 40, such as 4.5; not {reach:g}")
    return reach


def _as_read(value: Any) -> Any:
    """Return the value unchanged, for a key that other code reads, such as a nested table."""
    return value


@values.takes(**values.schema_of(several(values.number)))
def _threshold(value: Any) -> float | tuple[float, ...]:
    if not values.is_list(value):
        return values.number(value)
    if len(value) == 0:
        raise ValueError("the list is empty; give at least one number")
    return several(values.number)(value)


def _range(value: Any) -> tuple[float, float]:
    if not values.is_list(value) or len(value) != 2:
        raise ValueError(f"must be two numbers, as in [150, 260], not {quote(value)}")
    lower, upper = sorted(map(values.number, value))
    if not 1e-6 * max(-lower, upper) < upper - lower < math.inf:
        raise ValueError("its ends must differ, by at least a millionth of their size")
    return lower, upper


@values.takes(type="array", minItems=2, maxItems=MOST_DESIGN_VALUES, items={"type": "number"})
def _design_values(value: Any) -> tuple[float, ...]:
    listed = sorted(values.number_list(value))
    if not 2 <= len(listed) <= MOST_DESIGN_VALUES:
        raise ValueError(f"must be 2 to {MOST_DESIGN_VALUES} numbers, not {len(listed):,}")
    for lower, upper in pairwise(listed):
        if not 1e-6 * max(-listed[0], listed[-1]) < upper - lower < math.inf:
            raise ValueError(f"{lower:g} and {upper:g} are the same, or nearly so; keep one")
    return tuple(listed)


@dataclass(frozen=True)
class Correlation:
    """The table [correlation]."""

    kind: Annotated[str, choice("pearson", "spearman")] = "pearson"
    pairs: Annotated[tuple[tuple[str, str, float], ...], several(_pair)] = ()
    # In a Job, `matrix` and `names` have been converted to `pairs`.
    matrix: Annotated[Any, _as_read] = None
    names: Annotated[tuple[str, ...], several(lambda name: composed(values.line(name)))] = ()

    @property
    def inputs(self) -> list[str]:
        """Return the names of the inputs in the pairs. An element stands for its list."""
        names = (name.partition("[")[0] for pair in self.pairs for name in pair[:2])
        return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Output:
    """The rule for reading one output of a command, and the output's unit."""

    file: Annotated[str | None, values.path] = None
    pattern: Annotated[str | None, _pattern] = None
    after: Annotated[str | None, _regex] = None
    until: Annotated[str | None, _regex] = None
    column: Annotated[int | str | None, _column] = None
    fields: Annotated[int | None, whole(1, 10**6)] = None
    key: Word = None
    array: Word = None
    location: Annotated[str | None, choice("point", "cell")] = None
    ids: Word = None
    match: Annotated[str | None, choice("last", "first", "all")] = None
    format: Annotated[str | None, choice("plain", "spice")] = None
    unit: Word = None


@dataclass(frozen=True)
class Finished:
    """The file or pattern that shows that a command's call has finished."""

    file: Annotated[str | None, values.path] = None
    pattern: Annotated[str | None, _regex] = None


@dataclass(frozen=True)
class SimulatorTable:
    """The table [simulator]."""

    formula: Annotated[str | None, values.text] = None
    python: Annotated[str | Callable[..., Any] | None, _python] = None
    command: Annotated[str | None, values.text] = None
    external: Annotated[bool | None, values.truth] = None
    vectorized: Truth = False
    arguments: Annotated[str | None, choice("names", "array")] = None
    templates: Paths = ()
    files: Paths = ()
    output: Annotated[Output | None, _as_read] = None
    outputs: Annotated[Mapping[str, Output], _as_read] = field(default_factory=dict)
    finished: Annotated[Finished | None, _as_read] = None
    version: Annotated[str | None, values.text] = None
    keep_folders: Truth = False
    timeout: Annotated[float | None, values.duration] = None
    retries: Annotated[int, whole(0, 100)] = 0
    on_error: Annotated[Literal["stop", "event", "skip"], choice("stop", "event", "skip")] = "stop"
    noise: Annotated[Literal["include", "remove"] | None, choice("include", "remove")] = None

    @property
    def on_failure(self) -> Literal["stop", "event", "skip"]:
        """Return `on_error`, under the name that earlier releases gave it."""
        return self.on_error

    @property
    def kind(self) -> str:
        """Return which kind of simulator this is: one of KINDS."""
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def rules(self) -> Mapping[str, Output]:
        """Return the rule for each output, by name."""
        return self.outputs or {OUTPUT: self.output or Output()}


@dataclass(frozen=True)
class Estimate:
    """The table [estimate]."""

    quantity: Annotated[str, choice(*QUANTITIES)] = "probability"
    side: Annotated[Literal["above", "below"] | None, choice("above", "below")] = None
    threshold: Annotated[float | tuple[float, ...] | None, _threshold] = None
    probability: Annotated[float | None, values.fraction] = None
    event: Annotated[str | None, values.text] = None
    output: Annotated[str | None, values.text] = None

    @property
    def sign(self) -> float:
        """Return the sign for which the event is `sign * output > sign * threshold`."""
        return -1.0 if self.side == "below" else 1.0

    @property
    def thresholds(self) -> tuple[float, ...]:
        """Return the distinct thresholds in the user's units, the rarest last."""
        if self.threshold is None:
            return ()
        levels = self.threshold if isinstance(self.threshold, tuple) else (self.threshold,)
        return tuple(sorted(set(levels), reverse=self.side == "below"))


@dataclass(frozen=True)
class DesignTable:
    """The table [design]."""

    vary: Annotated[str, values.line]
    range: Annotated[tuple[float, float] | None, _range] = None
    target: Annotated[float | None, values.fraction] = None
    values: Annotated[tuple[float, ...], _design_values] = ()  # ascending, in place of `range`
    fit: Annotated[str | None, choice("lognormal")] = None

    @property
    def ends(self) -> tuple[float, float]:
        """Return the least and the greatest design value."""
        return self.range or (self.values[0], self.values[-1])


@dataclass(frozen=True)
class MethodTable:
    """The table [method].

    In a Job, `name`, `accuracy` and `max_calls` hold their defaults where they are not stated.
    """

    name: Annotated[str, choice(*METHODS)] = "bss"
    accuracy: Annotated[float | None, values.fraction] = None
    max_calls: Annotated[int, whole(1, 10**15)] = 0
    batch: Count = None
    particles: Annotated[int | None, whole(-(10**9), 10**9)] = None
    seed: Annotated[int | None, whole(0, 2**63 - 1)] = None
    evaluations: Paths = ()
    reach: Annotated[float | None, _reach] = None
    own_keys: tuple[tuple[str, Any], ...] = ()

    @property
    def options(self) -> dict[str, Any]:
        """Return the stated keys that are specific to this method, with their values."""
        return dict(self.own_keys)

    @property
    def is_eager(self) -> bool:
        return self.options.get("schedule") == "eager"


@dataclass(frozen=True)
class Slurm:
    """The table [slurm]."""

    nodes: Count = None
    tasks: Count = None
    cpus_per_task: Count = None
    time: Annotated[str | None, values.slurm_time] = None
    partition: Word = None
    account: Word = None
    launcher: Word = None
    setup: Annotated[tuple[str, ...], several(values.text)] = ()
    options: Annotated[tuple[str, ...], several(values.line)] = ()

    @property
    def seconds(self) -> int | None:
        return values.slurm_seconds(self.time) if self.time else None
