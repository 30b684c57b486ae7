"""The records of simulator calls: a full record of each slow call, and a count of all calls."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bss_hpc.core.event import OUTPUT, Outputs
from bss_hpc.core.ids import ListIds
from bss_hpc.core.spelling import listed

# How many failed calls the checkpoint keeps for the report. More would tell a reader nothing new.
ERRORS_KEPT = 20
# How many inputs a message about a failed call shows. The journal has them all.
INPUTS_SHOWN = 30
# A list of more numbers than this would swamp its line of the journal, so it is summarised there.
LONG_LIST = 64


def is_long(output: Any) -> bool:
    """Return whether an output has too many numbers to be written out in the journal."""
    return np.size(output) > LONG_LIST


def figures_of(name: str, lists: Any) -> dict[str, Any]:
    """Return the max, min, mean and length of lists (..., k), under names like `max(stress)`.

    Each of the four has the shape (...).
    """
    lists = np.asarray(lists)
    with np.errstate(all="ignore"):
        top = lists.max(axis=-1, initial=-np.inf)
        figures = {"max": top, "min": lists.min(axis=-1, initial=np.inf)}
        figures["mean"] = lists.sum(axis=-1) / lists.shape[-1]
        figures["len"] = lists.shape[-1] + 0 * top  # NaN where the list is missing
    return {f"{figure}({name})": value for figure, value in figures.items()}


def abridged(outputs: Outputs, shortest: int = LONG_LIST + 1) -> Outputs:
    """Return the outputs, with each list of at least `shortest` elements summarised.

    Such a list is replaced by its max, min, mean and length, as `figures_of` names them.
    """
    kept: Outputs = {}
    for name, output in outputs.items():
        if np.ndim(output) and len(output) >= shortest:
            kept |= {key: float(figure) for key, figure in figures_of(name, output).items()}
        else:
            kept[name] = output
    return kept


def count_numbers(outputs: Outputs) -> int:
    """Return the total length of a call's lists, including those that were abridged."""
    lengths = (int(output) for name, output in outputs.items() if name.startswith("len("))
    return sum(lengths) + sum(len(output) for output in outputs.values() if np.ndim(output))


def describe_inputs(inputs: dict[str, float]) -> str:
    """Return a call's first inputs as text of the form "x = 1.0, y = 2.0"."""
    return listed([f"{name} = {value!r}" for name, value in inputs.items()], INPUTS_SHOWN)


@dataclass(frozen=True, kw_only=True)
class Call:
    """One finished call, in the user's units. It is a line of `calls.jsonl`."""

    inputs: dict[str, float]
    output: float | None  # the quantity, or the margin that governs; None if the call failed
    outputs: Outputs | None = None  # the named outputs; None if the simulator gave only `output`
    margins: list[float] | None = None  # the margin of each limit, then those of the limits' sides
    status: Literal["ok", "failed"] = "ok"
    message: str | None = None  # why the call failed
    folder: str | None = None  # where a failed command's files are kept
    seconds: float = 0.0
    rank: int = 0
    # `step`, `piece` and `key` together identify the call when a step is replayed.
    step: int = 0
    piece: int = 0
    key: str = ""
    # With states of the user's own in place of inputs, a few calls keep their state, flattened.
    state: list[Any] | None = None
    coarse: bool | None = None  # true for a call of the coarse model
    id: int | None = None  # the id under which `ask` gave out the point
    # The master moves `list_ids` and `warnings` into the run's record. They are not journalled.
    list_ids: ListIds | None = None
    warnings: list[str] | None = None  # raised while the outputs were read

    @property
    def named(self) -> Outputs:
        """Return the simulator's outputs by name, even if the event could not be evaluated."""
        return self.outputs or ({} if self.output is None else {OUTPUT: self.output})

    def describe(self) -> str:
        """Return the message for a failed call: its inputs, the cause and its folder."""
        inputs = describe_inputs(self.inputs)
        what = "A call of the coarse model failed" if self.coarse else "A call failed"
        lines = [f"{what} at {inputs}:" if inputs else f"{what}:", self.message or ""]
        if self.folder:
            lines.append(f"Its files are kept in {self.folder}")
        return "\n".join(lines)


@dataclass
class CallCount:
    """The numbers of calls and of failed calls. Its size is bounded, however long the run."""

    calls: int = 0
    failed: int = 0
    failures: list[Call] = field(default_factory=list)  # the first ERRORS_KEPT failed calls

    def add(self, other: "CallCount") -> None:
        """Add another count to this one, in place."""
        self.calls += other.calls
        self.failed += other.failed
        self.failures += other.failures[: ERRORS_KEPT - len(self.failures)]
